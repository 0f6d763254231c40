"""The law's keys for a new model. Those that a site knows are changed only for a reason."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from controller.config.loops import build_loop
from controller.config.operating_point import with_laws
from controller.config.settings import LoopConfig
from controller.workbench.simulation.trials import Design
from controller.workbench.tuning.job import USUAL_MISMATCH, laws_of, tune_design
from controller.workbench.tuning.judges import LinearJudge, Work
from controller.workbench.tuning.knobs import Forms
from controller.workbench.tuning.study import Study
from controller.workbench.tuning.tuner import Tuned

# Unless a bound is given: what a new tuning is held to, and what the present one may have and stay.
USUAL_SENSITIVITY, TOLERATED_SENSITIVITY = 1.6, 1.8
_MOST_PAIRS = 4
_MORE_EFFORT = 1.25
_SLOWDOWNS = [2 ** (step / 2) for step in range(13)]
_SLOWED = (
    "the present keys are not robust on the new model, so the law's defaults were taken and "
    "slowed until they were; `tune` may find better ones"
)


def is_small(config: LoopConfig) -> bool:
    """Whether `tune` takes seconds. With more signals, or zones or costs, it takes minutes."""
    spec = config.loop.spec
    return len(spec.cvs) * len(spec.mvs) <= _MOST_PAIRS and not config.loop.outlook.has_targets


def retuned(
    config: LoopConfig,
    source: str,
    max_sensitivity: float | None,
    mismatch: float | None,
    progress: Callable[[float], None],
) -> tuple[LoopConfig, list[str]]:
    """The loop, which has a law, and any warnings. Raises InputError."""
    bound, tolerated = (max_sensitivity or x for x in (USUAL_SENSITIVITY, TOLERATED_SENSITIVITY))
    if not (is_small(config) or config.schedule):
        study = Study([config], None, USUAL_MISMATCH if mismatch is None else mismatch)
        return _slowed_if_need_be(study, bound, tolerated, progress)
    design = Design(config.name, source, (config,))
    tuned, warnings = tune_design(design, None, bound, mismatch, None, (), progress)
    if isinstance(tuned, Tuned):
        tuned = _as_calm_as_given(tuned, tolerated)
    if tuned.broken:
        warnings.append(f"no tuning meets the bounds; for this one, {'; '.join(tuned.broken)}")
    return build_loop(config.name, with_laws(config.definition, *laws_of(tuned))), warnings


def _as_calm_as_given(tuned: Tuned, tolerated: float) -> Tuned:
    """The best tuning that moves the MVs about as little as the given keys, which a site may have
    made slow on purpose. If there is none, the search's own choice stands."""
    calm = replace(tuned.goal, max_effort=_MORE_EFFORT * tuned.start.figures.nominal.effort)
    options = [replace(tuned, goal=replace(calm, max_sensitivity=tolerated)).as_given()]
    options += [replace(tuned, goal=calm, chosen=row) for row in tuned.trade_off]
    sound = (each for each in options if not each.broken)
    return min(sound, key=lambda each: each.chosen.figures.worst_score, default=tuned)


def _slowed_if_need_be(
    study: Study, bound: float, tolerated: float, progress: Callable[[float], None]
) -> tuple[LoopConfig, list[str]]:
    """The first tuning that is robust on the linear loop: the given one, or the defaults slowed."""
    judge = LinearJudge(study, Work(lambda spent: None))

    def tunings() -> Iterator[tuple[Any, float]]:
        yield study.given, tolerated
        if form := next(Forms(study).all(), None):
            for done, factor in enumerate(_SLOWDOWNS):
                progress(done / len(_SLOWDOWNS))
                yield form.tuning((math.log(factor) * form.slower).clip(*form.bounds)), bound

    for tuning, most in tunings():
        if (
            judge.is_stable(tuning)
            and judge.analysis(tuning)[0] <= most
            and not judge.unfit(tuning)
        ):
            return study.configured(tuning), [] if tuning is study.given else [_SLOWED]
    return study.config, [
        "the law's keys are kept, though they are not robust on the new model, since no slower "
        "ones were; run `tune` on the new file"
    ]
