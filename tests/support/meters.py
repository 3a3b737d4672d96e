"""What the meters in model switches let onto a network. It asks no ledger, and has its own sums."""

from collections import Counter, defaultdict
from functools import lru_cache
from itertools import pairwise
from math import inf

from controller.pipeline.entries import FlowEntry, Meter
from controller.pipeline.queues import QueuePlan
from controller.pipeline.tables import Pipeline

GUARANTEED_LEVELS = 1, 2, 3
_FRAME_BITS = 8 * 1514

PACKETS = {
    "icmp": {"ip_proto": 1},
    "tcp": {"ip_proto": 6, "tcp_dst": 1},
    "udp": {"ip_proto": 17, "udp_dst": 1},
    "udp:5004": {"ip_proto": 17, "udp_dst": 5004},
}
"""A packet of each kind that `MATCHES` can tell apart."""
MATCHES = {
    "ip": set(PACKETS),
    "tcp": {"tcp"},
    "udp": {"udp", "udp:5004"},
    "udp:5004": {"udp:5004"},
}
"""Matches that overlap, each with its packets. Any other match is a UDP port of its own."""


def whole_kbps(rate_bps):
    return -(-rate_bps // 1000) * 1000


def by_link(flows):
    """Each flow is a rate, two hosts, and its path followed by the ways that cuts make it take.

    Gives each link's rates, each with the cuts that bring it there. None stands for no cut.
    """
    found = defaultdict(list)
    for rate_bps, src, dst, (path, *others) in flows:
        cuts = dict.fromkeys(pairwise((src, *path, dst)))
        for way in others:
            place = next(n for n, switch in enumerate(way) if switch != path[n])
            for arc in pairwise(way):
                if cuts.setdefault(arc, set()) is not None:
                    cuts[arc].add(frozenset(path[place - 1 : place + 1]))
        for arc, bringing in cuts.items():
            found[arc].append((rate_bps, bringing))
    return found


def worst_load_bps(on_link):
    moved_bps = Counter()
    for rate_bps, cuts in on_link:
        moved_bps.update(dict.fromkeys(cuts or (), rate_bps))
    return sum(bps for bps, cuts in on_link if not cuts) + max(moved_bps.values(), default=0)


class Meters:
    """Reads ingress rules as the pipeline writes them into a switch."""

    def __init__(self, topology):
        self.topology = topology
        self.links = {arc: link for link in topology.limited_links for arc in link.arcs}
        self._pipeline = Pipeline(topology, QueuePlan(topology.queues, guaranteed=True), area=0)
        self._entries = lru_cache(256)(self._find_entries)

    def _find_entries(self, rule):
        entries = {type(entry): entry for entry in self._pipeline.entries(rule)}
        assert entries[FlowEntry].meter == entries[Meter].id
        return entries[Meter], entries[FlowEntry]

    def rate_bps(self, rule):
        return 1000 * self._entries(rule)[0].rate_kbps

    def policers(self, match, rules):
        """Of the rules between two hosts, those that take some packet of this match."""
        flows = {rule: self._entries(rule)[1] for rule in rules}
        port = match.partition(":")[2]
        own = [] if match in MATCHES else [{"ip_proto": 17, "udp_dst": int(port)}]
        for packet in own or map(PACKETS.get, MATCHES[match]):
            hits = [rule for rule in rules if _takes(flows[rule], packet)]
            if hits:
                yield max(hits, key=lambda rule: flows[rule].priority)

    def check_links(self, switches, rules, limit_bps):
        """Each link fits the meters of its own flows, and of all that any one cut moves onto it.

        Returns whether it takes sharing to fit them.
        """
        flows = [(self.rate_bps(r), r.src, r.dst, switches.ways(r)) for r in rules]
        shared = False
        for arc, on_it in by_link(flows).items():
            rate_bps, most_bps = worst_load_bps(on_it), limit_bps.get(arc, inf)
            assert rate_bps <= most_bps, f"{arc} is overbooked now: its meters pass {rate_bps}"
            shared |= sum(bps for bps, _ in on_it) > most_bps
        return shared

    def check_cuts(self, switches, rules, limit_bps, cuts):
        """Follows the packets while these links, each a set of two switches, are down."""
        load_bps = Counter()
        for rule in rules:
            for arc in pairwise(switches.follow_despite(rule, cuts)):
                load_bps[arc] += self.rate_bps(rule)
        for arc, rate_bps in load_bps.items():
            assert rate_bps <= limit_bps[arc], (
                f"{arc} is overbooked with {sorted(map(sorted, cuts))} cut: it gets {rate_bps}"
            )

    def check_queues(self, switches, rules):
        """Each guaranteed queue empties within its budget, if all flows burst at once.

        Returns how many flows the busiest link has in those queues.
        """
        arriving = defaultdict(list)
        for rule in rules:
            if rule.levels and rule.levels[0] in GUARANTEED_LEVELS:
                meter, _ = self._entries(rule)
                rate_bps, bucket_bits = 1000 * meter.rate_kbps, 1000 * meter.burst_kbit
                waited_ms = defaultdict(float)
                for way in self.queues(switches, rule):
                    before_ms = 0
                    for queue in way:
                        waited_ms[queue] = max(waited_ms[queue], before_ms)
                        before_ms += self._budget_ms(*queue)
                for (arc, level), ms in waited_ms.items():
                    arriving[arc].append((level, rate_bps, bucket_bits + rate_bps * ms / 1000))
        for arc, flows in arriving.items():
            for level in {level for level, _, _ in flows}:
                taken_bps = sum(rate_bps for other, rate_bps, _ in flows if other < level)
                ahead_bits = 2 * _FRAME_BITS + sum(bits for o, _, bits in flows if o <= level)
                delay_ms = 1000 * ahead_bits / (self.links[arc].capacity_bps - taken_bps)
                assert 0 < delay_ms <= self._budget_ms(arc, level), (
                    f"queue {level} of {arc} is over its budget: {delay_ms:.1f} ms"
                )
        return max(map(len, arriving.values()), default=0)

    def bound_ms(self, switches, rule):
        """The longest that a packet takes while every queue keeps its budget."""
        return max(
            sum(self._budget_ms(arc, level) + self.links[arc].delay_ms for arc, level in way)
            for way in self.queues(switches, rule)
        )

    def queues(self, switches, rule):
        """For its path and each backup path, the link and level of each queue on the way."""

        def onward(step, level, before):
            if step.backup:
                yield from over(step.switch, step.backup, step.backup.level, before)
            if step.next_switch:
                yield from over(step.switch, step, level, before)
            else:
                last = step.switch, rule.dst
                yield [*before, (last, level)] if last in self.links else before

        def over(switch, to, level, before):
            before = [*before, ((switch, to.next_switch), level)]
            if found := switches.installed.get((to.next_switch, to.next_label)):
                yield from onward(found[1], found[1].level, before)
            else:
                yield before

        return onward(rule, rule.levels[0] if rule.levels else 0, [])

    def _budget_ms(self, arc, level):
        assert level in GUARANTEED_LEVELS, f"a guaranteed flow is in no guaranteed queue on {arc}"
        return self.topology.budgets_of(self.links[arc])[level - 1]


def _takes(flow, packet):
    fields = ("ip_proto", "tcp_dst", "udp_dst")
    return all(packet.get(name) == value for name, value in flow.match if name in fields)


def check_quotas(rates_bps, quota_bps, when):
    """`rates_bps` are pairs of a tenant and a rate."""
    used_bps = Counter()
    for tenant, rate_bps in rates_bps:
        if tenant in quota_bps:
            used_bps[tenant] += rate_bps
            assert used_bps[tenant] <= quota_bps[tenant], f"{tenant} is over its quota {when}"
