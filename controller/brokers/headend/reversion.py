"""Returns reservations to a better path once the network has healed, make-before-break.

A better path is the one that the flow was forced to leave, or one with fewer links. A flow loses
nothing by the move. It pre-empts nobody, and goes nowhere that it would be pre-empted later.

A protected flow also returns to its former backup paths. Those that it found during the failure
take the bandwidth that other flows need to get their own backups back.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from math import inf

from msgspec.structs import replace

from controller.admission.route import Route
from controller.brokers.effects import Node
from controller.brokers.headend.diagnosis import Cause
from controller.brokers.headend.path_requests import PathRequests
from controller.brokers.headend.rerouting import Rerouting
from controller.brokers.headend.tunnel import Timer, Tunnel
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.lsdb import Lsdb
from controller.brokers.purposes import Revert
from controller.brokers.records import Decision, Outcome, Reservation, State, Status
from controller.routing.bounded import Bounds, delay_and_loss
from controller.routing.graph import Path
from topologies.model import Arc

WAIT_TO_RESTORE_S = 10.0
LONGEST_WAIT_S = 160.0
_ROUND_S = 1.0


def _double(timer: Timer) -> None:
    timer.wait_s = min(LONGEST_WAIT_S, 2 * timer.wait_s)


class Dampening:
    """A link is *steady* once it has worked, unchanged, for its wait-to-restore time."""

    def __init__(self, lsdb: Lsdb) -> None:
        self._lsdb = lsdb
        self._timers: dict[Arc, Timer] = {}

    def changed(self, arc: Arc, now: float) -> bool:
        """Returns whether the link has come back up."""
        lsdb, timer = self._lsdb, self._timers.get(arc)
        down = lsdb.status[arc] is Status.DOWN
        if not (timer or down or lsdb.is_impaired(arc) or arc in lsdb.faults):
            return False  # as when it is first seen
        if not timer or now > timer.due_s + 2 * LONGEST_WAIT_S:
            timer = self._timers[arc] = Timer(now, WAIT_TO_RESTORE_S)
        elif now >= timer.due_s:  # it fails again after flows were let back
            _double(timer)
        was_down, timer.due_s = timer.due_s == inf, inf if down else now + timer.wait_s
        return was_down and not down

    def is_steady(self, path: Path, now: float) -> bool:
        return all(self._timers[arc].due_s <= now for arc in pairwise(path) if arc in self._timers)

    def waiting(self, now: float) -> tuple[Arc, ...]:
        """The links that are up, and not steady yet."""
        return tuple(arc for arc, timer in self._timers.items() if now < timer.due_s < inf)


@dataclass
class Reversion:
    _node: Node
    _lsdb: Lsdb
    _tunnels: TunnelTable
    _paths: PathRequests
    _rerouting: Rerouting

    def __post_init__(self) -> None:
        self._dampening = Dampening(self._lsdb)
        self._came_back: set[Arc] = set()  # and are not steady yet
        self._round_due_s = 0.0

    def links_changed(self, arcs: Collection[Arc]) -> None:
        for arc in arcs:
            # A fault can be on a host's link that has no capacity, and so no link state.
            if arc in self._lsdb.links and self._dampening.changed(arc, self._node.now):
                self._note_shortcut(arc)
                self._came_back.add(arc)

    def tick(self) -> None:
        now = self._node.now
        if now < self._round_due_s:
            return
        self._round_due_s = now + _ROUND_S
        over = self._came_back and self._came_back.difference(self._dampening.waiting(now))
        self._came_back -= over
        healed = any(self._dampening.is_steady(arc, now) for arc in over)  # or it failed again
        due = []
        for tunnel in list(self._tunnels.returning):
            timer = tunnel.recovery.revert
            if not (
                tunnel.is_displaced or (tunnel.is_live and tunnel.recovery.could_shorten < inf)
            ):
                self._tunnels.note(tunnel, could_shorten=inf, revert=None)
                continue
            if healed or not timer:
                timer = Timer(now if healed else now + WAIT_TO_RESTORE_S, WAIT_TO_RESTORE_S)
                self._tunnels.note(tunnel, revert=timer)
            if timer.due_s <= now and self._is_ready(tunnel):
                due.append(tunnel)
        self._rerouting.background.add(due, self._try)
        self._rerouting.background.run()

    async def _try(self, tunnel: Tunnel) -> None:
        async with tunnel:
            held, timer = tunnel.reservation, tunnel.recovery.revert
            if not (held and timer and self._is_ready(tunnel)):
                return
            # Another link may come back while it waits for an answer.
            again = await self._revert(tunnel, held) or self._came_back
            timer.due_s = self._node.now + timer.wait_s if again else inf
            _double(timer)
            if not again:
                self._tunnels.note(tunnel, could_shorten=inf)

    def _is_ready(self, tunnel: Tunnel) -> bool:
        """One that is down, or about to start, is left to `Rerouting`."""
        now, held = self._node.now, tunnel.reservation
        if not (held and held.placement and now < held.end_s):
            return False
        if not tunnel.is_live or tunnel.state is State.DOWN or self._rerouting.must_wait(tunnel):
            return False
        if not held.has_started and held.start_s <= now:
            return False
        if tunnel.recovery.could_shorten < inf:
            return True
        if held.former:
            return self._dampening.is_steady(held.former, now)
        return bool(held.placement.route.detours)  # or `Rerouting` is looking for its backups

    async def _revert(self, tunnel: Tunnel, held: Reservation) -> bool:
        """Returns whether a later try may do better."""
        assert held.placement is not None
        route, former = held.placement.route, tunnel.recovery.former_route
        # Had all that it asked for been available, `Rerouting` would have moved it already.
        changes: dict[str, object] = {}
        unbounded = tunnel.cause is Cause.BOUNDS and not route.bucket
        if not route.detours:
            changes["protect"], former = False, None
        if unbounded:
            changes.update(max_delay_ms=None, max_loss=None)
        waiting = self._dampening.waiting(self._node.now)
        # A longer path is taken again only if the routing algorithm still chooses it.
        prefer: Route | None = former or Route(held.former)
        if prefer and not 0 < len(prefer.path) <= len(route.path):
            prefer = None
        avoid = self._paths.faulty_links(held.request) + waiting
        ask = self._paths.again(held, Revert(route, avoid, prefer), **changes)
        # It asks as a new flow, and so keeps off what an advance reservation will pre-empt.
        ask = replace(ask, terms=replace(ask.terms, admitted=False))

        def is_better(found: Decision) -> bool:
            if not found.placement or not set(avoid).isdisjoint(pairwise(path := found.path)):
                return False
            if unbounded and not self._is_no_worse(path, than=route.path):
                return False
            wanted = path == held.former or len(path) < len(route.path)
            if former and path == route.path == former.path:
                wanted = _in_common(found.placement.route, former) > _in_common(route, former)
            return wanted and self._dampening.is_steady(path, self._node.now)

        found = await self._paths.book(replace(ask, request=replace(ask.request, dry_run=True)))
        if not is_better(found):
            too_long = tunnel.recovery.could_shorten < len(route.path) - 1
            later = prefer or waiting or too_long or (tunnel.recovery.former_route and not former)
            return bool(later) or found.outcome is Outcome.UNAVAILABLE
        found = await self._paths.book(ask)
        if is_better(found):
            await self._rerouting.take(tunnel, ask, found, forced=False)
        elif found.placement:
            await self._paths.tear_down(found.placement)
        return True

    def _is_no_worse(self, path: Path, than: Path) -> bool:
        """In delay and in loss. A path that has only just got worse may soon be as before."""
        if not self._dampening.is_steady(than, self._node.now):
            return False
        new, old = (
            delay_and_loss(map(self._lsdb.links.__getitem__, pairwise(p))) for p in (path, than)
        )
        return Bounds(*old).admit(*new)

    def _note_shortcut(self, arc: Arc) -> None:
        """Finds those that would have fewer links if they took this one."""
        if not len(self._tunnels):
            return
        before, after = map(self._lsdb.forwarding.hops_to, arc)  # links go both ways
        for tunnel in self._tunnels:
            if (held := tunnel.reservation) and held.placement:
                path = held.placement.route.path
                links = before.get(path[0], inf) + 1 + after.get(path[-1], inf)
                if links < len(path) - 1:
                    self._tunnels.note(tunnel, could_shorten=links)


def _in_common(route: Route, other: Route) -> int:
    return len(set(route.detours) & set(other.detours))
