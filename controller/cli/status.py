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
    loops: dict[str, dict[str, Any]] = {name: {} for name in signals}
    for name, groups in signals.items():
        wanted += [(loops[name], key, f"{name}.{tag}") for key, tag in _OF_LOOP.items()]
        for group, tags in _OF_SIGNAL.items():
            loops[name][group] = {signal: {"unit": unit} for signal, unit in groups[group].items()}
            for signal, entry in loops[name][group].items():
                wanted += [(entry, key, f"{name}.{signal}.{tag}") for key, tag in tags.items()]
    found = await client.read_all([tag for _, _, tag in wanted])
    for entry, key, tag in wanted:
        entry[key] = found[tag].value
        if key in ("value", "applied"):
            entry["status"] = found[tag].status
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
            value = tags["applied" if group == "mv" else "value"]
            target = next((key for key in ("setpoint", "output") if key in tags), "")
            notes = [] if tags["status"] == "Good" else [tags["status"]]
            notes += [f"limit: {tags['active_limit']}"] if tags.get("active_limit") else []
            aim = _number(tags[target]) if target else ""
            row = (group.upper(), signal, _number(value), tags["unit"], target, aim)
            rows.append((*row, ", ".join(notes)))
    return f"{title}; {loop['scans']} scans, {loop['overruns']} overruns\n{columns(rows, '  ')}"


def _number(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.6g}"
