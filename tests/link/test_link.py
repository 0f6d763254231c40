import itertools
import math
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest
from asyncua import ua

from controller.config.settings import PlantSettings
from controller.link import server as server_module
from controller.link.link import Link, LinkDown
from controller.link.ports import Move
from controller.loop.inputs import Reading, Written
from controller.security.certificates import create
from tests.support.emulator import NAMESPACE as EMULATOR
from tests.support.emulator import emulator
from tests.support.plc import NAMESPACE, Tag, plc, until


@asynccontextmanager
async def linked(settings):
    async with Link(settings) as link:
        await until(lambda: link.driver)
        yield link


async def test_each_tag_is_written_in_its_own_type_and_without_a_timestamp():
    types = [kind.name for kind in ua.VariantType if 1 <= kind.value <= 11]
    tags = {name: Tag(0, name) for name in types}
    tags["subtype"] = Tag(0.0, "Double", declared="Duration")
    tags["abstract"] = Tag(0, "Int32", declared="Number")
    async with plc(**tags) as server, linked(server.settings()) as link:
        outcomes = await link.write([Move(name, 1.0) for name in tags])
        assert outcomes == dict.fromkeys(tags, Written(1.0))
        assert await link.read(list(tags)) == dict.fromkeys(tags, Reading(1.0))
        assert len(server.writes) == 1


async def test_overflow_is_refused_and_the_rest_of_the_batch_is_written():
    tags = {"small": Tag(5, "Int16"), "single": Tag(5.0, "Float"), "locked": Tag(5.0, access=1)}
    async with plc(**tags, sound=Tag(5, "Int16")) as server, linked(server.settings()) as link:
        values = {"small": 40000, "single": 1e39, "locked": 1, "absent": 1, "sound": 7.6}
        outcomes = await link.write([Move(name, value) for name, value in values.items()])
    assert {name: outcome.status for name, outcome in outcomes.items()} == {
        "small": "BadOutOfRange",
        "single": "BadOutOfRange",
        "locked": "BadNotWritable",
        "absent": "BadNodeIdUnknown",
        "sound": "Good",
    }
    assert outcomes["sound"].value == 8
    assert [tag.value for tag in server.tags.values()] == [5, 5, 5, 8]


async def test_readings_carry_their_status_by_name_and_their_source_time():
    codes, stamp = ua.StatusCodes, datetime(2020, 1, 2, 3, 4, 5, 250_000, UTC)
    tags = {
        "bad": Tag(1.0, status=codes.BadSensorFailure),
        "text": Tag("12.5", "String", stamp=stamp),
        "doubtful": Tag(2.0, status=codes.UncertainLastUsableValue | 0x600),  # at its high limit
        "array": Tag([1.0, 2.0]),
        "forced": Tag(3.0, status=codes.GoodLocalOverride),
        "empty": Tag(None, "Null"),
        "stamped": Tag(-4, "Int16", stamp=stamp),
    }
    async with plc(**tags) as server, linked(server.settings()) as link:
        readings = await link.read([*tags, "absent", "nsu=urn:absent;s=bad", "ns=2;i=x"])
    assert [reading.status for reading in readings.values()] == [
        "BadSensorFailure",
        "BadTypeMismatch",
        "UncertainLastUsableValue",
        "BadTypeMismatch",
        "GoodLocalOverride",
        "BadNoValue",
        "Good",
        *["BadNodeIdUnknown"] * 3,
    ]
    assert readings["stamped"] == Reading(-4.0, "Good", stamp.timestamp())
    assert all(math.isnan(readings[name].value) for name in ("text", "array", "empty", "absent"))


async def test_every_spelling_of_a_tag_reaches_its_node():
    async with plc(**{'"DB1"."a;b=c"': 1.0}) as server, linked(server.settings()) as link:
        server.tags[7] = Tag(2.0)
        tags = ['"DB1"."a;b=c"', 'ns=2;s="DB1"."a;b=c"', "ns=2;i=7", f"nsu={NAMESPACE};i=7"]
        assert [reading.value for reading in (await link.read(tags)).values()] == [1, 1, 2, 2]


@pytest.mark.parametrize("stated", [True, False])
async def test_requests_are_split_at_the_servers_limit(stated):
    names = [f"t{n}" for n in range(25)]
    async with plc(**dict.fromkeys(names, 0.0)) as server:
        server.max_items, server.states_limit = 10, stated
        async with linked(server.settings()) as link:
            await link.write([Move(name, n) for n, name in enumerate(names)])
            assert [r.value for r in (await link.read(names)).values()] == list(range(25))
    # With the server's State and ServiceLevel, that is 27 items.
    assert server.reads == ([10, 10, 7] if stated else [7, 7, 7, 6])


