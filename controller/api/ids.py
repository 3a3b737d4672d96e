"""Reservation ids: `AREA-TOKEN`, or `AREA-TENANT-TOKEN`, so that no two tenants can share one."""

import hashlib
import re
import secrets

from controller.api.access import TENANT_NAME

_ID = re.compile(rf"\b[0-9]+-(?:({TENANT_NAME})-)?[0-9a-f]{{12}}r?\b")


def new_stem(tenant: str | None, idempotency_key: str | None) -> str:
    """What follows the area."""
    if idempotency_key:
        token = hashlib.sha256(idempotency_key.encode()).hexdigest()[:12]
    else:
        token = secrets.token_hex(6)
    return f"{tenant}-{token}" if tenant else token


def belongs_to(tenant: str, reservation_id: str) -> bool:
    return bool((found := _ID.fullmatch(reservation_id)) and found[1] == tenant)


def without_others(tenant: str, text: str) -> str:
    return _ID.sub(lambda found: found[0] if found[1] == tenant else "someone else's", text)
