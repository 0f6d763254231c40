"""The loops that the soaks run: the stock examples, with rate limits and every signal check."""

from dataclasses import dataclass, replace

import numpy as np
import tomlkit
from scipy.optimize import linprog

from controller.config.examples import example
from tests.soak.footprint import JOURNAL_LIMIT_MIB
from tests.soak.judge import Valve


@dataclass(frozen=True)
class Cv:
    tag: str
    setpoints: tuple[float, float]
    tolerance: float  # on the true value; some three times the sensor's noise
    max_jump: float
    aim: str = "Setpoint"  # the tag that takes `setpoints`

    def another_setpoint(self, rng, present):
        """So far from the present one that a loop that does nothing cannot pass."""
        value = present
        while abs(value - present) < 4 * self.tolerance:
            value = round(rng.uniform(*self.setpoints), 3)  # a float32 has room for this
        return value


@dataclass(frozen=True)
class Plant:
    name: str
    prefix: str
    laws: tuple[str, ...]  # given to the loops in turn
    period_s: float
    settling_s: float  # the longest that a recovery may take
    cvs: dict[str, Cv]
    mvs: dict[str, tuple[float, float]]  # by tag: the value at rest, and the rate per second
    disturbance: tuple[str, float] | None  # a tag, and its value at rest
    dither: dict[str, float]  # for a test in auto, by signal
    bands: dict[str, tuple[float, float]]  # likewise
    flows: tuple[float, float] | None = None  # the disturbance moves in these, for a schedule
    modbus: bool = False
    mib_per_loop: float = 0.25  # the journal must hold a test in auto, for the refit

    def journal_mib(self, loops):
        return max(JOURNAL_LIMIT_MIB, loops * self.mib_per_loop)

    def copy(self, number):
        """That one of the emulator's `--copies`."""

        def renamed(tag):
            return tag.replace(self.prefix, f"{self.prefix}{number}")

        return replace(
            self,
            prefix=renamed(self.prefix),
            cvs={name: replace(cv, tag=renamed(cv.tag)) for name, cv in self.cvs.items()},
            mvs={renamed(tag): mv for tag, mv in self.mvs.items()},
            disturbance=self.disturbance and (renamed(self.disturbance[0]), self.disturbance[1]),
        )

    def expected(self, aims):
        """By the plant's tag: where it must settle, and within what."""
        return {f"{cv.tag}.True": (aims[name], cv.tolerance) for name, cv in self.cvs.items()}

    def example(self, name, endpoint="opc.tcp://127.0.0.1:1"):
        return tomlkit.parse(example(name, endpoint=endpoint)).unwrap()

    def document(self, endpoint, law=None):
        """The example, with its one plant table and its one loop table."""
        document = self.example(self.name, endpoint)
        document["station"] = {"security": "none", "max_journal_size": f"{JOURNAL_LIMIT_MIB} MiB"}
        (link,), (loop,) = document["plant"].values(), document["loop"].values()
        link["plant_heartbeat"] = f"{self.prefix}.Heartbeat"
        loop["law"] = {"type": law or self.laws[0]}
        return document, link, loop

    def valves(self, loop, period_s, float32=False):
        """If an MV is read as a float32, its first move starts from that value."""
        read = np.float32 if float32 else float
        return {
            mv["tag"]: Valve(float(read(rest)), *mv["limits"], rate, period_s)
            for mv, (rest, rate) in zip(loop["mv"].values(), self.mvs.values(), strict=True)
        }

    def guard(self, loop, period_s, speed=1):
        """Set a loop's period, rates and checks, for a plant that runs `speed` times as fast."""
        wall_s = period_s / speed
        loop["period"] = f"{wall_s} s"
        for mv, (_, rate) in zip(loop["mv"].values(), self.mvs.values(), strict=True):
            mv["max_rate"] = f"{rate * speed} per s"
        for name, cv in self.cvs.items():
            checks = {"frozen_after": f"{8 * wall_s} s", "stale_after": f"{5 * wall_s} s"}
            loop["cv"][name] |= checks | {"max_jump": cv.max_jump}


