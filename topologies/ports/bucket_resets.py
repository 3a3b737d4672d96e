"""Notices when Open vSwitch has made the buckets of a fast port too small.

It does so whenever any port changes, and the port then serves less than was admitted to it.
"""

import select
import time
from contextlib import suppress

from topologies.ports import htb, netlink

_TC_CHANGES = 1 << 3  # the multicast group RTNLGRP_TC
_OTHER_PORTS_S = 0.05


class BucketResets:
    """Listens to the network namespace that it was made in."""

    def __init__(self) -> None:
        self._netlink = netlink.connect()
        self._netlink.bind((0, _TC_CHANGES))

    def close(self) -> None:
        self._netlink.close()

    def wait(self, timeout_s: float) -> bool:
        """Returns True soon after a reset, and otherwise False when the time is over."""
        seen, deadline = False, time.monotonic() + timeout_s
        while select.select([self._netlink], [], [], max(0, deadline - time.monotonic()))[0]:
            with suppress(OSError):  # notices were lost, and the regular check makes up for it
                changed = netlink.changed_class(self._netlink.recv(2**16))
                if changed and htb.was_reset(*changed):
                    seen, deadline = True, min(deadline, time.monotonic() + _OTHER_PORTS_S)
        return seen
