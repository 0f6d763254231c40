"""Rewrites a loop's tables to reach the same emulated plant in another way."""

from plant_emulator.clock import Clock
from plant_emulator.plant_file import find_plant
from plant_emulator.registers import Registers
from plant_emulator.site import Site
from plant_emulator.unit import Options

WORD_ORDER = "low-first"


def modbus_addresses(plant_name, copies):
    """By the emulator's tag."""
    site = Site(find_plant(plant_name), Options(), Clock(None, lock_step=True), copies)
    return {entry.name: str(entry) for entry in Registers(site).entries}


def tagged_signals(loop):
    tables = (table for role in ("cv", "mv", "dv") for table in loop.get(role, {}).values())
    return [table for table in tables if "tag" in table]


def move_to_copy(loop, prefix):
    """From the plant of an example to the one of `--copies` that has this prefix."""
    loop["permissive"] = f"{prefix}.Permissive"
    for table in tagged_signals(loop):
        for key in {"tag", "readback"} & table.keys():
            table[key] = f"{prefix}.{table[key].partition('.')[2]}"


def link_by_modbus(link, addresses):
    link |= {key: addresses[link[key]] for key in ("heartbeat", "plant_heartbeat")}
    link |= {"endpoint": link["endpoint"].replace("opc.tcp", "modbus"), "word_order": WORD_ORDER}
    link.pop("namespace", None)


def move_to_modbus(loop, addresses):
    loop["permissive"] = addresses[loop["permissive"]]
    for table in tagged_signals(loop):
        table.pop("stale_after", None)
        if "readback" in table:
            table["readback"] = addresses[table["readback"]]
        else:
            table["quality"] = addresses[f"{table['tag']}.Good"]
        table["tag"] = addresses[table["tag"]]


def move_to_arrays(loop, index):
    for table in tagged_signals(loop):
        table.pop("stale_after", None)
        for key in {"tag", "readback"} & table.keys():
            table[key] = f"Arrays.{table[key].partition('.')[2]}[{index}]"
