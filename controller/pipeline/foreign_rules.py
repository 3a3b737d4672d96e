"""Flow entries that someone else has put in a switch, and which packets they take from ours."""

from collections.abc import Iterable, Iterator, Mapping
from ipaddress import IPv4Address
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct

from controller.pipeline.entries import FlowEntry
from controller.pipeline.match import Match
from controller.pipeline.tables import IPV4, MPLS, Table
from topologies.model import Host

Header = Mapping[str, int]
"""The fields in which all packets of a flow are alike."""

_OUR_PRIORITY: dict[int, int] = {
    Table.PORT: 1,
    Table.RESERVATION: 2,
    Table.QUEUE: 1,
    Table.LABEL: 1,
    Table.ROUTE: 1,
}
"""The tables that a reserved packet passes, and the lowest priority of its entry in each."""
_ALL_BITS = -1


class ForeignRule(Struct, frozen=True, array_like=True):
    switch: str
    table: int
    priority: int
    match: tuple[tuple[str, int, int], ...]
    """Each field with its value and its mask."""
    passes_to: int | None
    """The table to which all its packets go on unchanged, if there is one."""
    in_use: bool = False
    """Whether it has counted packets lately."""
    was_used: bool = False

    @classmethod
    def of(cls, switch: str, entry: FlowEntry) -> "ForeignRule | None":
        """None if it can take no reserved packet. Of equal priorities, a switch may use either."""
        if entry.table not in _OUR_PRIORITY or entry.priority < _OUR_PRIORITY[entry.table]:
            return None
        actions = dict(entry.actions)
        onward = actions.pop("resubmit", entry.goto)
        unchanged = entry.meter is None and actions.keys() <= {"output"}  # which makes a copy
        passes_to = onward if unchanged and isinstance(onward, int) else None
        fields = tuple((name, *_value_and_mask(value)) for name, value in entry.match)
        return cls(switch, entry.table, entry.priority, fields, passes_to)

    def overlaps(self, header: Header) -> bool:
        return not any((header.get(name, value) ^ value) & mask for name, value, mask in self.match)

    def covers(self, header: Header) -> bool:
        return all(name in header for name, _, _ in self.match) and self.overlaps(header)


class Lookup(NamedTuple):
    """A flow's packets in one table."""

    table: int
    priority: int
    """Of our entry for them."""
    header: Header
    goto: int | None = None
    """Where our entry sends them, if it does nothing else that they need."""


def rule_that_takes(
    rules: Iterable[ForeignRule], lookups: Iterable[Lookup], ever: bool = False
) -> ForeignRule | None:
    """A rule for only some of a flow's possible packets counts while it is hit, or `ever` was."""
    rules = sorted(rules, key=attrgetter("priority"), reverse=True)
    for table, ours, header, goto in lookups:
        for rule in rules:
            if rule.table == table and rule.priority >= ours and rule.overlaps(header):
                whole = rule.covers(header)
                harmless = goto is not None and rule.passes_to == goto
                if not harmless and (whole or (rule.was_used if ever else rule.in_use)):
                    return rule
                if whole:
                    break
    return None


def flow_header(src: Host, dst: Host, match: Match) -> Header:
    header = {"eth_type": IPV4, "eth_src": _number(src.mac), "eth_dst": _number(dst.mac)}
    return header | {"ipv4_src": _number(src.ip), "ipv4_dst": _number(dst.ip)} | match.header


def at_ingress(flow: Header, in_port: int, match: Match) -> Iterator[Lookup]:
    header = {**flow, "in_port": in_port}
    yield Lookup(Table.PORT, _OUR_PRIORITY[Table.PORT], header, Table.RESERVATION)
    yield Lookup(Table.RESERVATION, _OUR_PRIORITY[Table.RESERVATION] + match.rank, header)


def on_lsp(flow: Header, in_port: int, label: int | None, egress: bool) -> Iterator[Lookup]:
    header = {"in_port": in_port, "eth_type": MPLS, "mpls_bos": 1}
    header |= {name: flow[name] for name in ("eth_src", "eth_dst")}
    if label is not None:
        header["mpls_label"] = label
    yield Lookup(Table.PORT, _OUR_PRIORITY[Table.PORT], header, Table.QUEUE)
    for table in Table.QUEUE, Table.LABEL:
        yield Lookup(table, _OUR_PRIORITY[table], header)
    if egress:
        yield Lookup(Table.ROUTE, _OUR_PRIORITY[Table.ROUTE], {**flow, "in_port": in_port})


def _value_and_mask(value: object) -> tuple[int, int]:
    if isinstance(value, tuple):
        return _number(value[0]), _number(value[1])
    return _number(value), _ALL_BITS


def _number(value: object) -> int:
    """Of a field as os-ken gives it. One that no `Header` has, such as IPv6's, needs no value."""
    if isinstance(value, int):
        return value % 2**63
    try:
        text = str(value)
        return int(IPv4Address(text)) if "." in text else int(text.replace(":", ""), 16) % 2**48
    except ValueError:
        return 0
