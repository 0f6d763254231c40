"""Security for an OPC UA client, of the plant or of the operators' server."""

from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies as policies
from asyncua.crypto.uacrypto import CertProperties

from controller.errors import SteadyloopError
from controller.security import trust
from controller.security.certificates import read_identity

_POLICIES = (  # in order of preference
    policies.SecurityPolicyBasic256Sha256,
    policies.SecurityPolicyAes256Sha256RsaPss,
    policies.SecurityPolicyAes128Sha256RsaOaep,
)
_NO_SECURITY = policies.SecurityPolicyNone.URI
_ENCRYPTED = ua.MessageSecurityMode.SignAndEncrypt
# Deprecated ones are still better for a password than none.
_FOR_PASSWORDS = (*_POLICIES, policies.SecurityPolicyBasic256, policies.SecurityPolicyBasic128Rsa15)


class PasswordEncryptingClient(Client):
    """asyncua logs in by the first policy that a server lists, even if that one is plain text."""

    warning = ""

    async def create_session(self) -> ua.CreateSessionResult:
        response = await super().create_session()
        channel = self.security_policy
        if not channel.peer_certificate:  # without security, it may be in the endpoints alone
            offered = (endpoint.ServerCertificate for endpoint in response.ServerEndpoints)
            channel.peer_certificate = next(map(trust.first_of_chain, filter(None, offered)), None)
        return response

    def server_policy(self, token_type: ua.UserTokenType) -> ua.UserTokenPolicy:
        first, channel = super().server_policy(token_type), self.security_policy
        if token_type != ua.UserTokenType.UserName or channel.Mode == _ENCRYPTED:
            return first
        for token in self._policy_ids:  # one that names no policy has the channel's
            token.SecurityPolicyUri = token.SecurityPolicyUri or ua.String(channel.URI)
        offered = {
            policy.SecurityPolicyUri: policy
            for policy in reversed(self._policy_ids)
            if policy.TokenType == token_type
        }
        for policy in _FOR_PASSWORDS:
            if policy.URI in offered and channel.peer_certificate:
                return offered[policy.URI]
        chosen = offered.get(_NO_SECURITY, first)
        if (chosen.SecurityPolicyUri or _NO_SECURITY) == _NO_SECURITY:
            self.warning = (
                "the password is sent in clear, as the server offers no way to encrypt it with "
                'this security; use security = "sign-and-encrypt"'
            )
        return chosen


async def secure(
    client: Client, certificate: Path, private_key: Path, trusted: Path, encrypt: bool = True
) -> None:
    """Call on a new client, before `connect`. No password goes to a server that is not trusted."""
    identity = read_identity(certificate, private_key)
    mode = _ENCRYPTED if encrypt else ua.MessageSecurityMode.Sign
    offered = {
        endpoint.SecurityPolicyUri: endpoint.ServerCertificate
        for endpoint in await client.connect_and_get_server_endpoints()
        if endpoint.SecurityMode == mode
    }
    policy = next((policy for policy in _POLICIES if policy.URI in offered), None)
    if policy is None:
        name = "sign-and-encrypt" if encrypt else "sign"
        raise SteadyloopError(f"the server offers no {name} endpoint with SHA-256")
    presented = offered[policy.URI] or b""
    server_certificate = trust.first_of_chain(presented)
    # On its own machine, a station whose certificate has expired can still be operated.
    is_own = server_certificate == identity.certificate
    if reason := trust.objection(trusted, presented, may_have_expired=is_own):
        raise SteadyloopError(f"the server's {reason}")
    client.application_uri = identity.uri
    await client.set_security(
        policy,
        CertProperties(identity.certificate, "der"),
        CertProperties(identity.private_key, "der"),
        server_certificate=CertProperties(server_certificate, "der"),
        mode=mode,
    )
