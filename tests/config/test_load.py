import copy
import json
import math
import pickle
import re
import tomllib
from pathlib import Path

import pytest
import tomlkit

from controller.config.examples import example
from controller.config.load import load, load_loops
from controller.config.loops import build_loop
from controller.config.refusals import refusals
from controller.errors import InputError
from controller.loop.spec import Mode
from controller.models.transfer import PulseResponse, TransferFunction
from controller.station.changes import Source
from tests.support.configs import COLUMN, SERVICE, bare_loop, edited, saved

CASCADE = example("unstable")


def problems(folder, text):
    with pytest.raises(InputError) as error:
        load(saved(folder, text))
    return error.value.problems


def test_units_and_defaults_are_settled_on_reading(tmp_path):
    config = load(saved(tmp_path, COLUMN))
    loop = config.loops["composition"]
    spec = loop.loop.spec
    assert config.station.data == tmp_path / "data"
    assert (spec.period_s, spec.coast_ticks, spec.start_in) == (60, 3, Mode.MANUAL)
    assert [cv.setpoint_limits for cv in spec.cvs] == [(94, 98), (0, 10)]
    assert spec.cvs[0].gain_signs == (1, -1)
    assert [mv.max_step for mv in spec.mvs] == [pytest.approx(0.1), math.inf]
    assert [mv.separate_readback for mv in spec.mvs] == [True, False]
    assert spec.mvs[1].readback_tolerance == pytest.approx(0.005 * 0.8)
    assert spec.mvs[1].range == (-math.inf, math.inf)
    assert loop.model.from_mv[1][0] == TransferFunction((6.6,), (654.0, 1.0), 420.0)
    assert loop.loop.law.tuning.filter_time_s == (300, 300)


def test_signal_checks_become_ticks(tmp_path):
    keys = 'stale_after = "150 s", frozen_after = "1 h", update_every = "15 min", max_jump = 2'
    loop = load_loops(saved(tmp_path, bare_loop("1 / (9s + 1)", 'type = "imc"', cv=keys)))["loop"]
    (cv,) = loop.loop.spec.cvs
    assert (cv.stale_ticks, cv.frozen_ticks, cv.update_ticks, cv.max_jump) == (3, 60, 15, 2)
    assert loop.loop.law.problem.update_every_s == (900,)


def test_a_step_response_is_the_sum_of_a_pulse_response(tmp_path):
    for entry in ("{ step_response = [0, 1, 1.5] }", "{ pulse_response = [0, 1, 0.5] }"):
        loop = load_loops(saved(tmp_path, bare_loop(entry, 'type = "dmc"')))["loop"]
        assert loop.model.from_mv == ((PulseResponse((0, 1, 0.5), 60),),)


MISTAKES = [
    ('period = "1 min"', "period = 60", "loop.composition.period", '"60 s"'),
    ("start_in", "startin", "loop.composition.startin", "did you mean start_in?"),
    ('plant = "column"', 'plant = "colum"', "loop.composition.plant", 'did you mean "column"?'),
    ("127.0.0.1:4841", "0.0.0.0:4841", "station.opcua", "refused off loopback"),
    ("127.0.0.1:8080", "10.0.0.5:8080", "station.console", "refused off loopback"),
    ('security = "none"\nnamespace', "namespace", "plant.column.security", "spell out"),
    ("opc.tcp://127.0.0.1:4840", "127.0.0.1", "plant.column.endpoint", "opc.tcp://"),
    ("setpoint = 96.25", "setpoint = 99", "cv.xD.setpoint", "94 to 98"),
    ("[0, 10]", "[10, 0]", "cv.xB.range", "low below high"),
    ("[1.3, 2.1]", "[1,3, 2,1]", "mv.S.limits", "a point"),
    ("[0, 5]", "[0, nan]", "dv.F.range", "finite"),
    ('"0.1 per min"', "0.1", "mv.R.max_rate", '"0.1 per min"'),
    ('"Column.Feed"', '"ns=2;Feed"', "dv.F.tag", "ns=2;s=Name"),
    ('xB.F = "  4.9 exp(-3.4s) / (13.2s + 1)"', "", "model.xB.F", '"0"'),
    ("12.8 exp(-1s)", "12.8e-1s", "model.xD.R", "ambiguous"),
    ('time_unit = "min"', "", "model.time_unit", "missing"),
    ('"5 min"', '{ xD = "5 min", xb = "8 min" }', "law.filter_time", 'did you mean "xB"?'),
]
MORE_MISTAKES = [
    ('type = "imc"', 'type = "ihc"', "law.type", 'did you mean "imc"?'),
    ('namespace = "urn:steadyloop:emulator"', "", "plant.column.namespace", "bare tag"),
    ('"Column.Steam"', '"Column.Reflux"', "mv.S.tag", "R writes this tag too"),
    ('"Column.Steam"', '"Column.Watchdog"', "mv.S.tag", "heartbeat"),
    ("setpoint = 0.5", "zone = [0.2, 1]", "cv.xB.zone", "dmc"),
    ("setpoint = 0.5", "optional = true", "cv.xB.optional", "dmc"),
    ("[1.3, 2.1]", "[1.3, 2.1], range = [0, 2]", "mv.S.limits", "0 to 2"),
    ("exp(-7s)", "exp(-7000s)", "model.xB.R", "5000 periods"),
    ("(10.9s + 1)", "(0.0001s - 1)", "model.xB.R", "too short to sample"),
    ("[station]", "version = 2\n[station]", "version", "upgrade"),
    ('data = "data"', 'data = "C:\\temp"', "station.data", "single quotes"),
    ("[plant.column]", "[[plant.column]]", "plant.column", "single brackets"),
]


