"""The overview, the alarms, the audit trail and the trend in a real browser, with scans by hand."""

import re
import time
from contextlib import asynccontextmanager

import pytest

from controller.journal.ledger import Event
from controller.loop.inputs import Reading
from controller.workbench.report import Panel, Plot, Report, Series
from tests.support.browser import DESKTOP, PHONE, TABLET, enter, expect, press, traces
from tests.support.hand_console import ZONED, hand_console
from tests.support.station import loop_text, until

pytestmark = [pytest.mark.tier2, pytest.mark.asyncio(loop_scope="module")]

LONG = "Crude_unit_2_debutaniser_overhead_PressureController"
# The parts of a name that are spread over more than one line.
_BROKEN = """link => [...link.childNodes].filter(node => {
    const range = document.createRange();
    range.selectNodeContents(node);
    return range.getClientRects().length > 1;
}).map(node => node.textContent)"""

_SPIN = """chart => {
    const turn = { ctrlKey: true, deltaY: 100, clientX: chart.getBoundingClientRect().x + 200 };
    for (let n = 0; n < 55; n++) chart.dispatchEvent(new WheelEvent("wheel", turn));
    return chart.shown.to - chart.shown.from;
}"""
_PLAINLY = "async given => (await import('./static/jobs.js')).plainly(...given)"


@pytest.fixture
def opened(browser, tmp_path):
    @asynccontextmanager
    async def opened(loops, screen=DESKTOP):
        page, problems = await browser.new_page(**screen, timezone_id="UTC"), []
        page.on("pageerror", problems.append)
        async with page, hand_console(tmp_path, loops) as console:
            yield console, page
        assert not problems

    return opened


async def test_the_overview_keeps_its_place_and_on_small_screens_the_cv_and_the_reason(opened):
    async with opened(loop_text() + loop_text(LONG, "auto"), PHONE) as (c, page):
        await c.worker.scan()
        await c.worker.scan(LONG, cv=30.0, mv=(Reading(95.0),), times=20)
        await page.goto(f"{c.address}/#/")
        await press(page, "Abnormal")
        await page.get_by_role("searchbox").fill("below")
        await page.get_by_role("link", name="Audit").click()
        await page.go_back()
        await expect(page.get_by_role("searchbox")).to_have_value("below")
        await expect(page.get_by_role("button", pressed=True)).to_have_text("Abnormal")
        row = page.locator("tbody tr")
        for screen in (PHONE, TABLET, DESKTOP):
            await page.set_viewport_size(screen["viewport"])
            for title in ("Loop", "CV", "Value", "Setpoint", "Reason"):
                await expect(row.locator(f"[data-title={title}]")).to_be_in_viewport(ratio=0.99)
            assert await row.get_by_role("link").evaluate(_BROKEN) == []
        await expect(row).to_contain_text("Abnormal y below setpoint, with u at its high limit")


async def test_a_phone_shows_a_long_signals_name_in_whole_words_and_its_settings_in_reach(opened):
    text = ZONED.replace("cv.y", f"cv.{LONG}").replace("y.u", f"{LONG}.u")
    async with opened(text, PHONE) as (c, page):
        await c.worker.scan()
        for tab, names in (
            ("unit", ".signal > button > span"),
            ("faceplate", ".block h2"),
            ("tuning", ".settings :is(strong, .part)"),
        ):
            await page.goto(f"{c.address}/#/loop/flow/{tab}")
            name = page.locator(names).filter(has_text=LONG).first
            assert await name.evaluate(_BROKEN) == [], tab
            assert await page.evaluate("document.documentElement.scrollWidth") == 390
        box = await page.get_by_role("button", name="Set:").first.bounding_box()
        assert box["x"] + box["width"] < 390


