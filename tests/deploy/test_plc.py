"""The example PLC program, cycle by cycle."""

import random
from contextlib import suppress
from math import inf, isnan, nan

import pytest

from controller.config.settings import FenceSettings
from controller.link.ports import Move
from controller.standby.fence import Fence
from plant_emulator.errors import Refused
from tests.deploy.structured_text import CYCLE_S, Block
from tests.emulator.bench import Bench


def run(plc, seconds):
    for _ in range(round(seconds / CYCLE_S)):
        plc.cycle()


@pytest.fixture
def plc():
    """Permitted, with a live heartbeat."""
    program = Block("Column")
    program.RemoteSwitch = True
    run(program, 1)
    program.Watchdog = 1
    run(program, 1)
    assert program.Guard.Permissive
    return program


def test_values_left_from_before_a_restart_move_nothing():
    plc = Block("Column")
    plc.RemoteSwitch, plc.Watchdog, plc.Requests = True, 77, [2.4, 2.1]
    run(plc, 1)
    assert not plc.Guard.Permissive
    plc.Watchdog, plc.Requests = 78, [2.4, 2.1]
    run(plc, 5)
    assert plc.Guard.Permissive
    assert (plc.RefluxSetpoint, plc.SteamSetpoint, plc.Guard.PlantHeartbeat) == (1.95, 1.71, 60)


def test_it_takes_control_back_when_the_heartbeat_stops_and_returns_it_without_a_bump(plc):
    run(plc, 178)
    assert plc.Guard.Permissive
    run(plc, 2)
    assert not plc.Guard.Permissive
    plc.Requests[0], plc.RefluxSetpoint = 2.4, 1.8  # a late write, and the operator's own move
    run(plc, 5)
    plc.Watchdog = 0
    run(plc, 5)
    assert (plc.Guard.Permissive, plc.Reflux.Applied) == (True, 1.8)


def test_the_operators_switch_wins(plc):
    plc.RemoteSwitch, plc.Watchdog, plc.Requests[0] = False, 2, 2.4
    run(plc, 1)
    assert (plc.Guard.Permissive, plc.RefluxSetpoint) == (False, 1.95)


def test_a_request_is_clamped_in_range_and_rate_and_read_back(plc):
    plc.Requests = [500.0, -500.0]
    run(plc, 1)
    assert [plc.Reflux.Applied, plc.Steam.Applied] == pytest.approx([2.05, 1.61])
    assert not plc.Reflux.AtHigh
    run(plc, 10)
    assert (plc.Reflux.Applied, plc.Reflux.AtLow, plc.Reflux.AtHigh) == (2.4, False, True)
    assert (plc.Steam.Applied, plc.Steam.AtLow, plc.Steam.AtHigh) == (1.3, True, False)


def test_a_saturated_slave_loop_raises_the_wind_up_flag(plc):
    plc.SteamValveOpen = True
    plc.cycle()
    assert (plc.Steam.AtLow, plc.Steam.AtHigh) == (False, True)


@pytest.mark.parametrize("value", [nan, inf, -inf])
def test_a_non_finite_request_holds(plc, value):
    plc.Requests[0] = value
    run(plc, 1)
    assert plc.RefluxSetpoint == 1.95


def test_the_fence_decides_as_the_emulators_does(plc):
    bench, draw, moved = Bench(fenced=True), random.Random(5), set()
    for k in range(400):
        plc.Watchdog += 1
        plc.RemoteSwitch = bench["Column.RemoteSwitch"] = draw.random() < 0.8
        plc.cycle()
        plc.Fence = [
            draw.choice([-2] * 9 + [1]),
            draw.choice([k // 40 + 1] * 3 + [k // 40, nan, inf, -1]),
            k + draw.randint(1, 8) / 2,
        ]
        for _ in range(2):
            plc.Fence.append(draw.choice([1] * 8 + [0, 0, 2]))
            plc.Fence.append(draw.choice([draw.uniform(1.5, 2.1)] * 12 + [nan, inf]))
        with suppress(Refused):
            bench["Column.Fence.V2"] = plc.Fence
        run(plc, 7)
        assert plc.Gate.Echo == bench["Column.Fence.V2.Echo"]
        assert plc.Reflux.Applied == bench["Column.Reflux.Applied"]
        moved.add(plc.Reflux.Applied)
    assert len(moved) > 30


class Trap(float):
    """A NaN in a PLC that traps invalid operations."""

    def _halt(self, *_):
        raise FloatingPointError("the PLC's program has halted")

    __abs__ = __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _halt
    __hash__ = float.__hash__


def send(plc, moves, mvs=("R", "S"), **contract):
    """As a server would that takes an array of any length, and keeps what fits."""
    fence = Fence(FenceSettings(name="f", plant="p", tag="t", echo="e", mvs=mvs, **contract))
    message = fence.message(7, [Move(tag, value) for tag, value in moves.items()]).array
    numbers = [Trap(number) if isnan(number) else number for number in message]
    plc.Fence = (numbers + plc.Fence[len(numbers) :])[: len(plc.Fence)]
    run(plc, 5)
    return plc.RefluxSetpoint, plc.SteamSetpoint


@pytest.mark.parametrize(("moves", "after"), [({}, (1.95, 1.71)), ({"S": 1.8}, (1.95, 1.8))])
def test_an_mv_is_left_alone_without_a_nan(plc, moves, after):
    assert send(plc, moves, contract=2) == after
    assert plc.Gate.Echo == [-2, 7, 1, *after]


@pytest.mark.parametrize("mvs", ["RS", "RSTUV"])
@pytest.mark.parametrize("moves", [{}, {"R": 1.0}, {"R": 1.0, "S": 1.0}])
def test_a_host_with_the_earlier_contract_neither_halts_the_program_nor_moves_it(plc, mvs, moves):
    assert send(plc, moves, tuple(mvs)) == (1.95, 1.71)
