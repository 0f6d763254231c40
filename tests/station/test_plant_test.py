from controller.journal.ledger import read_events
from controller.loop.plan import Moves, Plan
from controller.security.users import Role, User
from tests.support.station import head, loop_text, rig

PLAN = Plan("Mine", 1.0, 1.0, 1.0, {"u": Moves(4.0, "+" * 300)}, {"y": (40.0, 60.0)})
ANNA = User("anna", Role.OPERATOR)


async def test_an_engineer_starts_a_test_and_any_operator_sees_and_aborts_it(tmp_path):
    async with rig(tmp_path) as r:
        worker = await r.worker()
        await worker.scan()
        too_far = PLAN._replace(moves={"u": Moves(46.0, "+")})
        assert await r.write("flow.PlantTest.Start", too_far.text()) == "BadOutOfRange"
        assert await r.write("flow.PlantTest.Start", PLAN.text(), ANNA) == "BadUserAccessDenied"
        assert await r.write("flow.PlantTest.Start", PLAN.text()) == "Good"
        assert await r.write("flow.PlantTest.Start", PLAN.text()) == "BadInvalidState"
        assert (await worker.scan(times=4)).output == (54,)
        assert (r.read("flow.PlantTest.Name"), r.read("flow.PlantTest.State")) == (
            "Mine",
            "running",
        )
        assert r.read("flow.ModeReason") == "a plant test is running: 1 % done"
        assert await r.write("flow.PlantTest.Abort", True, ANNA) == "Good"
        assert (await worker.scan(times=2)).output == (50,)
        assert r.read("flow.PlantTest.Outcome") == "an operator aborted it"
        assert r.alarms("flow") == {"test"}
        assert PLAN.text() in [event.new for event in read_events(r.data, kinds=["write"])]


async def test_a_test_that_was_accepted_before_a_restart_never_starts(tmp_path):
    async with rig(tmp_path) as r:
        await (await r.worker()).scan()
        assert await r.write("flow.PlantTest.Start", PLAN.text()) == "Good"
        await r.stop()
        await r.start()
        assert (await (await r.worker()).scan(times=3)).test is None
        assert "command" in r.alarms("flow")


async def test_a_service_started_for_a_test_keeps_every_loop_out_of_auto(tmp_path):
    resuming = 'resume_within = "1 h"'
    text = head() + loop_text(start_in="auto") + loop_text("level", extra=resuming)
    async with rig(tmp_path, text) as r:
        await (await r.worker()).scan("level")
        assert await r.write("level.RequestedMode", "auto") == "Good"
        await r.stop()
        await r.start()
        r.station.starts.auto_allowed = False
        worker = await r.worker()
        assert (await worker.scan("level")).mode == "manual"
        result = await worker.scan()
        assert (result.mode, result.reason) == ("off", "the service was started for a plant test")
