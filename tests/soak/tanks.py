"""The wall-clock soak's tanks, and the file that runs them."""

import copy
import re
from typing import NamedTuple

import tomlkit

from tests.soak import wiring
from tests.soak.plants import TANK

START = 30.125  # kg/m3


class Tank(NamedTuple):
    law: str
    link: str = "tags"  # or "arrays", or "modbus"
    scheduled: bool = False
    optimising: bool = False  # it has no setpoint, and a cost holds it at its zone's low end
    faceplate: bool = False

    @property
    def aim(self):
        """The tag that says where the CV is to settle."""
        return "Concentration.ZoneLow" if self.optimising else "Concentration.Setpoint"


_TANKS = (
    Tank("imc"),
    Tank("dmc", "arrays"),
    Tank("pid", "modbus"),
    Tank("stc", "arrays"),
    Tank("smith", faceplate=True),
    Tank("mac", "modbus", faceplate=True),
    Tank("factorised_imc"),
    Tank("inferential", "modbus"),
    Tank("imc", "modbus", scheduled=True),
    Tank("dmc", optimising=True),
    Tank("dmc", "arrays", scheduled=True),
    Tank("dmc", "modbus", optimising=True),
)
TANKS = {f"tank{number}": tank for number, tank in enumerate(_TANKS, 1)}
RESUMING = list(TANKS)[len(TANKS) // 2 :]
ADDRESSES = wiring.modbus_addresses(TANK.name, len(TANKS))


def speed_for(period_s):
    """Of the plant, so that a period is at most 30 of its seconds."""
    return min(60, 30 / period_s)


def faceplate(loop):
    """The plant's spare tags for that loop, by the operator tag that each stands for."""
    first = 3 * list(TANKS).index(loop) + 1
    shown = TANKS[loop].aim, "RequestedMode", "Scans"
    return {tag: f"Server.Spare.Number{number}" for number, tag in enumerate(shown, first)}


def configuration(opcua, modbus, period_s):
    """Returns the file's text for these two endpoints, and the judge's valves."""
    speed = speed_for(period_s)
    document, link, template = TANK.document(opcua)
    document["station"] |= {"workers": 2, "console": "http://127.0.0.1:1"}
    del link["permissive"]
    link |= {"heartbeat": "Tank1.Watchdog", "plant_heartbeat": "Tank1.Heartbeat"}
    skid = {"endpoint": modbus, "heartbeat": "Tank3.Watchdog", "plant_heartbeat": "Tank3.Heartbeat"}
    document["plant"]["skid"] = link | skid
    wiring.link_by_modbus(document["plant"]["skid"], ADDRESSES)
    TANK.guard(template, period_s * speed, speed)
    template["on_bad_measurement"] = {"coast_for": f"{max(2.4, 6 * period_s):g} s"}
    template["cv"]["Concentration"]["setpoint"] = START
    document["loop"], valves = {}, {}
    for name, tank in TANKS.items():
        loop = document["loop"][name] = copy.deepcopy(template)
        _design(loop, tank, speed)
        loop["resume_within"] = "10 min" if name in RESUMING else "0 s"
        wiring.move_to_copy(loop, name.title())
        valves |= TANK.valves(loop, period_s * speed, float32=tank.link == "modbus")
        shown = faceplate(name)
        if tank.link == "arrays":
            wiring.move_to_arrays(loop, list(TANKS).index(name))
        elif tank.link == "modbus":
            wiring.move_to_modbus(loop, ADDRESSES)
            loop["plant"], shown = "skid", {tag: ADDRESSES[spare] for tag, spare in shown.items()}
        if tank.faceplate:
            taken = {tag: spare for tag, spare in shown.items() if tag != "Scans"}
            loop |= {"to_plant": shown, "from_plant": taken}
    return tomlkit.dumps(document), valves


def _design(loop, tank, speed):
    loop["law"] = {"type": tank.law}
    if tank.scheduled:
        (example,) = TANK.example("blending-tank-scheduled")["loop"].values()
        loop |= {"dv": example["dv"], "schedule": example["schedule"]}
        del loop["model"], loop["schedule"]["point"][:2]  # flows that the soak never asks for
    for table in loop["schedule"]["point"] if tank.scheduled else [loop]:
        row = table["model"]["Concentration"]
        for name, entry in row.items():
            row[name] = re.sub(r"[\d.]+(?=s)", lambda time: f"{float(time[0]) / speed:.6f}", entry)
    if tank.optimising:
        cv = loop["cv"]["Concentration"]
        del cv["setpoint"], cv["setpoint_limits"]
        cv["zone"], loop["mv"]["Flow2"]["cost"] = [START, 40], 1
