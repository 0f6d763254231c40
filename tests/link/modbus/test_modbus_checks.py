import asyncio
import itertools
import math

import pytest

from controller.config.load import load
from controller.errors import InputError
from controller.link.ports import Port
from controller.link.survey import survey
from controller.loop.inputs import Reading
from tests.support.configs import edited, saved, steadyloop
from tests.support.modbus_device import device

ENDPOINT = "modbus://127.0.0.1:5020"
COUNTS = "scale = { raw = [0, 27648], to = [0, 200] }"
SCALE = "scale = { raw = [0, 27648], to = [0, 25] }, "
DRYER = f"""
[station]
security = "none"

[plant.skid]
endpoint = "{ENDPOINT}"
security = "none"
unit_id = 7
word_order = "high-first"
timeout = "1 min"
heartbeat = "holding:110:uint16"

[loop.dryer]
period = "1 s"
cv.Moisture = {{ tag = "input:10:int16", {SCALE}range = [0, 25], quality = "input:11:bit0" }}
mv.Air = {{ tag = "holding:100:float32", limits = [90, 160], available = "coil:5" }}
dv.Feed = {{ tag = "input:20:float32", range = [0, 80] }}
"""
FENCE = """
[standby]
etcd = ["http://127.0.0.1:2379"]
host.a = {}
host.b = {}
[standby.fence.f]
tag = "holding:200:float64[5]"
echo = "input:200:float64[4]"
mvs = ["holding:100:float32"]
contract = 2
"""


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("input:10:int16", "40101", ["holding:100:", "holding:101:", "holding:40101:"]),
        ("input:10:int16", "300011:int16", ['"input:10:int16"', '"input:11:int16"']),
        ("input:10:int16", "AT7.PV", ["not a Modbus address"]),
        ("input:10:int16", "input:10", ["needs a type"]),
        ("input:10:int16", "input:10:real", ["not a type"]),
        ("input:10:int16", "inputs:10:int16", ['did you mean "input"']),
        ("input:10:int16", "input:65535:float32", ["past the last address"]),
        ("input:10:int16", "coil:10", ["is one bit"]),
        ("input:10:int16", "input:21:int16", ["overlaps", "dv.Feed"]),
        ("input:11:bit0", "input:11:bit16", ["Moisture.quality", "bit0 to bit15"]),
        ("input:11:bit0", "input:20:bit0", ["overlaps"]),
        ("coil:5", "coil:5:int16", ["Air.available", "has no type"]),
        ("holding:100:", "input:100:", ["cannot write"]),
        ("holding:110:uint16", "holding:101:uint16", ["overlaps", "heartbeat"]),
        ("holding:110:uint16", "Holding:100:float32", ["same node"]),
        ('word_order = "high-first"', "", ["word_order: missing", "holding:100:float32"]),
        ('security = "none"\nunit', "unit", ["Modbus has no security"]),
        ("unit_id = 7", 'user = "me"', ["only an OPC UA plant"]),
        ("unit_id = 7", "unit_id = 256", ["unit_id"]),
        ("modbus://", "opc.tcp://", ["only a Modbus plant"]),
        (":5020", "", ["modbus://127.0.0.1:502"]),
        ("range = [0, 80]", 'stale_after = "9 s"', ["Feed.stale_after", "use frozen_after"]),
        ("200:float64[5]", "200:float64", ["fence.f.tag", "needs an array"]),
        ("200:float64[5]", "200:float64[31]", ["does not fit one request"]),
    ],
)
def test_a_wrong_key_or_address_is_refused_with_its_fix(tmp_path, old, new, words):
    with pytest.raises(InputError) as refused:
        load(saved(tmp_path, edited(DRYER + FENCE, old, new)))
    assert all(each in str(refused.value) for each in words), refused.value


def test_units_behind_one_gateway_may_use_the_same_addresses(tmp_path):
    first = edited(DRYER, "period", 'plant = "skid"\nperiod')
    second = first.partition("\n\n")[2].replace("skid", "other").replace("dryer", "second")
    assert len(load(saved(tmp_path, first + edited(second, "= 7", "= 8"))).loops) == 2
    with pytest.raises(InputError, match="same node"):
        load(saved(tmp_path, first + second))


def test_check_warns_until_something_guards_against_frozen_values(tmp_path):
    assert "or a CV's frozen_after\n" in steadyloop("check", saved(tmp_path, DRYER)).err
    calculated = 'value = "a", inputs.a = "input:10:int16", frozen_after = "1 min", range = [0, 25]'
    for guard in (
        ("unit_id = 7", 'plant_heartbeat = "input:0:uint16"'),
        (DRYER.partition("Moisture = { ")[2].partition(" }\n")[0], calculated),
    ):
        outcome = steadyloop("check", saved(tmp_path, edited(DRYER, *guard)))
        assert (outcome.code, "frozen" in outcome.err) == (0, False)


@pytest.mark.parametrize(
    ("flag", "good"),
    [(Reading(0), True), (Reading(2), False), (Reading(math.nan, "BadTimeout"), False)],
)
def test_a_quality_tag_speaks_for_its_own_signal_on_any_link(tmp_path, flag, good):
    quality = 'quality = { tag = "Fault", is = [0] }'
    text = f"""
    station.security = "none"
    plant.dcs = {{ endpoint = "opc.tcp://127.0.0.1:4840", security = "none", namespace = "urn:x" }}
    [loop.a]
    period = "1 s"
    cv.y = {{ tag = "y", range = [0, 9], {quality} }}
    cv.z = {{ tag = "z", range = [0, 9] }}
    mv.u = {{ tag = "u", readback = "r", limits = [0, 9], {quality} }}
    dv.d = {{ value = "2 * d", inputs.d = {{ tag = "d", {quality} }} }}
    """
    port = Port(load(saved(tmp_path, text)).loops["a"])
    inputs = port.inputs({tag: flag if tag == "Fault" else Reading(1) for tag in port.read_tags})
    for reading in (inputs.cv[0], inputs.mv[0], inputs.sources[0][0]):
        assert reading.status == "Good" if good else "Bad (its quality tag Fault" in reading.status
    assert inputs.cv[1] == Reading(1)


