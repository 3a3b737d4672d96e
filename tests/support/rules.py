"""The paper's example network, and the rules of a reservation on it, made without brokers."""

from msgspec.structs import replace

from controller.pipeline.label_allocation import LspTable
from controller.pipeline.lsp import Ingress, Lsp, hops_of
from tests.support.graphs import M
from topologies.model import Host
from topologies.reader import load_topology

_HBB = load_topology("hbb-example")
NET = replace(_HBB, hosts=(*_HBB.hosts, Host.numbered(13, "neighbour", "A", None)))

DETOUR = tuple("ABCDFEHIJL")


def reservation(path, traffic_class="ef", match="ip", meter=1000, rate_bps=2 * M, dst=None):
    """The rules for a flow from the first host of `path[0]`; the ingress comes last."""
    labels = LspTable(NET, 0).join(Lsp(path))
    ends = NET.host(path[0]).name, dst or NET.host(path[-1]).name
    onward = (path[1], labels[0]) if labels else ()
    ingress = Ingress(path[0], *ends, match, traffic_class, rate_bps, meter, *onward)
    return [*hops_of(Lsp(path), labels), ingress]
