"""Follows a packet through the real tables, by asking Open vSwitch at each switch."""

import json
import re
import subprocess
from collections.abc import Iterator, Mapping, Sequence

from msgspec import Struct

from controller.api.client import ApiClient
from controller.pipeline.cookies import is_ours
from controller.pipeline.lsp import MAX_TTL
from controller.pipeline.match import Match
from controller.pipeline.tables import Table
from topologies.errors import QoslabError
from topologies.lab.handle import LabHandle
from topologies.model import Topology
from topologies.subnets import GATEWAY_MAC, Subnets
from topologies.system import tools

_MAX_HOPS = MAX_TTL + 1
_DECIDING = Table.RESERVATION, Table.LABEL, Table.ROUTE
_PATIENCE_S = 10
_RULE = re.compile(r"(?m)^ *(\d+)\. (?:(\S+), )?priority (\d+)(?:, cookie (0x[0-9a-f]+))?")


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
    foreign_rule: str | None = None
    """Someone else's rule that takes the packet here, as `ovs-ofctl add-flow` would take it."""


def _last(pattern: str, text: str) -> int | None:
    found = re.findall(pattern, text)
    return int(found[-1]) if found else None


class Tracer:
    def __init__(
        self,
        topology: Topology,
        bridges: Mapping[str, str],
        queues: Mapping[int, str],
        enter: Sequence[str] = (),
    ) -> None:
        """`bridges` is by switch. `enter` goes before a command, to run it beside them."""
        self._topology, self._bridges, self._queues, self._enter = topology, bridges, queues, enter

    @classmethod
    def of_lab(cls, lab: LabHandle, inside: bool = False) -> "Tracer":
        """A process `inside` the lab has the switches at hand, and cannot enter it again."""
        bridges = {switch.name: switch.bridge for switch in lab.status.switches}
        queues = {number: name for name, number in lab.status.queues.items()}
        return cls(lab.topology, bridges, queues, () if inside else lab.command(None, ()))

    @classmethod
    def of_controller(cls, client: ApiClient) -> "Tracer":
        """For those of its switches that are in this machine's Open vSwitch."""
        topology, queues = client.topology(), client.health().queue_names
        tools.require_root("asking Open vSwitch")
        listing = _run("ovs-vsctl", "--format=json", "--columns=name,datapath_id", "list", "Bridge")
        # Of bridges with one id, the broker uses the first by name.
        rows = sorted(json.loads(listing)["data"], reverse=True)
        names = {int(dpid, 16): name for name, dpid in rows if isinstance(dpid, str)}
        bridges = {switch: names[dpid] for switch, dpid in topology.dpids.items() if dpid in names}
        return cls(topology, bridges, queues)

    def follow(self, src: str, dst: str, match: str, dscp: int) -> Iterator[Step]:
        topology = self._topology
        source, target = topology.host(src), topology.host(dst)
        header = f"ip,nw_src={source.ip},nw_dst={target.ip},nw_ttl=64"
        header += "".join(f",{name}={value}" for name, value in Match.parse(match).header.items())
        if isinstance(leg := Subnets(topology).first_leg(source, target), str):
            raise QoslabError(leg)
        packet = f"{header},ip_dscp={dscp},dl_src={leg.src.mac}"
        packet += f",dl_dst={GATEWAY_MAC if leg.by_gateway else leg.dst.mac}"
        macs = f"dl_src={GATEWAY_MAC if leg.by_gateway else leg.src.mac},dl_dst={leg.dst.mac}"
        header += f",{macs}"
        came_from, switch = leg.src.name, leg.src.switch
        for _ in range(_MAX_HOPS):
            if switch not in self._bridges:
                raise QoslabError(
                    f"the packet goes to {switch}, which is not in this machine's Open vSwitch: "
                    "`trace` can ask only the switches of the machine that it runs on"
                )
            in_port = topology.ports[switch][came_from]
            trace = self._trace(switch, in_port, packet)
            step = self._describe(switch, in_port, trace)
            if "pop_mpls" in trace:  # the trace stops there, where the switch parses it anew
                rest = self._trace(switch, in_port, header, f"resubmit(,{Table.ROUTE:d})")
                onward = self._describe(switch, in_port, rest)
                step.to, step.foreign_rule = onward.to, step.foreign_rule or onward.foreign_rule
            elif "mpls" in packet and step.label is None:
                step.label = _last(r"mpls_label=(\d+)", packet)
            self._count_queue(step, _last(r"set_queue:(\d+)", trace) or 0)
            yield step
            if step.to not in topology.dpids:
                return
            tc = _last(r"(\d+)->mpls_tc", trace) or _last(r"mpls_tc=(\d+)", packet) or 0
            labelled = f"mpls,mpls_label={step.label},mpls_tc={tc},mpls_ttl={MAX_TTL},mpls_bos=1"
            labelled += f",{macs}"
            packet, came_from, switch = labelled if step.label else header, switch, str(step.to)
        raise QoslabError(f"the packet is still travelling after {_MAX_HOPS} switches: it loops")

    def _trace(self, switch: str, in_port: int, packet: str, *actions: str) -> str:
        """With `actions`, the packet starts there and not in table 0."""
        command = "ofproto/trace-packet-out" if actions else "ofproto/trace"
        words = command, self._bridges[switch], f"in_port={in_port},{packet}", *actions
        text = _run("ovs-appctl", *words, enter=self._enter)
        return text.partition("\nFinal flow")[0]

    def _describe(self, switch: str, in_port: int, trace: str) -> Step:
        step = Step(switch, "no rule", meter=_last(r"meter:(\d+)", trace))
        for table, fields, priority, cookie in _RULE.findall(trace):
            is_foreign = not is_ours(int(cookie or "0", 16))
            if not step.foreign_rule and (is_foreign or int(table) in _DECIDING):
                step.match = fields or "any packet"
                step.packets, actions = self._read_rule(switch, table, fields, priority)
                if is_foreign:
                    rule = ",".join(
                        filter(None, [f"table={table}", f"priority={priority}", fields])
                    )
                    step.foreign_rule = f"{rule} actions={actions}"
        if step.meter is not None:
            stats = self._ofctl("meter-stats", switch, f"meter={step.meter}")
            step.policed = _last(r"0: packet_count:(\d+)", stats)
        step.label = _last(r"(\d+)->mpls_label", trace)
        port = in_port if "IN_PORT" in trace else _last(r"output:(\d+)", trace)
        ports = self._topology.ports[switch]
        step.to = next((other for other, number in ports.items() if number == port), None)
        return step

    def _read_rule(self, switch: str, table: str, fields: str, priority: str) -> tuple[int, str]:
        """Its count of packets, and its actions."""
        rules = self._ofctl("dump-flows", switch, f"table={table},{fields}")
        # The listing leaves out the default priority.
        shown = ",".join(filter(None, [f"priority={priority}" * (priority != "32768"), fields]))
        same = rf"n_packets=(\d+),.*[,a-z] {re.escape(shown)} ?actions=(.*)"
        return (int(found[1]), found[2]) if (found := re.search(same, rules)) else (0, "?")

    def _count_queue(self, step: Step, number: int) -> None:
        if step.to is not None:
            port = self._topology.ports[step.switch][step.to]
            stats = self._ofctl("queue-stats", step.switch, str(port))
            if found := re.search(rf"queue {number}: .*pkts=(\d+), errors=(\d+)", stats):
                step.queue = self._queues.get(number, str(number))
                step.queue_packets, step.queue_drops = map(int, found.groups())

    def _ofctl(self, command: str, switch: str, argument: str) -> str:
        words = "-O", "OpenFlow13", command, self._bridges[switch], argument
        return _run("ovs-ofctl", *words, enter=self._enter)


def _run(*words: str, enter: Sequence[str] = ()) -> str:
    try:
        done = subprocess.run([*enter, *words], capture_output=True, text=True, timeout=_PATIENCE_S)
    except subprocess.TimeoutExpired:
        raise QoslabError("Open vSwitch does not answer: `status` says what to do") from None
    except FileNotFoundError:
        raise QoslabError(f"{words[0]} is not found: run this where the switches are") from None
    if done.returncode:
        raise QoslabError(f"`{' '.join(words)}` failed: {done.stderr.strip()}")
    return done.stdout
