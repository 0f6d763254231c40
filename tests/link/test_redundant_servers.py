import asyncio
import itertools
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from controller.config.load import load_plant
from controller.config.settings import PlantSettings
from controller.errors import InputError
from controller.ipc.messages import LinkState
from controller.link import link as link_module
from controller.link.link import Link, LinkDown
from controller.link.survey import survey
from controller.loop.spec import Mode
from tests.link.test_driver import Registers
from tests.support.plc import plc, until
from tests.support.proxy import Proxy, listening, proxy
from tests.support.scanning import in_auto, loop_config, scanning

PAIR = PlantSettings(name="plc", endpoint="memory://a", backups=("memory://b",), secure=False)


class Leveled(Registers):
    async def open(self, on_closed):
        await asyncio.sleep(self.table.get("slow", 0))
        if self.table["level"] is None:
            raise ConnectionRefusedError
        await self.read([])

    async def read(self, tags):
        self.level = self.table["level"]
        self.fault = "it has no data" * (self.level < 2)
        return await super().read(tags)


@pytest.fixture
def servers(monkeypatch):
    """Register 40002 says which of the two has answered."""
    a, b = ({"level": 255, "30001": 50, "40001": 50, "40002": number} for number in (1, 2))
    tables = {"memory://a": a, "memory://b": b}
    monkeypatch.setitem(link_module.DRIVERS, "memory", lambda s, _: Leveled(tables[s.endpoint]))
    return a, b


async def who_answers(link):
    return (await link.read(["40002"]))["40002"].value


async def test_the_first_choice_waits_for_the_fitter_server(servers):
    servers[0]["level"], servers[1]["slow"] = 200, 0.02
    async with Link(PAIR) as link:
        await link.first_attempt()
        assert await who_answers(link) == 2


async def test_a_healthy_server_is_kept_and_a_degraded_one_left_for_a_fitter(servers):
    a, b = servers
    async with Link(PAIR) as link:
        await link.first_attempt()
        for a["level"], b["level"], expected in [
            *[(255, 255, 1), (200, 255, 1), (199, 255, 2), (255, 255, 2)],
            *[(100, 150, 2), (150, 150, 2), (160, 150, 1), (1, 2, 2)],
        ]:
            for _ in range(3):  # a low level has the spare asked again at once
                await asyncio.gather(who_answers(link), return_exceptions=True)
                await asyncio.sleep(0.001)
            assert await who_answers(link) == expected, (a["level"], b["level"])


@pytest.mark.parametrize("mishap", [{"level": 1}, {"busy": True}])
async def test_the_read_that_finds_a_server_unfit_is_answered_by_the_other(servers, mishap):
    async with Link(PAIR) as link:
        await link.first_attempt()
        servers[0].update(mishap)
        assert await who_answers(link) == 2


async def test_with_no_fit_server_the_reason_names_both(servers):
    servers[0]["level"], servers[1]["level"] = 1, None
    async with Link(PAIR) as link:
        await link.first_attempt()
        with pytest.raises(LinkDown, match=r"a: it has no data; memory://b: .* refused"):
            await who_answers(link)


async def test_check_online_tries_the_tags_on_each_server_and_warns_of_one_that_is_down(servers):
    loops, warnings = [loop_config(y="40002", u="40001")], []
    del servers[1]["40002"]
    cv, mv = await survey(PAIR, loops)
    assert (cv.problem, mv.problem) == ("on memory://b, no such register", "")
    servers[1]["level"] = None
    assert not any(finding.problem for finding in await survey(PAIR, loops, (), warnings.append))
    assert "memory://b" in warnings[0]


@asynccontextmanager
async def behind_two_networks(**tags):
    async with plc(**tags) as server, proxy(server.network.target) as second:
        # With so long a timeout, only the missed period can end the wait for a mute server.
        yield server, server.settings(backups=(second.endpoint,), timeout_s=600), second


@pytest.mark.parametrize("mishap", ["drop", "mute"])
async def test_a_loop_carries_on_through_the_loss_of_its_server(mishap):
    async with behind_two_networks(y=50.0, u=50.0) as (server, pair, _), scanning() as desk:
        desk.assign(pair, loop_config())
        await desk.next(in_auto)
        await until(lambda: len(server.writes) >= 2)
        server.network.max_connections, server.network.mute = 0, True
        if mishap == "drop":
            server.network.drop()
        before = len(server.writes)
        await until(lambda: len(server.writes) >= before + 3)
        await until(lambda: desk.of(LinkState)[-1].endpoint == pair.backups[0])
        assert pair.endpoint in desk.of(LinkState)[-1].spare_trouble
        # A reload that only drops the failed server is no change of plant.
        desk.assign(replace(pair, endpoint=pair.backups[0], backups=()), loop_config())
        await desk.scans(3)
        modes = [record.result.mode for record in desk.records()]
    assert set(modes[modes.index(Mode.AUTO) :]) == {Mode.AUTO}
    steps = [b - a for a, b in itertools.pairwise(server.written("u"))]
    assert all(-1e-9 <= step <= 0.01 + 1e-9 for step in steps)  # the law's own step


class SlowHandshake(Proxy):
    async def admit(self, request):
        if request.startswith(b"OPN"):
            await asyncio.sleep(0.5)


async def test_the_handshake_has_a_timeout_of_its_own():
    async with plc() as server, listening(SlowHandshake(server.network.target)) as slow:
        settings = replace(server.settings(timeout_s=0.2), endpoint=slow.endpoint)
        async with Link(replace(settings, connect_timeout_s=0.3)) as link:
            await until(lambda: "raise connect_timeout" in link.reason)
        async with Link(settings) as link:
            await until(lambda: link.driver)


@pytest.mark.parametrize(
    ("endpoints", "words"),
    [
        ("[]", "must be one address, or a list"),
        ('["opc.tcp://a:1", "opc.tcp://A:1/"]', "names a server twice"),
        ('["opc.tcp://a:1", "modbus://b:502"]', "only OPC UA servers can be redundant"),
        ('["opc.tcp://a:1", "b"]', '"b" is not an address'),
    ],
)
def test_a_malformed_list_of_endpoints_is_refused(tmp_path, endpoints, words):
    (path := tmp_path / "a.toml").write_text(
        f'[plant.p]\nendpoint = {endpoints}\nsecurity = "none"'
    )
    with pytest.raises(InputError, match=words):
        load_plant(path, None)
