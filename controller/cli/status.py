"""`steadyloop status`: the running service at a glance."""

import math
from typing import TYPE_CHECKING, Any

import click

from controller.cli.connection import connection_options, with_operator
from controller.errors import InputError

if TYPE_CHECKING:
    from controller.operator_client import Operator

# JSON key: tag.
_OF_LOOP = {
    "mode": "Mode",
    "requested_mode": "RequestedMode",
    "mode_reason": "ModeReason",
    "scans": "Scans",
    "overruns": "Overruns",
}
_OF_SIGNAL = {
    "cv": {"value": "Value", "setpoint": "Setpoint"},
    "mv": {"applied": "Applied", "output": "Output", "active_limit": "ActiveLimit"},
    "dv": {"value": "Value"},
}
# The same, for tags that only some loops or signals have.
_IF_THERE = {
    "loop": {"cost_rate": "CostRate", "yielding": "Yielding"},
    "cv": {"target": "Target", "constraint": "Constraint", "shadow_price": "ShadowPrice"},
    "dv": {"estimate": "Estimate"},
}
_IF_THERE["loop"] |= {"scheduled_on": "Schedule.On", "scheduled_at": "Schedule.Value"}
_IF_THERE["mv"] = _IF_THERE["cv"] | {"why": "Why"}
_IF_THERE["cv"] |= {"zone_low": "ZoneLow", "zone_high": "ZoneHigh", "setpoint_low": "SetpointLow"}
_NO_SUCH_TAG = ("BadNodeIdUnknown", "BadAttributeIdInvalid")


@click.command("status")
@click.option("--loop", metavar="NAME", help="Only this loop.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@connection_options
def command(loop: str | None, as_json: bool, **connection: Any) -> None:
    """Show each loop's mode, values and outputs, and the alarms."""
    from controller.cli.terminal import echo_json

    status = with_operator(lambda client: _status(client, loop), **connection)
    if as_json:
        echo_json(status)
        return
    for name, found in status["loops"].items():
        click.echo(_loop_text(name, found) + "\n")
    if "standby" in status:
        click.echo(_standby_text(**status["standby"]) + "\n")
    click.echo("\n".join(["Alarms:", *status["alarms"]]) if status["alarms"] else "No alarms.")


async def _status(client: "Operator", only: str | None) -> dict[str, Any]:
    signals = await client.signals()
    if only is not None:
        if only not in signals:
            raise InputError(f"--loop: there is no {only!r}; try {', '.join(list(signals)[:10])}")
        signals = {only: signals[only]}
    wanted: list[tuple[dict[str, Any], str, str]] = []  # where each tag's value goes
    optional: list[tuple[dict[str, Any], str, str]] = []
    loops: dict[str, dict[str, Any]] = {name: {} for name in signals}
    for name, groups in signals.items():
        wanted += [(loops[name], key, f"{name}.{tag}") for key, tag in _OF_LOOP.items()]
        optional += [(loops[name], key, f"{name}.{tag}") for key, tag in _IF_THERE["loop"].items()]
        for group, tags in _OF_SIGNAL.items():
            loops[name][group] = {signal: {"unit": unit} for signal, unit in groups[group].items()}
            for signal, entry in loops[name][group].items():
                wanted += [(entry, key, f"{name}.{signal}.{tag}") for key, tag in tags.items()]
                more = _IF_THERE[group].items()
                optional += [(entry, key, f"{name}.{signal}.{tag}") for key, tag in more]
    found = await client.read_all([tag for _, _, tag in wanted + optional])
    wanted += [each for each in optional if found[each[2]].status not in _NO_SUCH_TAG]
    for entry, key, tag in wanted:
        entry[key] = found[tag].value
        if key in ("value", "applied", "estimate"):
            entry["status"] = found[tag].status
    for loop in loops.values():
        for cv in loop["cv"].values():
            # Only a CV with a setpoint has limits for it.
            cv["has_setpoint"] = cv.pop("setpoint_low", None) is not None
    alarms = await client.read(f"{only or 'Station'}.Alarms")
    status = {"loops": loops, "alarms": (alarms or "").splitlines()}
    if (units := await client.units()) is not None:
        status["standby"] = {
            "host": await client.read("Station.Host"),
            "etcd_connected": await client.read("Station.Etcd.Connected"),
            "units": [unit for unit in units if only is None or only in unit["loops"]],
        }
    return status


def _standby_text(host: str, etcd_connected: bool, units: list[dict[str, Any]]) -> str:
    from controller.cli.terminal import columns

    rows = [("owner", "epoch", "standbys", "fence", "loops")]
    for unit in units:
        owner = (unit["owner"] or "-") + " (this host)" * unit["here"]
        standbys, fence = ", ".join(unit["standbys"]) or "-", "yes" if unit["fenced"] else "no"
        rows.append((owner, str(unit["epoch"] or "-"), standbys, fence, ", ".join(unit["loops"])))
    return (
        f"Host {host}; etcd is {'connected' if etcd_connected else 'lost'}\n{columns(rows, '  ')}"
    )


def _loop_text(name: str, loop: dict[str, Any]) -> str:
    from controller.cli.terminal import columns

    title = f"{name}: {loop['mode']}"
    if loop["requested_mode"] != loop["mode"]:
        title += f", requested {loop['requested_mode']}"
    if loop["mode_reason"]:
        title += f" ({loop['mode_reason']})"
    rows = []
    for group in _OF_SIGNAL:
        for signal, tags in loop[group].items():
            value = tags["applied"] if group == "mv" else tags.get("estimate", tags["value"])
            notes = [] if tags["status"] == "Good" else [tags["status"]]
            notes += [f"limit: {tags['active_limit']}"] if tags.get("active_limit") else []
            row = (group.upper(), signal, _number(value), tags["unit"], *_aim(tags))
            rows.append((*row, ", ".join([*notes, *_target_notes(tags)])))
    title += f"; {loop['scans']} scans, {loop['overruns']} overruns"
    if loop.get("scheduled_on"):
        title += f"; scheduled at {loop['scheduled_on']} = {_number(loop['scheduled_at'])}"
    if loop.get("cost_rate"):
        title += f"; cost {_number(loop['cost_rate'])} per hour"
    lines = [f"  {name}: {tags['why']}" for name, tags in loop["mv"].items() if tags.get("why")]
    if loop.get("yielding"):
        lines.append(f"  Setpoints given up: {loop['yielding']}")
    return "\n".join([title, columns(rows, "  "), *lines])


def _aim(tags: dict[str, Any]) -> tuple[str, str]:
    if "output" in tags:
        return "output", _number(tags["output"])
    if "setpoint" not in tags:
        return ("change", "inferred") if "estimate" in tags else ("", "")
    if tags["has_setpoint"] or "zone_low" not in tags:
        return "setpoint", _number(tags["setpoint"])
    ends = tags["zone_low"], tags["zone_high"]
    if all(map(math.isinf, ends)):
        return "measured", ""
    return "zone", " to ".join(map(_number, ends))


def _target_notes(tags: dict[str, Any]) -> list[str]:
    if (target := _number(tags.get("target"))) == "-":
        return []
    notes = [f"target {target}" + (f" ({tags['constraint']})" if tags["constraint"] else "")]
    return notes + [f"shadow price {_number(tags['shadow_price'])}"] * bool(tags["shadow_price"])


def _number(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.6g}"
