"""Flow and meter entries as plain values, so that wanted and found can be compared."""

from typing import NamedTuple

IN_PORT = 0xFFFFFFF8
CONTROLLER = 0xFFFFFFFD

MatchFields = tuple[tuple[str, object], ...]
"""OpenFlow match fields by their os-ken names, sorted."""

Action = tuple[str, object]
"""A verb (`output`, `push_mpls`, ...) or the name of a field to set, and its argument."""


class FlowEntry(NamedTuple):
    table: int
    priority: int
    match: MatchFields
    actions: tuple[Action, ...] = ()
    goto: int | None = None
    meter: int | None = None

    @property
    def key(self) -> "Key":
        return self.table, self.priority, self.match


class Meter(NamedTuple):
    id: int
    rate_kbps: int
    burst_kbit: int

    @property
    def key(self) -> "Key":
        return self.id


class PacketMeter(NamedTuple):
    id: int
    rate_pps: int
    burst_packets: int

    @property
    def key(self) -> "Key":
        return self.id


class Failover(NamedTuple):
    """A fast-failover group: the actions of the first bucket whose port is up."""

    id: int
    buckets: tuple[tuple[int, tuple[Action, ...]], ...]

    @property
    def key(self) -> "Key":
        return (self.id,)


Entry = FlowEntry | Meter | PacketMeter | Failover
Key = tuple[int, int, MatchFields] | int | tuple[int]
"""What makes two entries the same entry to a switch."""


def match(**fields: object) -> MatchFields:
    return tuple(sorted(fields.items()))
