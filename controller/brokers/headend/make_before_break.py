"""Puts reservations on paths, moves them, and takes them off.

Every change goes the same way: book the new path, store both paths, have the ingress switch confirm
the new rule, and only then tear the old path down.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

from msgspec.structs import replace

from controller.admission.route import Route
from controller.brokers.effects import LONGEST_DRAIN_S, Node, Write
from controller.brokers.headend.link_index import LinkIndex
from controller.brokers.headend.lsp_prober import LspProber
from controller.brokers.headend.path_requests import PathRequests
from controller.brokers.headend.states import StateMachine, is_severed
from controller.brokers.headend.tunnel import UNTROUBLED, Tunnel
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Placement, Reservation
from controller.brokers.tasks import spawn
from controller.pipeline.lsp import Ingress, backups_of
from controller.routing.graph import Path
from topologies.model import Arc


@dataclass
class MakeBeforeBreak:
    """`drain_s` is how long a path that a flow has left stays up, for the packets still on it.

    Its coroutines return what went wrong, or None.
    """

    _node: Node
    _lsdb: Lsdb
    _tunnels: TunnelTable
    _states: StateMachine
    _paths: PathRequests
    _prober: LspProber
    _drain_s: float

    def __post_init__(self) -> None:
        self._index = LinkIndex()

    def crossing(self, arcs: Iterable[Arc]) -> set[Tunnel]:
        return self._index.over(arcs)

    def restore(self, tunnel: Tunnel, held: Reservation) -> None:
        self._adopt(tunnel, held)
        self._paths.restore(held)
        self._tunnels.note(tunnel, unconfirmed=True)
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
        if forced and not tunnel.recovery.former_route and (old := before.route) and old.detours:
            self._tunnels.note(tunnel, former_route=Route(old.path, old.detours))
        if (error := await self.place(tunnel, after, confirmed)) and to:
            undone = spawn(self.place(tunnel, replace(before, retiring=(*before.retiring, to))))
            self._states.review(tunnel)  # it may have been judged on the new path meanwhile
            await undone
        return error

    async def place(
        self, tunnel: Tunnel, held: Reservation, confirmed: Callable[[], None] | None = None
    ) -> str | None:
        self._adopt(tunnel, held)
        self._node.effects.append(Write(held))
        return await self.program(tunnel, confirmed)

    async def program(
        self, tunnel: Tunnel, confirmed: Callable[[], None] | None = None
    ) -> str | None:
        """`confirmed` is called as soon as the switch has, before the old path has drained."""
        held = tunnel.reservation
        assert held is not None
        wanted, stale = _rules(held, held.placement), _rules(held, *held.retiring)
        if cut := bool(wanted) and self._is_cut(held):  # while the path was being booked, or since
            wanted, stale = (), wanted + stale
        if cut or tunnel.recovery.bypassed:
            self._tunnels.note(tunnel, bypassed=cut)
        error = await self._node.program(add=wanted, remove=stale)
        if error or tunnel.recovery.unconfirmed:
            self._tunnels.note(tunnel, unconfirmed=bool(error))
        if error:
            return error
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
        if not tunnel.recovery.bypassed and (held := tunnel.reservation) and self._is_cut(held):
            self._tunnels.note(tunnel, bypassed=True)
            self._node.program(remove=_rules(held, held.placement))

    def end_bypass(self, tunnel: Tunnel) -> None:
        """Puts the rule back, if its path is whole again."""
        if tunnel.recovery.bypassed and (held := tunnel.reservation) and not self._is_cut(held):
            self._tunnels.note(tunnel, bypassed=False)

            def note(error: str | None) -> None:
                if error and tunnel.reservation is held and not held.ending:
                    self._tunnels.note(tunnel, unconfirmed=True)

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

    def _adopt(self, tunnel: Tunnel, held: Reservation) -> None:
        before, tunnel.reservation = tunnel.reservation, held
        left = before.placement if before else None
        self._index.moved(tunnel, left)
        self._prober.moved(held.request.dst, left, held.placement)
        if held.former or (before and before.former) or tunnel.recovery is not UNTROUBLED:
            former, to = tunnel.recovery.former_route, held.route
            is_back = to and former == Route(to.path, to.detours)
            self._tunnels.note(tunnel, former_route=None if is_back else former)


def _former_path(before: Reservation, to: Placement | None) -> Path:
    first = before.former or (before.route.path if before.route else ())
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
