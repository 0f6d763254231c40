"""Real loops on plants that differ from their models, refitted from a real journal."""

import copy
import json
import tomllib

import numpy as np
import pytest

import steadyloop as sl
from benchmarks.ailing_loops import Valve
from controller.config.loops import build_loop
from controller.config.model_message import read_message
from controller.config.operating_point import plain_at
from controller.models.responses import leading_gain
from controller.workbench.refit.benefit import Benefit, Performance
from controller.workbench.refit.retuning import retuned
from tests.support import ageing
from tests.support.configs import saved, steadyloop
from tests.support.recorded import START
from tests.support.recorder import Recorder

MASTER = """
[loop.master]
period = "10 s"
cv.level = { range = [0, 100] }
mv.flow = { cascade = "loop.y", limits = [10, 90] }
"""


def aged(definition=ageing.LOOP, plant=ageing.AGED, seed=0):
    return Recorder(definition, plant, noise=0.02, load=ageing.LOAD, seed=seed)


def refit(loop, folder, *options):
    outcome = steadyloop("refit", loop.configuration(folder), "--json", *options)
    assert outcome.code == 0, outcome.err
    return outcome.json


def gains(proposal):
    return {f"{c['cv']}.{c['input']}": c["gain"] for c in proposal["channels"] if not c["kept"]}


@pytest.fixture(scope="module")
def tested(tmp_path_factory):
    """The plant aged after a while, and was then tested in auto."""
    loop = aged(plant=ageing.plant()).run(300).become(ageing.AGED).run(100)
    path = loop.dither({"y": 0.5}, 4000, 120).configuration(tmp_path_factory.mktemp("refit"))
    return loop, path, sl.refit(path, max_sensitivity=1.5)


def test_the_latest_test_gives_the_new_plant_and_the_benefit_that_it_then_shows(tested):
    loop, _, proposal = tested
    data, channel = proposal.to_dict(), build_loop("", proposal.loop.definition).model.from_mv[0][0]
    assert data["from"] >= START + 300 * 5
    assert proposal.grades == {"y": {"u": "good"}}
    assert leading_gain(channel) == pytest.approx(1.6, rel=0.1)
    assert channel.delay_s == pytest.approx(21, abs=2.5)
    assert data["held_out"]["y"]["proposed"] < 0.6 * data["held_out"]["y"]["present"]
    assert data["benefit"]["present"]["peak_sensitivity"] > 3
    assert 1.45 < data["benefit"]["proposed"]["peak_sensitivity"] <= 1.5
    assert read_message(data["apply"], loop.config.definition)["law"] == data["law"]
    for name, definition in (("present", ageing.LOOP), ("proposed", proposal.loop.definition)):
        actual = np.std([result.cv[0] for result in aged(definition, seed=1).run(1000).results])
        assert data["benefit"][name]["deviation"]["y"] == pytest.approx(actual, rel=0.2)
    assert {trace.name for trace in proposal.plot().data} == {"present", "proposed"}
    assert "Predicted, on the new model" in proposal._repr_html_()
    assert not any("more error" in warning for warning in proposal.warnings)


def test_taking_the_proposal_in_auto_makes_no_bump(tested):
    """Far from where it started, and with an offset that the old model has got wrong."""
    loop = Recorder(ageing.LOOP, ageing.AGED).run(5).steps("y", [60], scans=500)
    rest = loop.mv[0]
    loop.reconfigure(tested[2].loop.definition).run(50)
    assert [result.mode for result in loop.results[-50:]] == ["auto"] * 50
    assert np.abs(np.array(loop.writes[-50:]) - rest).max() < 1e-3


def test_the_command_prints_the_proposal_and_changes_only_the_model_in_its_file(tested):
    path = tested[1]
    text = path.read_text().replace("[loop.loop.law]", "[loop.loop.law] # mine") + MASTER
    path, new = (
        saved(path.parent, f"#:schema s.json\n{text}", "cascade.toml"),
        path.with_name("new.toml"),
    )
    outcome = steadyloop("refit", path, "--loop", "loop", "--keep-tuning", "-o", new)
    assert "test and refit master after that" in outcome.err
    assert f"steadyloop apply {new} --loop loop" in outcome.out
    assert "y.u      good   1 exp(-14s) / (21.3s + 1)  1." in outcome.out
    assert new.read_text().startswith("#:schema s.json\nversion = 1\n")
    (changed,) = set(new.read_text().splitlines()[2:]) - set(text.splitlines())
    assert changed == f'u = "{tested[2].to_dict()["channels"][0]["proposed"]}"'


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--from", "soon"], "is not a time"),
        (["--from", "now", "--to", "1 h ago"], "later than --to"),
        (["--from", "1 h ago"], "it runs from 2023-11-14"),
        (["--to", int(START + 20)], "too few usable scans"),
        (["--at", 3], "has no schedule"),
        (["--loop", "lop"], "did you mean"),
        (["--max-sensitivity", 1], "must be above 1"),
    ],
)
def test_bad_options_are_refused(tested, options, words):
    outcome = steadyloop("refit", tested[1], *options)
    assert (outcome.code, words in outcome.err) == (2, True), outcome.err


