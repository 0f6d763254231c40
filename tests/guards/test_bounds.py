"""Where an MV with limits of 10 to 90 and a step of 2 may be written."""

import math

import pytest
from msgspec.structs import astuple

from controller.loop.actuators import Actuator
from controller.loop.inputs import CANNOT_FALL, CANNOT_RISE
from controller.loop.outputs import Outputs, Window, bounded, no_outputs, window_at, windows_of
from tests.support.loops import loop_spec

NAN, INF = math.nan, math.inf


def spec_of(**mv):
    return loop_spec(mv={"limits": (10, 90), "max_step": 2} | mv)


def window(at, sent=NAN, windup=0, share=None, out=(), **mv):
    flags, shares = (windup,) if windup else (), () if share is None else (share,)
    return windows_of(spec_of(**mv), [Actuator(position=at)], [sent], out, flags, shares)[0]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"at": 50}, (48, 52, 10, 90)),
        ({"at": 89}, (87, 90, 10, 90)),
        ({"at": 50, "max_step": INF}, (10, 90, 10, 90)),
        ({"at": 50, "share": 0.25}, (49.5, 50.5, 10, 90)),
        ({"at": 50, "share": 0.0}, (50, 50, 10, 90)),
        # Found outside its limits, it ramps back.
        ({"at": 99}, (97, 97, 10, 90)),
        ({"at": 0}, (2, 2, 10, 90)),
        # A valve that lags: within a step of where it is, and of the last write too.
        ({"at": 50, "sent": 53}, (51, 52, 10, 90)),
        ({"at": 50, "sent": 47}, (48, 49, 10, 90)),
        ({"at": 50, "sent": 54}, (52, 52, 10, 90)),
        # Further off, the MV's own tag is believed. A separate read-back is approached.
        ({"at": 50, "sent": 55}, (48, 52, 10, 90)),
        ({"at": 50, "sent": 55, "separate_readback": True}, (53, 53, 10, 90)),
        ({"at": 50, "sent": 45, "separate_readback": True}, (47, 47, 10, 90)),
        ({"at": 50, "separate_readback": True}, (48, 52, 10, 90)),
        ({"at": 0, "sent": 11, "separate_readback": True}, (10, 10, 10, 90)),
        ({"at": 100, "sent": 89, "separate_readback": True}, (90, 90, 10, 90)),
        ({"at": 120, "sent": 95, "separate_readback": True}, (95, 95, 10, 90)),
        ({"at": -20, "sent": 5, "separate_readback": True}, (5, 5, 10, 90)),
        ({"at": 50, "windup": CANNOT_RISE}, (48, 50, 10, 50)),
        ({"at": 50, "windup": CANNOT_FALL}, (50, 52, 50, 90)),
        ({"at": 50, "windup": CANNOT_FALL, "max_step": INF}, (50, 90, 50, 90)),
        ({"at": 99, "windup": CANNOT_FALL, "max_step": INF}, (90, 90, 90, 90)),
        ({"at": 50, "out": ("u",)}, (50, 50, 50, 50)),
        ({"at": NAN, "out": ("u",)}, (0, 0, 0, 0)),
    ],
    ids=str,
)
def test_the_window_keeps_limits_rate_and_wind_up_flags(given, expected):
    assert window(**given) == Window(*expected)


def test_a_window_for_later_moves_has_no_rate():
    (mv,) = spec_of().mvs
    assert window_at(mv, 50, False, CANNOT_RISE) == Window(10, 50, 10, 50)


@pytest.mark.parametrize(
    ("wanted", "bounds", "value", "limit"),
    [
        (51, (48, 52, 10, 90), 51, ""),
        (52 - 1e-6, (48, 52, 10, 90), 52 - 1e-6, ""),
        (52 - 1e-8, (48, 52, 10, 90), 52 - 1e-8, "rate"),
        (48 + 1e-8, (48, 52, 10, 90), 48 + 1e-8, "rate"),
        (INF, (48, 52, 10, 90), 52, "rate"),
        (0, (48, 52, 10, 90), 48, "rate"),
        (0, (10, 90, 10, 90), 10, "low"),
        (99, (10, 90, 10, 90), 90, "high"),
        (99, (48, 50, 10, 50), 50, "wind-up"),
        (0, (50, 52, 50, 90), 50, "wind-up"),
    ],
)
def test_an_output_is_brought_into_its_window(wanted, bounds, value, limit):
    for write in (True, False):
        outputs = bounded(spec_of(), [wanted], [Window(*bounds)], (), write)
        assert outputs == Outputs((value,), (write,), (limit,))


@pytest.mark.parametrize(
    ("wanted", "next_low", "out", "limit"),
    [(NAN, 48, (), ""), (50, NAN, (), ""), (50, 48, ("u",), "out of service")],
)
def test_nothing_is_written_without_a_value_a_position_or_service(wanted, next_low, out, limit):
    (value,), write, limits = astuple(
        bounded(spec_of(), [wanted], [Window(next_low, 52, 10, 90)], out, True)
    )
    assert math.isnan(value)
    assert (write, limits) == ((False,), (limit,))
    assert str(no_outputs(spec_of())) == str(Outputs((NAN,), (False,), ("",)))
