"""Large networks of areas, and calls for them."""

from collections.abc import Iterator, Sequence
from random import Random

from msgspec.structs import replace

from controller.brokers.records import Request
from topologies.generators import waxman
from topologies.model import Link, Topology, default_hosts


def of_areas(areas: int, size: int, capacity_bps: int = 10**10) -> Topology:
    """Waxman networks, each with two border switches, on a backbone that is one too."""
    links = []
    for area in range(1, areas + 1):
        for link in waxman("", size, area).links:
            a, b = (f"a{area}{end}" for end in link.ends)
            links.append(Link((a, b), capacity_bps, area=area))
    borders = {f"s{2 * a + n - 2}": f"a{a}s{n}" for a in range(1, areas + 1) for n in (1, 2)}
    pairs = {frozenset(link.ends) for link in links}
    for link in waxman("", len(borders)).links:
        if frozenset(ends := (borders[link.ends[0]], borders[link.ends[1]])) not in pairs:
            links.append(Link(ends, capacity_bps))
    switches = list(dict.fromkeys(end for link in links for end in link.ends))
    return Topology(
        f"{areas}x{size}", tuple(switches), tuple(links), tuple(default_hosts(switches))
    )


def centralised(topology: Topology) -> Topology:
    return replace(topology, links=tuple(replace(link, area=0) for link in topology.links))


def pairs(topology: Topology, seed: int, local: float | None = None) -> Iterator[tuple[str, str]]:
    """Any two hosts. With `local`, that share is of one area and the rest of two."""
    random, area_of = Random(seed), {h.name: topology.home_of[h.switch] for h in topology.hosts}
    names, near = (
        list(area_of),
        {a: [n for n in area_of if area_of[n] == a] for a in topology.areas},
    )
    while True:
        src = dst = random.choice(names)
        inside = local is not None and random.random() < local
        while dst == src or (local is not None and not inside and area_of[dst] == area_of[src]):
            dst = random.choice(near[area_of[src]] if inside else names)
        yield src, dst


def requests(
    topology: Topology, ends: Iterator[tuple[str, str]], rates_bps: Sequence[int] = (10_000,)
) -> Iterator[tuple[int, Request]]:
    """Each comes with its head-end's area, and with an id and match as long as the API's."""
    random = Random(1)
    for number, (src, dst) in enumerate(ends, 1):
        area = topology.home_of[topology.host(src).switch]
        rate_bps = random.choice(rates_bps)
        yield area, Request(f"{area}-{number:012}", src, dst, rate_bps, match=f"udp:{number}")
