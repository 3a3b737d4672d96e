"""What the meters in model switches let onto a network. It asks no ledger, and has its own sums."""

from collections import Counter, defaultdict
from functools import lru_cache
from itertools import pairwise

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
        """Each meter counts on every link that its flow could use, its backup paths included."""
        load_bps = defaultdict(int)
        for rule in rules:
            rate_bps, ways = self.rate_bps(rule), switches.ways(rule)
            for arc in {arc for way in ways for arc in pairwise((rule.src, *way, rule.dst))}:
                load_bps[arc] += rate_bps
        for arc, rate_bps in load_bps.items():
            assert rate_bps <= limit_bps.get(arc, rate_bps), (
                f"{arc} is overbooked now: its meters pass {rate_bps}"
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