def test_a_file_that_is_not_the_one_in_service_is_refused(tested):
    other = tested[1].with_name("other.toml")
    other.write_text(tested[1].read_text().replace('"5 s"', '"2 s"'))
    assert "name the file that the service runs" in steadyloop("refit", other).err


@pytest.mark.parametrize("noisy", [True, False])
def test_routine_data_changes_nothing_and_asks_for_a_test(tmp_path, noisy):
    loop = aged() if noisy else Recorder(ageing.LOOP)
    outcome = steadyloop("refit", loop.run(600).configuration(tmp_path))
    assert "undetermined" in outcome.out
    assert "No change is proposed" in outcome.out
    assert "--in-auto" in outcome.out


def test_a_gain_that_has_changed_its_sign_is_pointed_out(tmp_path):
    loop = aged(ageing.LOOP | {"start_in": "manual"}, ageing.plant(-1))
    proposal = refit(loop.run(20).steps("u", [55, 50] * 2, 30, "manual"), tmp_path, "--keep-tuning")
    assert gains(proposal) == {"y.u": pytest.approx(-1, rel=0.15)}
    assert "has changed its sign" in "".join(proposal["warnings"])


@pytest.mark.parametrize(("peak", "words"), [(1.6, "wider margin"), (2.5, "run `tune`")])
def test_a_proposal_that_would_leave_more_error_says_why(peak, words):
    benefit = Benefit(Performance(100, 1, 2, {}), Performance(130, 1, peak, {}))
    assert words in "".join(benefit.cautions())


def test_a_loop_that_is_slow_on_purpose_is_not_made_lively():
    slow = ageing.LOOP | {"law": {"type": "imc", "filter_time": "100 s"}}
    config, warnings = retuned(build_loop("loop", slow), "plant.toml", None, None, lambda x: None)
    step = ageing.UNIT_STEP | {"plant": ageing.plant()}
    keys = {key: slow[key] for key in ("period", "cv", "mv")}
    loops = (sl.Loop(ageing.plant(), **keys, law=t["law"]) for t in (slow, config.definition))
    was, now = (sl.simulate(loop, step).effort for loop in loops)
    assert (now <= 1.25 * was, warnings) == (True, [])


def test_a_model_that_is_right_is_kept(tmp_path):
    proposal = refit(aged(plant=ageing.plant()).dither({"y": 0.5}, 3000, 120), tmp_path)
    assert (proposal["changed"], proposal["apply"], gains(proposal)) == (False, None, {})
    assert proposal["channels"][0]["grade"] == "good"


def test_a_sticking_valve_is_not_taken_for_a_new_gain(tmp_path):
    """A linear fit gets both channels of y wrong. That of z has really changed."""
    model = {"time_unit": "s", "y": ageing.plant()["y"] | {"v": "0.3 / (15s + 1)"}}
    model["z"] = {"u": "0", "v": "exp(-5s) / (20s + 1)"}
    unit = ageing.LOOP | {"model": model}
    unit |= {k: dict.fromkeys(n, unit[k][n[0]]) for k, n in (("cv", "yz"), ("mv", "uv"))}
    plant = model | {"z": {"u": "0", "v": "1.5 exp(-5s) / (20s + 1)"}}
    loop, valve = Recorder(unit, plant, noise=0.02, load=(0.1, 120)), Valve(2, 1, slides=False)
    advance = loop.plant.advance
    loop.plant.advance = lambda mv, dv: advance(
        np.array([50 + valve.follow(mv[0] - 50), mv[1]]), dv
    )
    proposal = refit(loop.run(20).dither({"y": 1.5, "z": 1}, 2500, 120), tmp_path, "--keep-tuning")
    assert gains(proposal) == {"z.v": pytest.approx(1.5, rel=0.1)}
    assert "u shows signs of sticking" in "".join(proposal["warnings"])


