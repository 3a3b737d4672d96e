"""An etcd cluster, reached through whichever of its members answers."""

import re
import time
from typing import Any

from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception

from controller.net.sockets import parse_address
from controller.net.tls import Credentials
from controller.stores import BAD_ETCD_URL, DeposedError, StoreError
from topologies.errors import InputError

_PAUSE_S = 0.05

# Errors are known by their words, as one gRPC code stands for both lasting and passing ones.
_TOO_LARGE = "request is too large|larger than max|too many operations"
_NOT_FOUND = r"^Not Found|404 page not found"
_OF_THE_CLUSTER = {
    "database space exceeded": (
        "cannot be written, as it is full: run etcdctl compact, defrag and alarm disarm, "
        "and start etcd with --auto-compaction-retention 30s"
    ),
    "user name is empty|invalid auth token|CommonName of client|^Unauthorized": (
        "etcd asks for a user name, and a broker has none: run etcdctl auth disable, "
        "and restrict access with etcd's --client-cert-auth and an etcds:// URL"
    ),
    "permission denied|^Forbidden": (
        "permission denied: give the broker the right to read and write the keys under its prefix"
    ),
}
_OF_A_MEMBER = {
    f"{_NOT_FOUND}|^Method Not Allowed|^Not Implemented": (
        "does not serve etcd's JSON API: give the client port of etcd 3.3 or later, "
        "and start etcd with --enable-grpc-gateway if it has that option"
    ),
    "CERTIFICATE_VERIFY_FAILED|CertificateError": (
        "has a certificate that cannot be verified: it must be signed by --ca, be in date, "
        "name the host in the URL, and pass `openssl verify -x509_strict`"
    ),
    "ALERT_(BAD_CERTIFICATE|UNKNOWN_CA|CERTIFICATE_)": (
        "refuses the broker's certificate: --cert must be signed by etcd's --trusted-ca-file"
    ),
    "WRONG_VERSION_NUMBER": "does not use TLS: write etcd:// in the URL",
    "HTTP request to an HTTPS server": "uses TLS: write etcds:// in the URL",
}
_OF_AN_OUTAGE = {
    # A member that is just ending does the same, so this cannot be taken as final.
    "RemoteDisconnected|EOF occurred|BadStatusLine|reset by peer": (
        "etcd closes the connection: write etcds:// in the URL if it uses TLS, and etcd:// if not"
    ),
    "SSLError": "TLS fails: check the certificates, and etcd's TLS versions and ciphers",
    # The gateway is a client of its own etcd, and shows that one's certificate to it.
    "connection closed|authentication handshake failed|tls: bad certificate": (
        "etcd's JSON gateway cannot reach etcd itself: with --client-cert-auth, etcd's own "
        "certificate must allow clientAuth, and be signed by its --trusted-ca-file"
    ),
}
_NO_QUORUM = "most of etcd's members must be up and reachable"


class UnreachableError(DeposedError):
    """Without etcd, no broker can know that it still leads."""


class TooLargeError(StoreError):
    """A smaller request may succeed."""


class Members:
    """For one thread. `url` is `etcd://HOST:PORT,HOST:PORT/PREFIX`, or `etcds://` for TLS."""

    def __init__(self, url: str, credentials: Credentials | None, timeout_s: float) -> None:
        if not (found := re.fullmatch(r"etcd(s?)://([^/@]+)(?:/([\w./-]*))?", url, re.ASCII)):
            raise InputError(BAD_ETCD_URL)
        self.url, self.prefix = url, (found[3] or "").strip("/") or "qoslab"
        self._gateways = ["v3", "v3beta"]  # etcd 3.3 has only the second
        options: dict[str, Any] = {"timeout": timeout_s}
        if found[1]:
            if not credentials:
                raise InputError("--store: etcds:// needs --cert, --key and --ca: give all three")
            options |= {"protocol": "https", "ca_cert": credentials.ca}
            options |= {"cert_cert": credentials.cert, "cert_key": credentials.key}
        hosts = (h if re.search(r":\w*$", h) else f"{h}:2379" for h in found[2].split(","))
        self._clients = [Etcd3Client(*parse_address(host), **options) for host in hosts]
        for client in self._clients:
            client.session.trust_env = False  # never through the user's web proxy

    def ask(self, path: str, request: dict[str, Any], patience_s: float) -> dict[str, Any]:
        """A request that got no answer is sent again, so it must be safe to repeat."""
        deadline = time.monotonic() + patience_s
        misconfigured: dict[str, str] = {}
        while True:
            client = self._clients[0]
            reply = self._post(client, path, request)
            if isinstance(reply, dict):
                return reply
            if re.search(_TOO_LARGE, reply):
                raise TooLargeError(
                    f"{self.url}: a request is too large for etcd: raise its --max-request-bytes "
                    f"and --max-txn-ops ({reply[:300]})"
                )
            if advice := _advice(_OF_THE_CLUSTER, reply):
                raise StoreError(f"{self.url}: {advice}")
            if advice := _advice(_OF_A_MEMBER, reply):
                reason = f" ({found})" if (found := _openssls_reason(reply)) else ""
                misconfigured[client.base_url] = f"{client.base_url} {advice}{reason}"
            if all(member.base_url in misconfigured for member in self._clients):
                raise StoreError(f"{self.url}: {misconfigured[client.base_url]}")
            self._clients.append(self._clients.pop(0))
            if time.monotonic() > deadline:
                why = _advice(_OF_AN_OUTAGE, reply) or _NO_QUORUM
                reason = _openssls_reason(reply) or reply[:300]
                causes = "; ".join([f"{why} ({reason})", *misconfigured.values()])
                raise UnreachableError(f"{self.url}: no answer for {patience_s:g} s: {causes}")
            time.sleep(_PAUSE_S)

    def _post(
        self, client: Etcd3Client, path: str, request: dict[str, Any]
    ) -> dict[str, Any] | str:
        """The member's reply, or the text of its error."""
        for _ in self._gateways:
            try:
                reply = client.post(f"{client.base_url}/{self._gateways[0]}/{path}", json=request)
                return reply if isinstance(reply, dict) and "error" not in reply else str(reply)
            except (Etcd3Exception, OSError, ValueError) as error:
                # The client keeps an HTTP error's body, and its status only as the reason phrase.
                why = f"{error} {getattr(error, 'detail_text', None) or ''}".strip()
            if not re.search(_NOT_FOUND, why):
                break
            self._gateways.reverse()
        return why


def _advice(table: dict[str, str], error: str) -> str | None:
    return next((advice for words, advice in table.items() if re.search(words, error)), None)


def _openssls_reason(error: str) -> str | None:
    """The client passes it on only as text, inside that of three other errors."""
    found = re.search(r"\[(?:SSL|X509)[^]]*\] (.+?)\.? \(_ssl\.c", error)
    return f"OpenSSL says: {found[1]}" if found else None
