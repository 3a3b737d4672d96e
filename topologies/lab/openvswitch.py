"""The lab's own Open vSwitch daemons."""

import os
import socket
import subprocess
from ctypes.util import find_library
from pathlib import Path

from topologies.lab import system
from topologies.lab.spec import Datapath
from topologies.lab.system import LabError

_RUN_DIR = Path("/run/openvswitch")
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_SEND_BUFFER_BYTES = 256 * 2**20
_RECEIVE_BUFFER_BYTES = 4 * 2**20


def choose_datapath(wanted: Datapath) -> str:
    if wanted != "user" and system.succeeds("ovs-dpctl", "add-dp", "probe"):
        system.run("ovs-dpctl", "del-dp", "probe")
        return "kernel"
    if wanted == "kernel":
        raise LabError(
            "this kernel has no openvswitch module: install your kernel's extra modules "
            "and run `sudo modprobe openvswitch`, or use --datapath user"
        )
    if not Path("/dev/net/tun").exists():
        raise LabError("the userspace datapath needs /dev/net/tun: run `sudo modprobe tun`")
    return "user"


class OpenVSwitch:
    def __init__(self) -> None:
        _RUN_DIR.mkdir()
        for name in ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"):
            os.environ[name] = str(_RUN_DIR)
        database, address = str(_RUN_DIR / "conf.db"), _RUN_DIR / "db.sock"
        system.run("ovsdb-tool", "create", database)
        self._database = _daemon("ovsdb-server", database, f"--remote=punix:{address}")
        system.wait_until(
            lambda: (
                None
                if address.exists()
                else f"ovsdb-server is not up. {system.log_tail('ovsdb-server')}"
            ),
            20,
        )
        system.run("ovs-vsctl", "--retry", "--timeout=20", "--no-wait", "init")
        self._switch = _daemon("ovs-vswitchd", f"unix:{address}")
        # Each change to a table has every cached flow checked again, so idle ones should go soon.
        system.run(
            "ovs-vsctl", "--no-wait", "set", "Open_vSwitch", ".", "other_config:max-idle=1000"
        )

    def favour_forwarding(self, datapath: str) -> None:
        """Call it once all threads exist.

        The userspace datapath forwards on the main one. The kernel's needs them all to fail over,
        just when the brokers are busiest.
        """
        pid = self._switch.pid
        threads = [int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()]
        for thread in threads if datapath == "kernel" else [pid]:
            system.favour(thread, -15)

    def widen_buffers(self) -> None:
        widen_buffers(self._switch.pid)


def widen_buffers(pid: int) -> None:
    """Keeps one congested port of the userspace datapath from dropping packets on all.

    Every port sends through one socket, and a packet counts against that socket's buffer
    for as long as it waits in any queue. The socket exists once a packet has gone out.
    """
    for link in Path(f"/proc/{pid}/fd").iterdir():
        try:
            if not str(link.readlink()).startswith("socket:"):
                continue
            fd = system.borrow_fd(pid, int(link.name))
        except OSError:
            if not link.exists():  # closed since we listed it
                continue
            raise
        with socket.socket(fileno=fd) as sock:
            if sock.family == socket.AF_PACKET:
                sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)
                sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BUFFER_BYTES)


def _daemon(program: str, *arguments: str) -> "subprocess.Popen[bytes]":
    # The userspace datapath allocates thousands of buffers on each turn of its loop.
    allocator = ["env", f"LD_PRELOAD={found}"] if (found := find_library("jemalloc")) else []
    return system.start_daemon(
        program, [*allocator, program, *arguments, "--pidfile", "-vsyslog:off"]
    )
