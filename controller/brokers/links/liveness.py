"""Says which of an area's links work, from port status and LLDP. Stands in for OSPF snooping."""

from collections.abc import Callable, Container, Mapping

from controller.brokers.records import Status
from topologies.model import Arc, Topology

PROBE_INTERVAL_S = 0.5
PROBES_UNTIL_DOWN = 8
"""Counting probes, not seconds, keeps a broker that stalled from blaming its links."""


class Liveness:
    def __init__(
        self, topology: Topology, area: int, changed: Callable[[str, str, Status], None]
    ) -> None:
        self._topology = topology
        self._changed = changed
        self._status = {link.ends: Status.UNKNOWN for link in topology.links if link.area == area}
        self._unanswered = {arc: 0 for a, b in self._status for arc in ((a, b), (b, a))}
        self._heard: set[Arc] = set()
        self._ports_up: dict[str, dict[int, bool]] = {}

    def connected(self, switch: str, ports_up: Mapping[int, bool]) -> None:
        self._ports_up[switch] = dict(ports_up)
        self._review(switch)

    def disconnected(self, switch: str) -> None:
        self._ports_up.pop(switch, None)
        self._review(switch)

    def port_changed(self, switch: str, port: int, up: bool) -> None:
        if switch in self._ports_up:
            self._ports_up[switch][port] = up
            self._review(switch)

    def probes(self, ready: Container[str], unconfirmed_only: bool = False) -> list[Arc]:
        """Where to send LLDP now, among `ready` switches. Only regular rounds count as missed."""
        arcs = [
            (a, b)
            for a, b in self._unanswered
            if a in ready and b in ready and self._port(a, b) and self._port(b, a)
        ]
        if unconfirmed_only:
            return [arc for arc in arcs if arc not in self._heard]
        for arc in arcs:
            self._unanswered[arc] += 1
            if self._unanswered[arc] > PROBES_UNTIL_DOWN:
                self._heard.discard(arc)
                self._judge(*arc)
        return arcs

    def heard(self, sender: str, sent_on: int, receiver: str, received_on: int) -> bool:
        """A probe confirms a link only if it went between the ports that the topology names."""
        arc, ports = (sender, receiver), self._topology.ports
        if arc not in self._unanswered:
            return False
        if (ports[sender][receiver], ports[receiver][sender]) != (sent_on, received_on):
            return False
        self._unanswered[arc] = 0
        self._heard.add(arc)
        self._judge(*arc)
        return True

    def _port(self, switch: str, neighbour: str) -> bool | None:
        """None if the switch is not connected."""
        if (ports_up := self._ports_up.get(switch)) is None:
            return None
        return ports_up.get(self._topology.ports[switch][neighbour], False)

    def _review(self, switch: str) -> None:
        for neighbour in self._topology.ports[switch]:
            if (switch, neighbour) in self._unanswered:
                self._judge(switch, neighbour)

    def _judge(self, a: str, b: str) -> None:
        ends = (a, b) if (a, b) in self._status else (b, a)
        arcs, ports = ((a, b), (b, a)), (self._port(a, b), self._port(b, a))
        if not all(ports):
            self._heard.difference_update(arcs)
            self._unanswered.update(dict.fromkeys(arcs, 0))
        if self._heard.issuperset(arcs):
            status = Status.UP
        elif (
            False in ports
            or self._status[ends] is Status.DOWN  # until it is proved up again
            or any(self._unanswered[arc] > PROBES_UNTIL_DOWN for arc in arcs)
        ):
            status = Status.DOWN
        else:
            status = Status.UNKNOWN
        if status is not self._status[ends]:
            self._status[ends] = status
            self._changed(*ends, status)