class Fractionator(Plant):
    GAINS = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]])  # as published

    def expected(self, aims):
        """At the least duty that the setpoints, the low limit and the MVs' limits allow."""
        *ends, low = aims.values()
        draws, bottoms = self.GAINS[:2], self.GAINS[2:]
        best = linprog([0, 0, 1], -bottoms, [-low], draws, ends, bounds=(-0.5, 0.5)).x
        duty = {f"{self.prefix}.Duty.Applied": (best[2], 0.01)}
        return super().expected(dict(zip(aims, self.GAINS @ best, strict=True))) | duty


TANK = Plant(
    name="blending-tank",
    prefix="Tank",
    laws=("stc", "imc", "dmc", "pid", "smith", "mac", "factorised_imc", "inferential"),
    period_s=15.0,
    settling_s=3600.0,
    cvs={"Concentration": Cv("Tank.Concentration", (28.0, 34.0), 0.3, 4.0)},
    mvs={"Tank.Flow2": (0.2539822368615503, 0.002)},
    disturbance=("Tank.Flow1", 0.5),
    dither={"Concentration": 0.8},
    bands={"Concentration": (20, 45)},
)
SCHEDULED_TANK = replace(
    TANK,
    name="blending-tank-scheduled",
    laws=("imc", "dmc", "pid", "smith"),
    period_s=30.0,
    cvs={"Concentration": Cv("Tank.Concentration", (28.0, 33.0), 0.3, 8.0)},
    flows=(0.3, 0.55),
)
LAG = Plant(
    name="mp",
    prefix="Plant",
    laws=TANK.laws,
    period_s=180.0,
    settling_s=10 * 3600.0,
    cvs={"Y": Cv("Plant.Y", (45.0, 55.0), 0.1, 12.0)},
    mvs={"Plant.U": (50.0, 0.02)},
    disturbance=None,
    dither={"Y": 1.0},
    bands={"Y": (20, 80)},
    mib_per_loop=0.125,
    modbus=True,
)
COLUMN = Plant(
    name="wood-berry",
    prefix="Column",
    laws=("dmc", "imc"),
    period_s=120.0,
    settling_s=10 * 3600.0,
    cvs={
        "xD": Cv("Column.xD", (95.75, 96.75), 0.05, 1.0),
        "xB": Cv("Column.xB", (0.3, 1.3), 0.05, 1.0),
    },
    mvs={"Column.Reflux": (1.95, 0.00025), "Column.Steam": (1.71, 0.00025)},
    disturbance=("Column.Feed", 2.45),
    dither={"xD": 0.2, "xB": 0.2},
    bands={"xD": (92, 99.5), "xB": (-4, 5)},
    modbus=True,
)
FRACTIONATOR = Fractionator(
    name="shell-fractionator",
    prefix="Column",
    laws=("dmc",),
    period_s=300.0,
    settling_s=50 * 3600.0,
    cvs={
        "TopEnd": Cv("Column.TopEnd", (-0.1, 0.1), 0.01, 1.0),
        "SideEnd": Cv("Column.SideEnd", (-0.1, 0.1), 0.01, 1.0),
        "Bottoms": Cv("Column.Bottoms", (-0.35, -0.15), 0.01, 1.0, aim="ZoneLow"),
    },
    mvs={f"Column.{name}": (0.0, 0.0001) for name in ("TopDraw", "SideDraw", "Duty")},
    disturbance=("Column.MiddleReflux", 0.0),
    dither={"TopEnd": 0.04, "SideEnd": 0.04, "Duty": 0.04},
    bands=dict.fromkeys(
        ("TopEnd", "SideEnd", "TopTemp", "UpperTemp", "SideTemp", "MiddleTemp", "Bottoms"), (-3, 3)
    ),
    mib_per_loop=0.75,
)
PLANTS = {plant.name: plant for plant in (LAG, TANK, SCHEDULED_TANK, COLUMN, FRACTIONATOR)}
