from contextlib import nullcontext

import numpy as np
import pytest

from controller.config.examples import example, example_plants
from controller.config.load import load
from controller.loop.inputs import Reading, Written
from controller.workbench.simulation.default_scenario import default_scenario
from controller.workbench.simulation.plant import SUBSTEPS
from controller.workbench.simulation.runner import simulate
from controller.workbench.simulation.scenario import Scenario
from controller.workbench.simulation.trials import read_designs
from plant_emulator.catalogue import BUILT_IN
from tests.emulator.bench import Bench
from tests.support.configs import saved, steadyloop


def test_every_built_in_plant_has_an_example():
    # A plant's cases are tests of its one configuration.
    assert set(example_plants()) == {name.partition("-case-")[0] for name in BUILT_IN}


@pytest.mark.parametrize("plant", example_plants())
def test_an_example_is_accepted_and_settles_its_default_scenario(tmp_path, plant):
    assert steadyloop("init", plant, tmp_path).code == 0
    path = tmp_path / f"{plant}.toml"
    assert steadyloop("check", path).code == 0
    (design,) = read_designs([path], None)
    run = simulate(design.loops, default_scenario(design.loops))
    assert run.left_auto_s is None
    for name, setpoint in run.setpoint.items():
        step = abs(setpoint[-1] - run.cv[name][0])
        assert abs(run.cv[name][-1] - setpoint[-1]) < 0.05 * step


class NoisyEmulator:
    """The emulator's own plant, tags and noise, without its server."""

    def __init__(self, plant, layout, tick_s):
        self.bench, self.layout, self.tick_s, self.ticks = Bench(plant, noise=1), layout, tick_s, 0

    def read(self):
        read = {name: Reading(self.bench[tag]) for name, tag in self.layout.tags.items() if tag}
        return dict.fromkeys(self.layout.dvs, Reading(0.0)) | read  # unmeasured DVs have no tag

    def write(self, moves):
        for move in moves:
            self.bench[self.layout.tags[move.tag]] = move.value
        return {move.tag: Written(move.value) for move in moves}

    def disturb(self, event):
        assert not any((event.input_load, event.output_load, event.dv))

    def advance(self):
        self.ticks += 1
        self.bench.at(self.ticks * self.tick_s)
        true = [self.bench[f"{self.layout.tags[name]}.True"] for name in self.layout.cvs]
        return np.array([true] * SUBSTEPS)


@pytest.mark.parametrize("plant", example_plants())
def test_an_example_follows_a_step_on_its_noisy_emulated_plant(tmp_path, monkeypatch, plant):
    monkeypatch.setattr(
        "controller.workbench.simulation.runner._plant",
        lambda layout, _, tick_s: nullcontext(NoisyEmulator(plant, layout, tick_s)),
    )
    (design,) = read_designs([saved(tmp_path, example(plant))], None)
    step = default_scenario(design.loops).events[0]
    run = simulate(design.loops, Scenario(150 * design.loops[0].loop.spec.period_s, (step,)))
    assert run.warnings == ()
    ((name, setpoint),) = step.setpoint.items()
    assert abs(run.cv[name][-10:].mean() - setpoint) < 0.1 * abs(run.cv[name][0] - setpoint)


def test_the_starter_for_a_real_plant_writes_nothing_until_asked(tmp_path):
    assert steadyloop("init", "custom", tmp_path / "new" / "folder").code == 0
    path = tmp_path / "new" / "folder" / "custom.toml"
    (loop,) = load(path).loops.values()
    assert (loop.loop.spec.start_in, loop.loop.law) == ("off", None)
    head, mark, rest = path.read_text().partition("# [loop.temperature.model]")
    path.write_text(head + (mark + rest).replace("# ", ""))
    assert load(path).loops["temperature"].loop.law


def test_init_never_overwrites(tmp_path):
    (tmp_path / "mp.toml").write_text("mine")
    for folder in (tmp_path, tmp_path / "mp.toml", tmp_path / "mp.toml" / "below"):
        assert steadyloop("init", "mp", folder).code == 2
    assert (tmp_path / "mp.toml").read_text() == "mine"


def test_init_suggests_the_plant_that_was_meant(tmp_path):
    outcome = steadyloop("init", "woodberry", tmp_path / "new")
    assert (outcome.code, list(tmp_path.iterdir())) == (2, [])
    assert 'did you mean "wood-berry"?' in outcome.err
