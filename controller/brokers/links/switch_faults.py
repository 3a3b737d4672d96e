"""What an area's switches themselves show to be wrong: ports that are down, and foreign rules."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

from msgspec.structs import replace

from controller.brokers.records import Fault, Symptom
from controller.pipeline.foreign_rules import ForeignRule
from controller.pipeline.lsp_ping import round_s
from topologies.model import Arc, Topology

_IN_USE_READINGS = 2.5
_AWAY_TICKS = 20
"""About 1 s, in which a switch can connect again."""


class SwitchFaults:
    def __init__(self, topology: Topology, area: int, is_present: Callable[[int], bool]) -> None:
        self.faults: tuple[Fault, ...] = ()
        self.foreign_rules: tuple[ForeignRule, ...] = ()
        self.interval_s = max(2, round_s(topology))
        """Between two readings of a switch's foreign rules."""
        self._topology = topology
        self._area = area
        self._is_present = is_present
        self._owner = {arc: link.area for link in topology.links for arc in link.arcs}
        self._ports_down: set[Arc] = set()
        self._away: dict[str, int] = {}
        self._read: set[str] = set()
        self._rules: dict[str, dict[ForeignRule, tuple[int, float]]] = {}

    def port_changed(self, switch: str, port: int, up: bool) -> None:
        for neighbour, number in self._topology.ports[switch].items():
            if number == port:
                (self._ports_down.discard if up else self._ports_down.add)((switch, neighbour))

    def count_away(self, switches: Iterable[str]) -> None:
        """Call it in each tick, with those that are not connected."""
        self._away = {switch: self._away.get(switch, 0) + 1 for switch in switches}
        for switch in self._away:
            self._rules.pop(switch, None)
            self._read.discard(switch)
            self._ports_down -= {(switch, other) for other in self._topology.ports[switch]}

    def read_rules(self, switch: str, found: Iterable[tuple[ForeignRule, int]], now: float) -> None:
        """Each with the packets that it has counted."""
        before, after = self._rules.pop(switch, {}), {}
        until_s = now + _IN_USE_READINGS * self.interval_s
        for rule, packets in found:
            # What a first reading shows may have been counted long ago.
            known, used_until_s = before.get(rule, (0 if switch in self._read else packets, 0.0))
            after[rule] = packets, used_until_s if packets in (0, known) else until_s
        self._read.add(switch)
        if after:
            self._rules[switch] = after

    def update(self, now: float) -> bool:
        """Says whether `faults` or `foreign_rules` changed."""
        if not (self._ports_down or self._away or self._rules or self.faults or self.foreign_rules):
            return False
        rules = tuple(
            replace(rule, in_use=now < used_until_s, was_used=used_until_s > 0)
            for found in self._rules.values()
            for rule, (_, used_until_s) in found.items()
        )
        faults = tuple(chain(self._dead_ports(), self._unseen_hosts()))
        changed = faults != self.faults or set(rules) != set(self.foreign_rules)
        self.faults, self.foreign_rules = faults, rules
        return changed

    def _dead_ports(self) -> Iterator[Fault]:
        """A link between switches is for its owner to judge, as long as that answers."""
        for arc in sorted(self._ports_down):
            if (owner := self._owner.get(arc)) is None or not self._is_present(owner):
                symptom = Symptom.HOST_DOWN if owner is None else Symptom.PORT_DOWN
                yield from (Fault(each, symptom, None, 0) for each in (arc, arc[::-1]))

    def _unseen_hosts(self) -> Iterator[Fault]:
        """No probe can start at their switch. Probes from elsewhere still show if it forwards."""
        for switch, ticks in self._away.items():
            if ticks > _AWAY_TICKS and self._topology.home_of[switch] == self._area:
                hosts = self._topology.ports[switch].keys() - self._topology.dpids.keys()
                yield from (Fault((h, switch), Symptom.SWITCH_AWAY, None, 0) for h in sorted(hosts))
