"""The protocol between brokers. docs/architecture.md shows it in order.

Any message may come late, twice or never. Nothing is sent again: a caller that hears nothing
gives up and undoes its part, and the next audit removes whatever was left behind.
"""

from msgspec import Struct

from controller.brokers.records import Claim, Decision, LinkReport, Request

PROTOCOL_VERSION = 1


class Message(Struct, frozen=True, tag=True):
    pass


# From any broker to a reservation's home, on behalf of a user.


class Submit(Message, frozen=True):
    request: Request


class End(Message, frozen=True):
    id: str


class Show(Message, frozen=True):
    """Asks for one reservation, or for all."""

    id: str | None = None


class Decisions(Message, frozen=True):
    items: tuple[Decision, ...]


# From the home to the broker that chooses the path.


class Allocate(Message, frozen=True):
    """The paper's resource allocation request (RAR)."""

    booking: int
    request: Request


class TearDown(Message, frozen=True):
    booking: int


# From the broker that chose a path to each owner of its links.


class Hold(Message, frozen=True):
    claim: Claim


class Commit(Message, frozen=True):
    claim: int


class Release(Message, frozen=True):
    claim: int


class Ack(Message, frozen=True):
    """An owner adds the state of the links concerned, so a refusal brings fresh knowledge."""

    error: str | None = None
    links: tuple[LinkReport, ...] = ()


# Between all brokers.


class LinkStateUpdate(Message, frozen=True):
    links: tuple[LinkReport, ...]


class ShowLinks(Message, frozen=True):
    pass


class Audit(Message, frozen=True):
    """Lists what the sender keeps on the receiver's behalf."""

    claims: tuple[int, ...]
    bookings: tuple[int, ...]


class Orphans(Message, frozen=True):
    """The part of an audit that the receiver knows nothing of."""

    claims: tuple[int, ...]
    bookings: tuple[int, ...]


Question = Submit | End | Show | Allocate | TearDown | Hold | Commit | Release | ShowLinks | Audit
Reply = Decision | Decisions | Ack | LinkStateUpdate | Orphans


class Envelope(Struct, frozen=True, array_like=True):
    call: int
    """Pairs a reply with its question. Zero on an update that nobody asked for."""
    body: Question | Reply
