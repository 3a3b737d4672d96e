"""The JSON that goes in and out of the API. The OpenAPI document is made from these types."""

from itertools import pairwise
from math import ceil
from typing import Annotated

from msgspec import Meta, Struct, field
from msgspec.structs import asdict

from controller.admission.policy import Candidate
from controller.admission.route import Route
from controller.api.access import Tenant
from controller.api.ids import new_stem, without_others
from controller.brokers.records import FOREVER, Decision, Outcome, Request, State
from controller.pipeline.classes import DELAY_QUEUES
from controller.request.fields import FIELDS, Rate, RequestFields
from controller.request.profiles import completed
from controller.routing.network_calculus import needed_bits
from topologies.errors import InputError, QoslabError, parse_field, same_host_message
from topologies.model import Topology

_WORDS = [each for each in FIELDS.values() if each.schema["type"] == "string"]
_NOT_PROVEN = (
    "the max delay is not proven, so queueing may exceed it: give a burst or a profile to get a "
    "proven bound"
)


class ReservationRequest(RequestFields, frozen=True, forbid_unknown_fields=True):
    """A request for bandwidth in one direction."""

    def checked(
        self, topology: Topology, idempotency_key: str | None = None, tenant: Tenant | None = None
    ) -> Request:
        src = parse_field("src", topology.host, self.src)
        dst = parse_field("dst", topology.host, self.dst)
        if src is dst:
            raise InputError(same_host_message(src.name))
        if self.start_in_s is not None and self.start_at_s is not None:
            raise InputError("start_in_s and start_at_s are both given: keep one")
        if tenant and self.priority < tenant.best_priority:
            raise ForbiddenError(
                f"priority: the best that {tenant.name} may ask for is {tenant.best_priority}: "
                "ask for that, or have the operator change `best_priority`"
            )
        given = {key: value for key, value in asdict(self).items() if value is not None}
        given["src"], given["dst"] = src.name, dst.name
        for word in _WORDS:
            if word.attribute in given:
                given[word.attribute] = parse_field(word.name, word.read, given[word.attribute])
        name = tenant.name if tenant else None
        stem = new_stem(name, None if self.dry_run else idempotency_key)
        return Request(
            id=f"{topology.home_of[src.switch]}-{stem}",
            **completed(given),
            pair=f"{topology.home_of[dst.switch]}-{stem}r" if self.reverse_rate_bps else None,
            tenant=name,
        )


class Change(Struct, forbid_unknown_fields=True):
    """Changes a reservation's rate. If the new rate is refused, the old rate stays."""

    rate_bps: Rate
    dry_run: bool = False


class BoundPart(Struct):
    """What one link adds to a delay bound: its queue's budget, and its own delay."""

    src: str
    dst: str
    queue: str
    budget_ms: float
    link_delay_ms: float
    burst_bytes: Annotated[
        int, Meta(description="The burst that is booked here. It grows in each earlier queue.")
    ]


def _bound_parts(route: Route) -> tuple[BoundPart, ...]:
    """Along the slowest way that packets may take, since that one sets the bound."""
    assert route.bucket
    uses, to_host = {use.arc: use for use in route.queues}, route.queues[len(route.arcs) :]
    ways = ([*(uses[arc] for arc in pairwise(way)), *to_host] for way in route.ways)
    slowest = max(ways, key=lambda way: round(sum(u.budget_ms + u.link_ms for u in way), 9))
    return tuple(
        BoundPart(
            *use.arc,
            queue=DELAY_QUEUES[use.level].name,
            budget_ms=use.budget_ms,
            link_delay_ms=use.link_ms,
            burst_bytes=ceil(needed_bits([use], route.bucket, [use.budget_ms] * use.level)[-1] / 8),
        )
        for use in slowest
    )


