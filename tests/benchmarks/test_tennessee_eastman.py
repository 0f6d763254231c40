"""What can be tried of the Tennessee Eastman project without its simulator."""

import asyncio
from pathlib import Path
from types import SimpleNamespace

import pytest
from asyncua import ua

from benchmarks.tennessee_eastman import plant, project, results, server
from controller.config.load import load_loops
from tests.support.emulator import tags
from tests.support.service import free_port


class Tank:
    def __init__(self):
        self.time_s, self.inputs, self.outputs = 0.0, {"Flow": 1.0}, {"Level": 0.0}

    def advance_to(self, time_s):
        self.outputs = {"Level": self.outputs["Level"] + self.inputs["Flow"] * time_s}
        self.time_s = time_s


def test_the_adapter_steps_a_plant_when_it_is_asked_to():
    async def use(endpoint):
        async with tags(endpoint, server.NAMESPACE) as client:
            await client.write("Flow", 3.0)
            assert await client.read("Level") == 0
            await client.write(server.ADVANCE_TO, 10.0)
            assert [await client.read(tag) for tag in ("Level", server.TIME)] == [30, 10]
            with pytest.raises(ua.UaStatusCodeError):
                await client.write("Level", 0.0)

    with server.Adapter(Tank(), step_s=0).serving(free_port()) as endpoint:
        asyncio.run(use(endpoint))


def test_the_engineer_gives_limits_for_every_mv_and_no_model_or_tuning():
    loop = load_loops(Path(plant.__file__).with_name("unit.toml"))["unit"].definition
    assert not loop.keys() & {"model", "model_range", "law"}
    assert {mv["tag"] for mv in loop["mv"].values()} == set(plant.SETPOINTS)
    assert list(loop["mv"]) == list(project.AMPLITUDES)


@pytest.mark.parametrize(
    ("last", "in_auto", "missed"),
    [
        ((125, 23.2, 54.9), 1, []),
        ((125.1, 22.7, 52.9), 0.5, ["cost", "production", "G", "auto"]),
        ((float("nan"),) * 3, 1, ["cost", "production", "G"]),
    ],
)
def test_every_missed_target_is_named(last, in_auto, missed):
    ends = {"base": (170, 23, 54), "last": last}
    steady = {label: plant.Figures(*means, 0, 0, 0) for label, means in ends.items()}
    progress = project.Progress(SimpleNamespace(shutdown=""), steady=steady, in_auto={8: in_auto})
    said = list(results.misses(progress))
    assert len(said) == len(missed)
    assert all(word in line for word, line in zip(missed, said, strict=True))
