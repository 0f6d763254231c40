"""Makes console.png from the real service and emulator, once `.ci/tools` has run:

.venv/bin/pip install -e '.[test,browser]' && .venv/bin/python -m docs.images.console
"""

import asyncio
import tempfile
from pathlib import Path

from controller.config.examples import example
from tests.support.browser import chromium
from tests.support.emulator import emulator, tags
from tests.support.service import service


async def photograph(plant_endpoint, running):
    async with chromium() as browser, running.operator() as operator, tags(plant_endpoint) as plant:

        async def wait(minutes):
            until = await operator.read("fractionator.Scans") + minutes // 2
            await operator.wait_for("fractionator.Scans", lambda scans: scans >= until, timeout=300)

        await wait(220)
        await plant.write("Column.MiddleReflux", 0.1)
        await wait(150)
        await operator.write("fractionator.Bottoms.ZoneLow", -0.45)
        page = await browser.new_page(viewport={"width": 1780, "height": 880})
        place = "signal=Duty&trend=TopEnd,Bottoms,Duty,MiddleReflux"
        await page.goto(f"{running.console}/#/loop/fractionator?{place}")
        await page.locator(".chart svg").first.wait_for(state="attached")
        await wait(80)
        await plant.write("Column.MiddleReflux", 0.4)
        await wait(40)
        await page.mouse.move(0, 0)
        await page.screenshot(path=Path(__file__).with_suffix(".png"))


def main():
    with (
        tempfile.TemporaryDirectory() as folder,
        emulator("shell-fractionator-case-1", "--lock-step", "--speed", 400) as plant,
    ):
        text = example(
            "shell-fractionator", endpoint=plant.endpoint, lock_step=True, start_in="auto"
        )
        with service(folder, text) as running:
            asyncio.run(photograph(plant.endpoint, running))


if __name__ == "__main__":
    main()
