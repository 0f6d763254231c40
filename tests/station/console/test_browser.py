"""An operator at a real browser, a real service with logins and TLS, and the emulator."""

import re

import pytest

from controller.loop.plan import Moves, Plan
from tests.support.browser import TABLET, enter, expect, press, traces
from tests.support.console import MARKUP, console_service

pytestmark = [pytest.mark.tier2, pytest.mark.asyncio(loop_scope="module")]


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    with console_service(tmp_path_factory.mktemp("console"), secure=True) as running:
        yield running


async def tab_to(page, target):
    for _ in range(20):
        await page.keyboard.press("Tab")
        if await target.evaluate("target => target === document.activeElement"):
            return
    pytest.fail(f"Tab does not reach {target}")


async def time_axis(page):
    """The trend's ends in seconds, once it is drawn."""
    await page.wait_for_selector(".chart svg")
    return await page.locator(".chart").evaluate("c => [c.shown.from, c.shown.to]")


async def test_a_setpoint_typed_by_keyboard_alone_moves_the_plant(visit, plant):
    page = await visit("operator")
    await expect(page.get_by_role("row")).to_have_count(5)
    await page.keyboard.type("/lev")
    await expect(page.get_by_role("row")).to_have_count(2)
    await tab_to(page, page.get_by_role("link", name="level"))
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("region", name="Mode").locator(".reading")).to_have_text("Auto")
    await tab_to(page, page.get_by_role("textbox", name="New setpoint of Y"))
    await page.keyboard.type("53,5\n")

    await plant.wait_for("Plant1.Y", lambda y: abs(y - 53.5) < 0.05)
    reading = page.get_by_role("region", name="Y", exact=True).locator(".reading")
    await expect(reading).to_have_text(re.compile(r"53\.[45]\d"))
    await time_axis(page)
    while True:  # the trend follows the faceplate by a moment
        drawn = await traces(page)
        if drawn["Setpoint"][-1:] == [53.5] and "Predicted" in drawn:
            break
        await page.wait_for_timeout(100)
    assert drawn.keys() >= {"Value", "Applied", "Planned"}
    await expect(page.locator(".mark-write")).to_have_count(1)
    await page.get_by_role("link", name="Audit trail").click()
    await expect(page.get_by_role("row").filter(has_text="50.0 → 53.5")).to_contain_text("operator")


async def test_refusals_are_in_plain_words_and_large_changes_are_confirmed(visit, plant):
    page = await visit("operator", "loop/flow", TABLET)
    block = page.get_by_role("region", name="Y", exact=True)
    await enter(page, "New setpoint of Y", "90")
    await expect(block).to_contain_text("Refused: the setpoint of Y must lie between 20 and 80 %")
    await enter(page, "New setpoint of Y", "1,000")
    await expect(block).to_contain_text("could mean 1000 or 1.000")
    await enter(page, "New setpoint of Y", "70")
    await expect(page.get_by_role("dialog")).to_contain_text("from 50 to 70 %")
    await page.keyboard.press("Enter")  # a second Enter must not confirm

    await press(page, "Manual")
    await press(page, "Confirm")
    await enter(page, "New manual output of U", "75")
    await press(page, "Confirm")
    await plant.wait_for("Plant2.U.Applied", 75)
    await expect(block.locator("strong")).to_have_text("50.00")
    assert await page.evaluate("document.documentElement.scrollWidth") == 768


async def test_a_faults_alarm_is_seen_acknowledged_and_cleared(visit, plant):
    page = await visit("operator", "alarms", TABLET)
    await plant.write("Plant3.Y.Fault.Status", "BadSensorFailure")
    alarm = page.get_by_role("row").filter(has_text="pressure").filter(has_text="signal")
    await expect(alarm).to_contain_text(re.compile("New.*Y has status BadSensorFailure"))
    bar = await page.locator(".top header").bounding_box()
    assert bar["height"] < 60, "the alarm's badge wrapped the top bar"
    await alarm.get_by_role("button", name="Acknowledge").click()
    await expect(alarm).to_contain_text(re.compile("Active.*Acknowledged"))
    await expect(page.get_by_role("row").filter(has_text="trip")).to_be_visible()
    await plant.write("Plant3.Y.Fault.Status", "Good")
    await expect(alarm).to_have_count(0)

    await page.goto(page.url.replace("alarms", "loop/pressure"))
    mode = page.get_by_role("region", name="Mode")
    await expect(mode.locator(".reading")).to_have_text("Manual")
    await expect(mode.get_by_role("button", pressed=True)).to_have_text("Auto")
    await expect(mode).to_contain_text(
        "Tripped: Y has status BadSensorFailure (plant tag Plant3.Y)"
    )
    await expect(mode).to_contain_text("press Auto to resume")


