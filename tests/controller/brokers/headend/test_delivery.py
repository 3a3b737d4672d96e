"""From probes, ports and other people's rules to the state of a reservation, and its repair."""

import random
from itertools import pairwise, product

import pytest

from controller.brokers.headend.lsp_prober import AVOID_S, HOPS_PER_ROUND
from controller.brokers.records import State
from controller.pipeline.entries import FlowEntry, match
from controller.pipeline.foreign_rules import ForeignRule
from controller.pipeline.lsp_ping import PROBE_BYTES
from controller.pipeline.queues import control_bps
from controller.pipeline.tables import IPV4, MPLS, Table
from controller.routing.best_effort import best_effort_path
from controller.runtime.service import TICK_S
from tests.support.cluster import Cluster, M
from tests.support.reservations import now_of
from topologies.reader import load_topology


class Probed(Cluster):
    """A probe comes back by best effort, unless a link in `broken` or chance loses it."""

    def __init__(self, topology, **settings):
        super().__init__(topology, **settings)
        self.broken, self.sent, self.loss, self.random = set(), [], 0, random.Random(1)
        self.arrived = []  # the copies for the brokers of their targets
        self.pass_time(1)

    def run(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            for area in self.brokers:
                self.call(area, self._probe)
            while self.arrived:
                area, echo = self.arrived.pop()
                if area in self.brokers:
                    self.call(area, lambda b, echo=echo: b.headend.prober.answered(echo))
            self.elapse(TICK_S)
            self.settle()

    def _probe(self, broker):
        prober = broker.headend.prober
        for probe in prober.due(self.now, self.topology.dpids):
            self.sent.append(probe)
            there = probe.path[: probe.echo.links + 1]
            if self.random.random() < self.loss or self.broken & set(pairwise(there)):
                continue
            *_, before, last = (switch for switch in there if switch in self.topology.dpids)
            self.arrived += [(area, probe.echo) for area in self.topology.areas_of[last]]
            back = last, *best_effort_path(broker.lsdb.forwarding, before, there[0])
            if self.broken.isdisjoint(pairwise(back)):
                prober.answered(probe.echo)

    def see(self, switch, report):
        self.call(self.topology.home_of[switch], lambda b: report(b.monitor.switch_faults))
        self.run(0.1)

    def add_rules(self, switch, *entries, packets=0):
        found = [(rule, packets) for e in entries if (rule := ForeignRule.of(switch, e))]
        self.see(switch, lambda faults: faults.read_rules(switch, found, self.now))


@pytest.fixture
def hbb():
    return Probed(load_topology("hbb-example"))


@pytest.mark.parametrize("place", range(7))
def test_probes_name_the_link_at_which_they_stop_without_any_other_broker(hbb, place):
    flow = hbb.reserve("A", "L", M // 2)
    for area in 0, 2:
        hbb.crash(area)
    hbb.run(3)
    assert now_of(hbb, flow).state is State.ACTIVE
    hbb.broken = {arc := list(pairwise((*flow.path, "h12")))[place]}
    hbb.run(4)
    assert now_of(hbb, flow).state is State.DEGRADED
    assert f"not across {' -> '.join(arc)}" in now_of(hbb, flow).reason
    hbb.broken = set()
    hbb.run(2)
    assert now_of(hbb, flow).state is State.ACTIVE


def test_the_reason_follows_a_fault_that_moves_upstream():
    line = Probed(load_topology("linear:4"))
    flow = line.reserve("s1", "s4", M)
    for arc in ("s3", "s4"), ("s1", "s2"), ("s2", "s3"):
        line.broken = {arc}
        line.run(15)
        assert f"not across {' -> '.join(arc)}" in now_of(line, flow).reason


def test_a_flow_leaves_a_silent_link_and_keeps_off_it_for_a_while():
    ring = Probed(load_topology("ring:3"))
    flow = ring.reserve("s1", "s2", M)
    ring.broken = {("s1", "s2")}
    ring.run(5)
    assert (now_of(ring, flow).state, now_of(ring, flow).path) == (State.ACTIVE, ("s1", "s3", "s2"))
    ring.run(AVOID_S - 10)
    assert ring.brokers[0].node.counts["reroutes"] == 1
    ring.broken = set()
    ring.run(200)
    assert now_of(ring, flow).path == flow.path


@pytest.mark.parametrize("link", ["DE", "EH"])
def test_a_repaired_flow_stays_active_though_the_way_back_still_crosses_the_fault(hbb, link):
    flow = hbb.reserve("A", "L", M // 2)
    hbb.broken = {tuple(link), tuple(link[::-1])}
    hbb.run(60)
    assert now_of(hbb, flow).state is State.ACTIVE
    assert link not in "".join(now_of(hbb, flow).path)
    assert hbb.brokers[1].node.counts["reroutes"] == 1


def test_a_new_lsp_across_a_silent_link_does_not_wait_for_its_turn():
    line = Probed(load_topology("linear:12").scaled(0.02))
    for src, dst in product(range(1, 6), range(7, 12)):
        line.reserve(f"s{src}", f"s{dst}", 1000)
    line.broken = {("s6", "s7")}
    line.run(seconds := 40)
    assert {flow.state for flow in line.listed()} == {State.DEGRADED}
    allowed_bits = 2 * control_bps(line.topology.links[0].capacity_bps) * seconds
    assert len(line.sent) * 8 * PROBE_BYTES <= allowed_bits
    flow = line.reserve("s6", "s12", 1000)
    line.run(2)
    assert "not across s6 -> s7" in now_of(line, flow).reason


def test_a_protected_flow_gives_up_its_backup_for_a_path_that_delivers():
    ring = Probed(load_topology("ring:3"))
    flow = ring.reserve("s1", "s2", M, protect=True)
    ring.broken = {("s1", "s2")}
    ring.run(60)
    assert now_of(ring, flow).path == ("s1", "s3", "s2")
    assert "has no backup" in now_of(ring, flow).reason
    assert ring.brokers[0].node.counts["reroutes"] == 1


def test_lost_probes_here_and_there_and_a_stall_raise_no_alarm(hbb):
    hbb.reserve("A", "L", M // 2)
    hbb.loss = 0.2
    for _ in range(10):
        hbb.run(5)
        hbb.now += 30
    assert not hbb.brokers[1].headend.states.violations


def test_the_probes_do_not_grow_with_the_reservations_and_end_with_the_last(hbb):
    def probes_in_ten_seconds():
        hbb.sent.clear()
        hbb.run(10)
        return len(hbb.sent)

    flows = [hbb.reserve("A", "B", 1000)]
    assert 10 <= probes_in_ten_seconds() <= 11
    flows += [hbb.reserve("A", "B", 1000) for _ in range(50)]
    assert 10 <= probes_in_ten_seconds() <= 11
    for flow in flows:
        hbb.release(flow)
    assert probes_in_ten_seconds() == 0


@pytest.mark.parametrize("scale", [1, 0.01])
def test_many_lsps_take_turns_within_the_switches_time_and_the_control_queue(scale):
    grid = Probed(load_topology("grid:4").scaled(scale))
    switches = grid.topology.switches
    paths = {grid.reserve(a, b, 1000).path for a in switches for b in switches if a != b}
    grid.run(seconds := 40)
    assert {probe.path[:-1] for probe in grid.sent} == paths
    assert sum(probe.echo.links for probe in grid.sent) <= 1.02 * HOPS_PER_ROUND * seconds
    slowest_bps = min(link.capacity_bps for link in grid.topology.links)
    assert len(grid.sent) * 8 * PROBE_BYTES <= control_bps(slowest_bps) * seconds


@pytest.mark.parametrize("policy", ["reserve", "none"])
@pytest.mark.parametrize(("switch", "link"), [("A", "h1 -> A"), ("L", "L -> h12")])
def test_a_flow_is_down_while_a_hosts_link_is_and_keeps_its_path(policy, switch, link):
    hbb = Probed(load_topology("hbb-example"), policy=policy)
    flow, port = hbb.reserve("A", "L", M // 2), hbb.topology.host(switch).name
    port = hbb.topology.ports[switch][port]
    hbb.see(switch, lambda faults: faults.port_changed(switch, port, False))
    hbb.run(3)
    assert (now_of(hbb, flow).state, now_of(hbb, flow).path) == (State.DOWN, flow.path)
    assert f"the link {link} is down" in now_of(hbb, flow).reason
    hbb.see(switch, lambda faults: faults.port_changed(switch, port, True))
    assert (now_of(hbb, flow).state, now_of(hbb, flow).labels) == (State.ACTIVE, flow.labels)


def test_a_flow_whose_switch_is_away_says_that_it_is_unchecked(hbb):
    flow, other = hbb.reserve("A", "B", M), hbb.reserve("B", "A", M)
    for ticks, state in (10, State.ACTIVE), (20, State.DEGRADED):
        hbb.see("A", lambda faults, n=ticks: [faults.count_away(["A"]) for _ in range(n)])
        assert now_of(hbb, flow).state is state
    assert "cannot be checked: switch A is not connected" in now_of(hbb, flow).reason
    assert now_of(hbb, other).state is State.ACTIVE
    hbb.see("A", lambda faults: faults.count_away([]))
    assert now_of(hbb, flow).state is State.ACTIVE


def rule(priority=9, table=Table.PORT, goto=None, **fields):
    return FlowEntry(table, priority, match(**fields), goto=goto)


UDP = {"eth_type": IPV4, "ip_proto": 17}
RULES = {
    "everything": ("A", [rule()], 0, True),
    "the table-miss rule of an app": ("A", [rule(0)], 5, False),
    "another table": ("A", [rule(table=20)], 5, False),
    "its port": ("A", [rule(**UDP, udp_dst=5001)], 0, True),
    "another port": ("A", [rule(**UDP, udp_dst=53)], 5, False),
    "its subnet": ("A", [rule(eth_type=IPV4, ipv4_dst=("10.0.0.8", "255.255.255.248"))], 0, True),
    "another subnet": ("A", [rule(ipv4_dst=("10.0.0.0", "255.255.255.248"))], 5, False),
    "a source port that nobody uses": ("A", [rule(**UDP, udp_src=80)], 0, False),
    "a source port in use": ("A", [rule(**UDP, udp_src=80)], 5, True),
    "below its ingress rule": ("A", [rule(3, Table.RESERVATION)], 5, False),
    "above its ingress rule": ("A", [rule(5, Table.RESERVATION)], 0, True),
    "one that only counts": ("A", [rule(goto=Table.RESERVATION)], 5, False),
    "one that skips its meter": ("A", [rule(goto=Table.ROUTE)], 0, True),
    "one that changes it": ("A", [rule(goto=3)._replace(actions=(("ip_dscp", 1),))], 0, True),
    "one that copies it": ("A", [rule(goto=3)._replace(actions=(("output", 2),))], 5, False),
    "allowed before all is denied": ("A", [rule(), rule(10, goto=3, **UDP)], 5, False),
    "IP under the label": ("H", [rule(eth_type=IPV4)], 5, False),
    "labelled packets": ("H", [rule(eth_type=MPLS)], 0, True),
    "another label": ("H", [rule(eth_type=MPLS, mpls_label=17)], 5, False),
    "IP after the pop": ("L", [rule(table=Table.ROUTE, eth_type=IPV4)], 0, True),
    "IPv6": ("A", [rule(eth_type=0x86DD, ipv6_dst=("fe80::", "ffff::"))], 5, False),
    "off its path": ("K", [rule()], 5, False),
}


@pytest.mark.parametrize(("switch", "rules", "packets", "takes"), RULES.values(), ids=RULES)
def test_someone_elses_rule_counts_if_it_takes_the_flows_packets(
    hbb, switch, rules, packets, takes
):
    flow = hbb.reserve("A", "L", M // 2, match="udp:5001")
    hbb.add_rules(switch)
    hbb.add_rules(switch, *rules, packets=packets)
    assert (f"rule in switch {switch}" in (now_of(hbb, flow).reason or "")) == takes
    hbb.add_rules(switch)
    assert now_of(hbb, flow).state is State.ACTIVE


def test_a_flow_moves_around_someone_elses_rule_and_returns_when_it_is_gone(hbb):
    flow = hbb.reserve("A", "L", M // 2)
    hbb.add_rules("E", rule(eth_type=MPLS))
    hbb.run(60)
    assert now_of(hbb, flow).state is State.ACTIVE
    assert "E" not in now_of(hbb, flow).path
    hbb.add_rules("E")
    hbb.run(60)
    assert now_of(hbb, flow).path == flow.path


def test_a_flow_does_not_return_to_a_rule_that_is_idle_only_because_it_left(hbb):
    flow, some = hbb.reserve("A", "L", M // 2), rule(eth_type=MPLS, mpls_tc=5)
    hbb.add_rules("E", some, packets=7)
    assert now_of(hbb, flow).path == flow.path  # these may have been counted long ago
    hbb.add_rules("E", some, packets=8)
    hbb.run(100)
    assert "E" not in now_of(hbb, flow).path
    assert hbb.brokers[1].node.counts["reroutes"] == 1


def test_a_large_network_is_probed_more_rarely():
    grid = Probed(load_topology("grid:8"))
    grid.reserve("s1", "s2", 1000)
    grid.run(30)
    assert 4 <= len(grid.sent) <= 5
