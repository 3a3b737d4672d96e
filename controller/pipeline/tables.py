"""The OpenFlow 1.3 pipeline.

    from a host      PORT -> RESERVATION -+-> (police, mark, push) out
                       |                  +-> ROUTE -+-> out
                       |                             +-> STORM_CONTROL (broadcast, multicast)
                       +---> ARP -+-> ARP_REPLY -> back to the host
                                  +-> STORM_CONTROL (an unknown address)
    from a switch    PORT -> QUEUE -> LABEL -+-> (swap) out
                       |                     +-> (pop) ROUTE
                       +---> ROUTE
    flooding         STORM_CONTROL -> DISCOVERY -> FLOOD -> out to many

A packet that matches nothing is dropped. This includes a labelled packet from a host.
`lsp_ping` adds the entries that answer the brokers' probes.

ROUTE goes by the MAC address and leaves the IP TTL alone, as a learning switch does. So a packet
reaches the router that its sender chose, and a host at whatever address it has taken. A packet for
a gateway that the switches answer for gets its host's MAC address at the first switch.
"""

from collections.abc import Iterator, Mapping
from enum import IntEnum
from functools import lru_cache
from itertools import cycle, product

from controller.pipeline.classes import CLASSES, DELAY_QUEUES, LOW_DELAY, TRUSTED_TC, UNRESERVED_TC
from controller.pipeline.entries import (
    CONTROLLER,
    IN_PORT,
    Action,
    Entry,
    Failover,
    FlowEntry,
    Meter,
    PacketMeter,
    match,
)
from controller.pipeline.label_allocation import STORM_METERS, group_range
from controller.pipeline.lsp import MAX_TTL, USUAL_TTL, Hop, Ingress, Rule, Steer
from controller.pipeline.match import IP_PROTOCOLS, Match
from controller.pipeline.policer import bucket_kbit, rate_kbps
from controller.pipeline.queues import BEST_EFFORT, TRUSTED, QueuePlan
from controller.routing.best_effort import TreePlace
from controller.routing.graph import Graph, LinkState
from topologies.model import EdgePort, Host, Topology
from topologies.subnets import GATEWAY_MAC, Subnets

IPV4, ARP, MPLS, LLDP = 0x0800, 0x0806, 0x8847, 0x88CC
_ARP_REQUEST, _ARP_REPLY = 1, 2
_ECHO_REQUEST, _ECHO_REPLY = 8, 0

_GROUP_ADDRESSES = ("01:00:00:00:00:00",) * 2  # a value and its mask
DETOUR_LABEL = 0  # IPv4 explicit null (RFC 3032)
_COPIES_PPS = 2000
"""What one host's floods may add to the whole network: a fifth of what the emulator carries."""
_LEAST_FLOOD_PPS, _FLOOD_BURST = 20, 100

_HOPS_KEPT = 2048

_Fields = Mapping[str, object]


class Table(IntEnum):
    PORT = 0
    ARP = 1
    ARP_REPLY = 2
    RESERVATION = 3
    QUEUE = 4
    LABEL = 5
    ROUTE = 6
    STORM_CONTROL = 7
    DISCOVERY = 8
    FLOOD = 9