class Answer(Struct):
    """The decision on a request, or the current state of a reservation."""

    id: str
    admitted: bool
    path: tuple[str, ...]
    rate_bps: int
    traffic_class: str = field(name="class")
    decided_by: Annotated[int, Meta(description="The area whose broker made the decision.")]
    reason: str | None
    outcome: Outcome
    src: str
    dst: str
    match: str
    labels: Annotated[tuple[int, ...], Meta(description="The MPLS label on each link.")]
    max_rate_bps: Annotated[
        int | None, Meta(description="In a refusal, the highest rate that could be admitted now.")
    ]
    dry_run: bool
    cause: Annotated[str | None, Meta(description="The cause of a rejection, in one word.")]
    state: State | None
    priority: int
    max_delay_ms: float | None
    max_loss: float | None
    detours: Annotated[
        tuple[tuple[str, ...], ...], Meta(description="The backup path for each link.")
    ]
    start_at_s: float | None
    end_at_s: float | None
    pair: Annotated[
        str | None, Meta(description="The id of the other direction of a two-way reservation.")
    ]
    candidates: Annotated[
        tuple[Candidate, ...],
        Meta(description="The LSPs that policy path-queue considered in a dry run."),
    ]
    tenant: Annotated[
        str | None,
        Meta(description="The tenant that made the reservation, or null for the operator."),
    ] = None
    delay_bound_ms: Annotated[
        float | None, Meta(description="The proven worst-case delay, queueing included.")
    ] = None
    min_delay_ms: Annotated[
        float | None, Meta(description="In a refusal, the least bound that could be had now.")
    ] = None
    burst_bytes: int | None = None
    max_frame_bytes: int | None = None
    profile: str | None = None
    bound_parts: Annotated[
        tuple[BoundPart, ...],
        Meta(
            description="The links whose times add up to delay_bound_ms. With protection, they "
            "are those of the slowest way, which may be over a backup path."
        ),
    ] = ()
    note: Annotated[
        str | None, Meta(description="Says so if max_delay_ms is admitted without a proof.")
    ] = None
    carried_bps: Annotated[
        int | None,
        Meta(
            description="The rate that its policer passes into the network. Only GET gives it, "
            "and only if the switch's counters were read recently."
        ),
    ] = None
    policed_packets: Annotated[
        int | None,
        Meta(
            description="How many packets its policer has dropped because the sender was too "
            "fast. Only GET gives it, and only if the switch's counters were read recently."
        ),
    ] = None

    def __eq__(self, other: object) -> bool:
        """The counters are left out, so that `answer in client.reservations()` stays true."""
        if not isinstance(other, Answer):
            return NotImplemented
        counters = "carried_bps", "policed_packets"
        names = (name for name in self.__struct_fields__ if name not in counters)
        return all(getattr(self, name) == getattr(other, name) for name in names)

    def __ne__(self, other: object) -> bool:
        """`Struct` has its own, which would compare every field."""
        return not self == other

    @classmethod
    def of(cls, decision: Decision, reader: Tenant | None = None) -> "Answer":
        request, reason = decision.request, decision.reason
        placement, bound_ms = decision.placement, decision.delay_bound_ms
        unproven = request.max_delay_ms is not None and not request.is_guaranteed
        return cls(
            id=request.id,
            admitted=decision.outcome in (Outcome.ADMITTED, Outcome.RELEASED),
            path=decision.path,
            rate_bps=request.rate_bps,
            traffic_class=request.traffic_class,
            decided_by=decision.decided_by,
            reason=without_others(reader.name, reason) if reader and reason else reason,
            outcome=decision.outcome,
            src=request.src,
            dst=request.dst,
            match=request.match,
            labels=decision.labels,
            max_rate_bps=decision.max_rate_bps,
            dry_run=request.dry_run,
            cause=decision.cause,
            state=decision.state,
            priority=request.priority,
            max_delay_ms=request.max_delay_ms,
            max_loss=request.max_loss,
            detours=placement.route.detours if placement else (),
            start_at_s=decision.start_s or None,
            end_at_s=decision.end_s if decision.end_s < FOREVER else None,
            pair=request.pair,
            candidates=decision.candidates,
            tenant=request.tenant,
            delay_bound_ms=bound_ms,
            min_delay_ms=decision.min_delay_ms,
            burst_bytes=request.burst_bytes,
            max_frame_bytes=request.max_frame_bytes,
            profile=request.profile,
            bound_parts=_bound_parts(placement.route) if placement and bound_ms is not None else (),
            note=_NOT_PROVEN if unproven and decision.outcome is Outcome.ADMITTED else None,
            carried_bps=decision.usage.carried_bps if decision.usage else None,
            policed_packets=decision.usage.policed_packets if decision.usage else None,
        )


class ProfileView(Struct):
    """What a profile fills in."""

    name: str
    rate_bps: int
    burst_bytes: int | None
    max_frame_bytes: int | None


class BusyError(QoslabError):
    """The broker cannot take a request now."""


class ForbiddenError(QoslabError):
    """A tenant asks for more than the access file allows."""


class Problem(Struct):
    """Why a request could not be processed."""

    reason: str


class LinkChange(Struct, forbid_unknown_fields=True):
    """Turns off, or on again, the ports at both ends of a link."""

    ends: Annotated[
        list[str],
        Meta(min_length=2, max_length=2, description="The switches at the two ends of the link."),
    ]
    up: bool


class QueueView(Struct):
    name: str
    carried_bps: int
    backlog_bytes: int
    drop_rate: float


class LinkView(Struct):
    """One direction of a link, as the broker that owns it reports it."""

    src: str
    dst: str
    area: int
    status: str
    capacity_bps: int
    reservable_bps: int
    booked_bps: int
    available_bps: Annotated[
        int,
        Meta(
            description="The bandwidth that a reservation with no end can get. Advance "
            "reservations are subtracted."
        ),
    ]
    delay_ms: Annotated[
        float,
        Meta(description="The delay in the topology, or the measured delay if that is worse."),
    ]
    loss: float
    carried_bps: Annotated[
        int | None,
        Meta(description="The measured rate, or null if there are no recent queue statistics."),
    ]
    queues: Annotated[list[QueueView], Meta(description="The queues that are in use.")]


class Health(Struct):
    area: int
    settled: Annotated[bool, Meta(description="The switches have confirmed all that was sent.")]
    brokers_away: list[int]
    switches_away: list[str]
    links_down: list[tuple[str, str]]
    links_unconfirmed: list[tuple[str, str]]
    unmeasured: Annotated[
        list[tuple[str, str]],
        Meta(description="The links whose queue statistics the policy needs and does not have."),
    ] = []
    policy: Annotated[str, Meta(description="The admission policy.")] = "reserve"
    queue_names: Annotated[
        dict[int, str], Meta(description="The name of each OpenFlow queue, by its number.")
    ] = {}


AWAY_HEADER = "Qoslab-Areas-Away"
"""On a listing: the areas that are missing from it, because their broker did not answer."""