async def test_an_acknowledgement_reaches_only_the_alarms_that_were_seen(opened):
    async with opened(loop_text()) as (c, page):
        alarms = c.running.station.alarms

        def waiting():
            return {alarm.subject for alarm in alarms.listed() if not alarm.acknowledged}

        for name in "abc":
            alarms.happened("flow", "command", name, f"alarm {name}")
        await page.goto(f"{c.address}/#/alarms")
        await page.get_by_role("button", name="Acknowledge", exact=True).first.hover()
        await page.evaluate(
            "performance.now = () => 0"
        )  # however slow the test, the pointer just moved
        await page.locator(".events").dispatch_event("pointermove")
        alarms.happened("flow", "command", "d", "alarm d")
        await expect(page.get_by_text("alarm d")).to_be_visible()
        for _ in range(2):  # with a refresh between the two clicks
            await page.mouse.down()
            await page.mouse.up()
            await expect(page.get_by_text("Gone")).to_be_visible()
        await press(page, "Acknowledge all")
        await expect(page.get_by_role("dialog")).to_contain_text("the 3 alarms")
        assert waiting() == {"a", "b", "d"}
        alarms.happened("flow", "command", "e", "alarm e")
        await press(page, "Confirm")
        await expect(page.get_by_text("Gone")).to_have_count(4)
        assert waiting() == {"e"}


async def test_the_audit_trail_keeps_its_search_date_and_page(opened):
    async with opened(loop_text()) as (c, page):
        noon = time.time() // 86400 * 86400 - 43200
        events = [
            Event(noon + 60 * n, "write", "flow", f"row{n}", "ann" if n % 2 else "ben")
            for n in range(300)
        ]
        await c.running.station.ledger.commit(events=events)
        await page.goto(f"{c.address}/#/audit")
        await page.get_by_role("searchbox").fill("ann")
        await page.get_by_label("To").fill(time.strftime("%Y-%m-%dT16:01", time.gmtime(noon)))
        first = page.locator("tbody tr").first
        await expect(first).to_contain_text("row241")
        await press(page, "Older")
        await page.reload()
        await expect(first).to_contain_text("row41")
        link = await page.get_by_role("link", name="CSV").get_attribute("href")
        assert (
            (await c.text(f"/{link}")).count(",ann,")
            == 121
            == (await c.text(f"/{link}")).count("row")
        )


async def test_a_trend_shows_the_past_as_it_was_and_returns_to_its_window(opened):
    async with opened(loop_text()) as (c, page):
        await c.worker.scan()
        a_point_later = time.time() + 0.2
        await until(lambda: time.time() > a_point_later)
        await c.post("write", "flow.u.HighLimit", 70)
        for name in "abc":
            c.running.station.alarms.happened("flow", "command", name, f"alarm {name}")
        await c.worker.scan()
        await c.running.station.flush()
        await page.goto(f"{c.address}/#/loop/flow?span=60")
        chart = page.locator(".chart")
        await expect(chart.locator(".mark-alarm")).to_have_text(["3"])
        assert (await traces(page))["High limit"] == [95, 95, 70, 70]

        await expect(chart.get_by_text("now", exact=True)).to_be_visible()
        await press(page, "Live")
        await expect(chart.get_by_text("now", exact=True)).to_have_count(0)
        await chart.locator(".mark-alarm path").hover(position={"x": 2, "y": 7}, force=True)
        await expect(chart.locator(".tip")).to_have_text(re.compile("alarm a.*alarm b.*alarm c"))
        await press(page, "1 h")
        await page.get_by_label("Until").fill("2020-02-03T04:05")
        async with page.expect_request(re.compile("trend.from=1580699100&to=1580702700")):
            await page.reload()
        await expect(page.get_by_label("Until")).to_have_value("2020-02-03T04:05")


