"""For the modules that drive a browser. Each has its own `system`: an emulator and a service."""

import pytest_asyncio

from tests.support.browser import DESKTOP, PATIENCE_MS, chromium, expect
from tests.support.console import PASSWORD
from tests.support.emulator import tags


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with chromium() as browser:
        yield browser


@pytest_asyncio.fixture(loop_scope="module")
async def plant(system):
    async with tags(system[0].endpoint) as plant:
        yield plant


@pytest_asyncio.fixture(loop_scope="module")
async def visit(browser, system):
    """Signs in at a view. No page may have a script error or ask another host for anything."""
    console, pages, problems = system[1].console, [], []

    def note_request(request):
        if not request.url.startswith(console):
            problems.append(request.url)

    async def visit(user, view="", screen=DESKTOP):
        page = await browser.new_page(ignore_https_errors=True, **screen)
        pages.append(page)
        page.set_default_timeout(PATIENCE_MS)
        page.on("pageerror", problems.append)
        page.on("request", note_request)
        await page.goto(f"{console}/#/{view}")
        await expect(page.get_by_label("User")).to_be_focused()
        await page.keyboard.type(user)
        await page.keyboard.press("Tab")
        await page.keyboard.type(f"{PASSWORD}\n")
        await expect(page.locator("#user")).to_have_text(f"{user} · {user}")
        return page

    yield visit
    for page in pages:
        await page.close()
    assert not problems