async def test_a_tag_whose_type_changes_is_learned_again():
    async with plc(u=Tag(0, "Int16")) as server, linked(server.settings()) as link:
        await link.write([Move("u", 1.0)])
        server.tags["u"] = Tag(0.0, "Float")
        outcomes = [(await link.write([Move("u", 2.5)]))["u"] for _ in range(2)]
    assert outcomes == [Written(2.0, "BadTypeMismatch"), Written(2.5)]


async def test_a_write_past_its_deadline_is_not_sent():
    async with plc(u=0.0) as server, linked(server.settings()) as link:
        outcomes = await link.write([Move("u", 1.0)], send_by=time.monotonic() - 1e-3)
    assert outcomes["u"].status == "BadRequestCancelledByClient"
    assert server.writes == []


async def test_namespaces_in_another_order_after_a_restart_lead_to_the_same_tags():
    async with plc(u=0.0) as server, linked(server.settings()) as link:
        await link.write([Move("u", 1.0)])
        first = link.driver
        server.namespaces[1:] = reversed(server.namespaces[1:])
        server.network.drop()
        await until(lambda: link.driver not in (None, first))
        assert await link.write([Move("u", 2.0)]) == {"u": Written(2.0)}
        assert (await link.read(["u"]))["u"].value == 2.0


async def test_a_mute_link_is_given_up_and_comes_back():
    async with plc(y=1.0) as server, linked(server.settings(timeout_s=0.5)) as link:
        server.network.mute = True
        with pytest.raises(LinkDown, match=r"no answer within 0\.5 s"):
            await link.read(["y"])
        assert (await link.write([Move("y", 2.0)]))["y"].status == "BadCommunicationError"
        server.network.mute = False
        await until(lambda: link.driver)
        assert server.tags["y"].value == 1.0


async def test_twenty_drops_leak_no_connection(monkeypatch):
    monkeypatch.setattr(server_module, "LONGEST_RETRY_S", 0.01)
    async with plc(y=1.0) as server:
        server.network.max_connections = 5
        async with linked(server.settings()) as link:
            for _ in range(20):
                dropped = link.driver
                server.network.drop()
                await until(lambda old=dropped: link.driver not in (None, old))
            assert (await link.read(["y"]))["y"].value == 1.0
            assert len(server.network.attempts) == 21
            await until(lambda: len(server.network.clients) == 1)
        await until(lambda: not server.network.clients)


async def test_attempts_back_off_while_the_server_is_full(monkeypatch):
    monkeypatch.setattr(server_module, "FIRST_RETRY_S", 0.02)
    async with plc() as server:
        server.network.max_connections = 0
        async with Link(server.settings(timeout_s=1)) as link:
            await until(lambda: len(server.network.attempts) >= 5)
            server.network.max_connections = 5
            await until(lambda: link.driver)
    waits = [b - a for a, b in itertools.pairwise(server.network.attempts[:6])]
    assert all(wait >= 0.75 * 0.02 * 2**n for n, wait in enumerate(waits))


async def test_sign_and_encrypt_needs_trust_both_ways_and_the_password(tmp_path, monkeypatch):
    ours, theirs, stranger = (create(tmp_path / name, name) for name in ("us", "plc", "stranger"))
    (tmp_path / "password").write_text("right\r\n")
    monkeypatch.setenv("STEADYLOOP_EMULATOR_PASSWORD", "right")
    monkeypatch.setenv("WRONG", "wrong")
    for name, (certificate, _) in {"we-trust": theirs, "they-trust": ours}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "peer.pem").write_bytes(certificate.read_bytes())
    options = ["--certificate", theirs[0], "--private-key", theirs[1], "--user", "control"]
    options += ["--allow-sign"]
    with emulator("mp", "--noise", 0, *options, "--trust", tmp_path / "they-trust") as plant:

        async def attempt(**changes):
            usual = {"secure": True, "certificate": ours[0], "private_key": ours[1]}
            usual |= {"trusted": tmp_path / "we-trust", "password_file": tmp_path / "password"}
            where = {"name": "plant", "endpoint": plant.endpoint, "namespace": EMULATOR}
            settings = PlantSettings(**where, user="control", timeout_s=30, **(usual | changes))
            async with Link(settings) as link:
                await link.first_attempt()
                return link.reason or (await link.read(["Plant.Y"]))["Plant.Y"].value

        assert await attempt() == await attempt(encrypt=False) == 50
        assert "trust" in await attempt(trusted=tmp_path / "they-trust")
        assert "password" in await attempt(password_file=None, password_env="WRONG")
        assert "is not set" in await attempt(password_file=None, password_env="STEADYLOOP_UNSET")
        assert "server" in await attempt(certificate=stranger[0], private_key=stranger[1])
        assert "security" in await attempt(secure=False)