async def test_a_trends_lines_agree_with_its_axes_and_the_wheel_zooms_about_the_pointer(opened):
    noon = 1580731200  # 2020-02-03 12:00 UTC
    values = [40, 60, None, 45, None, 50, 50]
    series = {"value": {"low": values, "high": values}}
    past = {"time": [noon + 600 * (k - 3) for k in range(7)], "cv": {"y": series}, "mv": {}}
    past |= {"dv": {}, "events": [], "limits": {}}

    async def middle(locator):
        box = await locator.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    async with opened(loop_text()) as (c, page):
        await c.worker.scan()
        await page.route("**/trend?*", lambda route: route.fulfill(json=past))
        await page.goto(f"{c.address}/#/loop/flow?span=3600&until={noon + 1800}")
        chart = page.locator(".chart")
        await expect(chart).to_contain_text("2020-02-03")
        line = chart.locator("[data-name=Value]")
        assert (await line.get_attribute("d")).count("M") == 3  # it breaks at each gap
        box = await line.evaluate("line => line.getBoundingClientRect()")
        (x, _), (_, top), (_, bottom) = [
            await middle(chart.get_by_text(label, exact=True).first)
            for label in ("12:00", "60", "40")
        ]
        drawn = box["left"] + box["width"] / 2, box["top"], box["bottom"]
        assert drawn == pytest.approx((x, top, bottom), abs=2)

        await page.mouse.move(x, top + 20)
        await expect(chart.locator(".tip")).to_contain_text("Value: 45")
        await page.keyboard.down("Control")
        await page.mouse.wheel(0, -100)
        await page.wait_for_url(re.compile("span=29"))
        start, end = await chart.evaluate("c => [c.shown.from, c.shown.to]")
        assert (start + end) / 2 == pytest.approx(noon, abs=5)
        assert await chart.evaluate(_SPIN) == pytest.approx(366 * 86400)

        message = "--band: too wide\ngive a later --from, or --zero y.u"
        assert await page.evaluate(_PLAINLY, [message, {"band": "Abort", "from": "Since"}]) == (
            "Abort: too wide. Give a later “Since”, or --zero y.u."
            " Only the command line has --zero."
        )


async def test_old_notes_and_unsent_values_go_and_numbers_read_as_they_were_typed(opened):
    text = loop_text(period="20 s").replace("[5, 95]", '[5, 95], max_rate = "2 per min"')
    async with opened(text) as (c, page):
        await c.worker.scan()
        await page.clock.install()
        await page.goto(f"{c.address}/#/loop/flow")
        await expect(page.get_by_text("limits, 2 % per min")).to_be_visible()
        await enter(page, "New setpoint of y", "99")
        block = page.get_by_role("region", name="y", exact=True)
        await expect(block).to_contain_text("Refused")
        await page.clock.fast_forward(61_000)
        await expect(block.get_by_role("textbox")).to_have_value("")
        await page.clock.fast_forward(61_000)
        await expect(block.get_by_role("status")).to_be_hidden()

        await page.get_by_text("Tuning and limits").click()
        await enter(page, "New u.MaxRate", "inf")
        await press(page, "Confirm")
        await expect(page.get_by_text("Done: u.MaxRate is")).to_be_visible()
        assert c.running.read("flow.u.MaxRate") == float("inf")


async def test_a_reports_long_titles_do_not_overprint(browser, tmp_path):
    report, curve = Report("Long names"), [Series("model", [0, 1], [0, 1])]
    report.plot(Plot([Panel(f"{LONG}{n} to {LONG}", curve) for n in range(8)], "time", 4))
    report.write(tmp_path / "report.html")
    async with await browser.new_page(**PHONE) as page:
        await page.goto((tmp_path / "report.html").as_uri())
        titles = page.locator(".annotation-text")
        await expect(titles).to_have_count(8)
        boxes = await titles.evaluate_all("all => all.map(each => each.getBoundingClientRect())")
        assert await page.evaluate("document.documentElement.scrollWidth") == 390
    assert boxes[0]["left"] > 0
    assert all(boxes[n]["right"] < boxes[n + 1]["left"] for n in range(3))
