"""A reservation's life as one state machine.

It is PENDING until it is admitted, and SCHEDULED if its start lies ahead. Then it is ACTIVE,
DEGRADED or DOWN, as `assess` finds the network, and at last ENDING and GONE. `TRANSITIONS` has
every step that is allowed. Only `StateMachine` changes a state.
"""

from collections import Counter
from collections.abc import Set
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import replace

from controller.admission.refusals import cut_off
from controller.admission.route import Route
from controller.brokers.effects import Announce, Node
from controller.brokers.headend.backups import backup_works, why_unprotected, why_withdrawn
from controller.brokers.headend.diagnosis import Cause, Diagnosis
from controller.brokers.headend.tunnel import Tunnel, Unlisted
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Decision, Outcome, Request, Reservation, State, Status
from controller.routing.bounded import UNBOUNDED, delay_and_loss
from controller.routing.graph import Path

PENDING, GONE = Unlisted
SCHEDULED, ACTIVE, DEGRADED, DOWN, ENDING = State

# From a state, to each state that may follow, with the event that announces the step. A step has
# no event of its own where its cause is announced: admitted, started, released, expired, preempted.
TRANSITIONS: dict[State | Unlisted, dict[State | Unlisted, str | None]] = {
    PENDING: {SCHEDULED: None, ACTIVE: None, DEGRADED: None, DOWN: None, ENDING: None, GONE: None},
    SCHEDULED: {ACTIVE: None, DEGRADED: "degraded", DOWN: "down", ENDING: None},
    ACTIVE: {DEGRADED: "degraded", DOWN: "down", ENDING: None},
    DEGRADED: {ACTIVE: "recovered", DOWN: "down", ENDING: None},
    DOWN: {SCHEDULED: "scheduled", ACTIVE: "recovered", DEGRADED: "degraded", ENDING: None},
    ENDING: {GONE: None},
    GONE: {},
}


class Verdict(NamedTuple):
    state: State | Unlisted
    cause: Cause | None = None
    reason: str | None = None


_HEALTHY = Verdict(ACTIVE)
_BEING_RELEASED = Verdict(ENDING, reason="being released")


class StateMachine:
    def __init__(self, node: Node, lsdb: Lsdb, tunnels: TunnelTable, diagnosis: Diagnosis) -> None:
        self.violations: Counter[Cause] = Counter()
        """How often each became the cause of a reservation's being degraded or down."""
        self._diagnosis = diagnosis
        self._node = node
        self._lsdb = lsdb
        self._tunnels = tunnels
        self._troubled: set[Tunnel] = set()

    @property
    def troubled(self) -> Set[Tunnel]:
        """Those that are not getting what they asked for, or will not when they start."""
        return self._troubled

    def review(self, tunnel: Tunnel, cause: str | None = None, *, quietly: bool = False) -> None:
        """Moves it to the state that `assess` finds. Announces `cause`, and then the step."""
        assert tunnel.reservation is not None
        verdict = assess(tunnel.reservation, self._lsdb, self._diagnosis, self._node.now)
        if verdict.state is DOWN:
            verdict = verdict._replace(reason=_why_down(tunnel, verdict.reason, self._lsdb))
        elif tunnel.recovery.obstacle:
            self._tunnels.note(tunnel, obstacle=None)
        if quietly:  # so it does not count as a violation either
            tunnel.cause = verdict.cause
        event = self._step(tunnel, verdict)
        for name in () if quietly else (cause, event):
            if name:
                self.announce(tunnel, name)

    def announce(self, tunnel: Tunnel, event: str) -> None:
        self._node.announce(Announce(tunnel.as_decision(self._node.area), event=event))

    def end(self, tunnel: Tunnel, cause: str, reason: str | None) -> Decision:
        """Returns the answer to its release. A second call announces nothing."""
        last = tunnel.as_decision(self._node.area)
        last = replace(last, outcome=Outcome.RELEASED, state=None, reason=reason)
        if tunnel.is_live:
            self._step(tunnel, _BEING_RELEASED)
            self._node.announce(Announce(last, event=cause))
        return last

    def remove(self, tunnel: Tunnel) -> None:
        self._step(tunnel, Verdict(GONE))

    def _step(self, tunnel: Tunnel, verdict: Verdict) -> str | None:
        state, cause, reason = verdict
        if cause and cause is not tunnel.cause:
            self.violations[cause] += 1
        event = None if state is tunnel.state else TRANSITIONS[tunnel.state][state]
        tunnel.state, tunnel.cause, tunnel.reason = verdict
        if reason and tunnel.is_live:
            self._troubled.add(tunnel)
        else:
            self._troubled.discard(tunnel)
        return event


