"""The lab's own Open vSwitch daemons."""

import os
import time
from ctypes.util import find_library
from pathlib import Path

from topologies.errors import LabError
from topologies.lab import daemons
from topologies.lab.spec import Datapath
from topologies.ports.socket_buffers import widen_buffers
from topologies.system import kernel, linux, tools

NO_TUN, TUN_REMEDY = "the userspace datapath needs /dev/net/tun", "run `sudo modprobe tun`"
SMALL_BUFFERS = "a flood can make reserved flows lose packets"
BUFFERS_REMEDY = "use Linux 5.6 or later, with ptrace"

_RUN_DIR = Path("/run/openvswitch")


def has_tun() -> bool:
    return Path("/dev/net/tun").exists()


def choose_datapath(wanted: Datapath) -> str:
    if wanted != "user" and tools.succeeds("ovs-dpctl", "add-dp", "probe"):
        tools.run("ovs-dpctl", "del-dp", "probe")
        return "kernel"
    if wanted == "kernel":
        raise LabError(
            f"this kernel has no openvswitch module: {kernel.OPENVSWITCH.remedy}, "
            "or use --datapath user"
        )
    if not has_tun():
        raise LabError(f"{NO_TUN}: {TUN_REMEDY}")
    return "user"


class OpenVSwitch:
    def __init__(self) -> None:
        _RUN_DIR.mkdir()
        for name in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
            os.environ[name] = str(_RUN_DIR)
        database, address = str(_RUN_DIR / "conf.db"), _RUN_DIR / "db.sock"
        tools.run("ovsdb-tool", "create", database)
        self.database = _daemon("ovsdb-server", database, f"--remote=punix:{address}")
        tools.wait_until(
            lambda: (
                None
                if address.exists()
                else f"ovsdb-server is not up. {daemons.log_tail('ovsdb-server')}"
            ),
            20,
        )
        tools.run("ovs-vsctl", "--retry", "--timeout=20", "--no-wait", "init")
        self.switch = _daemon("ovs-vswitchd", f"unix:{address}")
        # Each change to a table has every cached flow checked again, so idle ones should go soon.
        tools.run(
            "ovs-vsctl", "--no-wait", "set", "Open_vSwitch", ".", "other_config:max-idle=1000"
        )

    def await_configuration(self) -> None:
        """Returns when ovs-vswitchd has applied all that its database says."""
        # ovs-vsctl waits only if it changes something.
        stamp = f"external_ids:qoslab-checked={time.monotonic_ns()}"
        tools.run("ovs-vsctl", "--timeout=10", "set", "Open_vSwitch", ".", stamp)

    def favour_forwarding(self, datapath: str) -> None:
        """Call it once all threads exist.

        The userspace datapath forwards on the main one. The kernel's needs them all to fail over,
        just when the brokers are busiest.
        """
        pid = self.switch.check_alive()
        threads = [int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()]
        for thread in threads if datapath == "kernel" else [pid]:
            linux.favour(thread, -15)

    def widen_buffers(self, interface: str) -> None:
        widen_buffers(self.switch.check_alive(), interface)


def _daemon(program: str, *arguments: str) -> daemons.Daemon:
    # The userspace datapath allocates thousands of buffers on each turn of its loop.
    allocator = ["env", f"LD_PRELOAD={found}"] if (found := find_library("jemalloc")) else []
    command = [*allocator, program, *arguments, "--pidfile", "-vsyslog:off"]
    ask = "ovs-appctl", f"--timeout={daemons.ANSWER_S}", f"--target={program}", "version"
    daemon = daemons.Daemon(
        program,
        program,
        lambda: daemons.start_daemon(program, command),
        lambda: tools.succeeds(*ask),
    )
    daemon.start()
    return daemon
