"""Pre-emption: finds the flows of lower priority that are in a request's way, and has them moved.

Each link owner picks the victims on its own links, and each victim's head-end moves or ends it.
"""

from collections.abc import Sequence
from dataclasses import replace

from controller.admission.policy import FlowSpec
from controller.admission.route import Route
from controller.brokers.effects import ALLOCATE_TIMEOUT_S, OWNER_TIMEOUT_S, Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, PickVictims, Preempt, Victims
from controller.brokers.pce.bandwidth_query import query_owners
from controller.brokers.pce.path_selection import PathSelector
from controller.brokers.pce.two_phase_commit import owner_unreachable
from controller.brokers.records import Claim, Terms, home_in_id
from controller.routing.graph import LinkState
from controller.routing.search import cheapest


class Preemption:
    def __init__(self, node: Node, lsdb: Lsdb, selector: PathSelector) -> None:
        self._node = node
        self._lsdb = lsdb
        self._selector = selector

    async def plan(
        self, ask: Allocate, spec: FlowSpec, rate_bps: int
    ) -> tuple[Route, list[Terms]] | None:
        """The route on which the least bandwidth must be pre-empted, and whose that is."""
        free = await query_owners(self._node, self._lsdb, ask, spec)
        most = await query_owners(self._node, self._lsdb, ask, spec, preempting=True)
        as_it_is = {(k.src, k.dst): k for k in (*free.graph.all_links, *free.spec.access)}

        def shortfall(link: LinkState) -> float:
            return 1 + max(0, rate_bps - as_it_is.get((link.src, link.dst), link).available_bps)

        def with_queues_as_they_are(link: LinkState) -> LinkState:
            return replace(link, free_bits=as_it_is.get((link.src, link.dst), link).free_bits)

        gentlest = cheapest(most.graph, spec.src, spec.dst, rate_bps, shortfall)
        # Nobody is taken out of a queue while there is space in another that is quick enough.
        for view in [most.changed(with_queues_as_they_are), most] if spec.bucket else [most]:
            route = self._selector.search(view.graph, view.spec, ask.request.protect, gentlest)
            if isinstance(route := self._selector.with_queues(view, ask, route), Route):
                victims = await self._pick_victims(ask, route, spec, rate_bps)
                # The other direction of a two-way call may need a victim that this one does not.
                return (route, victims) if victims or ask.purpose.spare else None
        return None

    async def carry_out(self, ask: Allocate, victims: Sequence[Terms], wanted: Claim) -> str | None:
        """Returns what went wrong, if any victim is still in the way."""
        asked = []
        for victim in victims:
            home = home_in_id(victim.reservation) or 0
            order = Preempt(victim, by=wanted, drop=ask.purpose.ends_victims)
            asked.append((home, self._node.ask(home, order, Ack, ALLOCATE_TIMEOUT_S)))
        error = None
        for home, reply in asked:
            ack = await reply
            error = error or (ack.error if ack else owner_unreachable(home))
        return error

    async def _pick_victims(
        self, ask: Allocate, route: Route, spec: FlowSpec, rate_bps: int
    ) -> list[Terms]:
        """The owners pick in turn, each counting on what those before it have freed."""
        arcs, victims = route.arcs + spec.access_arcs, list[Terms]()
        for owner in dict.fromkeys(self._lsdb.owner[arc] for arc in arcs):
            owned = tuple(arc for arc in arcs if self._lsdb.owner[arc] == owner)
            wanted = Claim.wanted(ask.terms, route, owned, rate_bps)
            question = PickVictims(wanted, gone=tuple(victim.key for victim in victims))
            if reply := await self._node.ask(owner, question, Victims, OWNER_TIMEOUT_S):
                victims += reply.items
        return sorted(victims, key=lambda victim: victim.priority)
