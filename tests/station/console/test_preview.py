"""The preview of a change where the model is not one linear matrix, against sums done by hand."""

import math

import pytest

from controller.loop.inputs import Reading
from tests.support.hand_console import ZONED, hand_console

MODEL = 'model = { time_unit = "s", y.u = "exp(-1s) / (4s + 1)" }'
SCHEDULED = ZONED.replace(MODEL, 'dv.feed = { tag = "flow.F", range = [0, 4] }') + "".join(
    f"[[loop.flow.schedule.point]]\nat = {at}\n"
    f'model = {{ time_unit = "s", y.u = "{gain} exp(-1s) / (4s + 1)", y.feed = "0" }}\n'
    for at, gain in ((1, 1), (3, 4))
).replace("[[", '[loop.flow.schedule]\non = "feed"\n[[', 1)


async def previewed(console, tag, value):
    """The targets of y and u before and after, and the change in cost."""
    status, preview = await console.post("preview", f"flow.{tag}", value)
    assert status == 200, preview
    before, after = (
        [row[when]["target"] for row in preview["targets"]] for when in ("before", "after")
    )
    return before, after, preview["cost_rate"]["after"] - preview["cost_rate"]["before"]


@pytest.mark.parametrize(("feed", "gain"), [(1.0, 1), (2.0, 2), (3.5, 4)])
async def test_a_preview_uses_the_gain_at_the_schedules_present_point(tmp_path, feed, gain):
    async with hand_console(tmp_path, SCHEDULED) as c:
        await c.worker.scan(dv=(Reading(feed),))
        before, after, cost = await previewed(c, "y.ZoneLow", 46)
    assert before == pytest.approx([40, 50 - 10 / gain], abs=0.01)
    assert after == pytest.approx([46, 50 - 4 / gain], abs=0.01)
    assert cost == pytest.approx(2 * 6 / gain, abs=0.02)


async def test_a_preview_of_transformed_signals_is_in_engineering_units(tmp_path):
    text = ZONED.replace("range = [0, 100]", 'range = [1, 100], transform = "log"')
    text = text.replace("cost = 2", 'cost = 2, transform = "sqrt"')

    def u_for(y):
        return (math.sqrt(50) + math.log(y / 50)) ** 2

    async with hand_console(tmp_path, text) as c:
        await c.worker.scan()
        before, after, cost = await previewed(c, "y.ZoneLow", 46)
        assert before == pytest.approx([40, u_for(40)], abs=0.01)
        assert after == pytest.approx([46, u_for(46)], abs=0.01)
        assert cost == pytest.approx(2 * (u_for(46) - u_for(40)), abs=0.02)

        _, after, _ = await previewed(c, "u.LowLimit", 49)
        assert after == pytest.approx([50 * math.exp(7 - math.sqrt(50)), 49], abs=0.01)
        assert (await c.post("preview", "flow.u.LowLimit", -1))[0] == 422
