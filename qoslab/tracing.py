"""Follows a packet through a lab's real tables, by asking Open vSwitch at each switch."""

import re
import subprocess
from collections.abc import Iterator

from msgspec import Struct

from controller.pipeline.classes import IP_PROTOCOLS
from controller.pipeline.lsp import MAX_TTL
from controller.pipeline.tables import Table
from topologies.errors import QoslabError
from topologies.lab.handle import LabHandle
from topologies.subnets import GATEWAY_MAC, Subnets

_MAX_HOPS = MAX_TTL + 1
_DECIDING = Table.RESERVATION, Table.LABEL, Table.ROUTE


class Step(Struct):
    switch: str
    match: str = ""
    packets: int = 0
    """That have met this rule."""
    meter: int | None = None
    policed: int | None = None
    label: int | None = None
    """As the packet leaves."""
    to: str | None = None
    """None if it is dropped here."""
    queue: str | None = None
    queue_packets: int | None = None
    queue_drops: int | None = None


def _last(pattern: str, text: str) -> int | None:
    found = re.findall(pattern, text)
    return int(found[-1]) if found else None


class Tracer:
    def __init__(self, lab: LabHandle, inside: bool = False) -> None:
        """A process `inside` the lab has the switches at hand, and cannot enter it again."""
        self._lab = lab
        self._inside = inside
        self._bridges = {switch.name: switch.bridge for switch in lab.status.switches}
        self._queues = {number: name for name, number in lab.status.queues.items()}

    def follow(self, src: str, dst: str, match: str, dscp: int) -> Iterator[Step]:
        topology = self._lab.topology
        source, target = topology.host(src), topology.host(dst)
        protocol, _, port = match.partition(":")
        header = f"ip,nw_src={source.ip},nw_dst={target.ip},nw_ttl=64"
        header += f",nw_proto={IP_PROTOCOLS[protocol]}" if protocol in IP_PROTOCOLS else ""
        header += f",{protocol}_dst={port}" if port else ""
        if isinstance(leg := Subnets(topology).first_leg(source, target), str):
            raise QoslabError(leg)
        packet = f"{header},ip_dscp={dscp},dl_dst={GATEWAY_MAC if leg.by_gateway else leg.dst.mac}"
        header += f",dl_dst={leg.dst.mac}"
        came_from, switch = leg.src.name, leg.src.switch
        for _ in range(_MAX_HOPS):
            in_port = topology.ports[switch][came_from]
            trace = self._trace(switch, in_port, packet)
            step = self._describe(switch, in_port, trace)
            if "pop_mpls" in trace:  # the trace stops there, where the switch parses it anew
                onward = self._describe(switch, in_port, self._trace(switch, in_port, header))
                step.to = onward.to
            elif "mpls" in packet and step.label is None:
                step.label = _last(r"mpls_label=(\d+)", packet)
            self._count_queue(step, _last(r"set_queue:(\d+)", trace) or 0)
            yield step
            if step.to not in self._bridges:
                return
            tc = _last(r"(\d+)->mpls_tc", trace) or _last(r"mpls_tc=(\d+)", packet) or 0
            labelled = f"mpls,mpls_label={step.label},mpls_tc={tc},mpls_ttl={MAX_TTL},mpls_bos=1"
            packet, came_from, switch = labelled if step.label else header, switch, str(step.to)
        raise QoslabError(f"the packet is still travelling after {_MAX_HOPS} switches: it loops")

    def _trace(self, switch: str, in_port: int, packet: str) -> str:
        flow = f"in_port={in_port},{packet}"
        text = self._run("ovs-appctl", "ofproto/trace", self._bridges[switch], flow)
        return text.partition("\nFinal flow")[0]

    def _describe(self, switch: str, in_port: int, trace: str) -> Step:
        step = Step(switch, "no rule", meter=_last(r"meter:(\d+)", trace))
        for table, fields, priority in re.findall(r"(?m)^ ?(\d+)\. (\S+), priority (\d+)", trace):
            if int(table) in _DECIDING:
                rules = self._ofctl("dump-flows", switch, f"table={table},{fields}")
                same = rf"n_packets=(\d+),.* priority={priority},{re.escape(fields)} "
                step.match, step.packets = fields, _last(same, rules) or 0
        if step.meter is not None:
            stats = self._ofctl("meter-stats", switch, f"meter={step.meter}")
            step.policed = _last(r"0: packet_count:(\d+)", stats)
        step.label = _last(r"(\d+)->mpls_label", trace)
        port = in_port if "IN_PORT" in trace else _last(r"output:(\d+)", trace)
        ports = self._lab.topology.ports[switch]
        step.to = next((other for other, number in ports.items() if number == port), None)
        return step

    def _count_queue(self, step: Step, number: int) -> None:
        if step.to is not None:
            port = self._lab.topology.ports[step.switch][step.to]
            stats = self._ofctl("queue-stats", step.switch, str(port))
            if found := re.search(rf"queue {number}: .*pkts=(\d+), errors=(\d+)", stats):
                step.queue = self._queues.get(number, str(number))
                step.queue_packets, step.queue_drops = map(int, found.groups())

    def _ofctl(self, command: str, switch: str, argument: str) -> str:
        return self._run("ovs-ofctl", "-O", "OpenFlow13", command, self._bridges[switch], argument)

    def _run(self, *words: str) -> str:
        command = words if self._inside else self._lab.command(None, words)
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=10)
        except subprocess.TimeoutExpired:
            raise QoslabError("Open vSwitch does not answer: `status` says what to do") from None
        if done.returncode:
            raise QoslabError(f"`{' '.join(words)}` failed: {done.stderr.strip()}")
        return done.stdout
