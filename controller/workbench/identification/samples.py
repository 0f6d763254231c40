"""Identification from samples in memory, and how well any model predicts them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.signal import fftconvolve

from controller.models.responses import integrators, leading_gain, pulse_response, settling_time_s
from controller.models.transfer import Array, Channel, Model, PulseResponse
from controller.workbench.identification.experiment import Cut, Experiment, experiments
from controller.workbench.identification.fitting import fit_percent
from controller.workbench.identification.form_choice import Prior
from controller.workbench.identification.forms import Form, Shape
from controller.workbench.identification.inputs import HeldInput
from controller.workbench.identification.noise import innovations
from controller.workbench.identification.procedure import Progress, identify
from controller.workbench.identification.result import Identification, Signal
from controller.workbench.records.record import Record, require_rows


@dataclass(frozen=True)
class Samples:
    """Signals by name, as the model sees them: behind any transform, and the MVs as applied.

    An input holds from its row until the next. NaN marks a missing value, and a long jump in
    `time_s` is a gap. `cuts` are stretches to leave out, on the clock of `time_s`.
    """

    time_s: Array
    mvs: Mapping[str, Array]
    cvs: Mapping[str, Array]
    dvs: Mapping[str, Array] = field(default_factory=dict)
    cuts: Sequence[Cut] = ()
    source: str = "the record"  # for messages


@dataclass(frozen=True)
class Score:
    """How well a model describes one CV.

    `errors` are those of predicting one sample ahead, with the noise model that suits this model
    best. Compare models by these: under feedback a wrong model can have the better free run.
    """

    errors: Array
    percent: float  # the free run's fit

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


def fit_samples(
    samples: Samples, present: Model | None = None, progress: Progress = lambda share: None
) -> Identification:
    """`present` says which channels integrate, and where to start the search. Raises InputError."""
    record, cuts = _record(samples)
    inputs = [Signal(name, name, name in samples.dvs) for name in (*samples.mvs, *samples.dvs)]
    priors = {
        (row, index): _prior(_channel(present, cv, source.key))
        for (row, cv), (index, source) in product(enumerate(samples.cvs), enumerate(inputs))
        if present and cv in present.cvs and source.key in (*present.mvs, *present.dvs)
    }
    cvs = [Signal(name, name) for name in samples.cvs]
    return identify(record, inputs, cvs, priors, cuts, progress=progress)


def score_model(samples: Samples, model: Model) -> dict[str, Score]:
    """By CV. The model must have every signal of the samples. Raises InputError."""
    record, cuts = _record(samples)
    names = [*samples.mvs, *samples.dvs]
    tests = experiments(record, len(names), cuts, [])
    return {
        cv: _score(test, [_channel(model, cv, name) for name in names])
        for cv, test in zip(samples.cvs, tests, strict=True)
    }


def _record(samples: Samples) -> tuple[Record, list[Cut]]:
    require_rows(samples.source, len(samples.time_s))
    signals = {**samples.mvs, **samples.dvs, **samples.cvs}
    time_s = np.asarray(samples.time_s, dtype=float)
    columns = tuple(np.asarray(values, dtype=float) for values in signals.values())
    cuts = [
        (start_s - time_s[0], end_s - time_s[0])
        for start_s, end_s in samples.cuts
        if ((time_s >= start_s) & (time_s <= end_s)).any()
    ]
    return Record(samples.source, time_s - time_s[0], tuple(signals), columns), cuts


def _channel(model: Model, cv: str, source: str) -> Channel:
    row = model.cvs.index(cv)
    return (*model.from_mv[row], *model.from_dv[row])[(*model.mvs, *model.dvs).index(source)]


def _prior(channel: Channel) -> Prior:
    """A plant that ages keeps its kind. A channel of 0 says nothing of that."""
    if not leading_gain(channel):
        return Prior()
    if isinstance(channel, PulseResponse) or integrators(channel):
        return Prior(integrates=bool(integrators(channel)))
    lag_s = (settling_time_s(channel) - channel.delay_s) / 4
    guess = Shape(Form.FIRST, channel.delay_s, (lag_s,)) if lag_s > 0 else None
    return Prior(guess=guess, integrates=False)


def _score(test: Experiment, channels: Sequence[Channel]) -> Score:
    miss = test.output - sum(
        _response(channel, held, test) for channel, held in zip(channels, test.inputs, strict=True)
    )
    # The level and the state at each start are not known, so they are fitted.
    lag_s = max(test.period_s, *(settling_time_s(channel) / 4 for channel in channels))
    ramps = any(map(integrators, channels))
    parts = []
    for time_s, part in ((test.time_s[rows], miss[rows]) for rows in test.stretches):
        since = (time_s - time_s[0]) / lag_s
        state = np.column_stack([np.ones(len(part)), since if ramps else np.exp(-since)])
        parts.append(part - state @ np.linalg.lstsq(state, part)[0])
    residual = np.concatenate(parts)
    return Score(innovations(residual, test), fit_percent(residual, test.output))


def _response(channel: Channel, held: HeldInput, test: Experiment) -> Array:
    """From rest, on an even grid that passes through the first sample."""
    step_s = channel.period_s if isinstance(channel, PulseResponse) else test.period_s
    first = int(np.floor((held.times[0] - test.time_s[0]) / step_s))
    last = int(np.ceil((test.time_s[-1] - test.time_s[0]) / step_s))
    grid_s = test.time_s[0] + step_s * np.arange(min(first, 0), last + 1)
    moved = held.mean_before(grid_s, step_s)
    run = fftconvolve(moved, pulse_response(channel, step_s, len(grid_s)))[: len(grid_s)]
    return np.asarray(np.interp(test.time_s, grid_s, run))
