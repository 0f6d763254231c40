"""Forced values, limit bits and an MV's availability, from the server's status codes onwards."""

import math

import pytest
from asyncua import ua

from controller.config.loops import build_loop
from controller.errors import InputError
from controller.link.link import Link
from controller.link.ports import Port
from controller.link.survey import survey
from controller.loop.spec import Mode
from tests.support.plc import Tag, plc, until

OVERRIDE = ua.StatusCodes.GoodLocalOverride
LOW, HIGH, CONSTANT = 0x500, 0x600, 0x700  # Part 4, StatusCode: InfoType DataValue, and LimitBits


def configured(cv=None, mv=None, dv=None):
    definition = {
        "plant": "plc",
        "period": "1 s",
        "start_in": "auto",
        "cv": {"y": {"tag": "y", "range": [0, 100], "setpoint": 50, **(cv or {})}},
        "mv": {"u": {"tag": "u", "limits": [0, 100], **(mv or {})}},
        "dv": {"d": {"tag": "d", **(dv or {})}},
        "model": {"time_unit": "s", "y": {"u": "1 / (5s + 1)", "d": "1 / (5s + 1)"}},
        "law": {"type": "imc"},
    }
    return build_loop("loop", definition)


async def scans(config, **changed):
    """Three scans of a sound plant at rest, then six with these tags. Returns the six."""
    port, state, results = Port(config), config.loop.initial_state(), []
    sound = {"y": 50.0, "u": 50.0, "back": 50.0, "d": 1.0, "mode": 4.0}
    async with plc(**sound) as server, Link(server.settings()) as link:
        await until(lambda: link.driver)
        for scan in range(9):
            if scan == 3:
                server.tags.update(changed)
            state, result = config.loop.step(state, port.inputs(await link.read(port.read_tags)))
            results.append(result)
    assert results[2].mode is Mode.AUTO
    return results[3:]


@pytest.mark.parametrize("status", [OVERRIDE, CONSTANT, CONSTANT & 0x300])
async def test_a_forced_cv_moves_nothing_and_trips_the_loop(status):
    results = await scans(configured(), y=Tag(45.0, status=status))
    assert [result.output[0] for result in results] == pytest.approx([50.0] * 6)
    assert "y is forced" in results[0].alarms[0].message
    assert results[-1].mode is Mode.MANUAL


async def test_a_forced_dv_or_readback_is_bad_data_and_the_written_tag_is_not():
    forced = Tag(50.0, status=OVERRIDE)
    last = (await scans(configured(), d=forced, u=forced))[-1]
    assert ([alarm.signal for alarm in last.alarms], last.mode) == (["d"], Mode.AUTO)
    assert last.output[0] == pytest.approx(50)
    last = (await scans(configured(mv={"readback": "back"}), back=forced))[-1]
    assert last.mode is Mode.MANUAL
    assert "u is forced" in last.reason


async def test_a_value_entered_by_hand_is_used_where_the_file_says_so():
    last = (await scans(configured(cv={"accept_override": True}), y=Tag(45.0, status=OVERRIDE)))[-1]
    assert (last.mode, last.cv, last.alarms) == (Mode.AUTO, (45.0,), ())


@pytest.mark.parametrize(
    ("bits", "cv", "held"), [(HIGH, 45, True), (LOW, 55, True), (LOW, 45, False)]
)
async def test_the_limit_bits_of_a_readback_act_as_windup_flags(bits, cv, held):
    config = configured(mv={"readback": "back"})
    first = (await scans(config, y=Tag(float(cv), status=HIGH), back=Tag(50.0, status=bits)))[0]
    assert first.cv == (cv,)
    assert (first.output == (50.0,), first.limit == ("wind-up",)) == (held, held)


@pytest.mark.parametrize(
    ("available", "mode", "written", "in_auto"),
    [
        ("mode", Tag(True, "Boolean"), True, 6),
        ("mode", Tag(False, "Boolean"), False, 0),
        ({"tag": "mode", "is": [4, 5]}, Tag(5, "Int16"), True, 6),
        ({"tag": "mode", "is": [4, 5]}, Tag(3, "Int16"), False, 0),
        ("mode", Tag(1.0, status=ua.StatusCodes.BadSensorFailure), False, 3),
        ("mode", Tag(math.nan), False, 3),
    ],
)
async def test_an_mv_is_written_only_while_its_tag_says_available(
    available, mode, written, in_auto
):
    results = await scans(configured(mv={"available": available}), mode=mode)
    assert {result.write for result in results} == {(written,)}
    assert sum(result.mode is Mode.AUTO for result in results) == in_auto
    assert ("u available" in [alarm.signal for alarm in results[0].alarms]) != written


@pytest.mark.parametrize("available", [True, {"tag": "mode"}, {"tag": "mode", "is": []}])
def test_a_malformed_available_is_refused_by_its_key(available):
    with pytest.raises(InputError, match=r"mv\.u\.available"):
        configured(mv={"available": available})


async def test_the_online_check_warns_of_forced_tags_and_of_an_mv_that_is_not_available():
    forced = Tag(50.0, status=OVERRIDE)
    mv = {"available": {"tag": "mode", "is": [4]}, "windup_low": "typo"}
    config = configured(mv=mv, dv={"accept_override": True})
    async with plc(y=forced, d=forced, u=50.0, mode=3.0, ok=Tag(1.0, status=CONSTANT)) as server:
        findings = await survey(server.settings(permissive="ok"), [config])
    said = {f.key.removeprefix("loop.loop."): f.problem or f.warning for f in findings}
    assert "accept_override" in said["cv.y.tag"]
    assert "out of service" in said["mv.u.available"]
    assert "no such tag" in said["mv.u.windup_low"]
    assert "forced" in said["plant.plc.permissive"]
    assert said["dv.d.tag"] == said["mv.u.tag"] == ""
