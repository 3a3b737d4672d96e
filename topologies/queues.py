"""A switch port's queues and their counters, as plain values."""

from typing import NamedTuple

from msgspec import Struct

from topologies.errors import InputError
from topologies.model import Topology
from topologies.units import format_rate

LABEL_BYTES = 4
CORE_MTU = 1600
"""Between switches: room for labels on top of a host's 1,500 bytes."""
MAX_PORT_BPS = 34 * 10**9
"""Open vSwitch 3.1 keeps a rate as 32 bits of bytes a second, and wraps just above this."""


def check_rates(topology: Topology) -> None:
    for link in topology.limited_arcs.values():
        if link.capacity_bps > MAX_PORT_BPS:
            raise InputError(
                f"link {' - '.join(link.ends)} has {format_rate(link.capacity_bps)}, and Open "
                f"vSwitch shapes to {format_rate(MAX_PORT_BPS)} at most: scale the network to what "
                "an emulator can fill, as with --scale 10M"
            )


def lowest_bps(*limits: int | None) -> int | None:
    """None is no limit."""
    return min(filter(None, limits), default=None)


class Queue(Struct, frozen=True):
    number: int
    name: str
    min_bps: int
    max_bps: int
    priority: int
    limit_packets: int
    tcs: tuple[int, ...] = ()
    """MPLS traffic classes that belong here."""
    dscps: tuple[int, ...] = ()
    """The same for packets whose label has been popped, on a link to a host."""
    lldp: bool = False
    inner_dscps: tuple[int, ...] = ()
    """If given, a labelled packet must also have one of these, and then goes to no other queue.

    Without `tcs`, its traffic class does not matter.
    """
    weight: int = 0
    """Its share among borrowers of the same priority. With 0, Open vSwitch's default stays."""


class Group(Struct, frozen=True):
    """Queues that share a minimum rate, which is theirs whatever others send, and a ceiling."""

    queues: tuple[int, ...]
    min_bps: int
    max_bps: int


class QueueStats(NamedTuple):
    sent_bytes: int
    sent_packets: int
    drops: int
    backlog_packets: int
    backlog_bytes: int


class SocketStats(NamedTuple):
    """Of the socket through which the userspace datapath receives a port's packets."""

    backlog_bytes: int
    """The kernel's memory for those that are not yet read, which is more than their length."""
    drops: int


class PortQueues(Struct, frozen=True):
    rate_bps: int
    queues: tuple[Queue, ...]
    groups: tuple[Group, ...] = ()
    """Each lies within the one before it."""
    counts_labels: bool = True
    """Whether a frame's label counts against the rates."""


class Shaping(Struct, frozen=True):
    """As Mininet's TCLink has it, or the user's own `tc` commands."""

    rate_bps: int | None = None
    delay_ms: float = 0.0
    loss: float = 0.0
    qdisc: str = "htb"
    """What limits the rate: htb, tbf or hfsc."""


class Port(Struct, frozen=True):
    switch: str
    towards: str
    shape: PortQueues
