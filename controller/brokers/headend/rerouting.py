"""Finds a new path for a reservation whose link is cut, or whose bounds or queues are broken."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from operator import attrgetter

from msgspec.structs import replace

from controller.admission.route import Route
from controller.brokers.effects import HANDOVER_S, OWNER_TIMEOUT_S, Node
from controller.brokers.headend.backups import why_withdrawn
from controller.brokers.headend.diagnosis import NO_PATH_HELPS, STOPS_PACKETS, Cause
from controller.brokers.headend.make_before_break import MakeBeforeBreak
from controller.brokers.headend.pacing import AT_ONCE, Pacer
from controller.brokers.headend.path_requests import PathRequests, conclude_preemption
from controller.brokers.headend.states import StateMachine
from controller.brokers.headend.tunnel import Backoff, Tunnel
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Allocate, Decisions, Show
from controller.brokers.purposes import DropBackups, MakeWay, Repair, Start
from controller.brokers.records import Decision, Outcome, Reservation, State, Status, home_in_id
from controller.brokers.tasks import spawn
from controller.routing.bounded import UNBOUNDED
from controller.routing.graph import Graph, Path
from topologies.model import Arc

FIRST_RETRY_S, LAST_RETRY_S = 0.1, 2.0
FIRST_HOLD_S, LAST_HOLD_S = 1.0, 32.0

_BYPASS_AFTER_S = 0.25
"""How long a flow may point at a dead link while its repair waits for an answer."""

_BACKUP_SEARCHES_PER_S = 10
"""One failure can leave hundreds of flows without a backup, and each search for one is slow."""

_RANK = attrgetter("rank")


@dataclass
class Rerouting:
    _node: Node
    _lsdb: Lsdb
    _tunnels: TunnelTable
    _states: StateMachine
    _paths: PathRequests
    _ingress: MakeBeforeBreak

    def __post_init__(self) -> None:
        self._heard_from: frozenset[int] | None = None  # while any link is down
        self._links_down: set[Arc] = set()
        self._bookable: Graph | None = None
        self._retries = Pacer(self._node)
        self.background = Pacer(self._node, lambda: self._paths.repairs_unanswered >= AT_ONCE)
        """For flows that are carried meanwhile. They wait while the PCE is busy with repairs."""

    def tick(self) -> None:
        self._doubt_backups()
        self._forget_old_troubles()
        self._bypass_overdue()
        self._repair_due()

    def links_changed(self, arcs: Collection[Arc]) -> None:
        touched = self._ingress.crossing(arcs)
        # The links of hosts are not in the index, as they change only with a fault.
        if hosts := {end for arc in arcs for end in arc} - self._node.topology.dpids.keys():
            touched |= {
                t for t in self._tunnels if t.request.src in hosts or t.request.dst in hosts
            }
        for tunnel in sorted(touched, key=_RANK):
            self._ingress.end_bypass(tunnel)
            if tunnel.recovery.down_since_s == inf:
                self._tunnels.note(tunnel, down_since_s=None)
            if tunnel.is_live:
                self._states.review(tunnel)
            if self._has_withdrawn_backup(tunnel):  # if it is on that now, it harms others
                self._ingress.bypass(tunnel)
        self._doubt_backups()
        came_back, self._links_down = self._links_down - self._lsdb.down, set(self._lsdb.down)
        before, self._bookable = self._bookable, self._lsdb.bookable
        turned = before is not self._bookable  # and not only a measurement, which may come often
        for tunnel in self._states.troubled:
            if backoff := tunnel.recovery.backoff:
                if came_back and backoff.retry_s > FIRST_RETRY_S:  # its last try failed
                    backoff.due_s, backoff.retry_s = self._node.now, FIRST_RETRY_S
                if self._is_urgent(tunnel):
                    backoff.due_s = self._node.now
                    backoff.is_paced &= not (turned or tunnel in touched)
        self._repair_due()

    def try_at(self, tunnel: Tunnel, due_s: float) -> None:
        backoff = self._backoff_of(tunnel)
        backoff.due_s, backoff.is_paced, backoff.for_backup = due_s, False, False

    def must_wait(self, tunnel: Tunnel) -> bool:
        """Whether it is in trouble, but has moved or made way too recently to move again."""
        backoff = tunnel.recovery.backoff
        if not backoff or backoff.is_paced or backoff.for_backup:  # its last try failed
            return False
        return tunnel in self._states.troubled and self._node.now < backoff.due_s

    async def repair(self, tunnel: Tunnel, held: Reservation) -> None:
        """For whoever holds the tunnel. It also starts an advance reservation that is due."""
        states = self._states
        carrying = held.has_started
        starting = not carrying and held.start_s <= self._node.now
        if not starting:
            states.review(tunnel)
            if tunnel not in states.troubled or tunnel.cause in NO_PATH_HELPS:
                return
        outcome = Outcome.UNAVAILABLE
        if starting and self._tunnels.predecessor(tunnel):
            obstacle = "an earlier reservation of this flow is still being released"
            self._tunnels.note(tunnel, obstacle=obstacle)
        elif self._node.now < held.end_s:
            outcome = await self._seek(tunnel, held, starting)
        states.review(tunnel)
        if outcome is Outcome.REJECTED and carrying and tunnel.state is State.DOWN:
            await self._ingress.move(tunnel, None, forced=True)  # it now goes as best effort
            states.review(tunnel)
        self._ingress.bypass(tunnel)
        self._back_off(tunnel, moved=outcome is Outcome.ADMITTED)

    async def move(self, tunnel: Tunnel, ask: Allocate) -> Outcome:
        """For whoever holds the tunnel."""
        found = await self._paths.book(ask)
        outcome = await self.take(tunnel, ask, found, forced=True)
        if found.victims:
            spawn(self._conclude(ask, found, outcome is Outcome.ADMITTED))
        return outcome

    async def _conclude(self, ask: Allocate, found: Decision, admitted: bool) -> None:
        """A failure can leave one half of a two-way call behind. No flow ends for that."""
        if admitted and ask.purpose.ends_victims and (pair := ask.request.pair):
            home = home_in_id(pair) or 0
            other = await self._node.ask(home, Show(pair), Decisions, OWNER_TIMEOUT_S)
            admitted = bool(other and other.items)
        await conclude_preemption(self._node, found, admitted)

    async def take(
        self, tunnel: Tunnel, ask: Allocate, found: Decision, *, forced: bool
    ) -> Outcome:
        """Moves it to the path that was booked. For whoever holds the tunnel."""
        if found.outcome is not Outcome.ADMITTED:
            obstacle = found.reason
            if isinstance(ask.purpose, MakeWay):
                by = ask.purpose.spare.terms.reservation
                obstacle = f"pre-empted by {by}, and waits for a path"
            self._tunnels.note(tunnel, obstacle=obstacle)
            return found.outcome
        before = tunnel.reservation.placement if tunnel.reservation else None
        starts = bool(before and not before.labels and not ask.terms.start_s)

        def announce() -> None:
            self._states.review(tunnel, "started" if starts else "rerouted")
            self._retries.succeeded(tunnel)
            self.background.succeeded(tunnel)

        error = await self._ingress.move(tunnel, found.placement, confirmed=announce, forced=forced)
        if error:
            self._tunnels.note(tunnel, obstacle=error)
            return Outcome.UNAVAILABLE
        self._node.counts["reroutes"] += not starts
        return Outcome.ADMITTED

    def _has_withdrawn_backup(self, tunnel: Tunnel) -> bool:
        return bool((route := tunnel.route) and why_withdrawn(route, self._lsdb))

    def _is_urgent(self, tunnel: Tunnel) -> bool:
        stopped = tunnel.state is State.DOWN or tunnel.cause in STOPS_PACKETS
        return stopped or self._has_withdrawn_backup(tunnel)

    def _doubt_backups(self) -> None:
        """While a link is down, an owner that is unreachable could not withdraw a backup."""
        peers = self._node.peers
        doubt = self._lsdb.down and len(peers) + 1 < len(self._node.topology.areas)
        if (heard_from := frozenset(peers) if doubt else None) != self._heard_from:
            self._heard_from = heard_from
            for tunnel in [t for t in self._tunnels if t.request.protect and t.is_live]:
                self._states.review(tunnel)

    def _forget_old_troubles(self) -> None:
        long_ago_s = self._node.now - 2 * LAST_HOLD_S
        for tunnel in list(self._tunnels.repairing):
            it = tunnel.recovery
            if it.backoff and (not tunnel.is_live or it.backoff.due_s < long_ago_s):
                self._tunnels.note(tunnel, backoff=None)
            if it.down_since_s is not None and tunnel.state is not State.DOWN:
                self._tunnels.note(tunnel, down_since_s=None)

    def _bypass_overdue(self) -> None:
        now, overdue = self._node.now, []
        for tunnel in (t for t in self._states.troubled if t.state is State.DOWN):
            if (since_s := tunnel.recovery.down_since_s) is None:
                self._tunnels.note(tunnel, down_since_s=now)
            elif now >= since_s + _BYPASS_AFTER_S:
                overdue.append(tunnel)
        for tunnel in sorted(overdue, key=_RANK):
            self._ingress.bypass(tunnel)
            self._tunnels.note(tunnel, down_since_s=inf)

    def _repair_due(self) -> None:
        """A flow that is harmed gets its first try at once. All other tries are paced."""
        first, again, unharmed = [], [], []
        for tunnel in filter(self._is_due, self._states.troubled):
            if self._lacks_only_backup(tunnel):
                unharmed.append(tunnel)
            elif (backoff := tunnel.recovery.backoff) and backoff.is_paced:
                again.append(tunnel)
            else:
                first.append(tunnel)
        for tunnel in sorted(first, key=_RANK):
            spawn(self._retry(tunnel))
        for pacer, tunnels in (self._retries, again), (self.background, unharmed):
            pacer.add(tunnels, self._retry)
            pacer.run()

    def _is_due(self, tunnel: Tunnel) -> bool:
        if tunnel.busy or tunnel.cause in NO_PATH_HELPS:
            return False
        if not (backoff := tunnel.recovery.backoff) or backoff.due_s <= self._node.now:
            return True
        return backoff.for_backup and tunnel.cause is not Cause.NO_BACKUP

    def _lacks_only_backup(self, tunnel: Tunnel) -> bool:
        return tunnel.cause is Cause.NO_BACKUP and not self._has_withdrawn_backup(tunnel)

    async def _retry(self, tunnel: Tunnel) -> None:
        if tunnel in self._states.troubled and tunnel.reservation and self._is_due(tunnel):
            async with tunnel:
                await self.repair(tunnel, tunnel.reservation)

    async def _seek(self, tunnel: Tunnel, held: Reservation, starting: bool) -> Outcome:
        """First with all that it asked for. If it has no working path, then for less."""
        paths, route = self._paths, held.route
        # A withdrawn backup would overbook a link at the next failure, and a search for another
        # is slow. So it goes first, and a later try protects the flow again.
        for lesser in paths.for_less(held, DropBackups(route)) if route else ():
            if tunnel.state is not State.DOWN and self._has_withdrawn_backup(tunnel):
                outcome = await self.move(tunnel, lesser)
                if outcome is Outcome.ADMITTED:
                    return outcome
        lost = starting or tunnel.state is State.DOWN
        patient = starting and self._is_handing_over(held)
        purpose: Start | Repair
        if starting and route:
            purpose = Start(route, preempts=route.deferred or not patient)
        else:
            purpose = self._how_to_repair(held, None if lost else tunnel.recovery.former_route)
        ask, avoid = paths.again(held, purpose), purpose.avoid
        outcome = await self.move(tunnel, ask)
        if lost and avoid and outcome is not Outcome.ADMITTED:  # a faulty path beats none
            outcome = await self.move(tunnel, replace(ask, purpose=replace(purpose, avoid=())))
        for lesser in paths.for_less(held, Repair(route)) if lost and not patient else ():
            # Its link may have come back while it waited for an answer.
            if outcome is not Outcome.ADMITTED and (starting or tunnel.state is State.DOWN):
                outcome = await self.move(tunnel, lesser)
        for lesser in paths.for_less(held, Repair(route, avoid)) if avoid else ():
            if outcome is not Outcome.ADMITTED and tunnel.cause in STOPS_PACKETS:
                outcome = await self.move(tunnel, lesser)
        return outcome

    def _how_to_repair(self, held: Reservation, prefer: Route | None) -> Repair:
        if not held.route or (not held.has_started and self._node.now < held.start_s):
            return Repair(held.route, prefer=prefer)
        avoid = self._paths.faulty_links(held.request, held.placement)
        # The MCQoS agents, which would mend the path, know nothing of the links to avoid.
        mend = held.has_started and held.request.bounds != UNBOUNDED and not avoid
        noticed_at = self._first_to_notice(held.route.path) if mend else None
        return Repair(held.route, avoid, prefer, noticed_at)

    def _is_handing_over(self, held: Reservation) -> bool:
        """It is booked and its links work, so whatever is in its way is about to leave."""
        return (
            held.placement is not None
            and self._node.now < held.start_s + HANDOVER_S
            and all(self._lsdb.status[arc] is not Status.DOWN for arc in held.placement.route.arcs)
        )

    def _backoff_of(self, tunnel: Tunnel) -> Backoff:
        if not (backoff := tunnel.recovery.backoff):
            self._tunnels.note(tunnel, backoff=(backoff := Backoff(FIRST_RETRY_S, FIRST_HOLD_S)))
        return backoff

    def _back_off(self, tunnel: Tunnel, moved: bool) -> None:
        backoff = self._backoff_of(tunnel)
        backoff.for_backup = not moved and self._lacks_only_backup(tunnel)
        backoff.is_paced = not (moved or backoff.for_backup)
        if not moved:
            wait_s = backoff.retry_s
            if backoff.for_backup:
                turn_s = len(self._states.troubled) / _BACKUP_SEARCHES_PER_S
                wait_s = max(wait_s, min(LAST_HOLD_S, turn_s))
            backoff.due_s = self._node.now + wait_s
            backoff.retry_s = min(LAST_RETRY_S, 2 * backoff.retry_s)
            return
        backoff.due_s = self._node.now + (0 if self._is_urgent(tunnel) else backoff.hold_s)
        backoff.retry_s, backoff.hold_s = FIRST_RETRY_S, min(LAST_HOLD_S, 2 * backoff.hold_s)

    def _first_to_notice(self, path: Path) -> int:
        """The place of the first switch whose link onward is down, or worse than it should be."""
        for place, arc in enumerate(pairwise(path)):
            if self._lsdb.status[arc] is Status.DOWN or self._lsdb.is_impaired(arc):
                return place
        return 0
