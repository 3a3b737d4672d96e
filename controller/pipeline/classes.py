"""The DiffServ classes, and the queues that are served before them."""

from typing import NamedTuple

from topologies.errors import InputError


class Marking(NamedTuple):
    dscp: int
    tc: int
    """The traffic class bits of the MPLS label."""


CLASSES = {
    "ef": Marking(46, 5),
    "af4": Marking(34, 4),
    "af3": Marking(26, 3),
    "af2": Marking(18, 2),
    "af1": Marking(10, 1),
    "be": Marking(0, 0),
}
UNRESERVED_TC, TRUSTED_TC = 7, 6
"""On the LSPs of class routing, whose packets must not pass for reserved ones."""
CONTROL_DSCP = 48
"""Of the brokers' probes: network control (RFC 4594)."""


class DelayQueue(NamedTuple):
    """A queue that is served before those of all classes.

    All eight TC values are taken, so it is named by a TC value together with a DSCP that no other
    packet has. Each switch sets the TC for its own link. The ingress sets the DSCP, for the link
    to the destination host, where the label is gone.
    """

    number: int
    name: str
    tc: int
    dscp: int


LOW_DELAY = 4
DELAY_QUEUES = {
    1: DelayQueue(9, "guaranteed-1", 5, 44),  # 44 is VOICE-ADMIT (RFC 5865)
    2: DelayQueue(10, "guaranteed-2", 4, 43),  # the others are for local use (RFC 2474)
    3: DelayQueue(11, "guaranteed-3", 3, 39),
    LOW_DELAY: DelayQueue(12, "low-delay", 6, 47),
}
"""By level, from the first served. `LOW_DELAY` is for `ef` with a bound that is not proven."""

_ALIASES = {f"af{n}1": f"af{n}" for n in range(1, 5)} | {"af": "af1", "best-effort": "be"}


def parse_class(text: str) -> str:
    name = text.strip().lower()
    name = _ALIASES.get(name, name)
    if name not in CLASSES:
        raise InputError(f"unknown class {text!r}: choose from {', '.join(CLASSES)}")
    return name
