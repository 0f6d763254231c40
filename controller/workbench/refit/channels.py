"""Which channels of the present model the data can improve."""

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from controller.config.model import Entries, entries_of, model_of
from controller.errors import InputError
from controller.models.responses import integrators, leading_gain
from controller.models.transfer import Array, Channel, Model
from controller.workbench.identification.grades import Grade
from controller.workbench.identification.result import FoundChannel, Identification
from controller.workbench.identification.samples import Samples, Score, fit_samples, score_model
from controller.workbench.records.record import MIN_ROWS
from controller.workbench.refit.valves import sticking

# Of twice the log-likelihood ratio. A channel has some three parameters, and chi-square with
# three degrees of freedom passes the first figure once in a hundred.
_BETTER_BY, _WORSE_BY = 11.3, 4.0
_AS_GOOD, _UNMEASURED = "it fits the data as well", "its input is not measured"
_UNMOVED = "its input did not move"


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

    def confirms(self, inputs: Collection[str]) -> bool:
        """Whether the data is good enough to show that no channel from these needs changing."""
        return all(
            c.kept_because == _AS_GOOD for key, c in self.choices.items() if key[1] in inputs
        )

    def keep(self, key: tuple[str, str], because: str) -> None:
        self.choices[key] = self.choices[key]._replace(kept_because=because)


def review(
    present: Model,
    whole: Samples,
    split: Callable[[], tuple[Samples, Samples]],
    progress: Callable[[float], None],
) -> Review:
    """`split` gives the samples to fit once more, and those to hold out."""
    result, measured = Review({}), {*whole.mvs, *whole.dvs}
    try:
        whole = _changing(whole)
        result.fit = fit_samples(whole, present, lambda share: progress(0.6 * share))
        # No free run is shown here, so a remark on how to read one would only puzzle.
        result.warnings += [each for each in result.fit.warnings if "free-run" not in each]
    except InputError as error:
        result.warnings += error.problems
    fitted = result.fit.channels if result.fit else {}
    for (cv, source), channel in entries_of(present).items():
        found = fitted.get((cv, source))
        if found and found.interval:
            why = _doubt(channel, found)
        elif source not in measured:
            why = _UNMEASURED
        else:
            why = _UNMOVED if result.fit and cv in whole.cvs else "there is no data for it"
        result.choices[cv, source] = Choice(channel, found, why)
    for cv in dict.fromkeys(cv for cv, _ in result.new):
        _keep_what_is_as_good(result, present, _of_cv(whole, cv), cv)
    if result.new:
        _keep_what_friction_spoils(result, present, whole)
    if result.new:
        _hold_out(result, present, split, lambda share: progress(0.6 + 0.4 * share))
    return result


def _doubt(present: Channel, found: FoundChannel) -> str:
    if found.grade.reaches(Grade.FAIR):
        return ""
    low, high = found.interval or (-math.inf, math.inf)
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


def _keep_what_friction_spoils(result: Review, present: Model, samples: Samples) -> None:
    """All channels of a CV are fitted together, so one such valve spoils them all."""
    cvs = list(dict.fromkeys(cv for cv, _ in result.new))
    for mv, reached in sticking(samples, {**entries_of(present), **result.new}, cvs):
        for key, choice in result.choices.items():
            if key[0] in reached and choice.found:
                result.choices[key] = Choice(choice.present, None, f"{mv} seems to stick")
        result.warnings.append(
            f"{mv} shows signs of sticking, which would give a wrong model; have the valve "
            "checked, give the MV a `readback` of its position, or test with much larger moves"
        )


def _hold_out(
    result: Review,
    present: Model,
    split: Callable[[], tuple[Samples, Samples]],
    progress: Callable[[float], None],
) -> None:
    """Fits the same channels without the held-out samples, and compares the models on those."""
    cvs = list(dict.fromkeys(cv for cv, _ in result.new))
    with suppress(InputError):  # reported below
        early, late = map(_changing, split())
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


def _changing(samples: Samples) -> Samples:
    """Without the signals that were bad or constant throughout. Raises InputError."""

    def kept(signals: Mapping[str, Array], least: int) -> dict[str, Array]:
        read = {name: x for name, x in signals.items() if np.isfinite(x).sum() >= least}
        return {name: x for name, x in read.items() if np.nanstd(x) > 1e-10 * np.nanmax(abs(x))}

    mvs, dvs, cvs = kept(samples.mvs, 2), kept(samples.dvs, 2), kept(samples.cvs, MIN_ROWS)
    if not (cvs and (mvs or dvs)):
        raise InputError(f"{samples.source}: no {'MV' if cvs else 'CV'} changes in this time")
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
