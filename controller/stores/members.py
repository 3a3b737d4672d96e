"""An etcd cluster, reached through whichever of its members answers."""

import re
import time
from typing import Any

from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception

from controller.net.sockets import parse_address
from controller.net.tls import Credentials
from controller.stores import DeposedError, StoreError
from topologies.errors import InputError

_PAUSE_S = 0.05


class UnreachableError(DeposedError):
    """Without etcd, no broker can know that it still leads."""


class Members:
    """For one thread. `url` is `etcd://HOST:PORT,HOST:PORT/PREFIX`, or `etcds://` for TLS."""

    def __init__(self, url: str, credentials: Credentials | None, timeout_s: float) -> None:
        if not (found := re.fullmatch(r"etcd(s?)://([^/@]+)(?:/([\w./-]*))?", url, re.ASCII)):
            raise InputError("--store: write it like etcd://one:2379,two:2379,three:2379/qoslab")
        self.url, self.prefix = url, (found[3] or "").strip("/") or "qoslab"
        options: dict[str, Any] = {"timeout": timeout_s, "api_path": "/v3/"}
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
        while True:
            client = self._clients[0]
            try:
                reply = client.post(client.get_url(path), json=request)
                if isinstance(reply, dict) and "error" not in reply:
                    return reply
                why = str(reply)
            except (Etcd3Exception, OSError, ValueError) as error:
                why = str(getattr(error, "detail_text", None) or error)
            if "database space exceeded" in why:
                raise StoreError(
                    f"{self.url}: cannot be written, as it is full: "
                    "compact and defragment etcd, then disarm its alarm"
                )
            self._clients.append(self._clients.pop(0))
            if time.monotonic() > deadline:
                raise UnreachableError(
                    f"{self.url}: no answer for {patience_s:g} s: "
                    f"most of etcd's members must be up and reachable ({why[:300]})"
                )
            time.sleep(_PAUSE_S)
