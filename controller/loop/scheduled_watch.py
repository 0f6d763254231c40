"""The model watch of a scheduled loop: it runs the model that is nearest to the operating point."""

import numpy as np

from controller.loop.measurements import Observation
from controller.loop.model_watch import Floats, ModelWatch, Trial, Watch
from controller.loop.spec import LoopSpec
from controller.models.carry import carry_positions
from controller.models.schedule import ModelSchedule

# In steps of the grid. Beyond a half, so that noise does not swap two models at every scan.
_KEEP_WITHIN = 0.6


class ScheduledWatch:
    """Immutable and picklable."""

    def __init__(self, spec: LoopSpec, schedule: ModelSchedule) -> None:
        self.model = schedule.model_at(schedule.middle)
        self._grid = np.array(schedule.grid(spec.period_s))
        self._steps = np.arange(len(self._grid), dtype=float)
        models = [schedule.model_at(value) for value in self._grid.tolist()]
        # A response may run through several models, so all follow it for as long as the slowest.
        longest = max(ModelWatch(spec, model).trial_ticks for model in models)
        self._watches = [ModelWatch(spec, model, longest) for model in models]

    def step(
        self, was: Watch, seen: Observation, setpoint: Floats, in_auto: bool, move: Floats | None
    ) -> Watch:
        index = was.model_at
        if seen.operating_point is None:
            # There is no telling which model holds, so none is judged.
            was, move, index = was._replace(trial=None), None, max(index, 0)
        else:
            wanted = float(np.interp(seen.operating_point, self._grid, self._steps))
            if index < 0 or abs(wanted - index) > _KEEP_WITHIN:
                index = round(wanted)
                was = self._carried(was, index)
        watch = self._watches[index].step(was, seen, setpoint, in_auto, move)
        return watch._replace(model_at=index)

    def _carried(self, was: Watch, index: int) -> Watch:
        """The new model predicts another level, which is neither a load nor a response."""
        if was.lags is None:
            return was
        old, new = self._watches[was.model_at].predictor, self._watches[index].predictor
        lags = carry_positions(old.recursion, new.recursion).dot(was.lags)
        jumps = new.recursion.output(lags) - old.recursion.output(was.lags)
        predicted, filters = np.split(jumps, [len(was.predicted)])
        offset = -predicted
        offset[list(new.filtered)] -= filters
        shift = np.concatenate((predicted, offset, np.zeros(len(was.last))))
        return was._replace(
            lags=lags,
            predicted=_added(was.predicted, predicted),
            offset=_added(was.offset, offset),
            trial=was.trial and _shifted(was.trial, shift),
        )


def _shifted(trial: Trial, shift: np.ndarray) -> Trial:
    return trial._replace(
        start=_added(trial.start, shift),
        sums=_added(trial.sums, shift * trial.counts),
        bins=tuple(map(tuple, np.add(trial.bins, shift).tolist())) if trial.bins else (),
    )


def _added(values: Floats, changes: np.ndarray) -> Floats:
    return tuple((changes + values).tolist())
