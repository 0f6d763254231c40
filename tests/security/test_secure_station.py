"""A real service with sign-and-encrypt, set up by the commands that a user would type."""

import asyncio
import contextlib
import shutil
import stat
from types import SimpleNamespace

import pytest
from asyncua import Client, ua
from click.testing import CliRunner

from controller.cli.main import steadyloop
from controller.errors import SteadyloopError
from controller.journal.ledger import read_events
from controller.operator_client import Credentials, operator
from controller.security.users import Role, Users
from tests.support.service import free_port, service, wait_until
from tests.support.station import head, loop_text, until

PASSWORD = "correct hörse"


def cli(*arguments):
    env = {"STEADYLOOP_PASSWORD": PASSWORD}
    return CliRunner().invoke(
        steadyloop, list(map(str, arguments)), env=env, catch_exceptions=False
    )


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secure")
    with contextlib.chdir(folder):
        for name in ("station", "hmi", "stranger"):
            cli("certificate", name)
        shutil.copy("pki/hmi.der", "pki/trusted")
        for role in Role:
            cli("user", "add", role, "--role", role)
    text = head(plant_port=free_port(), security="sign-and-encrypt") + loop_text()
    with service(folder, text) as started:
        yield started


def login(running, user, password=PASSWORD, client="hmi", trusted="station.pem"):
    pki = running.folder / "pki"
    files = (pki / f"{client}.pem", pki / f"{client}.key", pki / trusted)
    return operator(running.endpoint, Credentials(*files, user, password))


def test_keys_and_hashes_are_for_their_owner_alone(running):
    for name in ("pki/station.key", "users.toml"):
        assert stat.S_IMODE((running.folder / name).stat().st_mode) == 0o600


async def test_roles_hold_over_opc_ua_and_the_audit_names_the_user(running):
    async with login(running, "viewer") as viewer:
        assert await viewer.read("flow.RequestedMode") == "manual"
        with pytest.raises(SteadyloopError, match="needs the role operator"):
            await viewer.write("flow.y.Setpoint", 60)
    async with login(running, "operator") as client:
        await client.write("flow.y.Setpoint", 61)
        with pytest.raises(SteadyloopError, match="needs the role engineer"):
            await client.write("flow.Tuning.filter_time", 9)
    events = read_events(running.folder / "data", loop="flow", kinds=["write", "refusal"], limit=3)
    assert [(e.kind, e.user) for e in events] == [
        ("refusal", "operator"),
        ("write", "operator"),
        ("refusal", "viewer"),
    ]


@pytest.mark.parametrize(
    "wrong",
    [
        {"user": "admin", "password": "anything"},
        {"user": "engineer", "password": "wrong password"},
        {"user": PASSWORD},
        {"user": "engineer", "client": "stranger"},
    ],
)
async def test_a_wrong_login_is_refused(running, wrong):
    with pytest.raises(SteadyloopError, match="login was refused"):
        async with login(running, **wrong):
            pass


async def test_a_client_that_retries_a_wrong_password_stops_costing_the_station_time(running):
    Users(running.folder / "users.toml").add("retrying", Role.VIEWER, PASSWORD)

    async def attempt():
        with pytest.raises(SteadyloopError, match="login was refused"):
            async with login(running, "retrying", "an old password"):
                pass

    await asyncio.gather(*(attempt() for _ in range(14)))
    async with login(running, "engineer") as other:
        await other.write("flow.Acknowledge", True)  # which stores the logins too
    logins = read_events(running.folder / "data", kinds=["login"])
    assert any("too many failed logins" in e.message for e in logins if e.user == "retrying")


async def test_no_password_goes_to_a_server_that_is_not_trusted(running):
    with pytest.raises(SteadyloopError, match=r"server's certificate .* is not trusted"):
        async with login(running, "engineer", trusted="stranger.pem"):
            pass


@pytest.mark.parametrize("token", ["password", "anonymous"])
async def test_an_unencrypted_session_is_refused_even_with_a_valid_password(running, token):
    # The stock client gives up by itself when it sees the endpoints, so go on without it.
    client = Client(running.endpoint, timeout=60)
    await client.connect_socket()
    try:
        await client.send_hello()
        await client.open_secure_channel()
        await client.uaclient.create_session(
            ua.CreateSessionParameters(EndpointUrl=running.endpoint, RequestedSessionTimeout=60e3)
        )
        activation = ua.ActivateSessionParameters()
        activation.UserIdentityToken = (
            ua.UserNameIdentityToken(UserName="engineer", Password=PASSWORD.encode())
            if token == "password"
            else ua.AnonymousIdentityToken()
        )
        with pytest.raises((ua.uaerrors.BadUserAccessDenied, ua.uaerrors.BadIdentityTokenRejected)):
            await client.uaclient.activate_session(activation)
        with pytest.raises(ua.uaerrors.BadSessionNotActivated):
            await client.nodes.namespace_array.read_value()
    finally:
        client.disconnect_socket()


async def test_a_session_token_cannot_be_guessed(running):
    async with login(running, "viewer") as viewer:
        assert len(viewer._client.uaclient.protocol.authentication_token.Identifier) == 32


async def test_a_removed_user_loses_an_open_session(running):
    users = Users(running.folder / "users.toml")
    users.add("leaver", Role.OPERATOR, PASSWORD)
    with pytest.raises(SteadyloopError, match="BadUserAccessDenied"):  # noqa: PT012
        async with login(running, "leaver") as client:
            await client.write("flow.y.Setpoint", 62)
            users.remove("leaver")
            await client.write("flow.y.Setpoint", 63)
    async with login(running, "viewer") as viewer:
        assert await viewer.read("flow.y.Setpoint") == 62


async def test_a_removed_user_loses_a_subscription(running):
    users, seen = Users(running.folder / "users.toml"), []
    users.add("watcher", Role.VIEWER, PASSWORD)
    handler = SimpleNamespace(datachange_notification=lambda _, value, __: seen.append(value))
    async with login(running, "watcher") as watcher:
        client = watcher._client
        subscription = await client.create_subscription(20, handler)
        await subscription.subscribe_data_change(client.get_node(watcher._id("flow.Scans")))
        await until(lambda: seen)
        users.remove("watcher")
        async with login(running, "viewer") as viewer:
            last = await viewer.read("flow.Scans") + 1  # one request may have been waiting
            while await viewer.read("flow.Scans") < last + 2:
                await asyncio.sleep(0.1)
        assert max(seen) <= last


def test_on_the_stations_machine_the_configuration_and_a_name_suffice(running):
    login = ("--config", running.config, "--user", "engineer")
    assert "= 80 %" in cli("set", "flow.u.HighLimit", 80, *login).output
    assert "reloaded" in cli("reload", *login).output
    wait_until(lambda: "link to plant rig is down" in cli("status", *login).output, "the alarm")
    with pytest.raises(SteadyloopError, match="give --user"):
        cli("status", "--endpoint", running.endpoint)


async def test_no_secret_is_logged_or_stored(running):
    with contextlib.suppress(SteadyloopError):
        async with login(running, PASSWORD):  # typed into the wrong box
            pass
    async with login(running, "engineer") as client:
        await client.write("flow.y.Setpoint", 64)  # which also stores the logins
    key = (running.folder / "pki/station.key").read_bytes().splitlines()[3]
    stored = Users(running.folder / "users.toml").accounts()["engineer"].password_hash
    for path in (running.log_path, *(running.folder / "data").iterdir()):
        for secret in (b"correct h", key, stored[-64:].encode()):
            assert secret not in path.read_bytes(), path