def assess(held: Reservation, lsdb: Lsdb, diagnosis: Diagnosis, now: float) -> Verdict:
    if held.ending:
        return _BEING_RELEASED
    if held.placement is None:
        return Verdict(DOWN, Cause.NO_PATH)
    route = held.placement.route
    cut = _first_cut(route.path, lsdb)
    why = None if cut is None else f"the link {' -> '.join(route.path[cut : cut + 2])} is down"
    if not held.placement.labels:
        if now >= held.start_s:
            return Verdict(DOWN, Cause.NO_PATH, "it is due, but has not started")
        why = why or why_withdrawn(route, lsdb) or _unproven(held.request, route, lsdb)
        return Verdict(SCHEDULED, reason=why or why_unprotected(held.request, route, lsdb))
    if cut is not None:
        if not is_severed(route, lsdb):
            return Verdict(DEGRADED, Cause.LINK_DOWN, f"on its backup: {why}")
        return Verdict(DOWN, Cause.LINK_DOWN, f"not carried now: {why}")
    if why := why_withdrawn(route, lsdb):
        return Verdict(DEGRADED, Cause.NO_BACKUP, why)
    # This goes before the bounds, since an emulator that is behind also makes the links seem slow.
    fault = diagnosis.of(held.request, held.placement)
    if fault and fault[0] is not Cause.QUEUE_DRIFT:
        return Verdict(DOWN if fault[0] is Cause.HOST_LINK_DOWN else DEGRADED, *fault)
    if (bounds := held.request.bounds) != UNBOUNDED:
        delay_ms, loss = delay_and_loss(lsdb.links[arc] for arc in pairwise(route.path))
        if not bounds.admit(delay_ms, loss):
            why = f"out of bounds: {delay_ms:.1f} ms and {loss:.2%} loss"
            return Verdict(DEGRADED, Cause.BOUNDS, why)
    if why := _unproven(held.request, route, lsdb):
        return Verdict(DEGRADED, Cause.BOUNDS, why)
    if why := why_unprotected(held.request, route, lsdb):
        return Verdict(DEGRADED, Cause.NO_BACKUP, why)
    return Verdict(DEGRADED, *fault) if fault else _HEALTHY


def _why_down(tunnel: Tunnel, found: str | None, lsdb: Lsdb) -> str:
    """What `assess` has found on its path, if it has one, and what keeps it from another."""
    src, dst = tunnel.request.src, tunnel.request.dst
    ends = lsdb.topology.host(src).switch, lsdb.topology.host(dst).switch
    cut = cut_off(lsdb.forwarding, lsdb.down, *ends)
    obstacle = cut.reason if cut else tunnel.recovery.obstacle
    obstacle = lsdb.subnets.why_not_covered(src, dst) or obstacle
    if found and obstacle:
        return f"not carried now: {obstacle}" if cut else f"{found}; {obstacle}"
    return found or obstacle or "it has no path, and its broker is looking for one"


def _unproven(request: Request, route: Route, lsdb: Lsdb) -> str | None:
    if request.is_guaranteed and not route.bucket:
        return "its delay is not guaranteed now: no path has the queues for its bound"
    for use in route.queues if route.bucket else ():
        if (delay_ms := lsdb.links[use.arc].delay_ms) > use.link_ms:
            return (
                f"its bound does not hold now: the link {' -> '.join(use.arc)} takes "
                f"{delay_ms:.1f} ms, and not {use.link_ms:.1f}"
            )
    return None


def is_severed(route: Route, lsdb: Lsdb) -> bool:
    """Whether a link of its path is down, and no backup can carry it."""
    cut = _first_cut(route.path, lsdb)
    return cut is not None and not backup_works(route, cut, lsdb)


def _first_cut(path: Path, lsdb: Lsdb) -> int | None:
    for place, arc in enumerate(pairwise(path)):
        if lsdb.status[arc] is Status.DOWN:
            return place
    return None