async def test_a_viewer_cannot_write_even_by_enabling_the_controls(visit):
    page = await visit("viewer", "loop/heat")
    off = page.get_by_role("button", name="Off")
    await expect(off).to_be_disabled()
    await expect(page.get_by_role("textbox", name="New")).to_have_count(0)
    await off.evaluate("button => { button.closest('fieldset').disabled = false; button.click() }")
    await press(page, "Confirm")
    mode = page.get_by_role("region", name="Mode")
    await expect(mode).to_contain_text("Refused: this needs the role operator")
    await expect(mode.get_by_role("button", pressed=True)).to_have_text("Auto")

    await page.context.set_offline(True)
    await press(page, "Sign out")
    await expect(page.get_by_text("You are still signed in")).to_be_visible()
    (cookie,) = await page.context.cookies()
    await page.context.set_offline(False)
    await expect(page.locator(".sign-in")).to_contain_text("You have signed out.")
    await expect(page.get_by_text("You are still signed in")).to_be_hidden()
    await page.context.add_cookies([cookie])
    await page.reload()
    await expect(page.locator(".sign-in")).to_contain_text("Your session has ended: you signed out")


async def test_an_engineer_tunes_zooms_pans_and_downloads_and_markup_stays_text(visit):
    page = await visit("engineer", "loop/heat")
    await expect(page.get_by_role("region", name="Y", exact=True)).to_contain_text(MARKUP)
    await expect(page.locator(".chart")).to_contain_text(MARKUP)
    assert await page.locator("main img").count() == 0

    await press(page, "Live")
    await press(page, "Zoom in")
    while (ends := await time_axis(page))[1] - ends[0] != pytest.approx(30, abs=0.01):
        await page.wait_for_timeout(50)
    box = await page.locator(".chart").bounding_box()
    await page.mouse.move(box["x"] + 200, box["y"] + 100)
    await page.mouse.down()
    await page.mouse.move(box["x"] + 400, box["y"] + 100, steps=4)
    async with page.expect_request(re.compile("/trend")) as asked:
        await page.mouse.up()
    start, end = map(float, re.findall(r"(?:from|to)=([\d.]+)", (await asked.value).url))
    assert end - start == pytest.approx(30, abs=0.01)
    assert 3 < ends[0] - start < 15
    await press(page, "1 h")
    async with page.expect_download() as download:
        await page.get_by_role("link", name="CSV").click()
    assert (await (await download.value).path()).read_text().startswith("time,Mode,")

    await page.get_by_text("Tuning and limits").click()
    await enter(page, "New filter_time", "3")
    await press(page, "Confirm")
    setting = page.get_by_role("row").filter(has=page.get_by_text("filter_time", exact=True))
    await expect(setting.locator(".number")).to_have_text(re.compile("3 s.*file has 1 s"))
    await press(page, "Revert to the file")
    await expect(page.get_by_role("dialog").get_by_role("cell")).to_have_text(
        ["law.filter_time", "3 s", "1 s"]
    )
    await press(page, "Confirm")
    await expect(setting.locator(".number")).to_have_text("1 s")


async def test_a_silent_station_makes_the_values_stale_until_it_answers_again(visit):
    page = await visit("operator", "loop/heat")
    reading, off = page.locator(".reading").nth(1), page.get_by_role("button", name="Off")
    await expect(reading).to_have_css("text-decoration-line", "none")
    await page.route("**/api/**", lambda route: None)  # as a pulled cable: no answer, no error
    await expect(page.locator("#connection")).to_contain_text("The values shown are stale")
    await expect(reading).to_have_css("text-decoration-line", "line-through")
    await off.click()
    await press(page, "Confirm")
    await expect(page.get_by_role("region", name="Mode")).to_contain_text("Not sent")
    await page.unroute_all(behavior="ignoreErrors")
    await expect(page.locator("#connection")).to_be_hidden()
    await expect(reading).to_have_css("text-decoration-line", "none")
    await expect(off).to_have_attribute("aria-pressed", "false")


async def test_the_faceplate_shows_a_plant_test_and_aborts_it(visit, plant):
    page = await visit("engineer", "loop/heat")
    mode = page.get_by_role("region", name="Mode")
    abort = mode.get_by_role("button", name="Abort test")
    await expect(mode.locator(".reading")).not_to_be_empty()
    await expect(abort).to_be_hidden()
    plan = Plan("seen", 1.0, 3600.0, 1.0, {"U": Moves(4.0, "+")}, {"Y": (0.0, 100.0)})
    api = "new URL('api.js', document.querySelector('script[type=module]').src)"
    write = f"async ([tag, value]) => (await import({api})).write('write', {{ tag, value }})"
    for tag, value in (("RequestedMode", "manual"), ("PlantTest.Start", plan.text())):
        assert not await page.evaluate(write, [f"heat.{tag}", value])
    await expect(mode).to_contain_text("a plant test is running")
    await abort.click()
    await expect(abort).to_be_hidden()
    await expect(mode).not_to_contain_text("a plant test")
    await page.get_by_role("link", name="Audit trail").click()
    await expect(page.get_by_title(plan.text())).to_have_text(f"{plan.text()[:80]}…")