@pytest.mark.parametrize(("old", "new", "key", "fix"), MISTAKES + MORE_MISTAKES)
def test_one_mistake_gives_one_message_with_its_key_and_fix(tmp_path, old, new, key, fix):
    (problem,) = problems(tmp_path, edited(COLUMN, old, new))
    assert problem.startswith(str(tmp_path / "plant.toml"))
    assert f"{key}: " in problem
    assert fix in problem


def test_all_mistakes_are_reported_in_one_pass(tmp_path):
    changes = [text for old, new, *_ in MISTAKES for text in (old, new)]
    found = problems(tmp_path, edited(COLUMN, *changes))
    assert len(found) == len(MISTAKES)
    assert all(any(f"{key}: " in problem for problem in found) for *_, key, _ in MISTAKES)


@pytest.mark.parametrize(
    ("name", "fix"), [('"a.b"', "letters"), ("Mode", "itself uses"), ("xD", "another signal")]
)
def test_names_cannot_collide_in_node_ids(tmp_path, name, fix):
    text = edited(COLUMN, "F = { tag", f"{name} = {{ tag").partition("[loop.composition.model]")[0]
    (problem,) = problems(tmp_path, text)
    assert fix in problem


def test_no_message_repeats_a_password(tmp_path):
    for change in (
        ("heartbeat", 'password = "hunter2"\nheartbeat'),
        ("heartbeat", "password = hunter2\nheartbeat"),
        ("127.0.0.1:4840", "me:hunter2@127.0.0.1:4840"),
    ):
        assert "hunter2" not in str(problems(tmp_path, edited(COLUMN, *change)))


def _places(value, path=()):
    for key, item in value.items():
        yield (*path, key)
        if isinstance(item, dict):
            yield from _places(item, (*path, key))


@pytest.mark.parametrize("text", [COLUMN, CASCADE], ids=["column", "cascade"])
def test_a_value_of_any_wrong_kind_anywhere_is_refused_in_words(tmp_path, monkeypatch, text):
    document = tomllib.loads(text)
    never_right = [math.nan, [], [["x"]], [{"a": 1}], {"a": {"b": 1}}, 10**40, "\0"]
    for *parents, key in _places(document):
        for wrong in never_right:
            changed = place = copy.deepcopy(document)
            for parent in parents:
                place = place[parent]
            place[key] = wrong
            monkeypatch.setattr("controller.config.load.read_toml", lambda _, data=changed: data)
            with pytest.raises(InputError):
                load(tmp_path / "plant.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    text = edited(COLUMN, "wt%", "\N{DEGREE SIGN}C")
    clean = load(saved(tmp_path, text)).loops["composition"]
    typed = edited(text, "period = ", "period\u00a0= ").replace("\n", "\r\n")
    (tmp_path / "w.toml").write_bytes(typed.encode(encoding))
    assert load(tmp_path / "w.toml").loops["composition"].definition == clean.definition


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("period = 1 min", "in quotes"),
        ("period = \u201c1 min\u201d", "curly"),
        ("track_setpoint = True", "lower case"),
        ("gain = 0,5", "with a point"),
        ("gain = .5", "0.5"),
        ('data = "C:\\data"', "single quotes"),
        ("[station]", "once"),
    ],
)
def test_a_slip_in_typing_is_explained(tmp_path, line, fix):
    (problem,) = problems(tmp_path, f"[station]\n{line}\n")
    assert "line 2" in problem
    assert fix in problem


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 100_000,
        "a" + ".a" * 100_000 + " = 1",
        "[a" + ".a" * 20 + "]",
        "#" * 9_000_000,
    ],
    ids=["arrays", "dotted key", "tables", "size"],
)
def test_absurd_files_are_refused_by_a_stated_limit(tmp_path, text):
    (problem,) = problems(tmp_path, text)
    assert "limit" in problem


