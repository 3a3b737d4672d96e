"""Which of a home's reservations cross each link, so that a cut touches no others."""

from collections import Counter, defaultdict
from collections.abc import Iterable

from controller.brokers.entry import Entry
from controller.brokers.records import Placement
from topologies.model import Arc


class Crossings:
    """In lists, a fifth the size of sets. Those that left are swept out once they are half."""

    def __init__(self) -> None:
        self._listed: dict[Arc, list[Entry]] = defaultdict(list)
        self._left: Counter[Arc] = Counter()

    def moved(self, entry: Entry, before: Placement | None) -> None:
        for arc in _arcs(entry):
            self._listed[arc].append(entry)
        for arc in before.route.arcs if before else ():
            self._left[arc] += 1
            if 2 * self._left[arc] >= len(self._listed[arc]):
                self._listed[arc], self._left[arc] = list(self.over([arc])), 0

    def over(self, arcs: Iterable[Arc]) -> set[Entry]:
        return {entry for arc in arcs for entry in self._listed[arc] if arc in _arcs(entry)}


def _arcs(entry: Entry) -> tuple[Arc, ...]:
    placement = entry.reservation.placement if entry.reservation else None
    return placement.route.arcs if placement else ()
