"""A user's own machine, on which stock `mn` can run safely.

After an error `mn` ends processes by name and empties /tmp, and it raises the machine's limits.
So it runs in namespaces of its own, with its own /tmp and a /proc/sys that cannot be written.
"""

import json
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from controller.api.client import ApiClient
from tests.support.cli import QOSLAB
from tests.support.lab import eventually
from tests.support.tools import need
from topologies.errors import QoslabError
from topologies.system.linux import in_network_of

API = "http://127.0.0.1:8653"
MACHINE = """
mount -t sysfs sysfs /sys
mount -t tmpfs tmpfs /run
ip link set lo up
mkdir /run/openvswitch
export OVS_DBDIR=/run/openvswitch OVS_LOGDIR=/run/openvswitch OVS_SYSCONFDIR=/run/openvswitch
ovsdb-tool create /run/openvswitch/conf.db
ovsdb-server --remote=punix:/run/openvswitch/db.sock --detach --pidfile -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --detach --pidfile -vsyslog:off
echo ready
read -r _
"""
SEALED = 'mount -t tmpfs tmpfs /tmp; mount -o bind,ro /proc/sys /proc/sys; HOME=/tmp exec "$@"'
REMOTE = "--controller", "remote,port=6653", "--switch", "ovs,datapath=user"


def child_of(pid):
    return int(Path(f"/proc/{pid}/task/{pid}/children").read_text())


class Machine:
    """A user's machine with Open vSwitch running, and nothing of ours."""

    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        sealed = "unshare", "--net", "--pid", "--mount-proc", "--kill-child", "sh", "-ec", MACHINE
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        outer = stack.enter_context(subprocess.Popen(sealed, stderr=subprocess.DEVNULL, **pipes))
        assert outer.stdout.readline() == "ready\n"
        self.pid, self.client = child_of(outer.pid), ApiClient(API)
        stack.enter_context(in_network_of(self.pid))

    def start(self, *words, **options):
        enter = sys.executable, "-m", "topologies.lab.enter", self.pid, self._folder
        process = subprocess.Popen([*map(str, enter + words)], text=True, **options)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def run(self, *words):
        process = self.start(*words, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        said = process.communicate(timeout=90)[0]
        assert process.returncode == 0, said + self.log
        return said

    def on(self, host, *words):
        """The words that run a command on one of Mininet's hosts."""
        pid = re.search(rf"(\d+) .*mininet:{host}$", self.run("ps", "-eo", "pid,args"), re.M)[1]
        return "nsenter", f"--net=/proc/{pid}/ns/net", *words

    def qoslab(self, *words):
        with (self._folder / "log").open("a") as log:
            return self.start(*QOSLAB, *words, stdout=log, stderr=log)

    def mn(self, *words):
        command = "unshare", "--mount", "sh", "-ec", SEALED, "sh", need("/usr/bin/mn"), *REMOTE
        with (self._folder / "mn.log").open("a") as log:
            return self.start(*command, *words, stdin=subprocess.PIPE, stdout=log, stderr=log)

    @property
    def log(self):
        return "".join(file.read_text() for file in self._folder.glob("*log"))

    def await_network(self, switches, links, hosts):
        def learnt():
            assert "Traceback" not in self.log
            with suppress(QoslabError):
                found = json.loads(self.client.send("GET", "/v1/topology").body)
                sizes = [len(found[kind]) for kind in ("switches", "links", "hosts")]
                health = self.client.health()
                whole = not (health.switches_away or health.links_unconfirmed or health.links_down)
                return sizes == [switches, links, hosts] and whole
            return False

        try:
            eventually(learnt, "the network to be learnt", 90)
        finally:
            print(self.log)

    def await_ping(self, host, address):
        """ping gives up once three ARP requests have gone unanswered, whatever its deadline."""
        self.run(*self.on(host, "timeout", 60, "sh", "-c", f"until ping -c1 {address}; do :; done"))

    def iperf(self, src, dst, address, port, *words):
        limit = "timeout", 60, "iperf3", "-p", port
        server = self.start(
            *self.on(dst, *limit, "-s", "-1", "--forceflush"), stdout=subprocess.PIPE
        )
        assert any("listening" in line for line in server.stdout)
        return self.start(
            *self.on(src, *limit, "-c", address, "--json", *words), stdout=subprocess.PIPE
        )

    def queue(self, interface, number):
        qdiscs = json.loads(self.run("tc", "-s", "-j", "qdisc", "show", "dev", interface))
        return next(qdisc for qdisc in qdiscs if qdisc.get("parent") == f"1:{number + 1}")