class Pipeline:
    """Without `known_macs`, a topology's MAC addresses may not be those of its hosts.

    Hosts with static ARP entries work all the same, so a flat network then also routes by IP.
    """

    def __init__(
        self, topology: Topology, queues: QueuePlan, area: int, known_macs: bool = True
    ) -> None:
        self._by_ip = not known_macs and not topology.is_routed
        self._groups = group_range(topology, area)
        self._topology = topology
        self._subnets = Subnets(topology)
        self._queues = queues
        arcs = topology.core_capacities_bps
        self._intact = Graph(topology.switches, (LinkState(*arc, 0, 0, 0) for arc in arcs))
        self._with_gateways = {h.switch for h in topology.hosts if self._subnets.gateways_of(h)}
        self._edges: dict[str, list[EdgePort]] = {}
        for edge in topology.edge_ports:
            self._edges.setdefault(edge.switch, []).append(edge)
        self._hosts_on: dict[str, list[Host]] = {switch: [] for switch in self._edges}
        for host in topology.hosts:
            self._hosts_on[host.switch].append(host)
        self._hop = lru_cache(_HOPS_KEPT)(self._hop_entries)  # each booking on an LSP asks again
        self._queue_of_tc = {mark.tc: queues.queue_of(name) for name, mark in CLASSES.items()}
        self._queue_of_tc[UNRESERVED_TC] = BEST_EFFORT
        if queues.guaranteed:
            self._queue_of_tc[TRUSTED_TC] = TRUSTED

    def base(self, switch: str) -> Iterator[Entry]:
        """What a switch holds whatever is reserved and whichever links are up."""
        for neighbour, port in self._topology.ports[switch].items():
            if neighbour in self._topology.dpids:
                yield FlowEntry(Table.PORT, 1, match(in_port=port, eth_type=MPLS), goto=Table.QUEUE)
                yield FlowEntry(Table.PORT, 1, match(in_port=port, eth_type=IPV4), goto=Table.ROUTE)
                to_broker = (("output", CONTROLLER),)
                yield FlowEntry(Table.PORT, 1, match(in_port=port, eth_type=LLDP), to_broker)
                yield FlowEntry(Table.PORT, 1, match(in_port=port, eth_type=ARP), goto=Table.FLOOD)
        for edge in self._edges.get(switch, ()):
            from_host = match(in_port=edge.port, eth_type=IPV4)
            yield FlowEntry(Table.PORT, 1, from_host, goto=Table.RESERVATION)
            from_host = match(in_port=edge.port, eth_type=ARP)
            yield FlowEntry(Table.PORT, 1, from_host, goto=Table.ARP)
        # The DSCP that a host writes is not trusted.
        unmark = (("ip_dscp", 0),)
        yield FlowEntry(Table.RESERVATION, 0, match(eth_type=IPV4), unmark, goto=Table.ROUTE)
        for tc, queue in self._queue_of_tc.items():
            labelled = match(eth_type=MPLS, mpls_tc=tc)
            yield FlowEntry(Table.QUEUE, 1, labelled, (("set_queue", queue),), goto=Table.LABEL)
        on_detour = match(eth_type=MPLS, mpls_label=DETOUR_LABEL)
        yield FlowEntry(Table.QUEUE, 2, on_detour, (("dec_mpls_ttl", None),), goto=Table.ROUTE)
        yield from self._storm_control(switch)
        yield from self._arp_responder(switch)
        for host in self._hosts_on.get(switch, ()):
            if host.routes:
                yield from self._gateways(host)

    def _storm_control(self, switch: str) -> Iterator[Entry]:
        """Queues cannot protect a reservation from the work of making copies, so a meter does."""
        to_many = match(eth_type=IPV4, eth_dst=_GROUP_ADDRESSES)
        yield FlowEntry(Table.ROUTE, 1, to_many, goto=Table.STORM_CONTROL)
        yield FlowEntry(Table.ARP, 0, match(eth_type=ARP), goto=Table.STORM_CONTROL)
        copies = len(self._topology.switches) + len(self._topology.edge_ports)
        rate_pps = max(_LEAST_FLOOD_PPS, _COPIES_PPS // copies)
        for edge, meter in zip(self._edges.get(switch, ()), cycle(STORM_METERS)):
            yield PacketMeter(meter, rate_pps, _FLOOD_BURST)
            from_host = match(in_port=edge.port)
            yield FlowEntry(Table.STORM_CONTROL, 1, from_host, goto=Table.DISCOVERY, meter=meter)
        for table in Table.STORM_CONTROL, Table.DISCOVERY:
            yield FlowEntry(table, 0, match(), goto=Table.FLOOD)

    def _arp_responder(self, switch: str) -> Iterator[FlowEntry]:
        """Turns a request into its reply inside the switch, so ARP outlives the brokers."""
        askers = self._hosts_on.get(switch, ())
        for host in askers:
            port = self._topology.ports[switch][host.name]
            # A host that asks for its own address is checking that nobody else has it.
            yield FlowEntry(Table.ARP, 2, match(in_port=port, **_asking_for(host.ip)))
            to = (("eth_dst", host.mac), ("arp_tha", host.mac), ("arp_tpa", host.ip))
            yield FlowEntry(
                Table.ARP_REPLY, 1, match(in_port=port, eth_type=ARP), (*to, ("output", IN_PORT))
            )
        for edge in self._topology.unaddressed:
            if edge.switch == switch:  # a reply could not name its address
                asking = match(in_port=edge.port, eth_type=ARP)
                yield FlowEntry(Table.ARP, 2, asking, goto=Table.STORM_CONTROL)
        for host in self._topology.hosts if askers else ():
            mac = self._subnets.as_seen_from(switch, host).mac
            yield from (_arp_answer(ip, mac) for ip in host.ips if self._subnets.owners[ip] is host)
        for ip in sorted({ip for h in askers if h.routes for ip in self._subnets.gateways_of(h)}):
            yield _arp_answer(ip, GATEWAY_MAC)

    def _gateways(self, host: Host) -> Iterator[FlowEntry]:
        port = self._topology.ports[host.switch][host.name]
        sent = {"in_port": port, "eth_type": IPV4, "eth_dst": GATEWAY_MAC}
        for ip in (gateways := self._subnets.gateways_of(host)):
            ping = {"ip_proto": IP_PROTOCOLS["icmp"], "icmpv4_type": _ECHO_REQUEST, "ipv4_dst": ip}
            reply = (
                *(("eth_src", GATEWAY_MAC), ("eth_dst", host.mac)),
                *(("ipv4_src", ip), ("ipv4_dst", host.ip)),
                *(("icmpv4_type", _ECHO_REPLY), ("output", IN_PORT)),
            )
            yield FlowEntry(Table.ROUTE, 2, match(**sent, **ping), reply)
        if not gateways and (routers := self._subnets.routers_of(host)):
            # The switches answered before this router was found, and ARP caches still say so.
            to_router = ("ip_dscp", 0), ("eth_dst", routers[0].mac)
            yield FlowEntry(Table.RESERVATION, 1, match(**sent), to_router, goto=Table.ROUTE)

    def _addressed(self, src: Host, dst: Host) -> Iterator[tuple[_Fields, tuple[Action, ...]]]:
        """Each way in which `src` can address a packet to `dst`, and what must then be rewritten.

        A packet that is addressed to a router on the way is not among them.
        """
        if self._by_ip:
            yield {"ipv4_dst": dst.ip}, ()
            return
        own = {"ipv4_dst": dst.ip} if self._subnets.has_one_address(dst) else {}
        yield {"eth_dst": dst.mac, **own}, ()
        if self._subnets.gateways_of(src):
            yield from self._by_gateway(dst)

    def _by_gateway(self, dst: Host) -> Iterator[tuple[_Fields, tuple[Action, ...]]]:
        for ip in dst.ips:
            if self._subnets.owners[ip] is dst:
                rewrite = ("eth_src", GATEWAY_MAC), ("eth_dst", dst.mac)
                yield {"eth_dst": GATEWAY_MAC, "ipv4_dst": ip}, rewrite

    def routes(self, switch: str, last: str, place: TreePlace) -> Iterator[FlowEntry]:
        """Best-effort forwarding to the hosts of the switch `last`.

        Switches that disagree about a failure can form a loop, which a label's TTL must end.
        Every loop has a hop that would bring a packet no closer if all links were up. So only
        such a hop pushes the label, and an intact network uses none.
        """
        step = place.parent
        ports, hops = self._topology.ports[switch], self._intact.hops_to(last)
        push = self._detour_label if step is not None and hops[step] >= hops[switch] else ()
        for edge in self._edges[last]:
            out = ("output", edge.port if step is None else ports[step])
            yield FlowEntry(Table.ROUTE, 1, match(eth_dst=edge.mac), (out,))
            if step is None:
                labelled = match(eth_type=MPLS, eth_dst=edge.mac)
                yield FlowEntry(Table.ROUTE, 2, labelled, (("pop_mpls", IPV4), out))
            elif push:
                plain = match(eth_type=IPV4, eth_dst=edge.mac)
                yield FlowEntry(Table.ROUTE, 2, plain, (*push, out))
        for host in self._hosts_on[last] if self._by_ip else ():
            out = ("output", ports[step or host.name])
            onward = (out,) if step is None else (("dec_ip_ttl", None), out)
            yield FlowEntry(Table.ROUTE, 0, match(eth_type=IPV4, ipv4_dst=host.ip), onward)
        for host in self._hosts_on[last] if switch in self._with_gateways else ():
            for fields, rewrite in self._by_gateway(host):
                actions = *rewrite, *push, ("output", ports[step or host.name])
                yield FlowEntry(Table.ROUTE, 1, match(eth_type=IPV4, **fields), actions)

    @property
    def _detour_label(self) -> tuple[Action, ...]:
        ttl = min(len(self._topology.switches), MAX_TTL)  # more than any path without a loop needs
        marks = ("mpls_tc", UNRESERVED_TC), ("mpls_label", DETOUR_LABEL), ("set_mpls_ttl", ttl)
        return ("push_mpls", MPLS), *marks

    def floods(self, switch: str, root: str, place: TreePlace) -> Iterator[FlowEntry]:
        """A switch accepts a sender's packets only on the port that leads back to it.

        This reverse-path check rules out loops and duplicates even while switches disagree.
        """
        ports = self._topology.ports[switch]
        outs = [edge.port for edge in self._edges.get(switch, ())]
        outs += [ports[child] for child in place.children]
        for sender in self._edges[root] if outs else ():
            in_port = sender.port if place.parent is None else ports[place.parent]
            copies = tuple(("output", port) for port in outs if port != in_port)
            yield FlowEntry(Table.FLOOD, 1, match(in_port=in_port, eth_src=sender.mac), copies)

    def entries(self, rule: Rule) -> list[Entry]:
        if isinstance(rule, Hop):
            return self._hop(rule)
        return self._ingress(rule) if isinstance(rule, Ingress) else list(self._steer(rule))

    def _onward(
        self, rule: Hop | Ingress, level: int, group: int
    ) -> tuple[list[Action], list[Entry]]:
        """The actions that label a packet and send it on, and the group that they may need."""
        assert rule.next_switch is not None
        ports, backup = self._topology.ports[rule.switch], rule.backup
        port = ports[rule.next_switch]
        usual = *_enqueue(level), ("mpls_label", rule.next_label), ("output", port)
        if backup is None:
            return list(usual), []
        spare = ports[backup.next_switch]
        other = (
            *_enqueue(backup.level),
            ("mpls_label", backup.next_label),
            ("output", IN_PORT if backup.turns_back else spare),
        )
        return [("group", group)], [Failover(group, ((port, usual), (spare, other)))]

    def _steer(self, rule: Steer) -> Iterator[FlowEntry]:
        ports, hosts = self._topology.ports[rule.switch], self._topology.hosts
        marking = CLASSES[rule.traffic_class]
        for src in (host for host in hosts if host.switch == rule.switch):
            dscp, tc = 0, UNRESERVED_TC
            if src.trust_dscp and marking.dscp:
                dscp, tc = (0, TRUSTED_TC) if self._queues.guaranteed else marking
            actions = (
                *(("ip_dscp", dscp), ("push_mpls", MPLS), ("mpls_tc", tc)),
                ("set_mpls_ttl", MAX_TTL),
                ("set_queue", self._queue_of_tc[tc]),
                *(("mpls_label", rule.next_label), ("output", ports[rule.next_switch])),
            )
            for dst in (host for host in hosts if host.switch == rule.dst_switch):
                for fields, rewrite in self._addressed(src, dst):
                    marked = {"ip_dscp": marking.dscp, **fields}
                    packets = match(in_port=ports[src.name], eth_type=IPV4, **marked)
                    yield FlowEntry(Table.RESERVATION, 1, packets, rewrite + actions)

    def _hop_entries(self, hop: Hop) -> list[Entry]:
        labelled = match(eth_type=MPLS, mpls_label=hop.label)
        if hop.next_switch is None:
            pop = *_enqueue(hop.level, labelled=False), ("pop_mpls", IPV4)
            return [FlowEntry(Table.LABEL, 1, labelled, pop, goto=Table.ROUTE)]
        swap, groups = self._onward(hop, hop.level, self._groups[hop.label])
        return [*groups, FlowEntry(Table.LABEL, 1, labelled, (("dec_mpls_ttl", None), *swap))]

    def _ingress(self, flow: Ingress) -> list[Entry]:
        ports = self._topology.ports[flow.switch]
        src, dst = self._topology.host(flow.src), self._topology.host(flow.dst)
        packets: dict[str, object] = {"in_port": ports[src.name], "eth_type": IPV4}
        if self._subnets.has_one_address(src):
            packets["ipv4_src"] = src.ip

        marking = CLASSES[flow.traffic_class]
        level = flow.levels[0] if flow.levels else 0
        actions: list[Action] = [("ip_dscp", _dscp(flow))]
        if not level:
            actions.append(("set_queue", self._queue_of_tc[marking.tc]))
        groups: list[Entry] = []
        if flow.next_switch is None:
            actions += [*_enqueue(level, labelled=False), ("output", ports[dst.name])]
        else:
            onward, groups = self._onward(flow, level, self._groups[-flow.meter])
            actions += [("push_mpls", MPLS)] + [("mpls_tc", marking.tc)] * (not level)
            actions.append(("set_mpls_ttl", USUAL_TTL if flow.most_links < USUAL_TTL else MAX_TTL))
            actions += onward

        bucket = bucket_kbit(flow.rate_bps, flow.match, flow.burst_bytes)
        entries = [Meter(flow.meter, rate_kbps(flow.rate_bps), bucket), *groups]
        wanted = Match.parse(flow.match)
        priority = 2 + wanted.rank
        for rule, (fields, rewrite) in product(wanted.rules, self._addressed(src, dst)):
            covered, steps = match(**packets, **rule, **fields), (*rewrite, *actions)
            entries.append(FlowEntry(Table.RESERVATION, priority, covered, steps, meter=flow.meter))
        return entries


def is_reserved(entry: Entry) -> bool:
    """Whether it is there for a reservation."""
    return entry.table == Table.LABEL if isinstance(entry, FlowEntry) else isinstance(entry, Meter)


def _asking_for(ip: str) -> _Fields:
    return {"eth_type": ARP, "arp_op": _ARP_REQUEST, "arp_tpa": ip}


def _arp_answer(ip: str, mac: str) -> FlowEntry:
    answer = ("arp_op", _ARP_REPLY), ("eth_src", mac), ("arp_sha", mac), ("arp_spa", ip)
    return FlowEntry(Table.ARP, 1, match(**_asking_for(ip)), answer, Table.ARP_REPLY)


def _enqueue(level: int, labelled: bool = True) -> tuple[Action, ...]:
    """The kernel datapath follows `set_queue`. In userspace, tc's filters read the TC bits."""
    if not level:
        return ()
    queue = DELAY_QUEUES[level]
    to_queue = ("set_queue", queue.number)
    return (("mpls_tc", queue.tc), to_queue) if labelled else (to_queue,)


def _dscp(flow: Ingress) -> int:
    """In `DELAY_QUEUES`, it names the queue on the link to the host, if that link has queues."""
    if not flow.levels:
        return CLASSES[flow.traffic_class].dscp
    if flow.levels[-1]:
        return DELAY_QUEUES[flow.levels[-1]].dscp
    # A guaranteed flow of any class waits in the low-delay queue while it has no bound.
    return CLASSES["ef"].dscp if flow.levels[0] == LOW_DELAY else DELAY_QUEUES[1].dscp
