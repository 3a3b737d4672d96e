"""Asks the owners what room there is for one particular request, and makes room by pre-emption.

The link state database holds the room for a new flow that never ends. A flow that already holds
some, or has times of its own, or outranks others, has more.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from msgspec import structs

from controller.admission.policy import FlowSpec
from controller.brokers.effects import ALLOCATE_TIMEOUT_S, OWNER_TIMEOUT_S, Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Ack, Allocate, Displace, PickVictims, Room, Survey, Victims
from controller.brokers.pce.two_phase_commit import away
from controller.brokers.records import Terms, home_in_id
from controller.routing.graph import Graph, LinkState
from topologies.model import Arc


class BandwidthQuery:
    def __init__(self, node: Node, lsdb: Lsdb) -> None:
        self._node = node
        self._lsdb = lsdb

    async def room(self, ask: Allocate, preempting: bool = False) -> dict[Arc, int]:
        question = Survey(ask.terms, preempting)
        replies = [self._node.ask(a, question, Room, OWNER_TIMEOUT_S) for a in self._lsdb.scope]
        room: dict[Arc, int] = {}
        for reply in replies:
            room.update(found.links if (found := await reply) else ())
        for arc in room.keys() & set(ask.spare):
            room[arc] -= ask.spare_bps
        return room

    def picture(self, room: Mapping[Arc, int], spec: FlowSpec) -> tuple[Graph, FlowSpec]:
        def seen(links: Iterable[LinkState]) -> list[LinkState]:
            return [replace(k, available_bps=room.get((k.src, k.dst), 0)) for k in links]

        live = self._lsdb.bookable
        graph = Graph(live.out, seen(live.all_links))
        return graph, structs.replace(spec, access=tuple(seen(spec.access)))

    async def victims(self, ask: Allocate, arcs: tuple[Arc, ...], rate_bps: int) -> list[Terms]:
        """The owners pick in turn, each counting on what those before it have freed."""
        victims: list[Terms] = []
        for owner in dict.fromkeys(self._lsdb.owner[arc] for arc in arcs):
            owned = tuple(arc for arc in arcs if self._lsdb.owner[arc] == owner)
            question = PickVictims(ask.terms, owned, rate_bps, tuple(v.key for v in victims))
            if reply := await self._node.ask(owner, question, Victims, OWNER_TIMEOUT_S):
                victims += reply.items
        return sorted(victims, key=lambda victim: victim.priority)

    async def displace(
        self, ask: Allocate, victims: list[Terms], arcs: tuple[Arc, ...], rate_bps: int
    ) -> str | None:
        """Returns what went wrong, if any is still in the way."""
        asked = []
        for victim in victims:
            home = home_in_id(victim.reservation) or 0
            question = Displace(victim, ask.request.id, arcs, rate_bps, drop=not ask.repair)
            asked.append((home, self._node.ask(home, question, Ack, ALLOCATE_TIMEOUT_S)))
        error = None
        for home, reply in asked:
            ack = await reply
            error = error or (ack.error if ack else away(home))
        return error
