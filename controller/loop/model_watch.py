"""Runs the model beside the plant, for any law, and says when it no longer fits.

Under feedback a load and a wrong model look alike, since the MVs answer both. So the model is
judged only on the response to an operator's move, which no load caused.
"""

import math
from collections.abc import Sequence
from operator import sub
from typing import NamedTuple

import numpy as np

from controller.frozen import Frozen
from controller.loop import oscillation
from controller.loop.average_response import Average, with_response
from controller.loop.inputs import Action, Command
from controller.loop.measurements import Measurements, Observation, law_value
from controller.loop.mismatch import WRONG_GAIN, Finding, Verdict, contradict, judge
from controller.loop.oscillation import CALM, FINEST_SWING, Swing
from controller.loop.predictor import predictor_of
from controller.loop.spec import LoopSpec, Mode
from controller.loop.tracking import MAX_CATCH_UP_TICKS
from controller.loop.transformed import Curves
from controller.models.transfer import Array, Model
from controller.pickling import Picklable

REMEDY = "run `steadyloop refit`"
SUSPECTS_TO_ALARM = 3
_MOST_BINS = 48
_UNSCHEDULED = -1
# The variance is noted twice a window. One load then shows in about five notes.
_NOTES, _NOTES_OF_ONE_LOAD = 20, 5
_BEYOND_LOADS = 12
_FINEST_ERROR = 0.0002  # of a CV's span: below this a sensor's resolution could explain anything

Floats = tuple[float, ...]


class Trial(NamedTuple):
    """A response being watched, as means over bins of several ticks.

    A row holds each CV's prediction, each CV's offset from it, then each input.
    """

    start: Floats
    noise: Floats
    sums: Floats
    counts: Floats
    ticks: int = 0
    bins: tuple[Floats, ...] = ()
    move: Floats = ()  # of each setpoint; empty in manual
    small: bool = False  # too small to be judged alone, so it only counts toward an average


class Watch(Frozen, frozen=True):
    """Per-signal tuples follow the spec's order. With no `lags`, the model starts afresh.

    `error`, `swings` and `centre` are in engineering units, and the rest in the model's.
    """

    mismatch: str = ""  # the alarm's text, where single responses have proved it
    suspects: int = 0
    lags: Array | None = None
    rest: Floats = ()  # the recursion's inputs when it started
    last: Floats = ()  # and at the last scan
    age: int = 0
    predicted: Floats = ()
    offset: Floats = ()  # the CV less the prediction, smoothed: the loads
    variance: Floats = ()  # the mean square of the prediction error outside trials
    error: Floats = ()
    swings: tuple[Swing, ...] = ()
    trial: Trial | None = None
    centre: Floats = ()  # each CV, smoothed
    variance_notes: tuple[Floats, ...] = ()
    suspected: Floats = ()  # the shape of the last response that missed
    model_at: int = _UNSCHEDULED  # which of a schedule's models `lags` belong to
    averages: tuple[Average, ...] = ()  # of the CVs whose last responses missed

    @property
    def finding(self) -> str:
        """Why the model no longer fits; empty while it does."""
        if self.mismatch or not self.averages:
            return self.mismatch
        wrong = next((average.cv for average in self.averages if average.wrong), "")
        return wrong and _no_longer_fits(wrong, "keeps answering moves unlike the model")

    def stopped(self) -> "Watch":
        """With only what it has found wrong."""
        swings = tuple(swing if swing.sustained else CALM for swing in self.swings)
        found = Watch(self.mismatch, self.suspects, swings=swings, model_at=self.model_at)
        return found._replace(averages=self.averages)


def operator_move(
    commands: Sequence[Command], mode: Mode, was: Floats, now: Floats
) -> Floats | None:
    """The change in each setpoint, or () for a move in manual. None if nothing was moved."""
    if commands and mode is Mode.AUTO:
        changes = tuple(map(sub, now, was))
        return changes if any(abs(change) > 0 for change in changes) else None
    if commands and mode is Mode.MANUAL and any(c.action is Action.MANUAL for c in commands):
        return ()
    return None


