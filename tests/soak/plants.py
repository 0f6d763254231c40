"""The loops that the soaks run: the stock examples, with rate limits and every signal check."""

from dataclasses import dataclass

import numpy as np
import tomlkit

from controller.config.examples import example
from tests.soak.footprint import JOURNAL_LIMIT_MIB
from tests.soak.judge import Valve


@dataclass(frozen=True)
class Cv:
    tag: str
    setpoints: tuple[float, float]
    tolerance: float  # on the true value; some three times the sensor's noise
    max_jump: float

    def another_setpoint(self, rng, present):
        """So far from the present one that a loop that does nothing cannot pass."""
        value = present
        while abs(value - present) < 4 * self.tolerance:
            value = round(rng.uniform(*self.setpoints) * 1024) / 1024  # exact in a float32
        return value


@dataclass(frozen=True)
class Plant:
    name: str
    prefix: str
    law: str
    period_s: float
    settling_s: float  # the longest that a recovery may take
    cvs: dict[str, Cv]
    mvs: dict[str, tuple[float, float]]  # by tag: the value at rest, and the rate per second
    disturbance: tuple[str, float]  # a tag, and its value at rest

    def example(self, name, endpoint="opc.tcp://127.0.0.1:1"):
        return tomlkit.parse(example(name, endpoint=endpoint)).unwrap()

    def document(self, endpoint, law=None):
        """The example, with its one plant table and its one loop table."""
        document = self.example(self.name, endpoint)
        document["station"] = {"security": "none", "max_journal_size": f"{JOURNAL_LIMIT_MIB} MiB"}
        (link,), (loop,) = document["plant"].values(), document["loop"].values()
        link["plant_heartbeat"] = f"{self.prefix}.Heartbeat"
        loop["law"] = {"type": law or self.law}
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


TANK = Plant(
    name="blending-tank",
    prefix="Tank",
    law="stc",
    period_s=10.0,
    settling_s=3600.0,
    cvs={"Concentration": Cv("Tank.Concentration", (28.0, 34.0), 0.3, 4.0)},
    mvs={"Tank.Flow2": (0.25398, 0.002)},
    disturbance=("Tank.Flow1", 0.5),
)
COLUMN = Plant(
    name="wood-berry",
    prefix="Column",
    law="dmc",
    period_s=10.0,
    settling_s=5 * 3600.0,
    cvs={
        "xD": Cv("Column.xD", (95.75, 96.75), 0.05, 1.0),
        "xB": Cv("Column.xB", (0.3, 1.3), 0.05, 1.0),
    },
    mvs={"Column.Reflux": (1.95, 0.001), "Column.Steam": (1.71, 0.001)},
    disturbance=("Column.Feed", 2.45),
)
PLANTS = {plant.name: plant for plant in (TANK, COLUMN)}
