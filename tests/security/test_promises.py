"""Revocation along a chain, passwords without a secure channel, and certificates that run out."""

import asyncio
import dataclasses
import shutil
from contextlib import asynccontextmanager
from datetime import timedelta

import pytest
from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256, SecurityPolicyNone
from asyncua.server.user_managers import UserManager
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding
from structlog.testing import capture_logs

from controller.config.load import load
from controller.ipc.messages import LinkState
from controller.security import trust
from controller.security.certificates import create
from controller.security.users import Role, Users
from plant_emulator.standard_nodes import trim_standard_nodes
from tests.security.test_credentials import DAY, NOW, der, issue
from tests.support.configs import edited, saved, steadyloop
from tests.support.plc import NAMESPACE, plc
from tests.support.proxy import Proxy, listening
from tests.support.scanning import scanning
from tests.support.service import service
from tests.support.station import head, loop_text, rig, until

PASSWORD = "tall green kettle"


def revocation(authority, *revoked):
    entries = [x509.RevokedCertificateBuilder(c.serial_number, NOW).build() for c, _ in revoked]
    builder = x509.CertificateRevocationListBuilder(
        authority[0].subject, NOW, NOW + DAY, [], entries
    )
    return builder.sign(authority[1], hashes.SHA256()).public_bytes(Encoding.PEM)


@pytest.mark.parametrize(
    ("listed", "sent", "revoked"),
    [
        ("root region site", "", "site"),
        ("root region site", "", "region"),
        ("site", "", "site"),
        ("site", "site region root", "region"),
        ("peer", "site", "site"),
        ("peer site region", "", "region"),
    ],
)
def test_a_revoked_authority_takes_everything_below_it(tmp_path, listed, sent, revoked):
    chain, above = {"root": issue("root", ca=True)}, {}
    for issuer, name in (("root", "region"), ("region", "site"), ("site", "peer")):
        chain[name], above[name] = issue(name, chain[issuer], ca=name != "peer"), chain[issuer]
    for name in listed.split():
        (tmp_path / f"{name}.der").write_bytes(der(chain[name]))
    presented = b"".join(der(chain[name]) for name in ("peer", *sent.split()))
    harmless = revocation(chain["root"], issue("other", chain["root"], ca=True))
    (tmp_path / "all.crl").write_bytes(harmless)
    assert trust.objection(tmp_path, presented) == ""
    (tmp_path / "all.crl").write_bytes(harmless + revocation(above[revoked], chain[revoked]))
    assert f"CN={revoked}, which has been revoked" in trust.objection(tmp_path, presented)


class Recorder(Proxy):
    sent = b""

    async def admit(self, request):
        self.sent += request


class OneUser(UserManager):
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("apc", PASSWORD) else None


@asynccontextmanager
async def server_without_security(folder, token_policies):
    """Yields a proxy to it, which keeps all that clients send."""
    server = Server(user_manager=OneUser())
    trim_standard_nodes(server)
    await server.init()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    certificate, key = create(folder, "plc")
    await server.load_certificate(certificate)
    await server.load_private_key(key, format="pem")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([ua.UserNameIdentityToken])
    index = await server.register_namespace("urn:steadyloop:emulator")
    for name in ("flow.Y", "flow.U"):
        tag = await server.nodes.objects.add_variable(ua.NodeId(name, index), name, 50.0)
        await tag.set_writable()
    async with server, listening(Recorder(server.bserver.port)) as network:
        (endpoint,) = server.iserver.endpoints
        (token,) = endpoint.UserIdentityTokens
        endpoint.UserIdentityTokens = [
            dataclasses.replace(token, PolicyId=str(n), SecurityPolicyUri=policy.URI)
            for n, policy in enumerate(token_policies)
        ]
        yield network


