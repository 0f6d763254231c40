"""What the package promises as a whole."""

import doctest
import inspect
import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import threadpoolctl

import steadyloop as sl
from tests.support import ageing
from tests.support.api import STEP, lag_loop, step_test
from tests.support.configs import steadyloop
from tests.support.recorder import Recorder

ROOT = Path(__file__).parents[2]
SHOWN = {"plot", "write_report"}
RESULT = SHOWN | {"to_dict", "warnings"}
# Users' code depends on these. Add to them freely; never remove or rename one.
PROMISED = {
    "InputError": {"problems"},
    "SteadyloopError": set(),
    "Model": SHOWN | {"from_control", "to_control", "entries", "time_unit", "cvs", "mvs", "dvs"},
    "Loop": {
        "at",
        "replace",
        "to_toml",
        "check",
        "controller",
        "name",
        "period_s",
        "model",
        "law",
        "definition",
    },
    "Configuration": {"path", "loops"},
    "Controller": {"step", "reset", "resume", "mode", "reason", "alarms", "setpoint", "period_s"}
    | {"explanation"},
    "Identification": RESULT | {"model", "fit", "grades", "doubts", "schedule", "transform"},
    "Tuning": RESULT | {"loop", "peak_sensitivity", "error", "worst_error", "effort"},
    "Assessment": RESULT | {"loops"},
    "Refit": RESULT | {"loop", "changed", "grades"},
    "Run": RESULT
    | {
        "error",
        "effort",
        "errors",
        "efforts",
        "peak_sensitivity",
        "left_auto_s",
        "dither",
        "to_frame",
    }
    | {"time_s", "cv", "setpoint", "mv", "dv", "explanation"},
    "Comparison": RESULT | {"runs", "refused", "to_frame"},
}
FUNCTIONS = {"assess", "compare", "identify", "load", "refit", "simulate", "tune"}


def python(code, folder):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    loop = lag_loop()
    loop.to_toml(path := tmp_path_factory.mktemp("api") / "loop.toml")
    fit = sl.identify(step_test(), mv="u", cv="y", form="first")
    results = fit, sl.tune(lag_loop("pid"), mismatch=0, scenario=STEP)
    results += sl.simulate(loop, STEP), sl.compare(loop, STEP, laws="pid")
    results += (sl.assess(step_test(), cv="y", mv="u"),)
    results += (sl.refit(Recorder(ageing.LOOP).run(50).configuration(path.parent)),)
    made = loop, loop.model, loop.controller(), sl.load(path), *results
    return {type(each).__name__: each for each in made}


def test_the_public_names_are_those_promised(objects):
    assert set(sl.__all__) == set(dir(sl)) == {*PROMISED, *FUNCTIONS}
    for name, each in objects.items():
        assert type(each) is getattr(sl, name)
        assert {word for word in dir(each) if not word.startswith("_")} == PROMISED[name]
    assert issubclass(sl.InputError, sl.SteadyloopError)
    assert (Path(sl.__file__).parent / "py.typed").exists()


@pytest.mark.parametrize(
    "name", ["", "Model", "Loop", "Controller", *sorted(FUNCTIONS - {"refit"})]
)
def test_the_docstrings_examples_run(name):
    tests = doctest.DocTestFinder().find(getattr(sl, name) if name else sl, name, globs={})
    outcomes = [doctest.DocTestRunner().run(test) for test in tests]
    assert sum(outcome.attempted for outcome in outcomes)
    assert not any(outcome.failed for outcome in outcomes)


def test_every_argument_of_a_function_is_explained():
    for function in (getattr(sl, name) for name in {*FUNCTIONS, "Loop", "Model"} - {"load"}):
        for name in inspect.signature(function).parameters:
            assert re.search(rf"^ +\**{name}: ", function.__doc__, re.M), (function, name)


