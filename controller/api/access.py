"""Who may use the API, and the file that says so."""

import re
from pathlib import Path

from msgspec import Struct

from controller.request.fields import LOWEST_PRIORITY
from topologies.errors import InputError
from topologies.files.document import Value, read_document
from topologies.units import parse_rate

VERSION = 1
MIN_TOKEN_LENGTH = 16
TENANT_NAME = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,31}"
TOKEN = r"[!-~]+"

_MAKE_ONE = "make one with `openssl rand -hex 16`"
_QUOTED = re.compile(r"""(['"])(?:\\.|(?!\1).)*\1""")


class Tenant(Struct, frozen=True):
    name: str
    token: str
    quota_bps: int | None = None
    best_priority: int = LOWEST_PRIORITY
    """With the lowest priority, a tenant cannot pre-empt any reservation."""

    def __repr__(self) -> str:
        return f"<Tenant {self.name}>"


class Access(Struct, frozen=True):
    """With no token at all, whoever reaches the API is the operator."""

    token: str | None = None
    """The operator's token."""
    tenants: tuple[Tenant, ...] = ()

    def __repr__(self) -> str:
        return f"<Access guarded={self.guarded} tenants={self.tenants}>"

    @property
    def guarded(self) -> bool:
        return bool(self.token or self.tenants)

    @property
    def quotas(self) -> tuple[tuple[str, int], ...]:
        return tuple((t.name, t.quota_bps) for t in self.tenants if t.quota_bps is not None)


OPEN = Access()


def read_access(path: Path) -> Access:
    try:
        return _access(read_document(path, VERSION))
    except InputError as error:
        # Error messages quote the file, and a typing mistake can put a token anywhere in it.
        complaint = _QUOTED.sub(_veiled, str(error).removeprefix(str(path)))
        raise InputError(f"{path}{complaint}") from None


def _veiled(quoted: re.Match[str]) -> str:
    return quoted[0] if len(quoted[0]) - 2 < MIN_TOKEN_LENGTH else "(not shown)"


def _access(document: Value) -> Access:
    fields = document.fields(["version"], ["token", "tenants"])
    seen: dict[str, str] = {}
    token = _token(fields["token"], seen) if "token" in fields else None
    tenants: dict[str, Tenant] = {}
    for item in fields["tenants"].items() if "tenants" in fields else ():
        tenant = _tenant(item, seen)
        if tenants.setdefault(tenant.name, tenant) is not tenant:
            raise item.error(f"the name {tenant.name!r} is taken: give each tenant its own")
    if not seen:
        raise document.error(f"no token is given: add `token` or `tenants`, and {_MAKE_ONE}")
    return Access(token, tuple(tenants.values()))


def _tenant(item: Value, seen: dict[str, str]) -> Tenant:
    fields = item.fields(["name", "token"], ["quota", "best_priority"])
    if not re.fullmatch(TENANT_NAME, name := fields["name"].text()):
        raise fields["name"].error("expected a letter or digit, then up to 31 of those or _ . -")
    quota, best = fields.get("quota"), fields.get("best_priority")
    return Tenant(
        name,
        _token(fields["token"], seen),
        quota.parse(parse_rate) if quota else None,
        best.integer(0, LOWEST_PRIORITY) if best else LOWEST_PRIORITY,
    )


def _token(value: Value, seen: dict[str, str]) -> str:
    if len(token := value.text()) < MIN_TOKEN_LENGTH:
        raise value.error(f"shorter than {MIN_TOKEN_LENGTH} characters: {_MAKE_ONE}")
    if not re.fullmatch(TOKEN, token):
        raise value.error(f"a token must be printable ASCII without spaces: {_MAKE_ONE}")
    if token in seen:
        raise value.error(f"the same as {seen[token]}: {_MAKE_ONE}")
    seen[token] = value.field
    return token
