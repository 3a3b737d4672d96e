"""The kernel's modules that a lab uses, and what the kernel's own files say of them."""

import gzip
import re
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

ModuleState = Literal["present", "installed", "absent", "unknown"]
"""`installed` is not loaded yet. The kernel loads it when it is first used."""


class Module(NamedTuple):
    name: str
    option: str
    """In the kernel's configuration."""
    effect: str
    """Of its absence."""

    @property
    def remedy(self) -> str:
        return f"install your kernel's extra modules and run `sudo modprobe {self.name}`"


NO_QUEUES = "cannot build the queues, which need the kernel's sch_htb and cls_u32"
OPENVSWITCH = Module(
    "openvswitch", "OPENVSWITCH", "labs use the userspace datapath, which forwards fewer packets"
)
NETEM = Module(
    "sch_netem", "NET_SCH_NETEM", "link delay and loss guide routing but are not emulated"
)
HTB = Module("sch_htb", "NET_SCH_HTB", f"a lab {NO_QUEUES}")
U32 = Module("cls_u32", "NET_CLS_U32", HTB.effect)
VETH = Module("veth", "VETH", "a lab cannot make its links")
MODULES = OPENVSWITCH, NETEM, HTB, U32, VETH


def module_state(module: Module, release: str, root: Path = Path("/")) -> ModuleState:
    """Only reads files, so it needs no root and loads nothing."""
    folder, file = root / "lib/modules" / release, f"/{module.name}.ko"
    config = _text(root / "proc/config.gz") or _text(root / f"boot/config-{release}")
    setting = "".join(re.findall(rf"(?m)^CONFIG_{module.option}=(.)", config))
    loaded = (root / "sys/module" / module.name).exists()
    if loaded or setting == "y" or file in _text(folder / "modules.builtin"):
        return "present"
    if listed := _text(folder / "modules.dep"):
        return "installed" if file in listed else "absent"
    # A container does not see its host's modules.
    return "absent" if config and not setting else "unknown"


def loads_modules() -> bool:
    return Path("/proc/modules").exists()


def _text(path: Path) -> str:
    with suppress(OSError, EOFError):
        data = path.read_bytes()
        return (gzip.decompress(data) if path.suffix == ".gz" else data).decode(errors="replace")
    return ""
