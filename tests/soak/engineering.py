"""What an engineer does to a running loop: tuning, a test in auto, a refit, and going back."""

import asyncio
import itertools
import json
import sys

from tests.soak.judge import require

_TEST_NUMBERS = itertools.count(1)
# By law: a tuning key, and the factor that makes it calmer.
_CALMER = {"pid": ("gain", 0.85), "smith": ("gain", 0.85), "stc": ("offset_time", 1.2)}


def tuning_tag(law, point=None):
    """Returns the tag within a loop, and how far its value may safely be scaled."""
    key, factor = _CALMER.get(law, ("filter_time", 1.2))
    return f"Tuning.Point{point}.{key}" if point else f"Tuning.{key}", factor


def dither_plan(rng, amplitudes, bands, switch_s, switches):
    """For PlantTest.Start. Each signal spends as long above as below."""

    def pattern():
        return "".join(rng.sample("+-" * (switches // 2), switches // 2 * 2))

    return json.dumps(
        {
            "version": 3,
            "name": f"soak {next(_TEST_NUMBERS)}",
            "in_auto": True,
            "lead_s": switch_s,
            "switch_s": switch_s,
            "tail_s": switch_s,
            "moves": {
                n: {"amplitude": size, "pattern": pattern()} for n, size in amplitudes.items()
            },
            "bands": bands,
        }
    )


async def command(*arguments):
    """Returns its output. It has a process of its own, so that the soak's proxies go on serving."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-m", "controller", *map(str, arguments), stdout=pipe, stderr=pipe
    )
    try:
        out, err = await process.communicate()
    finally:
        if process.returncode is None:
            process.kill()
    require(process.returncode == 0, f"steadyloop {arguments[0]} failed: {err.decode()}")
    return out.decode()


class Refit:
    """One loop's model, from a refit of its journal to going back."""

    def __init__(self, service, loop):
        self._service, self._loop, self._before = service, loop, None

    async def apply(self, *options):
        """Returns whether the refit proposed a change, which the loop then runs."""
        config, new = self._service.config, self._service.folder / "refitted.toml"
        new.unlink(missing_ok=True)
        self._before = await self._model()
        answer = await command("refit", config, "--loop", self._loop, "-o", new, "--json", *options)
        require(await self._model() == self._before, f"refit changed the running {self._loop}")
        if changed := json.loads(answer)["changed"]:
            await command("apply", new, "--loop", self._loop)
            require(await self._model() != self._before, f"apply did not change {self._loop}")
        return changed

    async def go_back(self):
        await command("apply", self._service.config, "--loop", self._loop, "--back")
        require(await self._model() == self._before, f"{self._loop} is not back on its model")

    async def _model(self):
        async with self._service.operator() as desk:
            return await desk.read(f"{self._loop}.Tuning.Model")
