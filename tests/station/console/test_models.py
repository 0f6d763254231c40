"""The routes behind the health and model pages. test_models_in_browser.py has the whole job."""

import asyncio
import json
import math
import time
from types import SimpleNamespace

import pytest

from controller.config.model_message import message
from controller.loop.plan import Moves, Plan
from controller.loop.requests import Refusal
from controller.station.console import job_api, jobs
from tests.support.hand_console import hand_console
from tests.support.service import is_alive
from tests.support.station import loop_text, other_model

AUTO = loop_text(start_in="auto")
# In place of a command: it notes its process and arguments, and waits to be told its answer.
STAND_IN = """
import json, os, pathlib, sys, time
folder = pathlib.Path(__file__).parent
(folder / "started").write_text(json.dumps([os.getpid(), *sys.argv[1:]]))
print("working: 40%", file=sys.stderr, flush=True)
while not (folder / "answer").exists():
    time.sleep(0.01)
out, error, code = json.loads((folder / "answer").read_text())
print(json.dumps(out))
print(error, file=sys.stderr)
sys.exit(code)
"""


@pytest.fixture
def answer(tmp_path, monkeypatch):
    """Sets what every job prints. Until then, jobs keep running."""
    (tmp_path / "stand_in.py").write_text(STAND_IN)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr(jobs, "_MODULE", "stand_in")

    def answer(out, error="", code=0):
        (tmp_path / "draft").write_text(json.dumps([out, error, code]))
        (tmp_path / "draft").rename(tmp_path / "answer")

    return answer


async def send(console, path, method="POST", **body):
    async with console.http.request(method, f"/api/{path}", json=body) as response:
        return response.status, await response.json()


async def followed(console, job, until=lambda job: job["state"] not in ("waiting", "running")):
    async with asyncio.timeout(240):
        while not until(job):
            await asyncio.sleep(0.02)
            (job,) = (
                each for each in (await console.api("jobs"))["jobs"] if each["id"] == job["id"]
            )
    return job


async def finished(console, kind, loop="flow", **options):
    status, job = await send(console, "jobs", kind=kind, loop=loop, options=options)
    assert status == 202, job
    return await followed(console, job)


async def test_step_responses_are_the_closed_forms_at_any_point_of_a_schedule(tmp_path):
    points = "\n".join(
        f'[[loop.tank.schedule.point]]\nat = {at}\nmodel = {{ time_unit = "s", y.u = "{text}" }}'
        for at, text in ((20, "exp(-1s) / (4s + 1)"), (80, "4 exp(-1s) / (4s + 1)"))
    )
    tank = "\n".join(line for line in loop_text("tank").splitlines() if "model" not in line)
    level = loop_text("level").replace("exp(-1s) / (4s + 1)", "0.1 exp(-2s) / s")
    async with hand_console(tmp_path, f'{level}{tank}\nschedule.on = "u"\n{points}') as console:
        for at, gain in ((20, 1), (50, 2), (500, 4)):  # gains are interpolated by factors
            (row,) = (await console.get(f"/model/responses?at={at}", "tank"))["rows"]
            found = row["channels"]["u"]["present"]
            times = [k * row["span_s"] / 60 for k in range(61)]
            exact = [gain * (1 - math.exp(-max(t - 1, 0) / 4)) for t in times]
            assert found["step"] == pytest.approx(exact, abs=1e-3)
            assert found["step"][-1] > 0.99 * found["gain"] == pytest.approx(0.99 * gain)
        (row,) = (await console.get("/model/responses", "level"))["rows"]
        found = row["channels"]["u"]["present"]
        assert (found["integrates"], found["gain"]) == (True, 0.1)
        assert found["step"][-1] == pytest.approx(0.1 * (row["span_s"] - 2))
        assert (await console.get("/model", "tank"))["points"] == [20, 80]
        assert "must be a number" in (await console.get("/model/responses?at=nan", "tank"))["error"]


