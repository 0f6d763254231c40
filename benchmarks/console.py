"""Times the console in a real browser: a week of history, many loops, and a large unit.

.venv/bin/pip install -e '.[test,browser]' && .venv/bin/python -m benchmarks.console
"""

import asyncio
import random
import statistics
import tempfile
import time
from pathlib import Path

import aiohttp
import click
import tomlkit
from prometheus_client.parser import text_string_to_metric_families

from tests.support import recorded
from tests.support.browser import DESKTOP, MONITOR, chromium
from tests.support.emulator import emulator
from tests.support.service import service
from tests.support.sized_unit import unit_tables

WEEK_S = 7 * 86400
SPIKE = 99.0
REPEATS = 5
CVS, MVS = 80, 40

_HEAD = """
[station]
console = "http://127.0.0.1:1"
security = "none"

[plant.rig]
endpoint = "{endpoint}"
security = "none"
namespace = "urn:steadyloop:emulator"
timeout = "30 s"
"""
_LOOP = """
[loop.loop{n}]
period = "1 s"
start_in = "auto"
cv.y = {{ tag = "Plant{n}.Y", unit = "%", range = [0, 100] }}
mv.u = {{ tag = "Plant{n}.U", unit = "%", limits = [0, 100] }}
model = {{ time_unit = "min", y.u = "exp(-1s) / (4s + 1)" }}
law = {{ type = "imc" }}
"""
# By the page's own clock, since a busy page would delay a question from outside.
_NOTE_PAINT = """
const painted = (...parts) => new Promise((resolve) => {
  new MutationObserver((_, observer) => {
    if (!parts.every((part) => document.querySelector(part))) return;
    observer.disconnect();
    requestAnimationFrame(() => setTimeout(() => resolve(performance.now())));
  }).observe(document, { childList: true, subtree: true });
});
window.painted = Promise.all([painted(".signal-row"), painted(".spark", ".chart svg")]);
"""


def week_of_scans():
    """Noise with one spike, and a checkpoint each minute as in service."""
    noise, start = random.Random(1), time.time() - WEEK_S
    for k in range(WEEK_S):
        if k % 60 == 0:
            yield recorded.checkpoint(start + k, "loop1")
        y = SPIKE if k == WEEK_S // 2 else noise.gauss(50, 0.5)
        yield recorded.scanned(start + k, y, loop="loop1", mv=noise.gauss(50, 1))


async def report(what, action, before=None):
    times = []
    for _ in range(REPEATS):
        if before:
            await before()
        began = time.perf_counter()
        await action()
        times.append(1000 * (time.perf_counter() - began))
    show_median(what, times)


def show_median(what, times_ms):
    print(f"{what:<52}{statistics.median(times_ms):7.0f} ms", flush=True)


async def ready(http):
    while not (await http.get("/readyz", raise_for_status=False)).ok:
        await asyncio.sleep(1)


async def time_requests(console):
    async with aiohttp.ClientSession(console, raise_for_status=True) as http:
        await ready(http)
        for path in ("/api/loops/loop1/trend?from=7 d ago", "/api/loops", "/metrics"):

            async def fetch(path=path):
                await (await http.get(path)).read()

            await report(f"GET {path}", fetch, before=lambda: asyncio.sleep(0.7))


async def time_pages(console, loops):
    async with chromium() as browser:
        page = await browser.new_page(**DESKTOP)

        async def open_overview():
            await page.goto(console)
            await page.wait_for_selector("tbody tr")

        async def search():
            await page.get_by_role("searchbox").fill(f"loop{loops}")
            await until("rows => rows.length === 1", "tbody tr")

        async def until(condition, selector):
            while not await page.locator(selector).evaluate_all(condition):
                await asyncio.sleep(0.02)

        async def show(span, with_spike):
            await page.get_by_role("button", name=span, exact=True).dispatch_event("click")
            drawn = f"chart.shown?.panes[0].traces.some(trace => trace.y.includes({SPIKE}))"
            await until(f"([chart]) => {drawn} === {str(with_spike).lower()}", ".chart")

        async def reopen():
            await page.goto("about:blank")
            await open_overview()

        await report("open the overview", open_overview, lambda: page.goto("about:blank"))
        await report("search it", search, reopen)
        await page.goto(f"{console}/#/loop/loop1")
        await report("open a week", lambda: show("7 d", True), lambda: show("1 min", False))


async def scan_counts(http):
    """The scans, the overruns, and the sum of the scans' lateness in seconds."""
    families = text_string_to_metric_families(await (await http.get("/metrics")).text())
    found = {sample.name: sample.value for family in families for sample in family.samples}
    names = "loop_scans_total", "loop_overruns_total", "scan_lateness_seconds_sum"
    return [found[f"steadyloop_{name}"] for name in names]


