"""The client, against real etcd servers."""

import asyncio
import datetime
import ipaddress
import ssl
from contextlib import ExitStack
from dataclasses import replace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from controller.config.settings import StandbySettings
from controller.standby.etcd import Etcd, EtcdError, transaction
from controller.standby.mirror import Mirror
from tests.support import etcd as real
from tests.support.service import wait_until

pytestmark = pytest.mark.tier2


def settings_for(*servers, **keys):
    endpoints = tuple(server.endpoint for server in servers)
    return StandbySettings(host="a", hosts=("a",), etcd=endpoints, lease_s=9, **keys)


async def eventually(call):
    async with asyncio.timeout(60):
        while True:
            try:
                return await call()
            except EtcdError:
                await asyncio.sleep(0.1)


def issue(folder, name, authority=None):
    """Writes NAME.pem and NAME.key. Without an `authority` it is one.

    As from plain `openssl req -x509`, there is no key usage, which strict checks refuse.
    """
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signer = authority or (subject, key)
    day = datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    for extension, critical in (
        (x509.BasicConstraints(ca=not authority, path_length=None), True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False),
        (x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False),
    ):
        builder = builder.add_extension(extension, critical)
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(builder.sign(signer, hashes.SHA256()).public_bytes(pem))
    plain = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (folder / f"{name}.key").write_bytes(plain)
    return subject, key


async def test_both_ends_must_show_a_certificate_of_the_authority(tmp_path, monkeypatch):
    def as_since_python_3_13(usual=ssl.create_default_context, **arguments):
        context = usual(**arguments)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_since_python_3_13)
    authority = issue(tmp_path, "ca")
    issue(tmp_path, "server", authority)
    issue(tmp_path, "client", authority)
    issue(tmp_path, "other")
    options = ["--client-cert-auth", "--trusted-ca-file", tmp_path / "ca.pem"]
    options += ["--cert-file", tmp_path / "server.pem", "--key-file", tmp_path / "server.key"]
    with real.etcd(tmp_path / "etcd", *options, scheme="https") as server:
        sound = settings_for(
            server,
            authority=tmp_path / "ca.pem",
            certificate=tmp_path / "client.pem",
            private_key=tmp_path / "client.key",
        )
        client = Etcd(sound)
        lease, seconds = await eventually(lambda: client.grant(30))
        assert seconds == await client.renew(lease) == 30
        with pytest.raises(EtcdError, match="not trusted"):
            await Etcd(replace(sound, authority=tmp_path / "other.pem")).revision()
        with pytest.raises(EtcdError):
            await Etcd(replace(sound, certificate=None)).revision()
        with pytest.raises(EtcdError, match="private_key"):
            await Etcd(replace(sound, private_key=tmp_path / "other.key")).revision()


async def test_a_lease_and_its_key_outlive_one_member_of_three_and_a_minority_is_mute(tmp_path):
    members = [real.Etcd(tmp_path / f"etcd{n}") for n in range(3)]
    with ExitStack() as stack:
        for member in members:
            member.launch(members)
            stack.callback(member.stop)
        wait_until(lambda: all(member.answers() for member in members), "the cluster")
        client = Etcd(settings_for(*members))
        mirror = Mirror(client)
        lease, _ = await client.grant(120)
        claim = transaction([client.created_at("owner/u", 0)], [client.put("owner/u", "a", lease)])
        assert [await client.commit([claim]) for _ in "ab"] == [[True], [False]]
        assert 60 < await client.remaining(lease) < 120

        members[0].stop()
        assert await eventually(lambda: client.renew(lease)) == 120
        await eventually(mirror.refresh)
        assert mirror.entry("owner", "u").lease == lease
        await eventually(lambda: client.revoke(lease))
        assert await eventually(mirror.refresh)
        assert mirror.entry("owner", "u") is None
        assert await client.renew(lease) == 0

        members[1].stop()
        with pytest.raises(EtcdError):
            await mirror.refresh()
