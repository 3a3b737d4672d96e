"""Networks to run brokers on, and short ways to write small ones."""

from tests.support.cluster import M
from topologies.model import Host, Link, Topology, default_hosts
from topologies.reader import load_topology

HBB, MCI, RAN = map(load_topology, ("hbb-example", "mci", "ran"))
ALL = 3_600_000
"""What can be reserved on a 4M link."""


def network_from(text):
    """`AB 5 1` is a link of 5 Mbit/s and 1 ms."""
    rows = map(str.split, text.split(","))
    links = tuple(Link(tuple(ends), int(mbps) * M, float(ms)) for ends, mbps, ms in rows)
    switches = sorted({end for link in links for end in link.ends})
    return Topology("t", tuple(switches), links, tuple(default_hosts(switches)), 1.0)


def network(*pairs, host_bps=None, **fields):
    """`AB` is a link of 4M. Each switch has a host."""
    switches = tuple(dict.fromkeys("".join(pairs)))
    links = tuple(Link(tuple(pair), 4 * M) for pair in pairs)
    hosts = tuple(Host.numbered(n, f"h{s}", s, host_bps) for n, s in enumerate(switches, 1))
    return Topology("net", switches, links, hosts, **fields)


def network_in_areas(**areas):
    """Links of 5M, the last of them slow and lossy. A's second host has a link that can fill."""
    *pairs, last = areas
    links = [Link(tuple(pair), 5 * M, delay_ms=1, area=areas[pair]) for pair in pairs]
    links.append(Link(tuple(last), 5 * M, delay_ms=4, loss=0.01, area=areas[last]))
    switches = tuple(sorted(set("".join(areas))))
    places = [*((switch, None) for switch in switches), ("A", 5 * M)]
    hosts = (Host.numbered(n, f"h{n}", *place) for n, place in enumerate(places, 1))
    return Topology("-".join(areas), switches, tuple(links), tuple(hosts))


def with_host_links(name, links):
    """Two hosts on each switch, the first behind a link that can fill."""
    switches = sorted({end for link in links for end in link.ends})
    places = [(switch, capacity) for switch in switches for capacity in (4 * M, None)]
    hosts = [Host.numbered(n, f"h{n}", *place) for n, place in enumerate(places, 1)]
    return Topology(name, tuple(switches), tuple(links), tuple(hosts))


def ring(*areas):
    ends = zip("ABCDE", "BCDE"[: len(areas) - 1] + "A", strict=False)
    return [Link(pair, 5 * M, area=area) for pair, area in zip(ends, areas, strict=True)]


NETWORKS = [
    load_topology("hbb-example"),
    load_topology("mci"),
    with_host_links("one-area", ring(0, 0, 0)),
    with_host_links("no-backbone", ring(1, 1, 2, 2)),
    with_host_links("three-areas", ring(1, 0, 2, 0, 1)),
]
