"""What this machine has of the things that a lab needs, what follows, and each remedy."""

import json
import os
import platform
import shutil
import sys
from contextlib import suppress
from importlib import metadata
from typing import Literal

from msgspec import Struct

from topologies.errors import LabError
from topologies.lab.namespaces import NAMESPACES_REMEDY
from topologies.lab.openvswitch import BUFFERS_REMEDY, NO_TUN, SMALL_BUFFERS, TUN_REMEDY, has_tun
from topologies.launch import python_command
from topologies.system import kernel, linux, meters, tools

Status = Literal["ok", "limited", "missing", "unknown"]
"""A lab runs without what is `limited`, but not without what is `missing`."""

_NO_LAB = "no lab can start"
_OPTIONAL = kernel.OPENVSWITCH, kernel.NETEM


class Machine(Struct, frozen=True):
    system: str
    release: str
    python: str
    root: bool = False
    missing_tools: tuple[str, ...] = ()
    openvswitch: str | None = None
    mininet: str | None = None
    modules: dict[str, kernel.ModuleState] = {}
    tun: bool = False
    borrows_sockets: bool = False
    namespace_error: str | None = None
    """Empty if they can be made, and None if that was not tried."""


class Finding(Struct, frozen=True):
    check: str
    status: Status
    found: str
    effect: str | None = None
    remedy: str | None = None


def examine() -> Machine:
    basics = platform.system(), platform.release(), platform.python_version()
    if sys.platform != "linux":
        return Machine(*basics)
    root, missing = os.geteuid() == 0, tools.missing_tools()
    modules = {m.name: kernel.module_state(m, platform.release()) for m in kernel.MODULES}
    namespace_error = None
    if root and shutil.which("ip"):
        # To try a module that is not loaded would load it, and so change the machine.
        settled = [name for name, state in modules.items() if state in ("present", "absent")]
        tried, namespace_error = _probe(settled if kernel.loads_modules() else list(modules))
        modules |= {name: "present" if works else "absent" for name, works in tried.items()}
    return Machine(
        *basics,
        root=root,
        missing_tools=tuple(missing),
        openvswitch=meters.openvswitch_version(),
        mininet=next((found.version for found in metadata.distributions(name="mininet")), None),
        modules=modules,
        tun=has_tun(),
        borrows_sockets=_borrows_sockets(),
        namespace_error=namespace_error,
    )


def _probe(modules: list[str]) -> tuple[dict[str, bool], str]:
    try:
        return json.loads(tools.run(*python_command("topologies.lab.probe"), *modules)), ""
    except LabError as error:
        reason = str(error).partition("` failed: ")[2].removesuffix(f": {NAMESPACES_REMEDY}")
        return {}, reason.rpartition("\n")[2] or "the trial was killed"


def _borrows_sockets() -> bool:
    with suppress(OSError, AttributeError), open(os.devnull) as own:  # noqa: PTH123
        os.close(linux.borrow_fd(os.getpid(), own.fileno()))
        return True
    return False


def findings(machine: Machine) -> list[Finding]:
    system, python = f"{machine.system} {machine.release}", Finding("Python", "ok", machine.python)
    if machine.system != "Linux":
        return [Finding("system", "missing", system, _NO_LAB, tools.LINUX_REMEDY), python]
    # Each of these matters only to the userspace datapath.
    datapath = machine.modules[kernel.OPENVSWITCH.name]
    no_tun: Status = "missing" if datapath == "absent" else "limited"
    no_pidfd = f"on the userspace datapath, {SMALL_BUFFERS}"
    return [
        Finding("system", "ok", system),
        python,
        Finding("root", "ok", "yes")
        if machine.root
        else Finding("root", "limited", "no", "a lab needs root", tools.ROOT_REMEDY),
        _version("Open vSwitch", machine.openvswitch, tools.install_command(["ovs-vswitchd"])),
        _version("Mininet", machine.mininet, "pip install mininet"),
        Finding("tools", "missing", f"no {', '.join(lacks)}", _NO_LAB, tools.install_command(lacks))
        if (lacks := machine.missing_tools)
        else Finding("tools", "ok", ", ".join(tools.PACKAGES)),
        _namespaces(machine),
        *(_module(module, machine.modules[module.name]) for module in kernel.MODULES),
        Finding("tun", "ok", "present")
        if machine.tun
        else Finding("tun", no_tun, "absent", NO_TUN, TUN_REMEDY),
        Finding("pidfd_getfd", "ok", "present")
        if machine.borrows_sockets
        else Finding("pidfd_getfd", "limited", "absent", no_pidfd, BUFFERS_REMEDY),
        _meters(machine),
    ]


def _meters(machine: Machine) -> Finding:
    if machine.modules[kernel.OPENVSWITCH.name] == "absent":
        return Finding("meters", "ok", "those of the userspace datapath")
    found = f"Linux {machine.release}, Open vSwitch {machine.openvswitch or 'not found'}"
    if faults := meters.faults(machine.release, machine.openvswitch):
        effects, remedies = zip(*faults, strict=True)
        return Finding("meters", "limited", found, "; ".join(effects), "; ".join(remedies))
    return Finding("meters", "ok", found)


def _version(name: str, version: str | None, remedy: str) -> Finding:
    if version:
        return Finding(name, "ok", version)
    return Finding(name, "missing", "not found", _NO_LAB, remedy)


def _namespaces(machine: Machine) -> Finding:
    if machine.namespace_error is None:
        remedy = "install the tools first" if machine.root else tools.ROOT_REMEDY
        return Finding("namespaces", "unknown", "not tried", "a lab needs them", remedy)
    if machine.namespace_error:
        return Finding("namespaces", "missing", machine.namespace_error, _NO_LAB, NAMESPACES_REMEDY)
    return Finding("namespaces", "ok", "network, mount and PID")


def _module(module: kernel.Module, state: kernel.ModuleState) -> Finding:
    if state == "absent":
        status: Status = "limited" if module in _OPTIONAL else "missing"
        return Finding(module.name, status, state, module.effect, module.remedy)
    if state == "unknown":
        remedy = f"run `sudo modprobe {module.name}`, on the host if this is a container"
        return Finding(module.name, state, "not loaded", f"without it, {module.effect}", remedy)
    return Finding(module.name, "ok", state if state == "present" else "installed, not loaded yet")
