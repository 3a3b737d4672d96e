"""Policy `reserve`: admit a request if one path has its whole rate to spare."""

from typing import ClassVar

from controller.admission.policy import Demand, Options, Refusal, no_path
from controller.routing.bottleneck import blocking_links, widest_bps
from controller.routing.graph import Graph, Path
from controller.routing.tables import Tables
from topologies.units import format_rate

_LINKS_NAMED = 4


class Reserve:
    books: ClassVar[bool] = True

    def __init__(self, options: Options) -> None:
        self._routing = options.routing
        threshold = options.update_threshold
        self._tables = None if threshold is None else Tables(options.routing, threshold)

    def decide(self, graph: Graph, demand: Demand, cached: Path | None) -> Path | Refusal:
        for link in demand.access:
            if demand.traffic_class == "be" and link.src == demand.dst:
                # With its label gone, such a packet looks like any unreserved one.
                return Refusal(
                    f"class be cannot be guaranteed on the host link {link.src} -> {link.dst}: "
                    "ask for ef or an af class"
                )
        if any(link.available_bps < demand.rate_bps for link in demand.access):
            return _explain(graph, demand)
        if demand.src == demand.dst:
            return (demand.src,)
        routing = self._routing
        if self._tables and demand.traffic_class != "ef":
            routing = self._tables
        elif cached and graph.fits(cached, demand.rate_bps):
            return cached
        path = routing(graph, demand.src, demand.dst, demand.rate_bps)
        return tuple(path) if path else _explain(graph, demand)


def _explain(graph: Graph, demand: Demand) -> Refusal:
    src, dst, rate_bps = demand.src, demand.dst, demand.rate_bps
    limits = [link.available_bps for link in demand.access]
    in_the_way = [link for link in demand.access if link.available_bps < rate_bps]
    if src != dst:
        if (widest := widest_bps(graph, src, dst)) is None:
            return no_path(demand)
        limits.append(widest)
        if widest < rate_bps:
            in_the_way += blocking_links(graph, src, dst, rate_bps)
    if not in_the_way:
        return Refusal(
            f"the routing algorithm accepts none of the paths from {src} to {dst} "
            f"that have room for {format_rate(rate_bps)}"
        )
    named = [
        f"{link.src} -> {link.dst} has {format_rate(max(0, link.available_bps))} free"
        for link in in_the_way[:_LINKS_NAMED]
    ]
    if len(in_the_way) > _LINKS_NAMED:
        named.append(f"{len(in_the_way) - _LINKS_NAMED} more links are too full")
    most = max(0, min(limits))
    fits = f"at most {format_rate(most)} would fit now" if most else "nothing would fit now"
    where = f"at {src}" if src == dst else f"from {src} to {dst}"
    return Refusal(f"no room for {format_rate(rate_bps)} {where}: {', '.join(named)}; {fits}", most)
