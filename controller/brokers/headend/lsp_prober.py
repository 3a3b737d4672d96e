"""Probes each LSP that carries a reservation, and finds the link at which its packets stop.

An LSP is probed once for each destination host, however many reservations it carries. When a probe
does not come back, further probes go one link further each, as in a traceroute.
"""

from collections import OrderedDict
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import count, islice, pairwise
from math import ceil, inf, log

from controller.brokers.effects import Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import ProbeArrived
from controller.brokers.records import Placement
from controller.pipeline.lsp_ping import PROBE_BYTES, Echo, Probe, round_s
from controller.pipeline.queues import control_bps
from controller.routing.bounded import delay_and_loss
from topologies.model import Arc

HOPS_PER_ROUND = 300
"""How many switches the routine probes of all brokers may pass in a round."""
RETRY_S = 0.25
TRIES = 8
"""Counting probes, not seconds, keeps a machine that stalled from blaming its links."""
AVOID_S = 300.0
"""How long flows keep off a link that lost probes, since nothing probes it once they have left."""

_FALSE_ALARMS = 1e-6  # how likely it may be that a link's usual loss takes all tries
_RETRIES_PER_TICK = 4
_RETRIES_SAVED_S = 8.0  # they have a budget as large as the routine probes, and may save so much
_TRIES_IF_KNOWN = 2  # on a link that has lost the probes of another LSP
_LLDP_BPS = 1000

_Key = tuple[str, str, int, str]


@dataclass(slots=True, eq=False)
class _Session:
    number: int
    path: tuple[str, ...]
    """The switches, and then the destination host."""
    label: int
    users: int = 0
    sent_s: float = 0.0
    links: int = 0
    """How far the next probe goes."""
    unanswered: int = 0
    tracing: bool = False
    relay: bool = False
    """Once it has lost a probe, as the fault may be on the way back."""
    silent: Arc | None = None

    @property
    def arcs(self) -> list[Arc]:
        """Between switches."""
        return list(pairwise(self.path[:-1]))

    @property
    def target(self) -> Arc:
        return self.path[self.links - 1], self.path[self.links]

    def aim(self, links: int) -> None:
        self.links, self.unanswered, self.tracing, self.relay = links, 0, True, True


