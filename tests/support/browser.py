"""The machine's own Chromium, driven by Playwright, which is imported only when it is needed."""

import os
import shutil
from contextlib import asynccontextmanager

MONITOR = {"viewport": {"width": 1920, "height": 950}}  # 1080p, less the browser's own bars
DESKTOP = {"viewport": {"width": 1360, "height": 860}}
TABLET = {"viewport": {"width": 768, "height": 1024}, "has_touch": True, "is_mobile": True}
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
PATIENCE_MS = 90_000


@asynccontextmanager
async def chromium():
    from playwright.async_api import async_playwright, expect

    path = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert path, "install chromium (.ci/tools does), or set CHROMIUM to a browser's path"
    expect.set_options(timeout=PATIENCE_MS)
    async with async_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic"]
        browser = await playwright.chromium.launch(executable_path=path, args=flags)
        try:
            yield browser
        finally:
            await browser.close()


def expect(locator):
    from playwright.async_api import expect

    return expect(locator)


async def enter(page, label, text):
    field = page.get_by_role("textbox", name=label)
    await field.fill(text)
    await field.press("Enter")


async def press(page, name):
    await page.get_by_role("button", name=name, exact=True).first.click()


async def traces(page):
    """By name, the values of the trend's lines. Of two with one name, the lower pane's."""
    named = "c => c.shown.panes.flatMap(pane => pane.traces).map(trace => [trace.name, trace.y])"
    return dict(await page.locator(".chart").evaluate(named))
