"""Asks the link owners how much bandwidth is available to one particular request.

The link state database holds what is available to a new flow that never ends. A flow that already
holds some, or has times of its own, or may pre-empt others, has more.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from msgspec import structs

from controller.admission.policy import FlowSpec
from controller.brokers.effects import OWNER_TIMEOUT_S, Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Allocate, Available, ShowAvailable
from controller.routing.graph import Graph, LinkState
from topologies.model import Arc


@dataclass(slots=True)
class View:
    """The network as one request sees it."""

    graph: Graph
    spec: FlowSpec
    queried: bool = False
    """Whether the owners were asked. If not, this is the link state database's own graph."""


async def query_owners(
    node: Node, lsdb: Lsdb, ask: Allocate, spec: FlowSpec, *, preempting: bool = False
) -> View:
    question = ShowAvailable(ask.terms, preempting)
    replies = [node.ask(area, question, Available, OWNER_TIMEOUT_S) for area in lsdb.scope]
    available: dict[Arc, int] = {}
    for reply in replies:
        available.update(found.links if (found := await reply) else ())
    for arc in available.keys() & set(ask.spare):
        available[arc] -= ask.spare_bps

    def seen(links: Iterable[LinkState]) -> list[LinkState]:
        return [replace(k, available_bps=available.get((k.src, k.dst), 0)) for k in links]

    graph = Graph(lsdb.bookable.out, seen(lsdb.bookable.all_links))
    return View(graph, structs.replace(spec, access=tuple(seen(spec.access))), queried=True)
