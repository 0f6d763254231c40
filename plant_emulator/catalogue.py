"""The built-in plants. Their linear models are in minutes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from plant_emulator.plant import Plant, Signal
from plant_emulator.processes import column, neutralisation, tank
from plant_emulator.processes.fractionator import CASES, fractionator
from plant_emulator.processes.linear import TransferMatrix
from plant_emulator.processes.stabilised import StabilisedLoop
from plant_emulator.transfer import parse_transfer

MINUTE = 60.0
Model = Mapping[str, str]  # "cv.input" to a transfer function


def _linear(
    prefix: str,
    cvs: Sequence[Signal],
    mvs: Sequence[Signal],
    dvs: Sequence[Signal],
    model: Model,
    watchdog_min: float = 3,
) -> Plant:
    inputs = (*mvs, *dvs)
    rows = [[parse_transfer(model[f"{cv.name}.{u.name}"]) for u in inputs] for cv in cvs]
    matrix = TransferMatrix(rows, MINUTE, [u.initial for u in inputs], [y.initial for y in cvs])
    return Plant(prefix, tuple(cvs), tuple(mvs), tuple(dvs), matrix, watchdog_min * MINUTE)


def _wood_berry(changes: Model) -> Plant:
    """A methanol-water pilot column: Wood and Berry, 1973."""
    model = {
        "xD.Reflux": "12.8 exp(-s) / (16.7s + 1)",
        "xD.Steam": "-18.9 exp(-3s) / (21s + 1)",
        "xD.Feed": "3.8 exp(-8.1s) / (14.9s + 1)",
        "xB.Reflux": "6.6 exp(-7s) / (10.9s + 1)",
        "xB.Steam": "-19.4 exp(-3s) / (14.4s + 1)",
        "xB.Feed": "4.9 exp(-3.4s) / (13.2s + 1)",
    }
    return _linear(
        "Column",
        [Signal("xD", 96.25, "wt%", noise=0.01), Signal("xB", 0.5, "wt%", noise=0.01)],
        [Signal("Reflux", 1.95, "lb/min", (0, 4)), Signal("Steam", 1.71, "lb/min", (0, 4))],
        [Signal("Feed", 2.45, "lb/min", (0, 5))],
        {**model, **changes},
    )


def _ethanol_water(changes: Model, without: Sequence[str] = ()) -> Plant:
    """A 19-tray pilot column with a side draw: Ogunnaike, Lemaire, Morari and Ray, 1983."""
    model = {
        "Overhead.Reflux": "0.66 exp(-2.6s) / (6.7s + 1)",
        "Overhead.SideDraw": "-0.61 exp(-3.5s) / (8.64s + 1)",
        "Overhead.Steam": "-0.0049 exp(-s) / (9.06s + 1)",
        "Overhead.Feed": "0.14 exp(-12s) / (6.2s + 1)",
        "Overhead.FeedTemperature": "-0.0011 (26.32s + 1) exp(-2.66s) / ((7.85s + 1)(14.63s + 1))",
        "SideStream.Reflux": "1.11 exp(-6.5s) / (3.25s + 1)",
        "SideStream.SideDraw": "-2.36 exp(-3s) / (5s + 1)",
        "SideStream.Steam": "-0.012 exp(-1.2s) / (7.09s + 1)",
        "SideStream.Feed": "0.53 exp(-10.5s) / (6.9s + 1)",
        "SideStream.FeedTemperature": "-0.0032 (19.62s + 1) exp(-3.44s) / ((7.29s + 1)(8.94s + 1))",
        "Tray19.Reflux": "-34.68 exp(-9.2s) / (8.15s + 1)",
        "Tray19.SideDraw": "46.2 exp(-9.4s) / (10.9s + 1)",
        "Tray19.Steam": "0.87 (11.61s + 1) exp(-s) / ((3.89s + 1)(18.8s + 1))",
        "Tray19.Feed": "-11.54 exp(-0.6s) / (7.01s + 1)",
        "Tray19.FeedTemperature": "0.32 exp(-2.6s) / (7.76s + 1)",
    }
    cvs = [
        Signal("Overhead", 0.7, "mol/mol", noise=3e-4),
        Signal("SideStream", 0.52, "mol/mol", noise=3e-4),
        Signal("Tray19", 92.0, "degC", noise=0.02),
    ]
    mvs = [
        Signal("Reflux", 0.18, "gpm", (0, 0.6)),
        Signal("SideDraw", 0.046, "gpm", (0, 0.3)),
        Signal("Steam", 20.0, "psig", (0, 60)),
    ]
    return _linear(
        "Column",
        [cv for cv in cvs if cv.name not in without],
        [mv for mv in mvs if mv.name not in without],
        [Signal("Feed", 0.8, "gpm", (0, 2)), Signal("FeedTemperature", 78.0, "degC", (0, 150))],
        {**model, **changes},
    )


def _binary_column() -> Plant:
    profile, travel = column.steady_state(), (1, column.MAX_FLOW)
    return Plant(
        "Column",
        (
            Signal("xD", profile[-1], "mol/mol", noise=1e-4),
            Signal("xB", profile[0], "mol/mol", noise=1e-4),
        ),
        (
            Signal("Reflux", column.REFLUX, "kmol/min", travel),
            Signal("Boilup", column.BOILUP, "kmol/min", travel),
        ),
        (
            Signal("Feed", column.FEED, "kmol/min", (0, column.MAX_FEED)),
            Signal("FeedComposition", column.FEED_COMPOSITION, "mol/mol", (0, 1)),
        ),
        column.BinaryColumn,
        6 * MINUTE,
    )


def _blending_tank(level: float, transport_delay: bool) -> Plant:
    flow_2, concentration = tank.steady_state(level)
    return Plant(
        "Tank",
        (
            Signal("Concentration", concentration, "kg/m3", noise=0.1),
            Signal("Level", level, "m", noise=0.001),
        ),
        (Signal("Flow2", flow_2, "L/s", (0, 1.5)),),
        (
            Signal("Flow1", tank.FLOW_1, "L/s", (0, 2)),
            Signal("Concentration1", tank.CONCENTRATION_1, "kg/m3", (0, 100)),
            Signal("Concentration2", tank.CONCENTRATION_2, "kg/m3", (0, 100)),
        ),
        partial(tank.BlendingTank, level, transport_delay),
    )


def _ph_tank() -> Plant:
    level, _, _, ph = neutralisation.rest_state()
    return Plant(
        "Tank",
        (Signal("pH", ph, "pH", noise=0.01), Signal("Level", level, "cm", noise=0.05)),
        (Signal("Base", neutralisation.BASE, "mL/s", (5, 30)),),
        (
            Signal("Acid", neutralisation.ACID, "mL/s", (0, 30)),
            Signal("Buffer", neutralisation.BUFFER, "mL/s", (0, 2)),
        ),
        neutralisation.NeutralisationTank,
    )


_Y = Signal("Y", 50.0, "%", noise=0.02)
_U = Signal("U", 50.0, "%", (0, 100))


def _single_loop(model: str, watchdog_min: float = 3) -> Plant:
    return _linear("Plant", [_Y], [_U], [], {"Y.U": model}, watchdog_min)


_WHOLE_DELAY = {"Overhead.Reflux": "0.66 exp(-2.5s) / (6.7s + 1)"}

BUILT_IN: dict[str, Callable[[], Plant]] = {
    "blending-tank": lambda: _blending_tank(0.4, transport_delay=True),
    "blending-tank-no-delay": lambda: _blending_tank(0.4, transport_delay=False),
    "blending-tank-scheduled": lambda: _blending_tank(0.4, transport_delay=True),
    "blending-tank-high": lambda: _blending_tank(0.6, transport_delay=True),
    "blending-tank-high-no-delay": lambda: _blending_tank(0.6, transport_delay=False),
    "ph-tank": _ph_tank,
    "wood-berry": lambda: _wood_berry({}),
    "wood-berry-unbalanced": lambda: _wood_berry(
        {"xD.Reflux": "12.8 exp(-3s) / (16.7s + 1)", "xD.Steam": "-18.9 exp(-s) / (21s + 1)"}
    ),
    "ethanol-water": lambda: _ethanol_water({}),
    "ethanol-water-nmp": lambda: _ethanol_water(
        {
            **_WHOLE_DELAY,
            "Overhead.Steam": "-0.0049 exp(-4s) / (9.06s + 1)",
            "SideStream.Steam": "-0.012 exp(-4s) / (7.09s + 1)",
            "Tray19.Steam": "(2.5s - 1) exp(-s) / ((12.5s + 1)(s + 1))",
        }
    ),
    "ethanol-water-2x2": lambda: _ethanol_water({}, without=("Tray19", "Steam")),
    "ethanol-water-2x2-whole": lambda: _ethanol_water(_WHOLE_DELAY, without=("Tray19", "Steam")),
    "ethanol-water-2x2-unbalanced": lambda: _ethanol_water({}, without=("Tray19", "SideDraw")),
    "binary-column": _binary_column,
    "shell-fractionator": fractionator,
    **{f"shell-fractionator-case-{case}": partial(fractionator, case) for case in CASES},
    "mp": lambda: _single_loop("exp(-4s) / ((10s + 1)(s + 1))", 15),
    "mp-no-delay": lambda: _single_loop("1 / ((10s + 1)(s + 1))", 15),
    "nmp": lambda: _single_loop("(1 - 10s) / ((10s + 1)(s + 1))", 15),
    "nmp-delay8": lambda: _single_loop("(1 - 10s) exp(-8s) / ((10s + 1)(s + 1))", 30),
    "unstable": lambda: _single_loop("exp(-4s) / ((10s - 1)(0.5s + 1))", 15),
    "unstable-with-p": lambda: Plant(
        "Plant", (_Y,), (_U,), (), partial(StabilisedLoop, _U.initial), 15 * MINUTE
    ),
    "short-lag": lambda: _single_loop("exp(-s) / (4s + 1)"),
    "long-lag": lambda: _single_loop("exp(-s) / (20s + 1)"),
    "integrator": lambda: _single_loop("exp(-s) / s"),
}
