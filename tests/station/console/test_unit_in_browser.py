"""An operator runs a unit of 12 CVs and 8 MVs from a real browser, at three sizes of screen."""

import re

import pytest
import tomlkit

from tests.support.browser import MONITOR, PHONE, TABLET, expect, press
from tests.support.console import MARKUP, station_text
from tests.support.emulator import emulator
from tests.support.service import service
from tests.support.sized_unit import unit_tables

pytestmark = [pytest.mark.tier2, pytest.mark.asyncio(loop_scope="module")]

_COLOURED = """() => [...document.querySelectorAll('body *')].filter(each => {
    const style = getComputedStyle(each);
    return each.checkVisibility() && [style.color, style.backgroundColor].some(colour => {
        const rgb = colour.match(/\\d+/g).slice(0, 3);
        return Math.max(...rgb) - Math.min(...rgb) > 20;
    });
}).map(each => each.textContent)"""


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unit")
    loop, plant = unit_tables(12, 8)
    loop["mv"]["u7"]["unit"] = MARKUP
    (folder / "plant.toml").write_text(tomlkit.dumps(plant))
    with emulator(folder / "plant.toml", "--lock-step", "--speed", 10, "--noise", 0) as plant:
        text = station_text(folder, plant.endpoint, secure=True)
        with service(folder, text + tomlkit.dumps({"loop": {"unit": loop}})) as running:
            yield plant, running


def row(page, signal):
    return page.locator(f"[data-signal={signal}]")


def below(page, signal):
    return page.locator(f"[data-signal={signal}] + tr")


def shown(page):
    return page.locator(".signal-row:visible .signal > button")


async def change(page, what, value):
    await page.get_by_role("button", name=f"Change the {what},").click()
    await page.keyboard.type(f"{value}\n")


async def test_the_unit_fits_a_monitor_is_grey_says_why_and_keeps_its_place(visit):
    page = await visit("operator", "loop/unit", MONITOR)
    await expect(shown(page)).to_have_count(20)
    await expect(row(page, "u7")).to_contain_text(MARKUP)
    await expect(page.locator(".spark")).to_have_count(20)
    await row(page, "u4").get_by_role("button", name="u4", exact=True).focus()
    await page.keyboard.press("ArrowDown")
    await page.keyboard.press("Enter")
    await expect(below(page, "u5")).to_contain_text(re.compile("u5 is .* to save cost"))
    await expect(row(page, "u5").locator(".holding")).to_have_attribute("data-title", "High")
    for signal in ("y0", "u7"):
        await expect(row(page, signal)).to_be_in_viewport(ratio=0.95)
    assert await page.evaluate(_COLOURED) == []
    assert await page.locator("main img").count() == 0
    # With no outer limits to stay within, a zone is the engineer's; so is every cost.
    await expect(page.get_by_role("button", name=re.compile("limit of y0|the cost"))).to_have_count(
        0
    )

    await press(page, "u2")
    await expect(page.locator(".signal-row", has_text="Holds u2")).to_have_count(1)
    await press(page, "u2")
    await page.get_by_label("Trend y9").check()
    await page.get_by_role("button", name="Constrained or abnormal").click()
    await page.keyboard.type("/t/h")
    await expect(shown(page)).to_have_text(["u5"])
    await page.reload()
    await expect(shown(page)).to_have_text(["u5"])
    await expect(page.locator(".chart")).to_contain_text("y9 (°C)")
    drawn = await page.locator(".chart path").evaluate_all("all => all.map(p => p.dataset.name)")
    assert set(drawn) >= {"Value", "Applied", "Target", "Heading for", "Predicted", "Planned"}