def test_it_uses_the_moves_since_the_plant_changed_and_not_a_test_from_before(tmp_path):
    loop = aged(plant=ageing.plant()).run(20).dither({"y": 0.5}, 1000, 120)
    loop.steps("y", [52, 50] * 3, scans=50)
    loop.become(ageing.AGED).steps("y", [52, 50] * 3, scans=50)
    assert gains(refit(loop, tmp_path, "--keep-tuning")) == {"y.u": pytest.approx(1.6, rel=0.1)}


def test_transforms_an_outage_and_changes_of_mode(tmp_path):
    """While the loop is off the plant is shut down, and in the outage it moves unrecorded."""
    signals = {"cv": {"y": {"range": [1, 500], "setpoint": 50, "transform": "log"}}}
    signals["mv"] = {"u": {"limits": [1, 100], "transform": "sqrt"}}
    loop = Recorder(ageing.LOOP | signals, ageing.AGED, noise=0.003, load=(0.01, 120))
    loop.run(20).steps("y", [60, 45], scans=50).command("mode", "", "off").run(1)
    loop.plant.cv -= 2
    loop.run(60).plant.cv += 2
    loop.run(2).command("mode", "", "manual").run(20).steps("u", [55, 47], 40, "manual")
    loop.command("manual", "u", 53).run(3, journalled=False)
    loop.command("mode", "", "auto").run(20).steps("y", [55, 48], scans=50)
    assert gains(refit(loop, tmp_path, "--keep-tuning")) == {"y.u": pytest.approx(1.6, rel=0.05)}


def test_of_an_optimising_unit_only_the_channel_that_changed_is_replaced(tmp_path):
    model = {
        "time_unit": "s",
        "y": {"u": "exp(-10s) / (20s + 1)", "v": "-0.5 exp(-5s) / (30s + 1)", "d": "1 / (9s + 1)"},
        "z": {"u": "0.4 exp(-5s) / (15s + 1)", "v": "exp(-10s) / (25s + 1)", "d": "0"},
    }
    unit = ageing.LOOP | {
        "cv": {
            "y": {"range": [0, 100], "setpoint": 50},
            "z": {"range": [0, 100], "zone": [40, 60]},
        },
        "mv": {"u": {"limits": [0, 100]}, "v": {"limits": [0, 100], "cost": 1}},
        "dv": {"d": {"range": [0, 100]}},
        "model": model,
        "law": {"type": "dmc"},
    }
    plant = copy.deepcopy(model)
    plant["z"]["v"] = "1.7 exp(-10s) / (25s + 1)"
    loop = Recorder(unit, plant, noise=0.02, load=(0.1, 120)).run(100)
    proposal = refit(loop.dither({"y": 1, "v": 1}, 1500, 120), tmp_path, "--max-sensitivity", 1.25)
    assert proposal["benefit"]["proposed"]["peak_sensitivity"] <= 1.25
    assert "slowed until" in "".join(proposal["warnings"])
    loop.noise = loop.load_size = 0
    rest = list(loop.run(200).mv)
    loop.reconfigure(unit | read_message(proposal["apply"], unit)).run(5)
    assert loop.mv == pytest.approx(rest, abs=1e-3), "a bump"
    assert gains(proposal) == {"z.v": pytest.approx(1.7, rel=0.1)}
    reasons = {f"{c['cv']}.{c['input']}": c["reason"] for c in proposal["channels"]}
    assert (reasons["y.u"], reasons["y.d"]) == (
        "it fits the data as well",
        "its input did not move",
    )


def test_a_schedule_is_refitted_at_the_point_where_it_ran(tmp_path):
    points = [{"at": 80, "model": ageing.plant(2)}, {"at": 50, "model": ageing.plant()}]
    definition = {key: value for key, value in ageing.LOOP.items() if key != "model"}
    definition |= {"schedule": {"on": "y", "point": points}, "law": {"type": "imc"}}
    loop, new = aged(definition).run(20).steps("y", [52, 50] * 3, scans=50), tmp_path / "new.toml"
    proposal = refit(loop, tmp_path, "--keep-tuning", "-o", new)
    assert "only the point at y = 50" in "".join(proposal["warnings"])
    written = tomllib.loads(new.read_text())["loop"]["loop"]
    assert written["schedule"] == json.loads(proposal["apply"])["schedule"]
    found = [plain_at(build_loop("", written), at).model.from_mv[0][0] for at in (50, 80)]
    assert list(map(leading_gain, found)) == pytest.approx([1.6, 2], rel=0.1)
    assert "hardly stayed near 80" in steadyloop("refit", tmp_path / "plant.toml", "--at", 80).err
