"""An engineer tests, refits and judges a loop with a wrong model, from a real browser."""

import re

import pytest

from tests.support.browser import MONITOR, PHONE, TABLET, expect, press
from tests.support.configs import saved
from tests.support.console import MARKUP, station_text
from tests.support.emulator import emulator
from tests.support.service import service

pytestmark = [pytest.mark.tier2, pytest.mark.asyncio(loop_scope="module")]

JOB_MS = 300_000  # a job yields to all other work
PLANT = """
name = "Heater"
cv.Temp = { initial = 50, noise = 0.02 }
mv.Steam = { initial = 50, limits = [0, 100] }
model = { time_unit = "s", Temp.Steam = "1.6 exp(-14s) / (21s + 1)" }
"""
LOOP = f"""
[loop.heater]
period = "5 s"
start_in = "auto"
cv.Temp = {{ tag = "Heater.Temp", unit = "{MARKUP}", range = [0, 100], setpoint = 50 }}
mv.Steam = {{ tag = "Heater.Steam", limits = [0, 100] }}
model = {{ time_unit = "s", Temp.Steam = "exp(-14s) / (21s + 1)" }}
law = {{ type = "imc", filter_time = "20 s" }}
"""


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    options = "--lock-step", "--speed", 120, "--seed", 1
    with (
        emulator(saved(folder, PLANT, "heater.toml"), *options) as plant,
        service(folder, station_text(folder, plant.endpoint, secure=True) + LOOP) as running,
    ):
        yield plant, running


async def fits(page, screen):
    await page.set_viewport_size(screen["viewport"])
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.timeout(900)
async def test_an_engineer_tests_refits_applies_compares_and_goes_back(visit, system):
    console = system[1].console

    async def post(page, path, **body):
        as_json = {"data": body or "{}", "headers": {"Content-Type": "application/json"}}
        return await page.request.post(f"{console}/api/{path}", **as_json)

    page = await visit("engineer", "loop/heater/model", MONITOR)
    test, refit = (page.get_by_role("region", name=name) for name in ("Test in auto", "Refit"))
    cell, dialog = page.locator(".matrix td button"), page.get_by_role("dialog")
    await expect(cell).to_have_accessible_name("Steam to Temp: gain 1")
    await press(page, "Show the expected upset")
    await expect(test).to_contain_text("Give at least one signal a dither")

    await page.get_by_label("Dither on Temp").fill("0,5")
    await page.get_by_label("Length of the test").fill("4 h")
    await page.keyboard.press("Enter")
    await expect(test.get_by_role("row").last).to_contain_text(
        re.compile(r"Steam4\d\.\d+ to 5\d"), timeout=JOB_MS
    )
    await page.reload()
    await expect(page.get_by_label("Dither on Temp")).to_have_value("0.5")
    await press(page, "Start the test")
    await expect(dialog).to_contain_text(re.compile(rf"±0.5 {MARKUP}49\.\d+ to 50\.\d+"))
    await press(page, "Confirm")
    await expect(test).to_contain_text("Dither now: Temp")

    other = await visit("operator", "loop/heater/model", PHONE)
    await expect(other.locator(".step button:visible")).to_have_text(["Abort test"])
    assert (await post(other, "jobs", kind="refit", loop="heater")).status == 403
    await other.goto("about:blank")  # it stays signed in, and costs no CPU

    await expect(test).to_contain_text(re.compile(r"Running([6-9]|\d\d) % done"))
    await press(page, "Finish now")
    await press(page, "Confirm")
    await expect(test).to_contain_text("Complete")
    await page.get_by_label("Keep the tuning").check()
    await press(page, "Refit")
    await expect(cell).to_have_accessible_name(
        re.compile(r"gain 1 → 1\.[56]\d*, good"), timeout=JOB_MS
    )
    await expect(cell.locator("path.proposed")).to_have_count(1)
    await expect(refit.get_by_role("row", name="Peak sensitivity")).to_contain_text(
        re.compile(r"-\d+ %")
    )
    for screen in (PHONE, TABLET, MONITOR):
        assert await fits(page, screen)
    assert await page.locator("main img").count() == 0
    jobs = await (await other.request.get(f"{console}/api/jobs")).json()
    assert (await post(other, f"jobs/{jobs['jobs'][0]['id']}/apply")).status == 403

    await press(page, "Apply")
    await expect(dialog).to_contain_text("model.Temp.Steam")
    await press(page, "Confirm")
    await expect(cell).to_have_accessible_name(re.compile(r"gain 1\.[56]\d*, good"))
    await expect(refit).to_contain_text("engineer last changed the model")
    # The operator ranks all loops around that time, and the engineer's page reuses the answer.
    compare = page.get_by_role("link", name="Before and after")
    await other.goto(f"{console}/{await compare.get_attribute('href')}".replace("/heater", ""))
    await expect(other.locator(".ranking tbody tr")).to_contain_text("heater", timeout=JOB_MS)
    assert await fits(other, PHONE)
    await other.get_by_role("link", name="heater").click()
    await expect(other.get_by_role("row", name="In auto")).to_contain_text(re.compile("100|99"))
    await other.goto("about:blank")
    await compare.click()
    await expect(page.get_by_role("columnheader")).to_have_text(["Figure", "Before", "After"])
    await expect(page.get_by_role("row", name="Temp: typical error")).to_contain_text(MARKUP)
    await page.go_back()
    await press(page, "Go back")
    await press(page, "Confirm")
    await expect(refit).to_contain_text("Done: the earlier model is in use")
    await expect(cell).to_have_accessible_name(re.compile("gain 1 →"))

    audit = await (await other.request.get(f"{console}/api/audit?kind=write")).json()
    changed = {(row["user"], row["subject"].removeprefix("heater.")) for row in audit["events"]}
    subjects = "PlantTest.Start", "PlantTest.Finish", "Tuning.Model", "model.Temp.Steam"
    assert changed >= {("engineer", subject) for subject in subjects}