@pytest.mark.timeout(300)  # a job yields to all other work
async def test_a_job_runs_the_real_command_on_the_journal(tmp_path):
    async with hand_console(tmp_path, AUTO) as console:
        await console.worker.scan(times=30)
        await console.running.station.flush()
        job = await finished(console, "assess", "", **{"from": "1 h ago"})
        (loop,) = (await console.api(f"jobs/{job['id']}"))["loops"]
        assert (loop["name"], loop["verdict"]) == ("flow", "too little data")


async def test_options_cannot_name_a_file_or_another_option(tmp_path, answer):
    async with hand_console(tmp_path, AUTO) as console:
        for kind, options in (
            ("run", {}),
            ("refit", {"output": "/tmp/x"}),
            ("assess", {"report": "x.html"}),
            ("assess", {"from": "--report=x"}),
            ("refit", {"at": "x"}),
            ("refit", {"max-sensitivity": "--output=x"}),
            ("refit", {"keep-tuning": "yes"}),
            ("plan", {"amplitude": "y=1\0"}),
            ("plan", {"amplitude": [["y=1"]]}),
            ("plan", {"amplitude": ["y=1"] * 501}),
            ("plan", []),
        ):
            assert (await send(console, "jobs", kind=kind, loop="flow", options=options))[0] == 400
        assert (await send(console, "jobs", kind="refit", loop="../x"))[0] == 404
        answer({})
        await finished(console, "plan", amplitude=["--yes", "y=1"])
    words = ["excite", "--in-auto", "--dry-run", str(tmp_path / "service.toml"), "--json"]
    words += ["--loop=flow", "--amplitude=--yes", "--amplitude=y=1"]
    assert json.loads((tmp_path / "started").read_text())[1:] == words


async def test_a_standby_assesses_but_leaves_tests_and_refits_to_the_owner(tmp_path, answer):
    answer({})
    async with hand_console(tmp_path, AUTO) as console:
        elsewhere = Refusal("BadInvalidState", "write to its owner, b")
        console.running.station.commands.shared = SimpleNamespace(objection=lambda loop: elsewhere)
        for kind in ("plan", "grades", "refit"):
            status, refusal = await send(console, "jobs", kind=kind, loop="flow")
            assert (status, refusal["error"]) == (409, elsewhere.reason)
        assert (await finished(console, "assess"))["state"] == "done"


async def test_jobs_are_bounded_show_progress_and_end_when_stopped(tmp_path, answer, monkeypatch):
    monkeypatch.setattr(jobs, "MOST_UNFINISHED", 2)
    monkeypatch.setattr(jobs, "MOST_KEPT", 3)

    async def running(job):
        await followed(console, job, lambda job: job["progress"] == 40)
        return json.loads((tmp_path / "started").read_text())[0]

    async with hand_console(tmp_path, AUTO) as console:
        _, first = await send(console, "jobs", kind="refit", loop="flow")
        pid = await running(first)
        _, second = await send(console, "jobs", kind="grades", loop="flow")
        assert (await send(console, "jobs", kind="assess"))[0] == 503
        assert [job["state"] for job in (await console.api("jobs"))["jobs"]] == [
            "waiting",
            "running",
        ]
        await send(console, f"jobs/{first['id']}", "DELETE")
        await running(second)
        assert not is_alive(pid)
        assert "it is stopped" in (await console.api(f"jobs/{first['id']}"))["error"]

        answer({}, "warning: mind\nerror: the journal is empty", 2)
        assert (await followed(console, second))["error"] == "the journal is empty"
        answer({}, "Traceback", 1)
        assert "ended unexpectedly" in (await finished(console, "assess"))["error"]
        (tmp_path / "answer").unlink()
        monkeypatch.setattr(jobs, "LONGEST_S", 0.05)
        assert "took over" in (await finished(console, "assess"))["error"]
        assert len((await console.api("jobs"))["jobs"]) == 3
        monkeypatch.setattr(jobs, "LONGEST_S", 600)
        pid = await running((await send(console, "jobs", kind="assess"))[1])
    assert not is_alive(pid)


