"""Switches that hold the pipeline's entries, so that a test can ask what becomes of a packet."""

from typing import NamedTuple

from controller.pipeline.entries import CONTROLLER, IN_PORT, FlowEntry, Meter, PacketMeter
from controller.pipeline.fabric import Fabric
from controller.pipeline.tables import ARP, IPV4, MPLS
from tests.support.graphs import graph_of

BROADCAST = "ff:ff:ff:ff:ff:ff"


def arp(mac, wanted_ip, op=1):
    frame = {"eth_type": ARP, "eth_src": mac, "eth_dst": BROADCAST}
    return frame | {"arp_op": op, "arp_sha": mac, "arp_tpa": wanted_ip}


class Switch:
    """Takes changes as strictly as OpenFlow does."""

    def __init__(self):
        self.entries = {}
        self.ports_down = set()

    def apply(self, batch):
        for stage in batch.stages:
            # A switch may reorder what lies between two barriers.
            before = dict(self.entries)
            for verb, entry in stage:
                if verb == "delete":
                    self.entries.pop(entry.key, None)
                    continue
                if isinstance(entry, Meter | PacketMeter):
                    assert (entry.key in before) == (verb == "modify"), f"cannot {verb} {entry}"
                elif isinstance(entry, FlowEntry) and entry.meter is not None:
                    assert entry.meter in before, f"{entry} came before its meter"
                self.entries[entry.key] = entry
            gone = before.keys() - self.entries.keys()
            in_use = {e.meter for e in before.values() if isinstance(e, FlowEntry)}
            assert not gone & in_use, "a meter was deleted before its flow"

    def actions_of(self, flow):
        for verb, value in flow.actions:
            if verb != "group":
                yield verb, value
            else:
                buckets = self.entries[value,].buckets
                yield from next((then for port, then in buckets if port not in self.ports_down), ())

    def lookup(self, table, fields):
        hits = [
            entry
            for entry in self.entries.values()
            if isinstance(entry, FlowEntry)
            and entry.table == table
            and all(_matches(fields.get(name), value) for name, value in entry.match)
        ]
        hits.sort(key=lambda flow: -flow.priority)
        assert len(hits) < 2 or hits[0].priority > hits[1].priority, f"{hits} overlap"
        return hits[0] if hits else None


def _matches(found, wanted):
    if not isinstance(wanted, tuple):
        return found == wanted
    if found is None:
        return False
    found, value, mask = (int(mac.replace(":", ""), 16) for mac in (found, *wanted))
    return found & mask == value


class Sent(NamedTuple):
    """A packet as it leaves a switch."""

    switch: str
    to: str
    queue: int
    fields: dict


class Fate(NamedTuple):
    sent: list[Sent]
    meters: list[Meter]
    receiver: str | None
    """A host's name, "controller", or None for a packet that is dropped."""

    @property
    def path(self):
        return tuple(step.switch for step in self.sent)


class Network:
    """A topology's switches, programmed by one `Fabric` for each area."""

    def __init__(self, topology, queues, known_macs=True):
        self.topology = topology
        self.switches = {name: Switch() for name in topology.switches}
        self.fabrics = {a: Fabric(topology, a, queues, known_macs) for a in topology.areas}
        for fabric in self.fabrics.values():
            for sync in fabric.switches.values():
                sync.connected([])
        self.reroute()

    def reroute(self, down=()):
        for fabric in self.fabrics.values():
            fabric.reroute(graph_of(self.topology, down))
            fabric.reflood()
        self.flush()

    def program(self, add=(), remove=()):
        for area, fabric in self.fabrics.items():
            mine = {name for name, home in self.topology.home_of.items() if home == area}
            fabric.program(0, *([r for r in rules if r.switch in mine] for rules in (add, remove)))
        self.flush()

    def flush(self):
        for fabric in self.fabrics.values():
            for name, sync in fabric.switches.items():
                if batch := sync.next_batch():
                    self.switches[name].apply(batch)
                    sync.confirmed(batch)

    def send_ip(self, src, dst, **fields):
        a, b = self.topology.host(src), self.topology.host(dst)
        header = {"eth_type": IPV4, "ipv4_src": a.ip, "ipv4_dst": b.ip, "ip_dscp": 0, "ip_ttl": 64}
        return self.send(a.name, a.switch, {"eth_src": a.mac, "eth_dst": b.mac} | header | fields)

    def send_arp(self, src, wanted_ip):
        host = self.topology.host(src)
        return self.send(host.name, host.switch, arp(host.mac, wanted_ip) | {"arp_spa": host.ip})

    def flood(self, sender, switch, fields):
        """Every copy of a packet on every link, and the meters that it meets."""
        sent, meters = [Sent(sender, switch, 0, fields)], []
        for step in sent:
            assert len(sent) < 1000, "the packet loops for ever"
            if step.to in self.switches:
                sent += self._forward(step.switch, step.to, dict(step.fields), meters)
        return sent[1:], meters

    def send(self, sender, switch, fields):
        """Follows a packet that reaches `switch` from its neighbour `sender`."""
        sent, meters = [], []
        while switch in self.switches:
            assert len(sent) < 300, "the packet loops for ever"
            outputs = list(self._forward(sender, switch, dict(fields), meters))
            assert len(outputs) <= 1, "the packet was copied"
            if not outputs:
                return Fate(sent, meters, None)
            sent += outputs
            sender, switch, _, fields = outputs[0]
        return Fate(sent, meters, switch)

    def _forward(self, sender, name, fields, meters):
        switch, ports = self.switches[name], dict(self.topology.ports[name])
        ports |= {edge.mac: edge.port for edge in self.topology.unaddressed if edge.switch == name}
        # Naming the input port by its number sends nothing; it takes IN_PORT.
        ends = {port: end for end, port in ports.items() if end != sender}
        ends |= {IN_PORT: sender, CONTROLLER: "controller"}
        table, queue, in_port = 0, 0, ports[sender]
        while flow := switch.lookup(table, fields | {"in_port": in_port}):
            if flow.meter is not None:
                meters.append(switch.entries[flow.meter])
            for verb, value in switch.actions_of(flow):
                if verb == "in_port_nxm":
                    ends[in_port], in_port = sender, value
                elif verb == "output":
                    if value != in_port:
                        yield Sent(name, ends[value], queue, dict(fields))
                elif verb == "set_queue":
                    queue = value
                elif not _edit(fields, verb, value):
                    return
            if flow.goto is None:
                return
            assert flow.goto > table, "OpenFlow only goes on to later tables"
            table = flow.goto


def _edit(fields, verb, value):
    """Applies an action to a packet's headers. False if its TTL has run out."""
    if verb == "push_mpls":
        assert fields["eth_type"] == IPV4
        fields.update(eth_type=value, mpls_label=0, mpls_tc=0, mpls_ttl=fields["ip_ttl"])
        return True
    if not verb.startswith("eth_"):
        needs = MPLS if "mpls" in verb else ARP if verb.startswith("arp") else IPV4
        assert fields["eth_type"] == needs, f"{verb} on a packet without that header"
    if verb == "pop_mpls":
        del fields["mpls_label"], fields["mpls_tc"], fields["mpls_ttl"]
        fields["eth_type"] = value
    elif verb == "set_mpls_ttl":
        fields["mpls_ttl"] = value
    elif verb.startswith("dec_"):
        ttl = verb.removeprefix("dec_")
        fields[ttl] -= 1
        return fields[ttl] > 0
    else:
        fields[verb] = value
    return True
