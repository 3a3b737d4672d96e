"""Asks the link owners how much bandwidth is available to one particular request.

The link state database holds what is available to a new flow that never ends. A flow that already
holds some, or has times of its own, or may pre-empt others, has more.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from msgspec import structs

from controller.admission.policy import FlowSpec
from controller.brokers.effects import OWNER_TIMEOUT_S, Node
from controller.brokers.lsdb import Lsdb
from controller.brokers.messages import Allocate, Available, ShowAvailable
from controller.routing.graph import Graph, LinkState
from controller.routing.network_calculus import less
from topologies.model import Arc


@dataclass(slots=True)
class View:
    """The network as one request sees it."""

    graph: Graph
    spec: FlowSpec
    queried: bool = False
    """Whether the owners were asked. If not, this is the link state database's own graph."""

    def changed(self, change: Callable[[LinkState], LinkState]) -> "View":
        graph = Graph(self.graph.out, map(change, self.graph.all_links))
        spec = structs.replace(self.spec, access=tuple(map(change, self.spec.access)))
        return View(graph, spec, queried=True)


async def query_owners(
    node: Node, lsdb: Lsdb, ask: Allocate, spec: FlowSpec, *, preempting: bool = False
) -> View:
    spare, avoid = ask.purpose.spare, ask.purpose.avoid
    question = ShowAvailable(
        ask.terms, preempting, ask.request.protect or bool(spare and spare.backups)
    )
    replies = [node.ask(area, question, Available, OWNER_TIMEOUT_S) for area in lsdb.scope]
    available_bps: dict[Arc, int] = {}
    free_bits = dict(lsdb.empty_bits)
    backup_bps: dict[Arc, dict[Arc | None, int]] = {}
    for reply in replies:
        found = await reply or Available(())
        for arc, bps, bits in found.links:
            available_bps[arc], free_bits[arc] = bps, bits or free_bits[arc]
        backup_bps |= {arc: dict(by_failure) for arc, by_failure in found.backups}
    if spare:
        its_backups = dict(spare.backups)
        for arc in available_bps.keys() & set(spare.arcs):
            left_bps = backup_bps.setdefault(arc, {None: available_bps[arc]})
            for failure in its_backups.get(arc) or list(left_bps):
                left_bps[failure] = left_bps.get(failure, left_bps[None]) - spare.rate_bps
            available_bps[arc] = min(left_bps.values())
        for arc, needed in lsdb.bits_needed_by(spare).items():
            free_bits[arc] = less(free_bits[arc], needed)
    available_bps |= dict.fromkeys(avoid, 0)

    def seen(link: LinkState) -> LinkState:
        arc = link.src, link.dst
        return replace(
            link,
            available_bps=available_bps.get(arc, 0),
            free_bits=free_bits[arc],
            backup_bps=None if arc in avoid else backup_bps.get(arc),
        )

    return View(lsdb.bookable, spec).changed(seen)