def stocked(plc):
    plc.put("input", 10, "hH", 13824, 1)
    plc.put("input", 20, "fHH", 50, 0, 0)
    plc.put("holding", 100, "f18x", 120)
    plc.tables["coil"][5] = 1


@pytest.mark.parametrize(
    ("old", "new", "key", "words"),
    [
        ("high-first", "low-first", "Feed.tag", 'word_order = "high-first" it reads 50;'),
        ("high-first", "low-first", "Air.tag", 'word_order = "high-first" it reads 120;'),
        ("input:20:float32", "input:20:int16", "Feed.tag", 'as "input:20:float32" it reads 50'),
        ("100:float32", "100:int16", "Air.tag", 'as "holding:100:float32" it reads 120'),
        ('float32", limits = [90, 160]', 'int16", limits = [119.5, 120.5]', "Air.tag", "reads 120"),
        ("20:float32", "20:float64", "Feed.tag", 'as "input:20:float32" it reads 50'),
        ("input:20:float32", "input:30:float32", "Feed.tag", "refuses this address"),
        ("input:20:", "input:30021:", "Feed.tag", 'may mean "input:20:float32"'),
        ("coil:5", "discrete:5", "Air.available", "refuses this address"),
        (SCALE, "", "Moisture.tag", "reads 13824, outside 0 to 25"),
        ("limits = [90, 160]", f"limits = [90, 160], {COUNTS}", "Air.tag", "remove the scale"),
        ("27648", "4095", "Moisture.tag", "its scale makes 84.3956, outside 0 to 25"),
    ],
)
async def test_online_a_wrong_address_type_order_or_scale_is_an_error(
    tmp_path, old, new, key, words
):
    async with device() as plc:
        stocked(plc)
        path = saved(tmp_path, edited(DRYER, ENDPOINT, plc.endpoint, old, new))
        outcome = await asyncio.to_thread(steadyloop, "check", path, "--online")
    assert outcome.code == 2
    assert any(key in line and words in line for line in outcome.err.splitlines()), outcome.err
    assert plc.writes == []


async def test_online_an_mv_with_a_read_back_is_doubted_in_an_unused_register(tmp_path):
    tags = '"holding:104:float32", readback = "holding:100:float32"'
    async with device() as plc:
        stocked(plc)
        text = edited(DRYER, ENDPOINT, plc.endpoint, '"holding:100:float32"', tags)
        config = load(saved(tmp_path, text))
        findings = await survey(config.plants["skid"], config.loops.values())
    (doubted,) = (f for f in findings if f.problem or f.warning)
    assert (doubted.tag, "exactly 0" in doubted.warning) == ("holding:104:float32", True)


async def test_online_a_passing_state_of_the_plant_is_a_warning_and_no_error(tmp_path):
    async with device() as plc:
        stocked(plc)
        config = load(saved(tmp_path, edited(DRYER, ENDPOINT, plc.endpoint)))
        sound = await survey(config.plants["skid"], config.loops.values())
        plc.put("input", 10, "hH", 32767, 0)  # a broken wire, and its flag
        plc.put("input", 20, "f", math.nan)
        plc.put("holding", 100, "f", 60)  # below its limits
        unwell = await survey(config.plants["skid"], config.loops.values())
    assert [f.value for f in sound] == [0, 12.5, 1, 120, 1, 50]
    assert not any(f.problem or f.warning for f in sound)
    assert not any(f.problem for f in unwell)
    warned = [f.warning for f in unwell if f.warning]
    assert "quality tag input:11:bit0 says so" in warned[0]
    assert "60, outside 90 to 160" in warned[1]
    assert "nan" in warned[2]


def test_an_mv_that_reads_far_from_its_limits_is_bad_data_and_is_not_driven_back(tmp_path):
    (mv,) = load(saved(tmp_path, DRYER)).loops["dryer"].loop.spec.mvs
    assert mv.range[0] < 0 < 200 < mv.range[1] < 0x42F0  # the high word of 120.0


@pytest.mark.parametrize(
    ("beats", "timeout", "problem", "warning"),
    [(True, "1 h", "", ""), (False, "0.2 s", "did not change", ""), (False, "1 h", "", "0.3 s")],
)
async def test_online_a_heartbeat_at_the_wrong_address_is_found(
    tmp_path, monkeypatch, beats, timeout, problem, warning
):
    async def beat():
        for count in itertools.count():
            plc.put("input", 0, "H", count * beats % 1000)
            await asyncio.sleep(0.01)

    monkeypatch.setattr("controller.link.survey.MAX_WATCH_S", 60 if beats else 0.3)
    keys = f'plant_heartbeat = "input:0:uint16"\nplant_heartbeat_timeout = "{timeout}"\ntimeout ='
    async with device() as plc:
        stocked(plc)
        beating = asyncio.create_task(beat())
        text = edited(DRYER.replace("timeout =", keys), ENDPOINT, plc.endpoint)
        config = load(saved(tmp_path, text))
        findings = await survey(config.plants["skid"], config.loops.values())
        beating.cancel()
    (found,) = (each for each in findings if each.key == "plant.skid.plant_heartbeat")
    assert (bool(found.problem), bool(found.warning)) == (bool(problem), bool(warning))
    assert problem in found.problem
    assert warning in found.warning
