import subprocess
import sys
from pathlib import Path

import pytest

from tests.soak.walk.promises import Valve


def walk(kind, seed, steps):
    command = [sys.executable, "-m", "tests.soak", kind, "--seed", str(seed), "--steps", str(steps)]
    ended = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr


def test_one_host_keeps_its_promises_through_a_short_walk():
    walk("walk", seed=5, steps=120)


@pytest.mark.tier2
def test_one_host_keeps_its_promises_through_a_longer_walk():
    walk("walk", seed=4, steps=400)


@pytest.mark.tier2
@pytest.mark.timeout(900)
def test_a_pair_keeps_its_promises_through_takeovers():
    walk("pair-walk", seed=1, steps=150)


@pytest.mark.parametrize(
    ("changed", "values", "invariant"),
    [
        ({}, [51, 52, 52], None),
        ({"HighLimit": 40}, [49, 49], None),
        ({"HighLimit": 50.5}, [51], "limits"),
        ({"LowLimit": 60}, [49], "limits"),
        ({}, [51.1], "rate"),
        ({"Period": 3}, [53, 56], "rate"),
        ({"RequestedMode": "shadow"}, [50], "mode"),
        ({"RequestedMode": "manual"}, [50, 50], None),
        ({"RequestedMode": "manual"}, [50.5], "mode"),
        ({"InService": False}, [50], "mode"),
        ({"Trusted": False}, [50.5], "mode"),
        ({"Permitted": False}, [50], "permission"),
    ],
)
def test_the_judge_names_the_invariant_that_writes_a_second_apart_break(changed, values, invariant):
    valve = Valve()
    usual = {"LowLimit": 0, "HighLimit": 100, "MaxRate": 1, "Period": 1, "RequestedMode": "auto"}
    settings = usual | dict.fromkeys(("InService", "Trusted", "Permitted"), True) | changed
    for setting, value in settings.items():
        valve.settings[setting].change(value, asked_at=0)
    found = [
        name
        for second, value in enumerate(values)
        for name, _ in valve.objections(1e9 + second, value, settings["Permitted"], True)
    ]
    assert found == [invariant] * bool(invariant)
