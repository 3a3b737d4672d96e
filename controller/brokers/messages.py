"""The protocol between brokers. docs/architecture.md shows it in order.

Any message may come late, twice or never. Nothing is sent again: a caller that hears nothing
gives up and undoes its part, and the next audit removes whatever was left behind.
"""

from msgspec import Struct

from controller.brokers.purposes import Purpose, TryWayBack
from controller.brokers.records import Claim, Decision, Fault, LinkReport, Quality, Request, Terms
from controller.pipeline.foreign_rules import ForeignRule
from controller.pipeline.lsp_ping import Echo
from controller.routing.load import Penalty, QueueLoad
from controller.routing.path_vector import Best, Found, Query
from topologies.model import Arc

PROTOCOL_VERSION = 3


class Message(Struct, frozen=True, tag=True, omit_defaults=True):
    pass


# From any broker to a reservation's head-end, on behalf of a user.


class Submit(Message, frozen=True):
    request: Request
    trial: TryWayBack | None = None
    times: tuple[float, float] | None = None
    """For the way back: the start and end of the first direction, however long that one took."""


class End(Message, frozen=True):
    id: str
    other_half: bool = False
    """Ends the other direction of the two-way call, and not the one with this id."""
    unless_confirmed: bool = False
    """Keeps it if another copy of its request may have been admitted whole."""


class Confirm(Message, frozen=True):
    """For the first direction of a two-way call, once the way back is admitted too."""

    id: str
    key: int


class Resize(Message, frozen=True):
    id: str
    rate_bps: int
    dry_run: bool = False


class Show(Message, frozen=True):
    """Asks for one reservation, or for all."""

    id: str | None = None


class Decisions(Message, frozen=True):
    items: tuple[Decision, ...]
    unreachable: tuple[int, ...] = ()
    """After a release that found nothing: the areas that may keep the call's other direction."""


# Between the head-ends of a two-way call. Each id is that of the sender's own half.


class ShowPairs(Message, frozen=True):
    ids: tuple[str, ...]


class PairsFound(Message, frozen=True):
    """An id that is in neither field has no other half."""

    rates_bps: dict[str, int]
    """What each other half asked for."""
    changing: frozenset[str]
    """Ask again for these."""


class Recheck(Message, frozen=True):
    """These halves have been released. Whoever asked for that may never reach the others."""

    ids: tuple[str, ...]


class Outlive(Message, frozen=True):
    """This half is about to be pre-empted, and the other shall stay."""

    id: str


# From the head-end to the broker that chooses the path.


class Allocate(Message, frozen=True):
    """The paper's resource allocation request (RAR)."""

    booking: int
    request: Request
    terms: Terms
    purpose: Purpose
    low_delay: bool
    """As the user's request has it, even if this one asks for less."""
    last_resort: bool = True
    """False if the parent is asked next. A path through other areas is better than pre-empting."""


class TearDown(Message, frozen=True):
    booking: int


# From the broker that chose a path to each owner of its links.


class Hold(Message, frozen=True):
    claim: Claim


class Commit(Message, frozen=True):
    claim: int


class Release(Message, frozen=True):
    claim: int


class ShowAvailable(Message, frozen=True):
    terms: Terms
    preempting: bool
    backups: bool = False


class Available(Message, frozen=True):
    links: tuple[tuple[Arc, int, tuple[int, ...]], ...]
    """Each with its bandwidth, and with `free_bits` as in a `LinkReport`."""
    backups: tuple[tuple[Arc, tuple[tuple[Arc | None, int], ...]], ...] = ()
    """If asked for: the `backup_bps` of each link that has bandwidth set aside."""


class PickVictims(Message, frozen=True):
    wanted: Claim
    gone: tuple[int, ...]
    """The keys of those that other owners have picked."""


class Victims(Message, frozen=True):
    items: tuple[Terms, ...]


class Ack(Message, frozen=True):
    """An owner adds the state of the links concerned, so a refusal brings fresh knowledge."""

    error: str | None = None
    links: tuple[LinkReport, ...] = ()


# From the broker that chooses a tenant's path to the parent.


class ShowQuota(Message, frozen=True):
    terms: Terms


class QuotaLeft(Message, frozen=True):
    """For a flow on those terms. Empty if the tenant has no quota."""

    left_bps: int = 0
    quota_bps: int = 0


# From the broker that chose a path to the head-end of a flow in its way.


class Preempt(Message, frozen=True):
    victim: Terms
    by: Claim
    drop: bool
    """If it has nowhere to go: whether it ends, or waits for bandwidth as after a failure."""


class ConcludePreemption(Message, frozen=True):
    """From whoever asked for the path, when all of its request is decided."""

    victim: Terms
    by: str
    admitted: bool


# Between MCQoS agents that different brokers run.


class Advertisements(Message, frozen=True):
    items: tuple[tuple[str, dict[str, Best]], ...]


class Discover(Message, frozen=True):
    switch: str
    query: Query


class Discovered(Message, frozen=True):
    found: Found


# Between all brokers.


class Qualities(Message, frozen=True):
    items: tuple[Quality, ...]
    faults: tuple[Fault, ...] = ()
    """All that the sender's links have now."""
    version: int = 0
    foreign_rules: tuple[ForeignRule, ...] = ()
    """All that its switches have now."""


class ProbeArrived(Message, frozen=True):
    """To the head-end that sent it, from the broker of its target."""

    echo: Echo


class Loads(Message, frozen=True):
    """A child's smoothed readings, with the penalties for calls that it admitted itself."""

    items: tuple[tuple[Arc, dict[int, QueueLoad], Penalty], ...]


class LinkStateUpdate(Message, frozen=True):
    links: tuple[LinkReport, ...]


class ShowLinks(Message, frozen=True):
    pass


class Links(Message, frozen=True):
    """Each with its queues, where the readings are fresh."""

    items: tuple[tuple[LinkReport, dict[int, QueueLoad] | None], ...]


class SetLink(Message, frozen=True):
    ends: Arc
    up: bool


class Watch(Message, frozen=True):
    """Asks for `News` for a while."""


class News(Message, frozen=True):
    decision: Decision
    event: str | None


class Audit(Message, frozen=True):
    """Lists what the sender keeps on the receiver's behalf."""

    claims: tuple[int, ...]
    bookings: tuple[int, ...]


class Orphans(Message, frozen=True):
    """The part of an audit that the receiver knows nothing of."""

    claims: tuple[int, ...]
    bookings: tuple[int, ...]


Question = (
    Hold
    | Commit
    | Release
    | Allocate
    | TearDown
    | Submit
    | End
    | Confirm
    | ShowPairs
    | Recheck
    | Outlive
    | Resize
    | Show
    | ShowLinks
    | ShowAvailable
    | ShowQuota
    | PickVictims
    | Preempt
    | ConcludePreemption
    | Discover
    | SetLink
    | Watch
    | Audit
)
Reply = (
    Decision
    | Decisions
    | PairsFound
    | Ack
    | LinkStateUpdate
    | Available
    | QuotaLeft
    | Victims
    | Discovered
    | Links
    | News
    | Orphans
    | Qualities
    | ProbeArrived
    | Loads
    | Advertisements
)


class Envelope(Struct, frozen=True, array_like=True):
    call: int
    """Pairs a reply with its question. Zero on an update that nobody asked for."""
    body: Question | Reply
