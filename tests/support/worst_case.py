"""A packet-level simulator that tries to break guaranteed delays.

It shares no arithmetic with the brokers, and never reads a ledger. Meters, paths and queues come
from the rules in a `Cluster`'s switches, and buffers from the queues that a lab would set up.
Links store and forward, serve by strict priority, and finish a frame that they have begun.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, field
from heapq import heappop, heappush
from itertools import count
from math import ceil, inf
from typing import NamedTuple

from controller.pipeline.classes import DELAY_QUEUES, LOW_DELAY
from controller.pipeline.lsp import Ingress
from controller.pipeline.tables import Pipeline

FULL_BITS, LEAST_BITS = 1514 * 8, 64 * 8
_INSTANT_MS = 1e-6


class Port(NamedTuple):
    arc: tuple[str, str]
    bits_per_ms: float
    delay_ms: float
    budgets_ms: tuple[float, ...]
    """Only to judge by."""
    limits: tuple[int, ...]
    """In packets, for each level."""


class Step(NamedTuple):
    port: Port
    level: int
    onward: "Step | None"
    backup: "Step | None" = None


@dataclass(eq=False)
class Flow:
    name: str
    bits_per_ms: int
    bucket_bits: int
    first: Step | None
    bound_ms: float | None
    """As its user was told."""

    def steps(self, cut=()):
        """With these arcs down. Without a backup, it ends before them."""
        step = self.first
        while step := step and (step.backup if step.port.arc in cut else step):
            yield step
            step = step.onward


@dataclass
class Seen:
    """The longest times, each as a share of what was promised."""

    of_bound: dict = field(default_factory=lambda: defaultdict(float))  # by flow
    of_budget: dict = field(default_factory=lambda: defaultdict(float))  # by arc and level
    delivered: int = 0
    on_backups: int = 0
    dropped: int = 0

    @property
    def broken(self):
        shares = self.of_bound | self.of_budget
        return {what: share for what, share in shares.items() if share > 1 + 1e-9}


def flows_in(cluster):
    """Those that the switches put in guaranteed queues."""
    topology, ports = cluster.topology, _ports(cluster)
    pipeline = Pipeline(topology, cluster.settings.queue_plan(topology), 0)
    bounds = {d.request.match: d.delay_bound_ms for d in cluster.listed()}

    def leave(switch, rule, level, dst):
        if rule.next_switch is None:
            return Step(ports[switch, dst], level, None) if (switch, dst) in ports else None
        _, hop = cluster.switches.installed[rule.next_switch, rule.next_label]
        backup = getattr(rule, "backup", None)
        return Step(
            ports[switch, rule.next_switch],
            level,
            leave(hop.switch, hop, hop.level, dst),
            backup and leave(switch, backup, backup.level, dst),
        )

    flows = []
    for rule in cluster.switches.rules:
        if isinstance(rule, Ingress) and rule.levels and rule.levels[0] not in (0, LOW_DELAY):
            meter = pipeline.entries(rule)[0]
            first = leave(rule.switch, rule, rule.levels[0], rule.dst)
            bucket = meter.rate_kbps, 1000 * meter.burst_kbit
            flows.append(Flow(rule.match, *bucket, first, bounds[rule.match]))
    return flows


def _ports(cluster):
    topology, ports = cluster.topology, {}
    links = {arc: link for link in topology.limited_links for arc in link.arcs}
    for port in cluster.settings.queued_ports(topology):
        link = links[arc := (port.switch, port.towards)]
        limits = {queue.number: queue.limit_packets for queue in port.shape.queues}
        by_level = tuple(limits[queue.number] for queue in DELAY_QUEUES.values())
        budgets_ms = topology.budgets_of(link)
        ports[arc] = Port(arc, link.capacity_bps / 1000, link.delay_ms, budgets_ms, by_level)
    return ports


def greedy(flow, start_ms, end_ms, frame_bits):
    """When frames pass a meter that starts full, if each is sent as soon as it can pass.

    As in Open vSwitch, tokens come once a millisecond. Here the first come at once.
    """
    tokens, ticks = flow.bucket_bits, 0
    while True:
        bits = min(frame_bits(), flow.bucket_bits)
        if not ticks and tokens >= LEAST_BITS:  # the first burst leaves nothing in the bucket
            bits = min(bits, tokens // 8 * 8)
        if bits > tokens:
            wait = ceil((bits - tokens) / flow.bits_per_ms)
            tokens, ticks = min(flow.bucket_bits, tokens + wait * flow.bits_per_ms), ticks + wait
        if (time_ms := start_ms + max(0, ticks - 1 + _INSTANT_MS)) > end_ms:
            return
        tokens -= bits
        yield time_ms, bits


def simulate(sources, seen=None, cut=(), cut_ms=-inf, timed_flood=True):
    """`sources` gives each flow's frames. From `cut_ms` on, the arcs in `cut` are down.

    A lower queue of every link is flooded with full frames. They follow each other without a gap
    or, with `timed_flood`, one always begins just before a packet finds the link free.
    """
    seen, events, order = seen or Seen(), [], count()
    queues = defaultdict(lambda: [deque() for _ in DELAY_QUEUES])
    busy, flooded_since = set(), defaultdict(float)

    def at(time_ms, action, *arguments):
        heappush(events, (time_ms, next(order), action, arguments))

    def arrive(now, step, flow, sent_ms, bits):
        if step is None:
            seen.delivered += 1
            if flow.bound_ms:
                share = (now - sent_ms) / flow.bound_ms
                seen.of_bound[flow.name] = max(seen.of_bound[flow.name], share)
            return
        if step.port.arc in cut and now >= cut_ms:
            if (step := step.backup) is None:
                return
            seen.on_backups += 1
        port = step.port
        queue = queues[port.arc][step.level - 1]
        if len(queue) >= port.limits[step.level - 1]:
            seen.dropped += 1
            return
        queue.append((now, step, flow, sent_ms, bits))
        if port.arc not in busy:
            busy.add(port.arc)
            frame_ms = FULL_BITS / port.bits_per_ms
            begun_ms = 0 if timed_flood else (now - flooded_since[port.arc]) % frame_ms
            at(now + frame_ms - begun_ms, serve, port)

    def serve(now, port):
        if not (queue := next(filter(None, queues[port.arc]), None)):
            busy.remove(port.arc)
            flooded_since[port.arc] = now
            return
        came_ms, step, flow, sent_ms, bits = queue.popleft()
        left_ms, key = now + bits / port.bits_per_ms, (port.arc, step.level)
        share = (left_ms - came_ms) / port.budgets_ms[step.level - 1]
        seen.of_budget[key] = max(seen.of_budget[key], share)
        at(left_ms + port.delay_ms, arrive, step.onward, flow, sent_ms, bits)
        at(left_ms, serve, port)

    for flow, frames in sources.items():
        for time_ms, bits in frames:
            at(time_ms, arrive, flow.first, flow, time_ms, bits)
    while events:
        now, _, action, arguments = heappop(events)
        action(now, *arguments)
    return seen


def colliding(flows, victim, random, cut=()):
    """Greedy sources, timed to meet the victim, or to hold up on their way those that will.

    How long each waits on a link is guessed, as one share of the budgets.
    """
    share = random.choice((0, 0.3, 0.6, 0.9))

    def times_ms(flow):
        """When its first frame reaches each link."""
        times, time_ms = {}, 0.0
        for port, level, *_ in flow.steps(cut):
            times[port.arc] = time_ms
            time_ms += port.delay_ms + share * port.budgets_ms[level - 1]
            time_ms += (1 - share) * FULL_BITS / port.bits_per_ms
        return times

    due_ms, starts_ms = times_ms(victim), {victim: 2 * _INSTANT_MS}
    for _ in range(2):
        meetings_ms = due_ms.copy()
        for flow in flows:
            times = times_ms(flow)
            if flow not in starts_ms and (arc := next((a for a in times if a in meetings_ms), 0)):
                starts_ms[flow] = start_ms = meetings_ms[arc] - times[arc]
                due_ms = {arc: start_ms + ms for arc, ms in times.items()} | due_ms
    end_ms = sum(s.port.delay_ms + s.port.budgets_ms[s.level - 1] for s in victim.steps(cut))
    return {f: greedy(f, ms, end_ms, _frame_sizes(random)) for f, ms in starts_ms.items()}


def _frame_sizes(random):
    least, most = random.choice(
        [(FULL_BITS, FULL_BITS), (LEAST_BITS, FULL_BITS), (LEAST_BITS, 8 * LEAST_BITS)]
    )
    return lambda: random.randrange(least, most + 1, 8)