@pytest.mark.parametrize("encrypts", [True, False])
async def test_a_password_is_encrypted_if_the_server_can_and_otherwise_warned_of(
    tmp_path, encrypts
):
    (tmp_path / "secret").write_text(PASSWORD)
    offered = [SecurityPolicyNone, *[SecurityPolicyBasic256Sha256] * encrypts]
    async with server_without_security(tmp_path, offered) as network:
        text = edited(head(plant_port=2), "opc.tcp://127.0.0.1:2", network.endpoint)
        text += 'timeout = "20 s"\nuser = "apc"\npassword_file = "secret"\n' + loop_text()
        outcome = await asyncio.to_thread(steadyloop, "check", saved(tmp_path, text), "--online")
        with capture_logs() as logged:
            async with scanning() as desk:
                config = load(tmp_path / "plant.toml")
                desk.assign(config.plants["rig"], config.loops["flow"])
                await until(lambda: any(link.up for link in desk.of(LinkState)))
    assert any("in clear" in entry.get("reason", "") for entry in logged) != encrypts
    assert outcome.code == 0, outcome.err
    assert (PASSWORD.encode() not in network.sent) == encrypts
    assert ("plant.rig: the password is sent in clear" not in outcome.err) == encrypts


def secure_station(folder, days):
    create(folder / "pki", "station", days=days)
    (folder / "pki/trusted").mkdir()
    Users(folder / "users.toml").add("anna", Role.OPERATOR, PASSWORD)
    return head(2, security="sign-and-encrypt")


def test_check_warns_of_each_certificate_with_30_days_to_run(tmp_path):
    text = secure_station(tmp_path, days=1) + loop_text()
    for name, days in (("soon", 29), ("later", 31)):
        (tmp_path / f"pki/trusted/{name}.der").write_bytes(der(issue(name, until=NOW + days * DAY)))
    outcome = steadyloop("check", saved(tmp_path, text))
    assert outcome.code == 0
    assert "station.pem: certificate O=Steadyloop,CN=station expires on" in outcome.err
    assert f"soon.der: certificate CN=soon expires on {NOW + 29 * DAY:%F}" in outcome.err
    assert "later" not in outcome.err


async def test_a_certificate_alarm_stays_until_the_certificate_is_out_of_use(tmp_path, monkeypatch):
    from controller.station import certificate_alarms

    monkeypatch.setattr(certificate_alarms, "READ_EVERY_S", 0)
    text = secure_station(tmp_path, days=20) + loop_text()
    client = tmp_path / "pki/trusted/hmi.der"
    client.write_bytes(der(issue("hmi")))
    async with rig(tmp_path, text) as running:

        def alarms():
            active = (a for a in running.station.alarms.listed() if a.active)
            return {a.subject.rpartition("/")[2] for a in active if a.kind == "certificate"}

        worker = await running.worker()
        worker.channel.send(LinkState("rig", True, certificate=der(issue("plc"))))
        watching = asyncio.create_task(certificate_alarms.watch_certificates(running.station))
        await until(lambda: alarms() == {"station.pem", "hmi.der", "of plant rig"})
        # The station still serves its old certificate, and nothing is known of the plant's.
        shutil.copy(create(tmp_path / "new", "station")[0], tmp_path / "pki")
        worker.channel.send(LinkState("rig", False, "gone"))
        await until(lambda: running.station.links["rig"].reason == "gone")
        client.unlink()
        await until(lambda: "hmi.der" not in alarms())
        assert alarms() == {"station.pem", "of plant rig"}
        renewed = issue("plc", until=NOW + timedelta(days=365))
        worker.channel.send(LinkState("rig", True, certificate=der(renewed)))
        await until(lambda: alarms() == {"station.pem"})
        watching.cancel()


@pytest.mark.tier2
async def test_with_an_expired_certificate_the_service_controls_and_can_be_operated(tmp_path):
    (tmp_path / "secret").write_text(PASSWORD)
    async with plc(**{"flow.Y": 50.0, "flow.U": 50.0}) as server:
        where = ("opc.tcp://127.0.0.1:1", server.network.endpoint)
        text = edited(secure_station(tmp_path, 0), *where, "urn:steadyloop:emulator", NAMESPACE)
        with service(tmp_path, text + loop_text()) as running:
            await until(lambda: server.written("flow.U"))
            login = ("--user", "anna", "--password-file", tmp_path / "secret")
            status = await asyncio.to_thread(
                steadyloop, "status", "--config", running.config, *login
            )
    assert "CN=station expired on" in status.out, status.err