def test_loops_alone_serve_offline_and_the_service_says_what_it_lacks(tmp_path):
    text = bare_loop("1 / (9s + 1)", 'type = "imc"')
    assert load_loops(saved(tmp_path, text))["loop"].loop.law
    lacking = {problem.split(": ")[1] for problem in problems(tmp_path, text)}
    assert lacking == {"station", "plant", "loop.loop.cv.y1.tag", "loop.loop.mv.u1.tag"}


def test_a_loop_without_a_law_cannot_start_in_auto(tmp_path):
    text = COLUMN.partition("[loop.composition.model]")[0]
    assert load(saved(tmp_path, text)).loops["composition"].loop.law is None
    (problem,) = problems(tmp_path, edited(text, 'start_in = "manual"', 'start_in = "auto"'))
    assert "needs a model and a law" in problem


def test_a_definition_alone_rebuilds_its_loop(tmp_path):
    loops = load(saved(tmp_path, CASCADE.replace('plant = "process"\n', ""))).loops
    assert [loop.loop.spec.track_setpoint for loop in loops.values()] == [False, True]
    for name, loop in loops.items():
        again = pickle.loads(
            pickle.dumps(build_loop(name, json.loads(json.dumps(loop.definition))))
        )
        assert (again.loop.spec, again.tags) == (loop.loop.spec, loop.tags)
        assert again.loop.law.tuning == loop.loop.law.tuning


def test_limits_changed_online_keep_the_design_and_stay_within_the_configured_ones(tmp_path):
    loop = load(saved(tmp_path, COLUMN)).loops["composition"]

    def with_limits(low, high):
        changes = {"mv.S.limits.low": low, "mv.S.limits.high": high}
        return Source(loop.definition, changes).built(loop.name).loop

    assert with_limits(1.6, 1.8).spec.mvs[1].limits == (1.6, 1.8)
    assert with_limits(1.6, 1.8).law.tuning == loop.loop.law.tuning
    assert with_limits(1.3, 2.1).spec == loop.loop.spec
    with pytest.raises(InputError, match=r"1\.3 to 2\.1"):
        with_limits(1.3, 2.2)


@pytest.mark.parametrize(
    ("old", "new", "fix"),
    [
        ('"inner.Y"', '"iner.Y"', 'did you mean "inner"?'),
        ('"inner.Y"', '"inner.X"', "not a CV of inner"),
        ('"inner.Y"', '"inner"', "a loop and its CV"),
        ('"inner.Y"', '"outer.Y"', "ring"),
        ('tag = "Plant.U"\nreadback = "Plant.U.Applied"', 'cascade = "outer.Y"', "ring"),
        ('"5 s"', '"2 min"', "slower than its master"),
        ("[30, 70]", "[30, 170]", "narrow this MV's limits"),
        ('cascade = "inner.Y"', 'cascade = "inner.Y"\ntag = "Plant.U"', "has no tags"),
    ],
)
def test_a_cascade_must_be_sound(tmp_path, old, new, fix):
    assert fix in "\n".join(problems(tmp_path, edited(CASCADE, old, new)))


def test_a_setpoint_has_one_master(tmp_path):
    document = tomllib.loads(CASCADE)
    document["loop"]["rival"] = document["loop"]["outer"]
    (problem,) = problems(tmp_path, tomlkit.dumps(document))
    assert "one master" in problem


def test_loops_that_share_an_actuator_must_name_it_alike(tmp_path):
    other = COLUMN.removeprefix(SERVICE).replace("composition", "other")
    first, second = (c.loop.spec for c in load(saved(tmp_path, COLUMN + other)).loops.values())
    assert first.mvs[1].actuator == second.mvs[1].actuator != first.mvs[0].actuator
    respelled = edited(other, '"Column.Steam"', '"nsu=urn:steadyloop:emulator;s=Column.Steam"')
    (problem,) = problems(tmp_path, COLUMN + respelled)
    assert "same node as loop.composition.mv.S.tag" in problem


def test_only_one_loop_may_start_by_writing_a_shared_actuator(tmp_path):
    other = COLUMN.removeprefix(SERVICE).replace("composition", "other")
    (problem,) = refusals(load(saved(tmp_path, COLUMN + other)))
    assert "loop.other.start_in: loop composition" in problem
    assert refusals(load(saved(tmp_path, COLUMN + edited(other, '"manual"\n', '"shadow"\n')))) == []


def test_equal_loops_share_one_design_and_their_errors_are_capped(tmp_path):
    text = "".join(bare_loop("1 / (9s + 1)", 'type = "imc"', name=f"l{n}") for n in range(200))
    assert len({id(c.loop.law) for c in load_loops(saved(tmp_path, text)).values()}) == 1
    assert problems(tmp_path, text)[-1].endswith("and 302 more problems")


def test_the_manual_shows_a_valid_file(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text()
    assert load(saved(tmp_path, re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1])).loops
