"""Puts reservations on paths, moves them, and takes them off.

Every change goes the same way: book the new path, store both paths, have the ingress switch confirm
the new rule, and only then tear the old path down.
"""

from collections.abc import Callable, Iterable, Set
from itertools import pairwise

from msgspec.structs import replace

from controller.admission.route import Route
from controller.brokers.effects import LONGEST_DRAIN_S, Node, Write
from controller.brokers.headend.link_index import LinkIndex
from controller.brokers.headend.lsp_prober import LspProber
from controller.brokers.headend.path_requests import PathRequests
from controller.brokers.headend.states import StateMachine, Tunnel, is_severed
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Placement, Reservation
from controller.brokers.tasks import spawn
from controller.pipeline.lsp import Ingress, backups_of
from controller.routing.graph import Path
from topologies.model import Arc


class MakeBeforeBreak:
    """`drain_s` is how long a path that a flow has left stays up, for the packets still on it.

    Its coroutines return what went wrong, or None.
    """

    def __init__(
        self,
        node: Node,
        lsdb: Lsdb,
        states: StateMachine,
        paths: PathRequests,
        prober: LspProber,
        drain_s: float,
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._states = states
        self._paths = paths
        self._prober = prober
        self._drain_s = drain_s
        self._unconfirmed: set[Tunnel] = set()
        self._bypassed: set[Tunnel] = set()
        self._displaced: set[Tunnel] = set()
        self._index = LinkIndex()

    @property
    def unconfirmed(self) -> Set[Tunnel]:
        """Those whose ingress switch has not confirmed what is stored."""
        return self._unconfirmed

    @property
    def displaced(self) -> Set[Tunnel]:
        """Those that were forced to leave a path, and are not back on it."""
        return self._displaced

    def crossing(self, arcs: Iterable[Arc]) -> set[Tunnel]:
        return self._index.over(arcs)

    def restore(self, tunnel: Tunnel, held: Reservation) -> None:
        self._note(tunnel, held)
        self._paths.restore(held)
        self._unconfirmed.add(tunnel)
        self._node.program(add=_rules(held, held.placement))  # so that it is not taken for drift

    async def move(
        self,
        tunnel: Tunnel,
        to: Placement | None,
        *,
        confirmed: Callable[[], None] | None = None,
        ending: bool = False,
        forced: bool = False,
    ) -> str | None:
        """A move to a new path is undone if the switch does not confirm it."""
        before = tunnel.reservation
        assert before is not None
        rate_bps = to.rate_bps if to else before.rate_bps
        retiring = (*before.retiring, before.placement) if before.placement else before.retiring
        after = replace(before, placement=to, rate_bps=rate_bps, retiring=retiring, ending=ending)
        if forced or before.former:
            after = replace(after, former=_former_path(before, to))
        if forced and not tunnel.former_route and (old := before.placement) and old.route.detours:
            tunnel.former_route = Route(old.route.path, old.route.detours)
        if (error := await self.place(tunnel, after, confirmed)) and to:
            undone = spawn(self.place(tunnel, replace(before, retiring=(*before.retiring, to))))
            self._states.review(tunnel)  # it may have been judged on the new path meanwhile
            await undone
        return error

    async def place(
        self, tunnel: Tunnel, held: Reservation, confirmed: Callable[[], None] | None = None
    ) -> str | None:
        self._note(tunnel, held)
        self._node.effects.append(Write(held))
        return await self.program(tunnel, confirmed)

    async def program(
        self, tunnel: Tunnel, confirmed: Callable[[], None] | None = None
    ) -> str | None:
        """`confirmed` is called as soon as the switch has, before the old path has drained."""
        held = tunnel.reservation
        assert held is not None
        self._bypassed.discard(tunnel)
        wanted, stale = _rules(held, held.placement), _rules(held, *held.retiring)
        if wanted and self._is_cut(held):  # while the path was being booked, or since
            self._bypassed.add(tunnel)
            wanted, stale = (), wanted + stale
        if error := await self._node.program(add=wanted, remove=stale):
            self._unconfirmed.add(tunnel)
            return error
        self._unconfirmed.discard(tunnel)
        if confirmed:
            confirmed()
        if held.retiring and self._drain_s and (drain_s := self._time_to_drain(held)):
            await self._node.sleep(drain_s)
        if held.retiring or held.ending:
            tunnel.reservation = replace(held, retiring=())
            self._node.effects.append(Write(tunnel.reservation, keep=not held.ending))
        for placement in held.retiring:
            await self._paths.tear_down(placement)
        return None

    def bypass(self, tunnel: Tunnel) -> None:
        """Takes out the ingress rule of a flow whose path is cut, so that it goes as best effort.

        Its path stays booked. This does not wait for a repair that may be holding the tunnel.
        """
        if tunnel not in self._bypassed and (held := tunnel.reservation) and self._is_cut(held):
            self._bypassed.add(tunnel)
            self._node.program(remove=_rules(held, held.placement))

    def end_bypass(self, tunnel: Tunnel) -> None:
        """Puts the rule back, if its path is whole again."""
        if tunnel in self._bypassed and (held := tunnel.reservation) and not self._is_cut(held):
            self._bypassed.remove(tunnel)

            def note(error: str | None) -> None:
                if error and tunnel.reservation is held and not held.ending:
                    self._unconfirmed.add(tunnel)

            self._node.program(add=_rules(held, held.placement)).then(note)

    def _is_cut(self, held: Reservation) -> bool:
        return held.placement is not None and is_severed(held.placement.route, self._lsdb)

    def _time_to_drain(self, held: Reservation) -> float:
        left = [placement.route for placement in held.retiring if placement.labels]
        # Until its last packet has left a guaranteed queue, no other flow may have that space.
        drain_s = min(LONGEST_DRAIN_S, max((r.bound_ms or 0 for r in left), default=0) / 1000)
        to = held.placement
        if to and to.labels and (others := [route for route in left if route != to.route]):
            delay_ms = sum(self._lsdb.links[arc].delay_ms for arc in pairwise(others[-1].path))
            return max(drain_s, self._drain_s + min(1, delay_ms / 1000))
        return drain_s

    def _note(self, tunnel: Tunnel, held: Reservation) -> None:
        before, tunnel.reservation = tunnel.reservation, held
        left = before.placement if before else None
        self._index.moved(tunnel, left)
        self._prober.moved(held.request.dst, left, held.placement)
        if (to := held.placement) and tunnel.former_route == Route(to.route.path, to.route.detours):
            tunnel.former_route = None
        if (held.former or tunnel.former_route) and not held.ending:
            self._displaced.add(tunnel)
        else:
            self._displaced.discard(tunnel)


def _former_path(before: Reservation, to: Placement | None) -> Path:
    first = before.former or (before.placement.route.path if before.placement else ())
    return () if to and to.route.path == first else first


def _rules(held: Reservation, *placements: Placement | None) -> tuple[Ingress, ...]:
    request, rules = held.request, []
    for placement in placements:
        if placement and placement.labels:
            lsp, labels = placement.route.lsps[0], placement.labels[0]
            path, backups = lsp.path, backups_of(lsp, placement.labels[1:])
            rule = Ingress(
                switch=path[0],
                src=request.src,
                dst=request.dst,
                match=request.match,
                traffic_class=request.traffic_class,
                rate_bps=placement.rate_bps,
                meter=held.meter,
                next_switch=path[1] if labels else None,
                next_label=labels[0] if labels else 0,
                backup=backups[0] if backups else None,
                burst_bytes=request.burst_bytes,
                levels=lsp.levels,
                most_links=placement.route.most_links,
            )
            rules.append(rule)
    return tuple(rules)
