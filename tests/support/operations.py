"""Seeded users of a `CheckedCluster`, who ask for everything that the brokers offer."""

from itertools import count, permutations

from msgspec.structs import replace

from controller.brokers.messages import Resize
from controller.brokers.records import Status, home_in_id
from tests.support.checked_cluster import halves
from tests.support.cluster import M
from tests.support.meters import MATCHES

QUOTAS = ("ann", 3 * M), ("bob", 4_500_000)
_TENANTS = None, "ann", "ann", "bob", "no-quota"
# Halves and thirds of what a link of 5M can book, so that the last kbit/s decides.
_RATES_BPS = 750_000, 1_500_000, 1_500_000, 2_250_000, 2_250_000, 3 * M, 4_500_000
_FEATURES = (
    *("two-way", "tenants", "bounds", "guaranteed", "overlaps", "odd rates"),
    *("priorities", "protection", "advance", "duration"),
)


class Users:
    """Each set of users has its own favourite features, so that rare combinations come up."""

    def __init__(self, cluster, random):
        self._cluster = cluster
        self._random = random
        self._serial = count(1)
        self._chance = {name: random.choice([0, 0.2, 0.4, 0.8]) for name in _FEATURES}
        self._chance["priorities"] = random.choice([0.4, 0.8])
        hosts = random.sample(cluster.topology.hosts, 3)
        a, b, c = (host.name for host in hosts)
        self._ends = (a, b), (a, b), (a, b), (a, b), (b, a), (a, c), (c, b)
        self.asked = []

    def _wants(self, feature):
        return self._random.random() < self._chance[feature]

    def rate_bps(self):
        rate_bps = self._random.choice(_RATES_BPS)
        if self._wants("odd rates"):
            return self._random.choice([rate_bps - 400, rate_bps - 400, rate_bps + 400, 1])
        return rate_bps

    def request(self):
        cluster, choice, wants = self._cluster, self._random.choice, self._wants
        (src, dst), rate_bps, serial = choice(self._ends), self.rate_bps(), next(self._serial)
        homes = [cluster.topology.home_of[cluster.topology.host(h).switch] for h in (src, dst)]
        fields = {"id": f"{homes[0]}-{serial}", "match": f"udp:{serial}"}
        fields["traffic_class"] = choice(["ef", "ef", "af1"])
        if wants("two-way"):
            back_bps = choice([rate_bps, self.rate_bps()])
            fields |= {"pair": f"{homes[1]}-{serial}r", "reverse_rate_bps": back_bps}
        if wants("tenants"):
            fields["tenant"] = choice(_TENANTS)
        if wants("guaranteed"):
            fields |= {"burst_bytes": choice([1514, 3000, 9000]), "traffic_class": "ef"}
            fields["max_delay_ms"] = choice([30, 80, 300])
            rate_bps = choice([rate_bps, 85_600])
        elif wants("bounds"):
            fields |= choice([{"max_delay_ms": 3}, {"max_delay_ms": 9}, {"max_loss": 0.001}])
        if wants("overlaps"):
            fields["match"] = choice(list(MATCHES))
        if self.asked and wants("priorities"):
            fields["priority"] = choice([4, 4, 0])
        if wants("advance"):  # on a coarse grid, so that equal bookings meet at one instant
            fields["start_at_s"] = 4 * (cluster.now // 4 + choice([1, 1, 2]))
        if wants("duration"):
            fields["duration_s"] = choice([4, 8, 64])
        return cluster.request(src, dst, rate_bps, protect=wants("protection"), **fields)

    def earlier(self):
        """Either half of a recent request, which may be gone. One that is listed is likelier."""
        listed = {decision.request.id for decision in self._cluster.flows}
        recent = [halves(request) for request in self.asked[-8:]]
        alive = [both for both in recent if any(half.id in listed for half in both)]
        gone = [[half] for both in alive for half in both if half.id not in listed]
        return self._random.choice(self._random.choice(recent + 4 * alive + 8 * gone))

    def _via(self):
        return self._random.choice(list(self._cluster.brokers))

    def reserve(self, request, dry_run=False):
        if dry_run:  # as in the API, it has an id of its own
            pair = request.pair and f"{request.pair[:-1]}dr"
            request = replace(request, id=f"{request.id}d", pair=pair, dry_run=True)
        else:
            self.asked.append(request)
        return self._cluster.submit(request, self._via())

    def resize(self, request, rate_bps, dry_run=False):
        home, change = home_in_id(request.id), Resize(request.id, rate_bps, dry_run)
        return self._cluster.call(self._via(), lambda broker: broker.frontend.resize(home, change))

    def release(self, request):
        return self._cluster.end_call(request, self._via())

    def change_link(self):
        """Cuts a link, most likely one that is in use, or mends it, or changes its delay."""
        cluster, random = self._cluster, self._random
        paths = [d.path for d in cluster.flows if len(d.path) > 1]
        links = [cluster.topology.link(*random.choice([path[:2], path[-2:]])) for path in paths]
        down = [link for link in cluster.topology.links if link in cluster.links_down]
        link = random.choice([*down, *down, *links[-3:], random.choice(cluster.topology.links)])
        if link.area not in cluster.brokers:
            return
        if link in down:
            cluster.set_link(*link.ends, Status.UP)
        elif random.random() < 0.15:
            cluster.impair(*random.choice(link.arcs), link.delay_ms + random.choice([0, 20]))
        else:
            cluster.set_link(*link.ends, Status.DOWN)

    def act(self):
        """Starts any one operation, and does not wait for its answer."""
        draw = self._random.random()
        if draw < 0.45 or not self.asked:
            self.reserve(self.request(), dry_run=draw < 0.04)
        elif draw < 0.5:  # a user who tries again, with the same idempotency key
            self.reserve(self._random.choice(self.asked[-3:]))
        elif draw < 0.63:
            self.resize(self.earlier(), self.rate_bps(), dry_run=draw < 0.52)
        elif draw < 0.78:
            self.release(self.earlier())
        else:
            self.change_link()


class ProtectedUsers(Users):
    """They fill a network with backup paths, between any hosts."""

    def __init__(self, cluster, random):
        super().__init__(cluster, random)
        self._chance = {name: chance / 2 for name, chance in self._chance.items()}
        self._chance["protection"] = 0.9
        self._ends = list(permutations((host.name for host in cluster.topology.hosts), 2))