class LspProber:
    """It finds no fault unless someone sends its probes, and so none in a simulation."""

    def __init__(self, node: Node, lsdb: Lsdb) -> None:
        self._node = node
        self._lsdb = lsdb
        self._round_s = round_s(lsdb.topology)
        self._round = -1.0
        self._numbers = count()
        self._sessions: dict[_Key, _Session] = {}
        self._turns: OrderedDict[int, _Session] = OrderedDict()
        self._waiting: dict[_Session, float] = {}  # for an answer, and until when
        self._free_s = self._retries_free_s = -inf
        self._avoided: dict[Arc, float] = {}
        self._silent = 0
        self.cycle_s = 0.0
        """The time between the last two routine probes of the LSP that was probed last."""

    @property
    def avoided(self) -> Iterator[Arc]:
        return (arc for arc in self._avoided if arc[1] in self._lsdb.topology.dpids)

    def silent_link(self, placement: Placement, dst: str) -> Arc | None:
        """The first link of its path from whose far end no probe comes back."""
        key = _key(placement, dst) if self._silent else None
        return session.silent if key and (session := self._sessions.get(key)) else None

    def moved(self, dst: str, before: Placement | None, after: Placement | None) -> None:
        if after and (key := _key(after, dst)):
            if (session := self._sessions.get(key)) is None:
                path = (*after.route.path, dst)
                session = _Session(next(self._numbers) % 2**32, path, key[2], links=len(path) - 1)
                self._sessions[key] = self._turns[session.number] = session
                if self._silent:
                    self._hurry(session, self._avoided)
            session.users += 1
        if key := _key(before, dst):
            session = self._sessions[key]
            session.users -= 1
            if not session.users:
                del self._sessions[key], self._turns[session.number]
                self._waiting.pop(session, None)
                self._silent -= session.silent is not None

    def due(self, now: float, ready: Container[str]) -> list[Probe]:
        """What to send now, from switches that are `ready`. Call it many times a second."""
        for arc, until_s in list(self._avoided.items()):
            if now > until_s or arc in self._lsdb.down:
                del self._avoided[arc]
        sessions = list(islice(self._retries(now, ready), _RETRIES_PER_TICK))
        sessions += self._routine(now, ready)
        for session in sessions:
            session.unanswered += 1
            if session.target != session.silent:
                delay_ms = sum(self._lsdb.links[arc].delay_ms for arc in session.arcs)
                self._waiting[session] = now + RETRY_S + 2 * delay_ms / 1000
        area = self._node.area
        return [Probe(s.path, s.label, Echo(area, s.number, s.links, s.relay)) for s in sessions]

    def answered(self, echo: Echo) -> None:
        """For a probe of any broker."""
        if echo.area != self._node.area:
            if echo.relay:
                self._node.send(echo.area, 0, ProbeArrived(echo))
            return
        session = self._turns.get(echo.session)
        if session is None or echo.links < session.links:
            return
        if echo.links < len(session.path) - 1:
            session.aim(echo.links + 1)
            self._waiting[session] = 0.0
            return
        self._reset(session)
        for arc in pairwise(session.path) if self._avoided and not self._silent else ():
            self._avoided.pop(arc, None)

    def _routine(self, now: float, ready: Container[str]) -> Iterator[_Session]:
        """Each in turn, and with many LSPs each more rarely. All brokers keep the same rounds."""
        last, self._round = self._round, now // self._round_s
        if self._round == last:
            return
        self._free_s = max(self._free_s, now - 1)  # a round is at most one second's worth
        while self._turns and self._free_s <= now:
            session = next(iter(self._turns.values()))
            if session.sent_s == now:
                return
            self._turns.move_to_end(session.number)
            self.cycle_s, session.sent_s = now - (session.sent_s or now), now
            self._free_s += self._cost_s(session)
            if session not in self._waiting and self._can_probe(session, ready):
                if session.silent:
                    self._avoided[session.silent] = now + AVOID_S
                    if session.unanswered >= TRIES:  # an earlier link may have failed since
                        session.aim(1)
                yield session

    def _retries(self, now: float, ready: Container[str]) -> Iterator[_Session]:
        self._retries_free_s = max(self._retries_free_s, now - _RETRIES_SAVED_S)
        for session in [session for session, until_s in self._waiting.items() if until_s <= now]:
            if self._retries_free_s > now:
                return
            del self._waiting[session]
            if not self._can_probe(session, ready):
                continue
            if not session.tracing:
                session.aim(1)
            if session.unanswered < self._tries(session):
                self._retries_free_s += self._cost_s(session)
                yield session
            else:
                self._blame(session, now)

    def _can_probe(self, session: _Session, ready: Container[str]) -> bool:
        if self._lsdb.down and not self._lsdb.down.isdisjoint(session.arcs):
            self._reset(session)  # the link's owner will say when it works again
            return False
        return session.path[0] in ready

    def _blame(self, session: _Session, now: float) -> None:
        arc = session.target
        self._set_silent(session, arc)
        if arc not in self._avoided:
            for other in self._turns.values():
                if not other.silent:
                    self._hurry(other, [arc])
        self._avoided[arc] = now + AVOID_S

    def _hurry(self, session: _Session, suspects: Container[Arc]) -> None:
        """With many LSPs, its turn may be far off."""
        for links, arc in enumerate(pairwise(session.path), 1):
            if arc in suspects:
                session.aim(links)
                session.unanswered, self._waiting[session] = TRIES - _TRIES_IF_KNOWN, 0.0
                return

    def _reset(self, session: _Session) -> None:
        session.links, session.unanswered, session.tracing = len(session.path) - 1, 0, False
        self._waiting.pop(session, None)
        self._set_silent(session, None)

    def _set_silent(self, session: _Session, arc: Arc | None) -> None:
        if arc != session.silent:
            self._silent += (arc is not None) - (session.silent is not None)
            session.silent = arc
            self._lsdb.changed.append(session.arcs[0])  # so that its flows are reviewed

    def _tries(self, session: _Session) -> int:
        _, loss = delay_and_loss(self._lsdb.links[arc] for arc in session.arcs)
        missed = min(0.9, 1 - (1 - loss) ** 2)  # there or back
        return max(TRIES, ceil(log(_FALSE_ALARMS) / log(missed))) if missed else TRIES

    def _cost_s(self, session: _Session) -> float:
        """Its share of the switches' time, or of the control queue of its slowest link."""
        slowest_bps = min(self._lsdb.links[arc].capacity_bps for arc in session.arcs)
        on_link_s = 8 * PROBE_BYTES / (control_bps(slowest_bps) - _LLDP_BPS)
        in_switches_s = (len(session.path) - 1) / HOPS_PER_ROUND
        return len(self._lsdb.topology.areas) * max(on_link_s, in_switches_s)


def _key(placement: Placement | None, dst: str) -> _Key | None:
    """None without an LSP: for a flow that has not started, or that stays in one switch."""
    if placement and placement.labels and (labels := placement.labels[0]):
        path = placement.route.path
        return path[0], path[1], labels[0], dst
    return None
