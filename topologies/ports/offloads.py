"""The offloads of a network interface that spoil queueing, and how to turn them off."""

import re
from collections.abc import Mapping

from topologies.system import tools

# Each maps a name that `ethtool -k` prints to the name that `ethtool -K` takes.
CHECKSUM = {"tx-checksumming": "tx"}
"""The userspace datapath would pass on packets whose checksum was never filled in."""
SEGMENTATION = {
    "tcp-segmentation-offload": "tso",
    "generic-segmentation-offload": "gso",
    "tx-udp-segmentation": "tx-udp-segmentation",
    "tx-sctp-segmentation": "tx-sctp-segmentation",
    "tx-gso-list": "tx-gso-list",
}
"""A host would hand its switch 64 kB at once, which queues and meters take as one packet."""
COALESCING = {
    "generic-receive-offload": "gro",
    "large-receive-offload": "lro",
    "rx-gro-hw": "rx-gro-hw",
}
"""A switch port would join the frames that it receives into such packets again."""


def turn_off(offloads: Mapping[str, str], interface: str, netns: str | None = None) -> set[str]:
    """Returns those that were on. `netns` is the file of the interface's network namespace."""
    ethtool = ("nsenter", f"--net={netns}", "ethtool") if netns else ("ethtool",)
    listing = tools.run(*ethtool, "-k", interface)
    on = offloads.keys() & re.findall(r"^\s*(\S+): on$", listing, re.MULTILINE)
    if on:
        tools.run(*ethtool, "-K", interface, *(w for name in on for w in (offloads[name], "off")))
    return on
