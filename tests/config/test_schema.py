import json
import tomllib

import jsonschema
import pytest
import tomlkit
from click.testing import CliRunner

from controller.cli.main import steadyloop
from controller.config.errors import KeyProblem, refuse
from controller.config.examples import example, example_plants
from controller.config.load import load, load_loops
from controller.errors import InputError
from controller.laws.catalogue import LAWS
from controller.laws.keys import keys_of
from tests.support.configs import COLUMN, bare_loop, edited, saved

LAG = "1 / (9s + 1)"


def checker(*arguments):
    schema = json.loads(CliRunner().invoke(steadyloop, ["schema", *arguments]).output)
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def problems(folder, text):
    with pytest.raises(InputError) as error:
        load_loops(saved(folder, text))
    return error.value.problems


def test_an_editor_accepts_every_example():
    schema = checker()
    for plant in [*example_plants(), "custom"]:
        schema.validate(tomllib.loads(example(plant)))
    schema.validate(tomllib.loads(COLUMN))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("start_in", "startin"),
        ('"manual"', '"by hand"'),
        ('period = "1 min"', "period = 60"),
        ("[1.3, 2.1]", "[1.3]"),
        ("filter_time", "move_suppression"),
        ('type = "imc"', 'type = "ihc"'),
        ("endpoint", "# endpoint"),
    ],
)
def test_an_editor_marks_what_the_loader_refuses(tmp_path, old, new):
    text = edited(COLUMN, old, new)
    assert problems(tmp_path, text)
    assert not checker("config").is_valid(tomllib.loads(text))


def test_the_schema_has_each_laws_keys_and_says_what_is_live():
    tables = checker().schema["$defs"]
    for law, entry in LAWS.items():
        assert tables[law]["properties"].keys() == {"type", *keys_of(entry.tuning)}
    limits = tables["MvTable"]["properties"]["limits"]
    assert limits["x-live"] == {"tags": ["LowLimit", "HighLimit"], "role": "engineer"}
    assert all(
        key["description"] for table in tables.values() for key in table["properties"].values()
    )
    assert "configured_limits" not in tables["MvTable"]["properties"]


def test_the_scenario_has_a_schema_too():
    schema, event = checker("scenario"), {"at": "0 s", "setpoint": {"y": 1}}
    schema.validate({"duration": "1 h", "plant": {"y": {"u": "1"}}, "event": [event]})
    assert not schema.is_valid({"duration": "1 h", "event": [event | {"setpont": {}}]})


TRICKY = '''\
# a = [ {
top = """
[not.a.table]
x = 1
"""
[one."two words"]
a.b = 1
list = [
  [1, 2],   # ]
  { c = "}", d = { e = 1 } },
]
'lit' = { f = [1], g = 2 }
[[row]]
h = 1
[[row]]
[row.inner]
h = 2
'''


@pytest.mark.parametrize(
    ("place", "line"),
    [
        (("top",), 2),
        (("one", "two words", "a", "b"), 7),
        (("one", "two words", "list", 1, "d", "e"), 10),
        (("one", "two words", "lit", "g"), 12),
        (("one", "two words", "absent"), 6),
        (("row", 0, "h"), 14),
        (("row", 1, "absent"), 15),
        (("row", 1, "inner", "h"), 17),
    ],
)
def test_a_problem_names_the_line_of_its_key_or_else_of_its_table(tmp_path, place, line):
    assert tomlkit.parse(TRICKY)
    with pytest.raises(InputError, match=rf"wrong \(line {line}\)$"):
        refuse([KeyProblem(place, "wrong")], saved(tmp_path, TRICKY))


def test_the_line_holds_in_a_file_saved_on_windows(tmp_path):
    text = edited(COLUMN, "[1.3, 2.1]", "[2.1, 1.3]")
    (tmp_path / "w.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    line = 1 + text[: text.index("[2.1, 1.3]")].count("\n")
    with pytest.raises(InputError, match=rf"mv\.S\.limits: .* \(line {line}\)$"):
        load(tmp_path / "w.toml")


def test_a_law_that_cannot_be_designed_shows_beside_a_typing_slip(tmp_path):
    law = 'type = "dmc"; prediction_horizon = 3; control_horizon = 9'
    slip, design = problems(tmp_path, bare_loop(LAG, law, cv="unti = 1"))
    assert "did you mean unit?" in slip
    assert "law.control_horizon: 9 is longer" in design


def test_a_model_entry_may_be_one_quoted_key(tmp_path):
    text = bare_loop([[LAG, "2"]], 'type = "dmc"')
    quoted = edited(text, "model.y1.u1", 'model."y1.u1"')
    plain, same = (load_loops(saved(tmp_path, each))["loop"].model for each in (text, quoted))
    assert same == plain


def test_given_tuning_is_kept_apart_from_what_the_design_works_out(tmp_path):
    (loop,) = load_loops(saved(tmp_path, bare_loop(LAG, 'type = "pid"; gain = 2'))).values()
    assert (loop.given_tuning.gain, loop.given_tuning.integral_time_s) == ((2,), None)
    assert loop.loop.law.tuning.integral_time_s[0] > 0


@pytest.mark.parametrize(
    ("kind", "keys", "fix"),
    [
        ("cv", "cost = 1", 'imc cannot do this; remove it, or use the law "dmc"'),
        ("mv", "ideal = 0", 'imc cannot do this; remove it, or use the law "dmc"'),
        ("mv", "configured_limits = [0, 1]", "unknown key"),
    ],
)
def test_a_key_that_would_do_nothing_is_refused(tmp_path, kind, keys, fix):
    (problem,) = problems(tmp_path, bare_loop(LAG, 'type = "imc"', **{kind: keys}))
    assert fix in problem
