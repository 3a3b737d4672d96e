"""Authenticates each request, and finds the tenant that sent it."""

import hashlib
import hmac
import re
from functools import lru_cache
from ipaddress import ip_address
from typing import Literal

from flask import abort, g, request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Unauthorized

from controller.api.access import Access, Tenant

Audience = Literal["anyone", "loopback", "tenants", "operator"]
"""Who may use a route if there is an access file. Each includes those after it."""


class Gate:
    def __init__(self, access: Access) -> None:
        self._holders: list[tuple[bytes, Tenant | None]] = [
            (_digest(tenant.token), tenant) for tenant in access.tenants
        ]
        if access.token:
            self._holders.append((_digest(access.token), None))

    def check(self, audience: Audience) -> None:
        self._refuse_web_pages()
        if not self._holders or audience == "anyone":
            return
        if audience == "loopback" and _is_loopback(request.remote_addr):
            return
        g.tenant = self._holder()
        if g.tenant and audience == "operator":
            abort(403, f"{request.method} {request.path} needs the operator's token")

    @property
    def tenant(self) -> Tenant | None:
        """Returns the tenant of the current request, or None for the operator."""
        tenant: Tenant | None = g.tenant if self._holders else None
        return tenant

    def _refuse_web_pages(self) -> None:
        """A page in the user's browser can reach loopback, and must not run their lab."""
        host, origin = request.host, request.origin
        name = re.sub(r":\d+$", "", host.lower()).strip("[]")
        if not self._holders and name != "localhost" and not _is_loopback(name):
            abort(403, "this API answers only as localhost or under a loopback address")
        schemes = ("http", "https") if self._holders else ("http",)
        if origin and origin not in (f"{scheme}://{host}" for scheme in schemes):
            abort(403, "this API refuses requests from a web page of another origin")

    def _holder(self) -> Tenant | None:
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer":
            raise _unauthorized("this API needs a token")
        shown = _digest(token.strip())
        found = [holder for digest, holder in self._holders if hmac.compare_digest(digest, shown)]
        if not found:
            raise _unauthorized("this token is not known here", error="invalid_token")
        return found[0]


def _digest(token: str) -> bytes:
    """Digests have one length, so the time of a comparison does not reveal a token's length."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


@lru_cache(64)
def _is_loopback(peer: str | None) -> bool:
    try:
        return ip_address((peer or "").removeprefix("::ffff:")).is_loopback
    except ValueError:
        return False


def _unauthorized(why: str, **details: str) -> Unauthorized:
    return Unauthorized(
        f"{why}: send one from the access file as `Authorization: Bearer TOKEN`, "
        "or set QOSLAB_TOKEN for the command line",
        www_authenticate=WWWAuthenticate("bearer", {"realm": "qoslab", **details}),
    )
