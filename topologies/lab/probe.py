"""Tries kernel modules in a lab's namespaces: `python -m topologies.lab.probe MODULE...`.

Prints a JSON object that says of each whether it works. It fails if the namespaces cannot be made.
"""

import json
import sys
from collections.abc import Callable
from contextlib import suppress

from topologies.errors import LabError
from topologies.lab import namespaces
from topologies.lab.network import has_netem
from topologies.lab.openvswitch import choose_datapath
from topologies.system import kernel, linux, tools


def _succeeds(line: str) -> bool:
    return tools.succeeds(*line.split())


def _has_u32() -> bool:
    tools.run("tc", "qdisc", "replace", "dev", "lo", "root", "handle", "1:", "htb")
    return _succeeds("tc filter add dev lo parent 1: protocol ip u32 match u32 0 0 flowid 1:1")


_CHECKS: dict[kernel.Module, Callable[[], bool]] = {
    kernel.OPENVSWITCH: lambda: choose_datapath("auto") == "kernel",
    kernel.NETEM: has_netem,
    kernel.HTB: lambda: _succeeds("tc qdisc add dev lo root handle 1: htb"),
    kernel.U32: _has_u32,
    kernel.VETH: lambda: _succeeds("ip link add probe-a type veth peer name probe-b"),
}


def main(*names: str) -> None:
    namespaces.seal()
    works = {}
    for module, check in _CHECKS.items():
        with suppress(LabError, OSError):  # the check itself lacks something, so it tells nothing
            if module.name in names:
                works[module.name] = check()
    namespaces.unshare(linux.NEW_PIDS)  # last, as no process can start after the first has ended
    print(json.dumps(works))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except (LabError, OSError) as error:
        sys.exit(str(error))
