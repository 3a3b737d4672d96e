"""Fits the records of a lone broker to a network that has changed under them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from controller.brokers.effects import Write
from controller.brokers.links.bookings import Bookings
from controller.brokers.links.ledger import BurstLedger, Ledger
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Booking, Claim, Record, Reservation
from controller.pipeline.label_allocation import METERS
from controller.routing.graph import LinkState
from topologies.model import BACKBONE, Arc, Topology
from topologies.subnets import Subnets


def carry_over(records: Sequence[Record], topology: Topology) -> list[Write]:
    """A reservation ends if one of its hosts has gone. If only its path has, it seeks another."""
    claims = [record for record in records if isinstance(record, Claim)]
    links = Lsdb(topology, BACKBONE, everywhere=True).links
    booked = [claim for claim in claims if not claim.deferred]
    lost = _without_room(booked, topology) | _without_queues(booked, links)
    lost |= _cannot_start([claim for claim in claims if claim.terms.key not in lost], links)
    claimed: dict[int, set[Arc]] = defaultdict(set)
    for claim in claims:
        claimed[claim.terms.key].update(claim.arcs)
    hosts, writes = {host.name: host for host in topology.hosts}, []
    meters: dict[str, set[int]] = defaultdict(set)
    subnets = Subnets(topology)
    reservations = [record for record in records if isinstance(record, Reservation)]

    def has_left_its_switch(held: Reservation) -> bool:
        src = hosts.get(held.request.src)
        return not (src and held.placement and held.placement.route.path[0] == src.switch)

    for held in sorted(reservations, key=has_left_its_switch):  # those that stay keep their meters
        src, dst = hosts.get(held.request.src), hosts.get(held.request.dst)
        if not src or not dst:
            lost.add(held.id)
            writes.append(Write(held, keep=False))
            continue
        access = {(src.name, src.switch): src, (dst.switch, dst.name): dst}
        unclaimed = any(h.capacity_bps and a not in claimed[held.id] for a, h in access.items())
        paths = [
            placement.route.path for placement in (held.placement, *held.retiring) if placement
        ]
        moved = any((path[0], path[-1]) != (src.switch, dst.switch) for path in paths)
        moved = moved or subnets.why_not_covered(src.name, dst.name) is not None
        used, meter = meters[src.switch], held.meter
        if meter in used:
            meter = next(number for number in reversed(METERS) if number not in used)
        used.add(meter)
        if meter != held.meter or (paths and (held.id in lost or unclaimed or moved)):
            lost.add(held.id)
            writes.append(Write(replace(held, meter=meter, placement=None, retiring=())))
    gone = {claim.id for claim in claims if claim.terms.key in lost}
    # In this order, as a crash may leave only the first few on disk.
    writes += [Write(r, keep=False) for r in records if isinstance(r, Booking) and r.claim in gone]
    return writes + [Write(claim, keep=False) for claim in claims if claim.id in gone]


def _without_room(claims: list[Claim], topology: Topology) -> set[int]:
    """The keys of the flows on links that have gone, or that have shrunk below their load.

    Where the flows that have started still fit, only advance reservations lose their paths.
    """
    reservable_bps = {a: topology.reservable_bps(k) for a, k in topology.limited_arcs.items()}
    arcs = {arc for claim in claims for arc in claim.arcs}
    ledger = Ledger({arc: reservable_bps.get(arc, -1) for arc in arcs})
    for claim in claims:
        ledger.add(claim)
    full_now = {arc for arc in arcs if ledger.booked_bps(arc) > ledger.limits[arc]}
    full_ever = full_now | {arc for arc in arcs if ledger.available(arc, 0.0) < 0}
    return {
        claim.terms.key
        for claim in claims
        if not (full_ever if claim.terms.start_s else full_now).isdisjoint(claim.arcs)
    }


def _without_queues(claims: list[Claim], links: Mapping[Arc, LinkState]) -> set[int]:
    """The keys of the guaranteed flows on links whose queues are no longer as they were booked."""
    ledger = BurstLedger(links)
    return {
        claim.terms.key
        for claim in claims
        if claim.bucket and (not _has_its_links(claim, links) or ledger.book(claim, now=0.0))
    }


def _cannot_start(claims: list[Claim], links: Mapping[Arc, LinkState]) -> set[int]:
    """The keys of the deferred claims that no longer fit, even when they pre-empt."""
    bookings = Bookings(links)
    for claim in claims:
        if not claim.deferred:
            bookings.restore(claim)
    return {
        claim.terms.key
        for claim in claims
        if claim.deferred and (not _has_its_links(claim, links) or bookings.book(claim, now=0.0))
    }


def _has_its_links(claim: Claim, links: Mapping[Arc, LinkState]) -> bool:
    """Whether they are all there, with the budgets that its bound counts on."""
    return all(arc in links for arc in claim.arcs) and all(
        links[use.arc].budgets_ms[use.level - 1 :][:1] == (use.budget_ms,)
        for use in (claim.queues if claim.bucket else ())
    )