async def test_a_plan_starts_once_and_only_on_the_loop_that_it_was_made_for(
    tmp_path, answer, monkeypatch
):
    plan = Plan("one", 2, 2, 2, {"y": Moves(1.0, "+-")}, {"y": (0, 100)}, in_auto=True)
    answer({"plan": {"start": plan.text()}})
    async with hand_console(tmp_path, AUTO) as console:
        await console.worker.scan(times=3)
        for tag, value, why in (
            ("y.Setpoint", 51, "a setpoint"),
            ("u.HighLimit", 90, "a limit"),
            ("RequestedMode", "shadow", "the mode"),
        ):
            job = await finished(console, "plan")
            await console.post("write", f"flow.{tag}", value)
            status, refusal = await send(console, f"jobs/{job['id']}/apply")
            assert status in (409, 422)
            assert tag == "RequestedMode" or refusal["error"].startswith(why)
            assert (await console.api("jobs"))["jobs"][0]["outdated"].startswith(why)
            await console.worker.scan()
        await console.post("write", "flow.RequestedMode", "auto")
        assert (await send(console, "jobs", kind="plan", loop="flow"))[0] == 409
        await console.worker.scan(times=2)
        route = f"jobs/{(await finished(console, 'plan'))['id']}/apply"
        with monkeypatch.context() as patch:
            patch.setattr(job_api, "PLAN_LASTS_S", 0)
            assert "min ago" in (await send(console, route))[1]["error"]
        assert (await send(console, route))[0] == 200
        await console.worker.scan(times=4)
        test = (await console.get("/model"))["test"]
        assert (test["state"], test["dither"]) == ("running", "y +1")
        await console.worker.scan(times=10)
        assert (await send(console, route))[1]["error"].startswith("the latest test has changed")


async def test_a_proposal_is_applied_and_undone_only_over_the_model_that_was_seen(tmp_path, answer):
    async def shown_grade(console):
        (row,) = (await console.get("/model/responses"))["rows"]
        return row["channels"]["u"]["present"]["graded"]

    async with hand_console(tmp_path, AUTO) as console:
        filed = console.running.station.loops["flow"].config.definition
        text = message({**filed, **json.loads(other_model(2, "5 s"))}, replaces=filed)
        channel = {"cv": "y", "input": "u", "kept": False, "proposed": "2 exp(-2s) / (4s + 1)"}
        graded = {"grade": "good", "gain": 2.00001, "interval": [1.9, 2.1], "reason": ""}
        answer({"apply": text, "at": None, "to": 1e9, "channels": [channel | graded]})
        job = (await finished(console, "refit"))["id"]
        (row,) = (await console.get(f"/model/responses?job={job}"))["rows"]
        assert [each["gain"] for each in row["channels"]["u"].values()] == [1, 2]
        changes = await console.get(f"/model/changes?job={job}")
        assert (changes["back"], changes["last"]) == (None, None)
        assert changes["proposed"]["changes"][0] == {
            "key": "law.filter_time",
            "old": "3 s",
            "new": "5 s",
        }

        await console.post("write", "flow.Tuning.filter_time", 4)
        assert (await send(console, f"jobs/{job}/apply"))[0] == 409
        await console.post("write", "flow.Revert", True)
        assert (await send(console, f"jobs/{job}/apply"))[0] == 200
        applied = await console.get(f"/model/changes?job={job}")
        assert (applied["proposed"]["count"], applied["back"]["count"]) == (0, 2)
        assert applied["last"] == {"user": "anonymous", "time": pytest.approx(time.time(), abs=600)}
        assert await shown_grade(console) == graded | {"time": 1e9}

    async with hand_console(tmp_path, AUTO, address=console.address) as console:  # a restart
        assert await shown_grade(console) == graded | {"time": 1e9}
        back = "loops/flow/model/back"
        assert (await send(console, back, revision=changes["revision"]))[0] == 409
        assert (await send(console, back, revision=applied["revision"]))[0] == 200
        assert console.running.station.loops["flow"].config.definition == filed
        assert await shown_grade(console) is None
        assert (await send(console, back, revision=changes["revision"]))[0] == 409
