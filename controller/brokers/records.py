"""What a broker is asked, what it keeps on disk, and what it answers."""

from enum import Enum

from msgspec import Struct

from controller.pipeline.lsp import Hop
from controller.routing.graph import Path
from topologies.model import Arc


class Request(Struct, frozen=True):
    """A checked request. `src` and `dst` are host names."""

    id: str
    src: str
    dst: str
    rate_bps: int
    traffic_class: str = "ef"
    match: str = "ip"
    dry_run: bool = False


class Claim(Struct, frozen=True, tag=True):
    """An owner's part of a booking: a rate on its links, and label entries in its switches."""

    id: int
    coordinator: int
    arcs: tuple[Arc, ...]
    rate_bps: int
    hops: tuple[Hop, ...]


class Booking(Struct, frozen=True, tag=True):
    """A path that every owner along it has committed to, kept by the broker that chose it."""

    id: int
    home: int
    path: Path
    labels: tuple[int, ...]
    claim: int
    owners: tuple[int, ...]


class Reservation(Struct, frozen=True, tag=True):
    """A user's flow on a booking of the same id, kept by the broker of the source's area."""

    id: int
    request: Request
    coordinator: int
    path: Path
    labels: tuple[int, ...]
    meter: int
    ending: bool = False


Record = Claim | Booking | Reservation


class Outcome(Enum):
    ADMITTED = "admitted"
    RELEASED = "released"
    REJECTED = "rejected"
    INVALID = "invalid"
    UNAVAILABLE = "unavailable"
    """A broker or switch that was needed is away, or a switch refused."""


class Decision(Struct, frozen=True, tag=True):
    """The answer to a request: the paper's resource allocation answer (RAA)."""

    request: Request
    outcome: Outcome
    decided_by: int
    path: Path = ()
    labels: tuple[int, ...] = ()
    reason: str | None = None
    max_rate_bps: int | None = None


class Status(Enum):
    UP = "up"
    DOWN = "down"
    UNKNOWN = "unknown"
    """Not probed yet, or one of its switches is not connected."""


class LinkReport(Struct, frozen=True, array_like=True):
    """An owner's word on one direction of a link. Of two, the higher version is the newer."""

    arc: Arc
    status: Status
    available_bps: int
    version: int


def home_in_id(reservation_id: str) -> int | None:
    """An id starts with the area of its home, so that any broker knows whom to ask about it."""
    area = reservation_id.partition("-")[0]
    return int(area) if area.isascii() and area.isdigit() and len(area) <= 10 else None
