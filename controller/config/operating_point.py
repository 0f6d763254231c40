"""A scheduled loop at one value of its signal, as a plain loop."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from controller.config.loops import build_loop, design, table_of
from controller.config.model import entries_of
from controller.config.schedule import scheduled_problem
from controller.config.settings import LoopConfig
from controller.config.tuning import config_value
from controller.config.units import time_unit_name
from controller.laws.keys import keys_of
from controller.laws.schedule_design import Designer
from controller.models.formatter import format_transfer
from controller.models.transfer import Model, PulseResponse

_DIGITS = 15  # the most that a gain or a lag shows without the noise of rounding


def plain_at(config: LoopConfig, value: float) -> LoopConfig:
    """The loop without its schedule, but with the model and the given keys that hold at `value`.
    A loop that has no schedule is returned as it is."""
    schedule, law = config.schedule, config.loop.law
    if schedule is None:
        return config
    definition = {key: entry for key, entry in config.definition.items() if key != "schedule"}
    model = schedule.model_at(value)
    definition["model"] = _model_table(model, config.time_unit_s)
    if law and config.law_type:
        wanted = scheduled_problem(table_of(config.definition), schedule, law.problem)
        tuning = Designer(wanted, partial(design, config.law_type)).tuning_at(value)
        definition["law"] = {"type": config.law_type} | {
            key: config_value(declared, given, model.cvs, model.mvs, config.time_unit_s)
            for key, (field, declared) in keys_of(type(tuning)).items()
            if (given := getattr(tuning, field)) is not None
        }
    return build_loop(config.name, definition)


def with_laws(
    definition: Mapping[str, Any], own: Mapping[str, Any], points: Sequence[Mapping[str, Any]] = ()
) -> dict[str, Any]:
    """A loop's table with these law tables and no others: its own, and any points' in order."""
    changed = {**definition, "law": own}
    if schedule := definition.get("schedule"):
        tables = [{"at": point["at"], "model": point["model"]} for point in schedule["point"]]
        for table, keys in zip(tables, points, strict=False):
            table |= {"law": keys} if keys else {}
        changed["schedule"] = {**schedule, "point": tables}
    return changed


def _model_table(model: Model, unit_s: float) -> dict[str, Any]:
    table: dict[str, Any] = {"time_unit": time_unit_name(unit_s)}
    for (cv, source), channel in entries_of(model).items():
        table.setdefault(cv, {})[source] = (
            {"pulse_response": list(channel.terms)}
            if isinstance(channel, PulseResponse)
            else format_transfer(channel, unit_s, _DIGITS)
        )
    return table
