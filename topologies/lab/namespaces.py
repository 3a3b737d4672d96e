"""Moves this process into namespaces in which a lab can change nothing outside."""

from topologies.errors import LabError
from topologies.lab.spec import STATE_DIR
from topologies.system import linux, tools

NAMESPACES_REMEDY = "use a virtual machine, or start the container with --privileged"


def unshare(namespaces: int) -> None:
    try:
        linux.unshare(namespaces)
    except OSError as error:
        raise LabError(
            f"cannot make the lab's namespaces ({error.strerror}): {NAMESPACES_REMEDY}"
        ) from None


def seal() -> None:
    unshare(linux.NEW_MOUNTS | linux.NEW_NETWORK)
    tools.run("mount", "--make-rprivate", "/")
    # Our own /run hides the machine's Open vSwitch, and its files go when the lab does.
    for kind, place in (("proc", "/proc"), ("sysfs", "/sys"), ("tmpfs", "/run")):
        tools.run("mount", "-n", "-t", kind, kind, place)
    STATE_DIR.mkdir()
    tools.run("ip", "link", "set", "lo", "up")
