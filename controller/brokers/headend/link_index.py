"""Which of a head-end's reservations cross each link, so that a cut touches no others."""

from collections import defaultdict
from collections.abc import Iterable

from controller.brokers.headend.tunnel import Tunnel
from controller.brokers.records import Placement
from topologies.model import Arc


class LinkIndex:
    """In lists, a fifth the size of sets. Those that left are swept out once they are half."""

    def __init__(self) -> None:
        self._listed: dict[Arc, list[Tunnel]] = defaultdict(list)
        self._left: dict[Arc, int] = defaultdict(int)

    def moved(self, tunnel: Tunnel, before: Placement | None) -> None:
        for arc in _arcs(tunnel):
            self._listed[arc].append(tunnel)
        for arc in before.route.arcs if before else ():
            self._left[arc] += 1
            if 2 * self._left[arc] >= len(self._listed[arc]):
                self._listed[arc], self._left[arc] = list(self.over([arc])), 0

    def over(self, arcs: Iterable[Arc]) -> set[Tunnel]:
        return {tunnel for arc in arcs for tunnel in self._listed[arc] if arc in _arcs(tunnel)}


def _arcs(tunnel: Tunnel) -> tuple[Arc, ...]:
    return route.arcs if (route := tunnel.route) else ()