async def test_an_operator_sees_where_a_limit_leads_and_is_asked_again_if_it_moved(visit, plant):
    page = await visit("operator", "loop/unit?trend=", MONITOR)
    dialog = page.get_by_role("dialog")
    await change(page, "high limit of u5", 1.7)
    await expect(below(page, "u5")).to_contain_text("Refused: 1.7 is not within the outer limits")
    await page.keyboard.press("Escape")
    await expect(below(page, "u5")).to_be_hidden()

    await change(page, "high limit of u5", 0.2)
    await expect(dialog).to_contain_text("from 1 to 0.2 t/h")
    cells = dialog.get_by_role("row").filter(has_text="u5").get_by_role("cell")
    await expect(cells).to_have_text(["u5", "1.000", "0.200", "High limit"])
    await expect(dialog).to_contain_text("The cost would rise by")
    elsewhere = {"tag": "unit.u5.HighLimit", "value": 0.6}
    assert (await page.request.post(page.url.split("#")[0] + "api/write", data=elsewhere)).ok
    await press(page, "Confirm")
    await expect(dialog).to_contain_text(re.compile("from 0.6 to 0.2.*changed elsewhere", re.S))
    await press(page, "Confirm")
    await expect(below(page, "u5")).to_contain_text("Done: the high limit of u5 is 0.2 t/h")
    await expect(row(page, "u5").locator(".high")).to_have_text("0.2*")
    limit = page.get_by_role("region", name="Limits").get_by_role("row").filter(has_text="u5")
    await expect(limit).to_contain_text(re.compile("Tighter than the file's 1.*costs up to"))
    await plant.wait_for("Plant.u5.Applied", pytest.approx(0.2, abs=0.1))


@pytest.mark.parametrize("screen", [TABLET, PHONE], ids=["tablet", "phone"])
async def test_a_small_screen_keeps_the_name_the_mode_and_every_value_in_sight(visit, screen):
    page = await visit("operator", "loop/unit?trend=", screen)
    width = screen["viewport"]["width"]
    await page.get_by_role("button", name="Change the low limit of u6,").tap()
    await expect(page.get_by_role("textbox", name="New")).to_be_in_viewport(ratio=1)
    await page.keyboard.type("0.9\n")
    await expect(page.get_by_role("dialog")).to_contain_text("Where the targets would go")
    # As wide as the Shell fractionator's names and numbers make it.
    widest = """part => {
        const texts = ["MiddleTemp", "-0.45000", "-0.19730", "Setpoint"];
        [...part.querySelector("tbody tr").cells].forEach((cell, n) => cell.textContent = texts[n]);
        return part.scrollWidth - part.clientWidth;
    }"""
    assert await page.locator("dialog .scroll").evaluate(widest) == 0
    await page.get_by_role("button", name="Cancel").tap()
    assert await page.evaluate("scrollY") > 0
    await expect(page.locator(".loop-title")).to_contain_text("unitAuto")
    await expect(page.get_by_role("heading", name="unit")).to_be_in_viewport(ratio=1)
    boxes = "cells => cells.map(cell => cell.getBoundingClientRect().right)"
    assert 0 < max(await row(page, "y4").locator("td").evaluate_all(boxes)) <= width
    assert await page.evaluate("document.documentElement.scrollWidth") == width


async def test_an_aborted_test_has_no_time_to_go_while_its_outputs_return(visit):
    async def returning(route):
        model = await (await route.fetch()).json()
        model["test"] |= {"name": "t", "state": "returning", "progress": 6, "left_s": 9000}
        await route.fulfill(json=model)

    page = await visit("operator", "", MONITOR)
    await page.route("**/api/loops/unit/model", returning)
    await page.evaluate("location.hash = '#/loop/unit/model'")
    test = page.get_by_role("region", name="Test in auto")
    await expect(test).to_contain_text("It ended at 6 %")
    await expect(test.get_by_role("button")).to_have_count(0)
    await page.unroute_all(behavior="wait")


async def test_an_upset_shows_in_words_and_a_dropped_request_beside_its_button(visit, plant):
    page = await visit("operator", "loop/unit?trend=&only=abnormal&search=y9", MONITOR)
    await expect(page.get_by_text("No signal matches")).to_be_visible()
    await plant.write("Plant.y9.Fault.Status", "BadSensorFailure")
    await expect(row(page, "y9").locator(".flag")).to_have_text("Bad")
    await expect(page.locator(".loop-title")).to_contain_text("Manual, not auto")
    await press(page, "Auto")
    await press(page, "Confirm")
    outcome = page.get_by_role("region", name="Mode").get_by_role("status")
    await expect(outcome).to_contain_text(re.compile("auto was not carried out: .*y9"))
