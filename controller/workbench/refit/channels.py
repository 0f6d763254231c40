"""Which channels of the present model the data can improve."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from controller.config.model import Entries, entries_of, model_of
from controller.errors import InputError
from controller.models.responses import integrators, leading_gain
from controller.models.transfer import Channel, Model
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.result import FoundChannel, Identification
from controller.workbench.identification.samples import Samples, Score, fit_samples, score_model
from controller.workbench.records.record import MIN_ROWS

# Of twice the log-likelihood ratio. A channel has some three parameters, and chi-square with
# three degrees of freedom passes the first figure once in a hundred.
_BETTER_BY, _WORSE_BY = 11.3, 4.0
_AS_GOOD, _UNMEASURED = "it fits the data as well", "its input is not measured"


class Choice(NamedTuple):
    present: Channel
    found: FoundChannel | None  # None if the data says nothing of it
    kept_because: str  # empty if the fit replaces the present channel

    @property
    def grade(self) -> Grade:
        return self.found.grade if self.found else Grade.UNDETERMINED


class HeldOut(NamedTuple):
    """One CV's root mean square error, one sample ahead, on scans that were not fitted to."""

    present: float
    proposed: float
    samples: int


@dataclass
class Review:
    choices: dict[tuple[str, str], Choice]  # by CV and input
    fit: Identification | None = None
    held_out: dict[str, HeldOut] = field(default_factory=dict)  # by CV
    drifted: bool = False  # the plant seems to have changed within the data
    warnings: list[str] = field(default_factory=list)

    @property
    def new(self) -> Entries:
        chosen = self.choices.items()
        return {key: c.found.transfer for key, c in chosen if c.found and not c.kept_because}

    @property
    def confirms(self) -> bool:
        """Whether the data is good enough to show that no channel from an MV needs changing."""
        tested = (c for c in self.choices.values() if not (c.found and c.found.source.is_dv))
        return {choice.kept_because for choice in tested} - {_UNMEASURED} == {_AS_GOOD}

    def keep(self, key: tuple[str, str], because: str) -> None:
        self.choices[key] = self.choices[key]._replace(kept_because=because)


def review(
    present: Model,
    whole: Samples,
    split: Callable[[], tuple[Samples, Samples]],
    progress: Callable[[float], None],
) -> Review:
    """`split` gives the samples to fit once more, and those to hold out."""
    inputs = {**whole.mvs, **whole.dvs}
    try:
        whole = _with_values(whole)
        fit = fit_samples(whole, present, lambda share: progress(0.6 * share))
        found, warnings = fit.channels, fit.warnings
    except InputError as error:
        fit, found, warnings = None, {}, [_without_options(error)]
    choices = {
        key: Choice(channel, found.get(key), _doubt(channel, found.get(key), key[1] in inputs))
        for key, channel in entries_of(present).items()
    }
    result = Review(choices, fit, warnings=list(warnings))
    for cv in dict.fromkeys(cv for cv, _ in result.new):
        _keep_what_is_as_good(result, present, _of_cv(whole, cv), cv)
    if result.new:
        _hold_out(result, present, split, lambda share: progress(0.6 + 0.4 * share))
    return result


def _without_options(error: InputError) -> str:
    """Advice on `identify`'s options does not apply here."""
    return error.problems[0].partition(". If ")[0]


def _doubt(present: Channel, found: FoundChannel | None, measured: bool) -> str:
    if not measured:
        return _UNMEASURED
    if not (found and found.interval):
        return "its input did not move" if found else "there is no data for it"
    if found.grade.reaches(Grade.FAIR):
        return ""
    low, high = found.interval
    comparable = found.grade is Grade.POOR and integrators(present) == integrators(found.transfer)
    if comparable and not low <= leading_gain(present) <= high:
        return "it may well be wrong, but the data is too weak to replace it"
    return "the data is too weak"


