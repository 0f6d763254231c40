"""Reads one loop's table, and designs its law."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from controller.config import values
from controller.config.model import model_of, read_entries
from controller.config.settings import LoopConfig, LoopTags
from controller.config.signals import CONFIGURED_LIMITS, Context, Cv, Mv, read_cv, read_dv, read_mv
from controller.config.table import Table
from controller.config.tuning import read_tuning
from controller.config.units import format_duration, parse_duration
from controller.laws.catalogue import LAWS
from controller.laws.interface import DesignError, Law, Problem
from controller.loop.loop import Loop
from controller.loop.problem import problem_of as problem_of
from controller.loop.spec import LoopSpec, Mode
from controller.models.responses import leading_gain
from controller.models.transfer import Model

MIN_PERIOD_S = 0.001
MAX_PERIOD_S = 86400.0
MAX_SIGNALS = 100  # of each kind, in one loop
# A signal's folder stands beside the loop's own operator tags, and a CV's row beside time_unit.
RESERVED_NAMES = frozenset(
    {
        "RequestedMode",
        "Mode",
        "ModeReason",
        "Owner",
        "Scans",
        "Overruns",
        "Tuning",
        "Alarms",
        "Acknowledge",
        "Period",
        "TimeInAuto",
        "TimeAtLimit",
        "GivenUp",
        "LastRefusal",
        "OnlineChanges",
        "Revert",
        "PlantTest",
        "time_unit",
    }
)
_LAWS_WITH_ZONES = ("dmc",)


def build_loop(name: str, definition: Mapping[str, Any]) -> LoopConfig:
    """The loop of a `LoopConfig.definition`, changed or not. Raises InputError.

    The order of a definition's keys is the order of its signals, so it must be kept.
    """
    table = Table(definition, f"loop.{name}")
    config = read_loop(name, table, changed_online=True)
    table.raise_problems()
    assert config
    return config


def with_limits(definition: Mapping[str, Any], mv: str, low: float, high: float) -> dict[str, Any]:
    """The definition with other limits. Its span, and so its design, stay as configured."""
    was = definition["mv"][mv]
    now = {CONFIGURED_LIMITS: was["limits"], **was, "limits": [low, high]}
    return {**definition, "mv": {**definition["mv"], mv: now}}


def read_loop(
    name: str, table: Table, *, needs_tags: bool = False, changed_online: bool = False
) -> LoopConfig | None:
    """None if the table has a problem."""
    plant = table.get("plant", values.text, "")
    period_s = table.need("period", _period, '"1 s"')
    # Without a period, read on with one that can cause no further complaint.
    context = Context(plant, period_s or MAX_PERIOD_S, needs_tags, changed_online)
    behaviour = _behaviour(table, context.period_s)
    permissive = table.get("permissive", values.tag, None)
    table.require("cv", f"add [{table.path}.cv] with the signals to control")
    table.require("mv", f"add [{table.path}.mv] with the signals to move")
    taken: set[str] = set()
    cvs = [read_cv(n, entry, context) for n, entry in _signals(table, "cv", taken)]
    mvs = [read_mv(n, entry, context) for n, entry in _signals(table, "mv", taken)]
    dvs = [read_dv(n, entry, context) for n, entry in _signals(table, "dv", taken)]
    _check_one_mv_per_tag(table, mvs)

    names = [[signal.spec.name for signal in kind] for kind in (cvs, mvs, dvs)]
    model, unit_s = _model(table, names, context.period_s)
    law_type, tuning = _law(table, names, cvs)
    table.close()
    spec = LoopSpec(
        name=name,
        period_s=context.period_s,
        cvs=tuple(replace(cv.spec, gain_signs=_signs(model, i)) for i, cv in enumerate(cvs)),
        mvs=tuple(mv.spec for mv in mvs),
        dvs=tuple(dv.spec for dv in dvs),
        **behaviour,
    )
    mv_ranges, law = tuple(mv.range for mv in mvs), None
    if model and tuning and period_s:
        problem = problem_of(model, spec, mv_ranges)
        law = _designed(table, str(law_type), problem, tuning)
    if not table.sound:
        return None

    tags = LoopTags(
        plant=plant,
        cv=tuple(cv.tag for cv in cvs),
        mv=tuple(mv.tags for mv in mvs),
        dv=tuple(dv.tag for dv in dvs),
        permissive=permissive,
    )
    return LoopConfig(
        loop=Loop(spec, law, model),
        tags=tags,
        model=model,
        law_type=law_type,
        time_unit_s=unit_s,
        definition=table.data,
        mv_ranges=mv_ranges,
    )


def _period(value: object) -> float:
    if not MIN_PERIOD_S <= (seconds := parse_duration(value)) <= MAX_PERIOD_S:
        low, high = format_duration(MIN_PERIOD_S), format_duration(MAX_PERIOD_S)
        raise ValueError(f'must lie between "{low}" and "{high}", not "{value}"')
    return seconds


def _behaviour(table: Table, period_s: float) -> dict[str, Any]:
    start_in = Mode(table.get("start_in", values.choice(*Mode), Mode.OFF))
    if start_in in (Mode.AUTO, Mode.SHADOW) and "law" not in table and "model" not in table:
        table.error("start_in", f'{start_in} needs a model and a law; add them, or use "manual"')
    elif start_in in (Mode.AUTO, Mode.SHADOW):
        table.require("law", f'{start_in} needs a law; add [{table.path}.law] with type = "imc"')
    on_bad = table.table("on_bad_measurement")
    coast_s = on_bad.get("coast_for", parse_duration, 3 * period_s)
    fallback = on_bad.get("then", values.choice(Mode.MANUAL, Mode.OFF), Mode.MANUAL)
    on_bad.close()
    return {
        "start_in": start_in,
        "coast_ticks": math.floor(coast_s / period_s + 1e-9),
        "fallback": Mode(fallback),
        "track_setpoint": table.get("track_setpoint", values.switch, False),
        "resume_within_s": table.get("resume_within", parse_duration, 0.0),
    }


def _signals(loop: Table, kind: str, taken: set[str]) -> Iterator[tuple[str, Table]]:
    table = loop.table(kind)
    if len(table.data) > MAX_SIGNALS:
        table.error("", f"has more signals than the limit of {MAX_SIGNALS}; split the loop")
        return
    if kind != "dv" and kind in loop and not table.data:
        table.error("", f'is empty; add a signal, as in {kind.upper()}1 = {{ tag = "...", ... }}')
    for name, entry in table.tables():
        try:
            values.name(name)
        except ValueError as error:
            entry.error("", str(error))
        if name in RESERVED_NAMES:
            entry.error("", f"the loop itself uses the name {name}; choose another")
        elif name in taken:
            entry.error("", f"another signal of this loop is named {name}; choose another")
        taken.add(name)
        yield name, entry


def _check_one_mv_per_tag(loop: Table, mvs: list[Mv]) -> None:
    first: dict[str, str] = {}
    for spec, tags, _ in mvs:
        if tags.tag and (other := first.setdefault(tags.tag, spec.name)) != spec.name:
            loop.error(f"mv.{spec.name}.tag", f"{other} writes this tag too; give each its own")


def _model(loop: Table, names: list[list[str]], period_s: float) -> tuple[Model | None, float]:
    cvs, mvs, dvs = names
    table = loop.table("model")
    if "law" in loop:
        loop.require("model", f"a law needs one; add [{loop.path}.model], or remove the law")
    if "model" not in loop or not (cvs and mvs):
        return None, 1.0
    entries, unit_s = read_entries(table, cvs, mvs + dvs, period_s, complete=True)
    return model_of(cvs, mvs, dvs, entries) if table.sound else None, unit_s


def _law(loop: Table, names: list[list[str]], cvs: list[Cv]) -> tuple[str | None, Any]:
    table = loop.table("law")
    if "law" not in loop:
        return None, None
    law_type = table.get("type", law_type_of, None)
    if "type" not in table:
        table.error("type", f'missing; add type = "imc", or another of {", ".join(LAWS)}')
    if not law_type:
        return None, None
    for cv in cvs if law_type not in _LAWS_WITH_ZONES else ():
        for key in ("zone", "optional"):
            if getattr(cv.spec, key):
                message = f'{law_type} cannot do this; remove it, or use the law "dmc"'
                loop.error(f"cv.{cv.spec.name}.{key}", message)
                table.sound = False
    tuning = read_tuning(table, LAWS[law_type].tuning, names[0], names[1])
    return law_type, tuning if table.sound else None


def law_type_of(value: object) -> str:
    word = values.text(value).lower().replace("-", "_").replace("factorized", "factorised")
    if word == "mpc":  # by its spelling alone, "mac" would be suggested
        raise ValueError('"mpc" is not a law; for constrained predictive control write "dmc"')
    if word not in LAWS:
        raise ValueError(values.unknown(word, "a law", LAWS))
    return word


def _designed(loop: Table, law_type: str, problem: Problem, tuning: Any) -> Law | None:
    if not all(map(math.isfinite, problem.cv_span + problem.mv_span)):
        return None  # a range is missing, and has been reported
    try:
        return design(law_type, problem, tuning)
    except DesignError as error:
        loop.error(f"law.{error.key}" if error.key else "law", str(error))
        return None


@lru_cache(maxsize=128)
def design(law_type: str, problem: Problem, tuning: Any) -> Law:
    """Laws are immutable, so equal loops share one. Raises DesignError."""
    try:
        with np.errstate(all="ignore"):
            return LAWS[law_type].design(problem, tuning)
    except (np.linalg.LinAlgError, ArithmeticError, ValueError) as error:
        raise DesignError(
            f"{law_type} cannot be computed for this model at this period ({error}); "
            "check the model's numbers and time_unit, the period and the law's keys"
        ) from error


def _signs(model: Model | None, cv: int) -> tuple[int, ...]:
    return tuple(int(np.sign(leading_gain(c))) for c in model.from_mv[cv]) if model else ()
