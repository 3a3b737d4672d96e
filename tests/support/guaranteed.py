"""Seeded networks, and requests for a guaranteed delay that fill them."""

from itertools import combinations

from tests.support.cluster import M
from tests.support.reservations import waited
from topologies.model import Host, Link, Topology


def random_network(random, size):
    """A backbone ring, and two areas that each join two of its switches. All links differ."""
    core = [f"c{n}" for n in range(3)]
    pairs = dict.fromkeys(combinations(core, 2), 0)
    switches = list(core)
    for area, inner in enumerate(((size - 2) // 2, (size - 3) // 2), 1):
        chain = [core[0], *(f"a{area}s{n}" for n in range(inner)), core[area]]
        switches += chain[1:-1]
        for a, b in combinations(range(len(chain)), 2):
            if (chain[a], chain[b]) not in pairs and (b == a + 1 or random.random() < 0.3):
                pairs[chain[a], chain[b]] = area
    links = []
    for ends, area in pairs.items():
        capacity_bps, delay_ms = (
            random.choice((2, 4, 4, 10, 20)) * M,
            random.choice((0, 0.5, 3, 12)),
        )
        budgets_ms = random.choice([(), (), (), (20.0, 60.0), (40.0,)])
        links.append(Link(ends, capacity_bps, delay_ms, area=area, budgets_ms=budgets_ms))
    hosts = tuple(
        Host.numbered(n, f"h{n}", switch, random.choice((None, None, 4 * M, 10 * M)))
        for n, switch in enumerate([*switches, switches[-1]], 1)
    )
    return Topology("random", tuple(switches), tuple(links), hosts)


def random_request(cluster, random, **fields):
    src, dst = random.sample(cluster.topology.hosts, 2)
    rate_bps = random.choice((16_000, 86_000, 300_000, 700_000, 1_500_000))
    fields.setdefault("burst_bytes", random.choice((100, 642, 1514, 3000, 9000)))
    fields.setdefault("max_delay_ms", random.choice((20, 45, 80, 150, 400)))
    return cluster.request(src.name, dst.name, rate_bps, **fields)


def answer_to(cluster, request):
    return waited(cluster, cluster.submit(request))