def _keep_what_is_as_good(result: Review, present: Model, samples: Samples, cv: str) -> None:
    """Puts each present channel back in turn, and leaves it there if it predicts as well."""
    best = _score(samples, present, result.new)
    for key in [key for key in result.new if key[0] == cv]:
        rest = {other: channel for other, channel in result.new.items() if other != key}
        same = result.new[key] == result.choices[key].present
        if _advantage(best, back := best if same else _score(samples, present, rest)) < _BETTER_BY:
            result.keep(key, _AS_GOOD)
            best = back


def _hold_out(
    result: Review,
    present: Model,
    split: Callable[[], tuple[Samples, Samples]],
    progress: Callable[[float], None],
) -> None:
    """Fits the same channels without the held-out samples, and compares the models on those."""
    cvs = list(dict.fromkeys(cv for cv, _ in result.new))
    with suppress(InputError):  # reported below
        early, late = map(_with_values, split())
        early = replace(early, cvs={cv: early.cvs[cv] for cv in cvs if cv in early.cvs})
        found = fit_samples(early, present, progress).channels
        graded = {k: c for k, c in found.items() if k in result.new and c.grade.reaches(Grade.POOR)}
        result.drifted = any(_disagree(c, result.choices[key].found) for key, c in graded.items())
        entries = {key: channel.transfer for key, channel in graded.items()}
        for cv in [cv for cv in cvs if cv in late.cvs]:
            old, new = (_score(_of_cv(late, cv), present, each) for each in ({}, entries))
            result.held_out[cv] = HeldOut(old.rms, new.rms, len(new.errors))
            if _advantage(old, new) > _WORSE_BY:
                for key in [key for key in result.new if key[0] == cv]:
                    result.keep(key, "it predicts the held-out data better")
            if abs(_advantage(new, old)) > _WORSE_BY:
                cvs.remove(cv)
    result.warnings += (
        f"the held-out data does not confirm the new channels of {cv}, so they rest on their grades"
        for cv in cvs
    )


def _disagree(early: FoundChannel, whole: FoundChannel | None) -> bool:
    """The whole contains the early part, so chance alone seldom takes it out of that interval."""
    assert whole
    low, high = early.interval or (-math.inf, math.inf)
    alike = integrators(early.transfer) == integrators(whole.transfer)
    matters = abs(early.gain - whole.gain) > 0.1 * abs(whole.gain)
    return alike and matters and early.grade is Grade.GOOD and not low <= whole.gain <= high


def _with_values(samples: Samples) -> Samples:
    """Without the signals that were bad throughout, and the CVs that never changed. Raises
    InputError if no CV is left."""

    def kept(signals: Mapping[str, np.ndarray], least: int) -> Iterator[tuple[str, np.ndarray]]:
        return (each for each in signals.items() if np.isfinite(each[1]).sum() >= least)

    read = kept(samples.cvs, MIN_ROWS)
    if not (cvs := {cv: y for cv, y in read if np.nanstd(y) > 1e-10 * np.nanmax(np.abs(y))}):
        raise InputError(f"{samples.source}: no CV has readings that change")
    mvs, dvs = dict(kept(samples.mvs, 1)), dict(kept(samples.dvs, 1))
    return replace(samples, mvs=mvs, dvs=dvs, cvs=cvs)


def _of_cv(samples: Samples, cv: str) -> Samples:
    return replace(samples, cvs={cv: samples.cvs[cv]})


def with_entries(model: Model, entries: Entries) -> Model:
    return model_of(model.cvs, model.mvs, model.dvs, {**entries_of(model), **entries})


def _score(samples: Samples, present: Model, entries: Entries) -> Score:
    (score,) = score_model(samples, with_entries(present, entries)).values()
    return score


def _advantage(one: Score, other: Score) -> float:
    """Twice the logarithm of how much likelier the samples are under `one`."""
    tiny = 1e-9 * max(one.rms, other.rms, 1e-100)
    return 2 * len(one.errors) * math.log((other.rms + tiny) / (one.rms + tiny))
