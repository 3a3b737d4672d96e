"""Runs the MCQoS agents of one broker's switches, and carries their messages."""

from collections import defaultdict
from collections.abc import Iterable

from controller.admission.policy import FlowSpec, Refusal, RefusalCause
from controller.admission.refusals import explain
from controller.brokers.effects import OWNER_TIMEOUT_S, Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Advertisements, Discover, Discovered
from controller.brokers.records import FOREVER
from controller.routing.graph import Graph, Path
from controller.routing.path_vector import Best, Found, McqosAgent, Query, route_of
from controller.routing.search import ANY_RATE

_WAITS, _WAIT_S = 10, 0.05
_BEHIND_THE_TIMES = Refusal(
    "the agents' tables have not learnt of a recent change: try again",
    cause=RefusalCause.CONTENTION,
)


class McqosAgents:
    def __init__(
        self, node: Node, lsdb: Lsdb, agents: dict[str, McqosAgent], hop_limit: int
    ) -> None:
        self._node = node
        self._lsdb = lsdb
        self._hop_limit = hop_limit
        topology = node.topology
        self._home_of = topology.home_of
        self.agents = agents
        self._neighbours = {
            switch: [other for other in ports if other in topology.dpids]
            for switch, ports in topology.ports.items()
        }

    def exchange(self) -> bool:
        """Has the agents look at their links and tell their news. Says whether there was any."""
        links, present = self._lsdb.bookable.out, self._lsdb.is_present
        for name, agent in self.agents.items():
            for other in self._neighbours[name]:
                link = links[name].get(other) if present(self._home_of[other]) else None
                agent.set_link(other, route_of(link) if link else None)
        told: dict[str, dict[str, Best]] = defaultdict(dict)
        while news := {n: said for n, agent in self.agents.items() if (said := agent.advertise())}:
            self.hear(news.items())
            for name, said in news.items():
                told[name].update(said)
                self._node.counts["agent_advertisements"] += 1
        for peer in sorted(self._node.peers) if told else ():
            self._tell(peer, told)
        return bool(told)

    def tell_all(self, peer: int) -> None:
        self._tell(peer, {name: agent.advertised for name, agent in self.agents.items()})

    def hear(self, news: Iterable[tuple[str, dict[str, Best]]]) -> None:
        for sender, said in news:
            for other in self._neighbours[sender]:
                if other in self.agents:
                    self.agents[other].hear(sender, said)

    async def find(self, graph: Graph, spec: FlowSpec, behind: Path = ()) -> Path | Refusal:
        found = await self._find(graph, spec, behind)
        for _ in range(0 if behind else _WAITS):
            if found is not _BEHIND_THE_TIMES:
                break
            await self._node.sleep(_WAIT_S)
            found = await self._find(graph, spec, behind)
        return found

    async def _find(self, graph: Graph, spec: FlowSpec, behind: Path) -> Path | Refusal:
        bounds = min(FOREVER, spec.bounds.delay_ms), spec.bounds.loss  # JSON has no infinity
        query = Query(spec.dst, spec.rate_bps, *bounds, self._hop_limit, visited=behind)
        found = await self.answer(spec.src, query)
        path = found.path
        # A table may be behind the times. The owners check the rate, and we the bounds.
        if path and graph.fits(path, ANY_RATE) and spec.bounds.met_by(graph.links(path)):
            return path
        refusal = explain(graph, spec)
        if refusal.max_rate_bps is not None:
            return refusal
        if found.cut_short:
            return Refusal(
                f"discovery was cut short at hop limit {self._hop_limit} (queries: "
                f"{found.queries}): a higher --hop-limit would find a path",
                cause=RefusalCause.CUT_SHORT,
            )
        return _BEHIND_THE_TIMES

    async def answer(self, switch: str, query: Query) -> Found:
        """The agents first take in what has happened since their last exchange."""
        self.exchange()
        return await self._ask(switch, query)

    async def _ask(self, switch: str, query: Query) -> Found:
        if switch in self.agents:
            return await self.agents[switch].discover(query, self._ask)
        question = Discover(switch, query)
        reply = await self._node.ask(self._home_of[switch], question, Discovered, OWNER_TIMEOUT_S)
        return reply.found if reply else Found(cut_short=True)

    def _tell(self, peer: int, news: dict[str, dict[str, Best]]) -> None:
        items = tuple(
            (name, dict(said))
            for name, said in news.items()
            if any(self._home_of[other] == peer for other in self._neighbours[name])
        )
        if items:
            self._node.send(peer, 0, Advertisements(items))