@pytest.mark.tier2
def test_the_manuals_page_runs_from_a_frame_to_a_tuned_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S):
        exec(block, names)
    assert names["fit"].to_dict()["channels"][0]["gain"] == pytest.approx(1.7, rel=0.02)
    assert names["y"] == pytest.approx(72, abs=0.01)
    printed = steadyloop("simulate", "dryer.toml", "--json").json
    assert printed["error"] == pytest.approx(names["tuning"].error, rel=1e-12)
    assert printed["peak_sensitivity"] <= 1.6


def test_it_loads_lazily_and_works_silently_with_no_posix_module_and_no_extra(tmp_path):
    python(
        """
import sys
for name in "fcntl resource pwd grp termios tty pty syslog readline pandas control".split():
    sys.modules[name] = None

import steadyloop as sl
assert not {"numpy", "scipy", "pydantic", "plotly", "tomlkit"} & set(sys.modules)

from tests.support.api import STEP, lag_loop, step_test
fit = sl.identify(step_test(), mv="u", cv="y", form="first")
lag_loop("pid").replace(model=fit.model).to_toml("loop.toml")
tuning = sl.tune(sl.load("loop.toml").loops["main"], mismatch=0, scenario=STEP)
loop = tuning.loop
run, comparison = sl.simulate(loop, STEP), sl.compare(loop, STEP, laws="all")
loop.controller().step({"y": 70})
for each in (fit, fit.model, loop, tuning, run, comparison):
    each._repr_html_()
assert not {"plotly", "asyncua", "aiohttp", "click", "openpyxl"} & set(sys.modules)
run.write_report("run.html")

for extra, attempt in [
    ("pandas", run.to_frame),
    ("control", lambda: fit.model.to_control("1 s")),
    ("control", lambda: sl.Model.from_control(None, time_unit="s")),
]:
    try:
        attempt()
    except ImportError as error:
        assert isinstance(error, sl.SteadyloopError)
        assert f'pip install "steadyloop[{extra}]"' in str(error)
    else:
        raise AssertionError(extra)
""",
        tmp_path,
    )


def test_it_computes_on_one_blas_thread_and_gives_the_users_setting_back(monkeypatch):
    def threads():
        pools = threadpoolctl.threadpool_info()
        return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}

    from controller.loop.loop import Loop

    seen, step, loop = [], Loop.step, lag_loop()
    monkeypatch.setattr(Loop, "step", lambda *given: seen.append(threads()) or step(*given))
    with threadpoolctl.threadpool_limits(2, "blas"):
        sl.simulate(loop, {"duration": "1 s"})
        loop.controller().step({"y": 70})
        with pytest.raises(sl.InputError):
            sl.load("absent.toml")
        assert (seen, threads()) == ([{1}, {1}], {2})


@pytest.mark.parametrize("name", ["Model", "Identification", "Tuning", "Run", "Comparison"])
def test_a_result_shows_a_table_and_a_plot(objects, name):
    page = ElementTree.fromstring(objects[name]._repr_html_())
    assert page.findall(".//table//td")
    curves = page.findall(".//{*}svg//{*}path[@fill='none']")
    assert max(len(curve.get("d").split("L")) for curve in curves) > 50
    assert len(objects[name].plot().data[0].y) > 50


def test_users_text_stays_text_in_a_notebook():
    markup = "<img src=x onerror=alert(1)>"
    loop = lag_loop().replace(cv={"y": {"unit": markup}})
    data = step_test()
    data[markup] = data.pop("y")
    fit = sl.identify(data, mv="u", cv=[markup], form="first")
    for each in (loop, sl.compare({markup: loop}, STEP), fit):
        page = ElementTree.fromstring(each._repr_html_())
        assert not page.findall(".//{*}img")
        assert markup in "".join(page.itertext())


def test_a_run_that_overflows_is_still_drawn():
    plant = {"time_unit": "s", "y": {"u": "1 / (0.1s - 1)"}}
    run = sl.simulate(lag_loop(), STEP | {"duration": "120 s", "plant": plant})
    assert run.error == float("inf")
    drawing = re.search("<svg.*</svg>", run._repr_html_())[0]
    assert not re.search(r"nan|inf", drawing)