async def count_overruns(http, what, seconds, action=None):
    """Repeats the action for that long, and meanwhile times the station's answers."""
    before, until, waits = await scan_counts(http), time.monotonic() + seconds, []

    async def probe():
        while time.monotonic() < until:
            began = time.perf_counter()
            await (await http.get("/api/status")).read()
            waits.append(time.perf_counter() - began)
            await asyncio.sleep(0.1)

    probing = asyncio.create_task(probe())
    while action and time.monotonic() < until:
        await action()
    await probing
    scans, overruns, late = (b - a for a, b in zip(before, await scan_counts(http), strict=True))
    print(
        f"{what}: {overruns:.0f} overruns in {scans:.0f} scans, {1000 * late / scans:.1f} ms late "
        f"on average; the station answered within {1000 * max(waits):.0f} ms",
        flush=True,
    )


async def time_unit(console, seconds):
    async with aiohttp.ClientSession(console, raise_for_status=True) as http, chromium() as browser:
        await ready(http)
        await asyncio.sleep(5)
        await count_overruns(http, "no console", seconds)
        page, devtools, painted_ms, busy_ms = None, None, [], []

        async def new_browser():
            """With nothing in its cache."""
            nonlocal page, devtools
            if page:
                await page.close()
            page = await browser.new_page(**MONITOR)
            await page.add_init_script(_NOTE_PAINT)
            await page.goto(f"{console}/healthz")  # the tab's own process starts now
            devtools = await page.context.new_cdp_session(page)
            await devtools.send("Performance.enable", {"timeDomain": "threadTicks"})

        async def open_unit():
            await page.goto(f"{console}/#/loop/unit", wait_until="commit")
            painted_ms.append(await page.evaluate("window.painted"))
            metrics = (await devtools.send("Performance.getMetrics"))["metrics"]
            busy_ms.extend(1000 * m["value"] for m in metrics if m["name"] == "TaskDuration")
            assert await page.locator(".signal-row .pointer").count() == CVS + MVS

        async def ask():
            await page.keyboard.press("Escape")  # the last dialog, and then its form
            await page.keyboard.press("Escape")
            await page.get_by_role("button", name="Change the high limit of u0,").click()
            await page.keyboard.type("-0.5")

        async def preview():
            await page.keyboard.press("Enter")
            await page.wait_for_selector("dialog tbody tr")

        async def ask_and_preview():
            await ask()
            await preview()

        for _ in range(REPEATS):
            await new_browser()
            await open_unit()
        table_ms, trends_ms = zip(*painted_ms, strict=True)
        show_median(f"open the {CVS} x {MVS} unit, until the table is painted", table_ms)
        show_median("the same, with every trend", trends_ms)
        show_median("the page's own CPU time for that", busy_ms)
        await count_overruns(http, "with the unit open", seconds)
        await report("preview a limit", preview, ask)
        await count_overruns(http, "with one preview after another", seconds, ask_and_preview)


def large_unit(seconds):
    with tempfile.TemporaryDirectory() as folder:
        print(f"starting a unit of {CVS} CVs and {MVS} MVs", flush=True)
        loop, plant = unit_tables(CVS, MVS)
        (plant_file := Path(folder) / "plant.toml").write_text(tomlkit.dumps(plant))
        with emulator(plant_file) as plant:
            text = _HEAD.format(endpoint=plant.endpoint) + tomlkit.dumps({"loop": {"unit": loop}})
            with service(folder, text, show_log=False) as running:
                asyncio.run(time_unit(running.console, seconds))


def many_loops(loops):
    with tempfile.TemporaryDirectory() as folder:
        print("writing a week of scans", flush=True)
        asyncio.run(recorded.record(Path(folder) / "data", week_of_scans()))
        print(f"starting {loops} loops", flush=True)
        with emulator("short-lag", "--copies", loops) as plant:
            text = _HEAD.format(endpoint=plant.endpoint)
            text += "".join(_LOOP.format(n=n) for n in range(1, loops + 1))
            with service(folder, text) as running:
                asyncio.run(time_requests(running.console))
                asyncio.run(time_pages(running.console, loops))


@click.command()
@click.option("--loops", type=click.IntRange(2, 10_000), default=2000, show_default=True)
@click.option("--seconds", type=click.IntRange(5), default=60, help="For each count of overruns.")
@click.option("--only", type=click.Choice(["loops", "unit"]))
def main(loops, seconds, only):
    if only != "unit":
        many_loops(loops)
    if only != "loops":
        large_unit(seconds)


if __name__ == "__main__":
    main()