class ModelWatch(Picklable):
    """Immutable and picklable."""

    def __init__(self, spec: LoopSpec, model: Model, trial_ticks: int = 0) -> None:
        """A response is followed for `trial_ticks`, or by default until it has played out."""
        self.model = model
        self._spec = spec
        self.predictor = predictor_of(model, spec.period_s)
        self._window = max(self.predictor.window, *(8 * cv.update_ticks for cv in spec.cvs))
        self.trial_ticks = trial_ticks or self._window
        self._bin_ticks = math.ceil(self.trial_ticks / _MOST_BINS)
        self._rates = [-math.expm1(-6 * max(cv.update_ticks, 1) / self._window) for cv in spec.cvs]
        spans = [cv.range[1] - cv.range[0] for cv in spec.cvs]
        self._spans = [span if math.isfinite(span) else 0.0 for span in spans]
        self._linear_spans = [
            cv.linear_span(cv.range) if span else 0.0
            for cv, span in zip(spec.cvs, self._spans, strict=True)
        ]
        filtered = tuple(spec.cvs[i] for i in self.predictor.filtered)
        self._input_curves = Curves(spec.mvs + spec.dvs + filtered).each
        self._cv_curves = Curves(spec.cvs).each
        self._has_zones = any(cv.zone for cv in spec.cvs)
        self._calm = (CALM,) * len(spec.cvs)

    def step(
        self, was: Watch, seen: Observation, setpoint: Floats, in_auto: bool, move: Floats | None
    ) -> Watch:
        """`move` is from `operator_move`."""
        measurements, missed = seen.now, seen.missed
        if seen.fault and measurements.mv[0].bad_for > self._spec.coast_ticks:
            return was.stopped()
        now, readings, filtered = [], [], self.predictor.filtered
        for actuator in measurements.actuators:
            now.append(actuator.applied)
        if measurements.dv:
            now += map(law_value, measurements.dv, measurements.dv_bias)
        for i in filtered:
            now.append(measurements.cv[i].value)
        if math.isnan(sum(now)) or missed > MAX_CATCH_UP_TICKS:
            return was.stopped()
        for signal in measurements.cv:
            readings.append(signal.value if signal.fresh else math.nan)
        for k, curve in self._input_curves:
            now[k] = curve.forward(now[k])
        for i, curve in self._cv_curves:
            readings[i] = curve.forward(readings[i])
        if was.lags is None:
            was = self._started(was, now)
        lags, outputs = self._advanced(was, now, missed)
        for i in filtered[::-1]:
            readings[i] -= outputs.pop()
        predicted = tuple(outputs)
        offset, variance, error = self._compared(was, readings, predicted)
        if self._cv_curves:
            error = self._in_engineering_units(error, measurements)
            move = move and self._linear_move(move, setpoint)
        centre = self._centre(was, measurements) if self._has_zones else ()
        swings = self._swings(was, measurements, setpoint, centre, in_auto and move is None)
        notes = was.variance_notes
        if (was.age + 1) % (self._window // 2) == 0 and not _is_large(was.trial):
            notes = (*notes[1 - _NOTES :], variance)
        watch = Watch(
            was.mismatch, was.suspects, lags, was.rest, tuple(now), was.age + 1,
            predicted, offset, variance, error, swings, was.trial, centre, notes, was.suspected,
            _UNSCHEDULED, was.averages,
        )  # fmt: skip
        trial = None if move is None or _is_large(was.trial) else self._opened(watch, move)
        if was.trial and not _is_large(trial):
            return self._tried(watch, was.trial, readings, missed)
        return watch._replace(trial=trial) if trial else watch

    def _started(self, was: Watch, now: list[float]) -> Watch:
        unknown, zeros = (math.nan,) * len(self._calm), (0.0,) * len(self._calm)
        lags, rest = self.predictor.recursion.rest(), tuple(now)
        swings = was.swings or self._calm
        fresh = Watch("", 0, lags, rest, rest, 0, zeros, unknown, zeros, unknown, swings)
        return fresh._replace(mismatch=was.mismatch, suspects=was.suspects, averages=was.averages)

    def _advanced(self, was: Watch, now: list[float], missed: int) -> tuple[Array, list[float]]:
        """Over the period just ended the MVs were as now read back, and the DVs as last read."""
        assert was.lags is not None
        mvs = len(self._spec.mvs)
        held = now if len(now) == mvs else now[:mvs] + list(was.last[mvs:])
        if self.predictor.filtered:
            for k in range(len(now) - len(self.predictor.filtered), len(now)):
                held[k] = (now[k] + was.last[k]) / 2
        return self.predictor.recursion.run(was.lags, [*map(sub, held, was.rest)], missed + 1)

    def _compared(
        self, was: Watch, readings: list[float], predicted: Floats
    ) -> tuple[Floats, Floats, Floats]:
        offset, variance, error = list(was.offset), list(was.variance), list(was.error)
        for i, reading in enumerate(readings):
            if math.isnan(reading):
                continue
            if math.isnan(offset[i]):
                offset[i] = reading - predicted[i]
            error[i] = miss = reading - predicted[i] - offset[i]
            rate, least = self._rates[i], 1 / (was.age + 1)  # which gives plain means at first
            offset[i] += (rate if rate > least else least) * miss
            if was.trial is None or not _is_large(was.trial):
                variance[i] += (rate / 2 if rate / 2 > least else least) * (
                    miss * miss - variance[i]
                )
        return tuple(offset), tuple(variance), tuple(error)

    def _in_engineering_units(self, error: Floats, measurements: Measurements) -> Floats:
        """A CV with no fresh reading keeps its last error, which is in those units already."""
        errors = list(error)
        for i, curve in self._cv_curves:
            if (cv := measurements.cv[i]).fresh:
                errors[i] = cv.value - curve.inverse(curve.forward(cv.value) - error[i])
        return tuple(errors)

    def _linear_move(self, move: Floats, setpoint: Floats) -> Floats:
        changes = zip(self._spec.cvs, setpoint, move, strict=True)
        return tuple(cv.linear(now) - cv.linear(now - change) for cv, now, change in changes)

    def _centre(self, was: Watch, measurements: Measurements) -> Floats:
        values = [signal.value for signal in measurements.cv]
        return tuple(
            value if math.isnan(old + value) else old + rate / 3 * (value - old)
            for old, value, rate in zip(was.centre or values, values, self._rates, strict=True)
        )

    def _swings(
        self, was: Watch, now: Measurements, setpoint: Floats, centre: Floats, steady: bool
    ) -> tuple[Swing, ...]:
        """New swings count only in `steady` auto. Sustained ones are followed until they stop."""
        swings, settling = [], 2 * self._window // 3
        for i, signal in enumerate(now.cv):
            swing = was.swings[i]
            error, floor = signal.value - setpoint[i], FINEST_SWING * self._spans[i]
            if (zone := self._spec.cvs[i].zone) and not self._spec.cvs[i].has_setpoint:
                # The law acts only at an edge, so only swings that reach one can be its doing.
                error = signal.value - centre[i]
                floor = max(floor, min(centre[i] - zone[0], zone[1] - centre[i]) / 2)
            if swing.sustained and signal.fault:
                swings.append(swing)
            elif (steady or swing.sustained) and not math.isnan(error):
                swings.append(oscillation.follow(swing, error, floor, self._spans[i], settling))
            else:
                swings.append(CALM)
        return tuple(swings)

    def _opened(self, watch: Watch, move: Floats) -> Trial | None:
        pairs = zip(watch.variance, self._linear_spans, strict=True)
        noise = tuple(math.sqrt(variance) + _FINEST_ERROR * span for variance, span in pairs)
        size = max(_over_noise(move, noise), default=math.inf)
        if size <= 1 or watch.age < max(8, self._window / 8):
            return None
        start = (*watch.predicted, *watch.offset, *watch.last)
        zeros = (0.0,) * len(start)
        return Trial(start, noise, zeros, zeros, move=move, small=size <= 5)

    def _tried(self, watch: Watch, trial: Trial, readings: list[float], missed: int) -> Watch:
        offsets = [y - model for y, model in zip(readings, watch.predicted, strict=True)]
        sums, counts = list(trial.sums), list(trial.counts)
        for k, value in enumerate((*watch.predicted, *offsets, *watch.last)):
            if not math.isnan(value):
                sums[k] += value
                counts[k] += 1
        ticks, bins = trial.ticks + missed + 1, trial.bins
        while len(bins) < ticks // self._bin_ticks:
            means = (s / n if n else math.nan for s, n in zip(sums, counts, strict=True))
            bins += (tuple(means),)
            sums, counts = [0.0] * len(sums), [0.0] * len(sums)
        trial = trial._replace(sums=tuple(sums), counts=tuple(counts), ticks=ticks, bins=bins)
        if ticks < self.trial_ticks:
            return watch._replace(trial=trial)
        return self._judged(watch._replace(trial=None), trial)

    def _judged(self, watch: Watch, trial: Trial) -> Watch:
        gains = self.predictor.gains
        changes = np.array(trial.bins) - trial.start
        cvs, inputs = gains.shape
        if np.isnan(changes[:, 0]).any():
            return watch  # lost ticks emptied a whole bin
        predicted, missed, moves, _ = np.hsplit(changes, [cvs, 2 * cvs, 2 * cvs + inputs])
        gross = 0.8 * np.abs(gains) @ np.median(np.abs(moves), axis=0)
        watch = self._averaged(watch, trial, predicted, missed, moves)
        if trial.small:
            return watch
        slack, noise = self.predictor.delay_slack / self._bin_ticks, np.array(trial.noise) + 1e-12
        return self._concluded(watch, judge(predicted, missed, gross, noise, slack))

    def _averaged(
        self, watch: Watch, trial: Trial, predicted: Array, missed: Array, inputs: Array
    ) -> Watch:
        """For the CV that was moved furthest. In manual, the model says how far that was."""
        moves = trial.move or tuple(predicted.mean(axis=0).tolist())
        sizes = _over_noise(moves, trial.noise)
        i = sizes.index(max(sizes))
        name, response = self._spec.cvs[i].name, math.sqrt(np.mean(predicted[:, i] ** 2))
        # At a limit, or with the CV out of service, a move may have had no response to judge.
        if min(abs(moves[i]), response) <= trial.noise[i] or np.isnan(missed[:, i]).mean() > 0.9:
            return watch
        was = next((average for average in watch.averages if average.cv == name), Average(name))
        rate = -math.expm1(-6 * self._bin_ticks / self._window)
        effects = self.predictor.gains[i] * inputs.mean(axis=0)
        cancelling = max(float(0.8 * np.abs(effects).sum() / max(abs(effects.sum()), response)), 1)
        now = with_response(was, moves[i], predicted[:, i], missed[:, i], cancelling, rate)
        others = tuple(average for average in watch.averages if average is not was)
        return watch._replace(averages=(*others, now) if now.weight else others)

    def _concluded(self, watch: Watch, verdict: Verdict) -> Watch:
        name = self._spec.cvs[verdict.cv].name
        if verdict.finding is Finding.UNCLEAR:
            return watch
        if verdict.finding is Finding.FITS:
            return watch._replace(mismatch="", suspects=0, suspected=())
        unlike = contradict(watch.suspected, verdict.shape)
        suspects = 1 if unlike else min(watch.suspects + 1, SUSPECTS_TO_ALARM)
        watch = watch._replace(suspects=suspects, suspected=verdict.shape)
        # A single response is proof only if it missed by far more than recent loads have.
        plain = verdict.miss > _BEYOND_LOADS * _loads(watch, verdict.cv)
        proven = verdict.finding is Finding.WRONG and plain and not unlike
        if not proven and suspects < (2 if verdict.finding is Finding.WRONG else SUSPECTS_TO_ALARM):
            return watch
        if verdict.finding is Finding.SUSPECT:
            if watch.mismatch:
                return watch
            what = f"answered the last {SUSPECTS_TO_ALARM} moves unlike the model"
        elif 1 / WRONG_GAIN < verdict.gain < WRONG_GAIN:
            seconds = abs(verdict.late) * self._bin_ticks * self._spec.period_s
            when = "later" if verdict.late > 0 else "sooner"
            what = f"answers {seconds:.3g} s {when} than the model"
        else:
            what = f"answers with {verdict.gain:.2f} times the model's gain"
        return watch._replace(mismatch=_no_longer_fits(name, what))


def _no_longer_fits(cv: str, how: str) -> str:
    return f"the model no longer fits: {cv} {how}; {REMEDY}"


def _is_large(trial: Trial | None) -> bool:
    return trial is not None and not trial.small


def _over_noise(moves: Floats, noise: Floats) -> list[float]:
    """A CV with no setpoint has a move of NaN."""
    return [
        abs(m) / (n + 1e-300) if abs(m) > 0 else 0.0 for m, n in zip(moves, noise, strict=False)
    ]


def _loads(watch: Watch, cv: int) -> float:
    """How large recent loads have been, as a prediction error. The largest one is left out."""
    ranked = sorted((note[cv] for note in watch.variance_notes), reverse=True)
    if len(ranked) <= _NOTES_OF_ONE_LOAD:
        return 0.0
    return math.sqrt(max(ranked[_NOTES_OF_ONE_LOAD] - 3 * ranked[-1], 0.0))  # Less the noise.
