"""Pre-emption: finds the flows of lower priority that are in a request's way, and has them moved.

Each link owner picks the victims on its own links, and each victim's head-end moves or ends it.
"""

from collections.abc import Sequence

from controller.admission.policy import FlowSpec, Refusal
from controller.admission.protection import Route
from controller.brokers.effects import ALLOCATE_TIMEOUT_S, OWNER_TIMEOUT_S, Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, PickVictims, Preempt, Victims
from controller.brokers.pce.bandwidth_query import query_owners
from controller.brokers.pce.path_selection import PathSelector
from controller.brokers.pce.two_phase_commit import owner_unreachable
from controller.brokers.records import Terms, home_in_id
from controller.routing.graph import LinkState
from controller.routing.search import cheapest
from topologies.model import Arc


class Preemption:
    def __init__(self, node: Node, lsdb: Lsdb, selector: PathSelector) -> None:
        self._node = node
        self._lsdb = lsdb
        self._selector = selector

    async def plan(
        self, ask: Allocate, spec: FlowSpec, rate_bps: int
    ) -> tuple[Route, list[Terms]] | None:
        """The route on which the least bandwidth must be pre-empted, and whose that is."""
        node, lsdb = self._node, self._lsdb
        free = (await query_owners(node, lsdb, ask, spec)).graph
        view = await query_owners(node, lsdb, ask, spec, preempting=True)

        def shortfall(link: LinkState) -> float:
            as_it_is = free.out[link.src].get(link.dst)
            return 1 + max(0, rate_bps - (as_it_is.available_bps if as_it_is else 0))

        gentlest = cheapest(view.graph, spec.src, spec.dst, rate_bps, shortfall)
        route = self._selector.search(view.graph, view.spec, ask.request.protect, gentlest)
        if isinstance(route, Refusal):
            return None
        victims = await self._pick_victims(ask, route.arcs + spec.access_arcs, rate_bps)
        return (route, victims) if victims else None

    async def carry_out(
        self, ask: Allocate, victims: Sequence[Terms], arcs: tuple[Arc, ...], rate_bps: int
    ) -> str | None:
        """Returns what went wrong, if any victim is still in the way."""
        asked = []
        for victim in victims:
            home = home_in_id(victim.reservation) or 0
            order = Preempt(
                victim, by=ask.request.id, arcs=arcs, rate_bps=rate_bps, drop=not ask.repair
            )
            asked.append((home, self._node.ask(home, order, Ack, ALLOCATE_TIMEOUT_S)))
        error = None
        for home, reply in asked:
            ack = await reply
            error = error or (ack.error if ack else owner_unreachable(home))
        return error

    async def _pick_victims(
        self, ask: Allocate, arcs: tuple[Arc, ...], rate_bps: int
    ) -> list[Terms]:
        """The owners pick in turn, each counting on what those before it have freed."""
        victims: list[Terms] = []
        for owner in dict.fromkeys(self._lsdb.owner[arc] for arc in arcs):
            owned = tuple(arc for arc in arcs if self._lsdb.owner[arc] == owner)
            question = PickVictims(ask.terms, owned, rate_bps, gone=tuple(v.key for v in victims))
            if reply := await self._node.ask(owner, question, Victims, OWNER_TIMEOUT_S):
                victims += reply.items
        return sorted(victims, key=lambda victim: victim.priority)
