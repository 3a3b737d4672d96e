"""A real lab, and outside witnesses of what happens in it: iperf3, tc and ovs-ofctl."""

import itertools
import json
import os
from contextlib import contextmanager, suppress
from typing import NamedTuple

from controller.api.client import ApiClient
from controller.api.schema import ReservationRequest
from controller.brokers.settings import Settings
from controller.pipeline.tables import Table
from controller.runtime.deployment import lab_spec
from qoslab import Lab
from tests.support.cli import qoslab
from topologies.errors import InputError
from topologies.lab.handle import start_lab
from topologies.model import Topology
from topologies.reader import load_topology
from topologies.system.tools import wait_until
from topologies.units import parse_rate

UDP_HEADERS = 42
_numbers = itertools.count()


def lab_name():
    return f"test-{os.getpid()}-{next(_numbers)}"


def eventually(condition, what, timeout_s=30):
    wait_until(lambda: None if condition() else f"still waiting for {what}", timeout_s)


class QueueCounters(NamedTuple):
    packets: int
    bytes: int
    drops: int


class Iperf(NamedTuple):
    duration_s: float
    sent: int
    loss: float
    rate_bps: float
    """As received. For UDP, of Ethernet frames."""


@contextmanager
def running(topology, monitor=False, **settings):
    network = topology if isinstance(topology, Topology) else load_topology(str(topology))
    spec = lab_spec(lab_name(), network, Settings(**settings), monitor=monitor)
    with start_lab(spec) as lab, Lab.attach(lab.name) as public:
        if os.environ.get("QOSLAB_IN_VM"):
            assert (lab.status.datapath, lab.status.netem) == ("kernel", True)
        yield Bench(lab, public)


class Bench:
    """The public Lab, with a view of each broker and switch from the inside."""

    def __init__(self, lab, public):
        self.lab, self.public = lab, public
        self.topology = lab.topology
        self.clients = {broker.area: ApiClient(broker.api) for broker in lab.status.brokers}
        self.client = self.clients[0]
        self.switches = {switch.name: switch for switch in lab.status.switches}

    def cli(self, command, *words, code=0):
        return qoslab(command, "--name", self.lab.name, *words, code=code)

    def ask(self, src, dst, rate, via=0, **more):
        return self.clients[via].reserve(ReservationRequest(src, dst, parse_rate(rate), **more))

    def reserve(self, src, dst, rate, **more):
        answer = self.ask(src, dst, rate, **more)
        assert answer.admitted, answer.reason
        return answer

    def release_all(self):
        for answer in self.client.reservations()[0]:
            with suppress(InputError):  # it went with its other half
                self.client.release(answer.id)

    def start(self, host, *words):
        return self.public.popen(host, words)

    def run(self, host, *words):
        return self.public.run(host, words)

    def ofctl(self, command, switch, *words):
        bridge = self.switches[switch].bridge
        return self.run(None, "ovs-ofctl", "-O", "OpenFlow13", command, bridge, *words)

    def dump(self, command, *words):
        """The output of one ovs-ofctl command on every switch, by switch."""
        script = "".join(
            f"ovs-ofctl -O OpenFlow13 {command} {switch.bridge} {' '.join(words)}; echo =====;"
            for switch in self.switches.values()
        )
        outputs = self.run(None, "sh", "-ec", script).split("=====")[:-1]
        return dict(zip(self.switches, outputs, strict=True))

    def leftovers(self):
        """All that reservations have put in the switches and the ledgers."""
        found = [
            (switch, line)
            for switch, flows in self.dump("dump-flows").items()
            for line in flows.splitlines()
            if f"table={Table.LABEL:d}," in line
            or (f"table={Table.RESERVATION:d}," in line and "meter:" in line)
        ]
        found += [(s, meters) for s, meters in self.dump("dump-meters").items() if "kbps" in meters]
        found += [
            (s, groups) for s, groups in self.dump("dump-groups").items() if "mpls_label" in groups
        ]
        return found + [link for link in self.client.links() if link.booked_bps]

    def queues(self, switch, towards):
        """The kernel's own counters of each queue of a port, by the queue's name."""
        interface = self.switches[switch].interfaces[towards]
        qdiscs = json.loads(self.run(None, "tc", "-s", "-j", "qdisc", "show", "dev", interface))
        by_class = {qdisc.get("parent"): qdisc for qdisc in qdiscs}
        return {
            name: QueueCounters(*(by_class[f"1:{number + 1:x}"][f] for f in QueueCounters._fields))
            for name, number in self.lab.status.queues.items()
        }

    def pings(self, src, dst):
        with self.start(src, "ping", "-c", 1, "-w", 5, self.public.address(dst)) as ping:
            ping.communicate()
        return ping.returncode == 0

    @contextmanager
    def flooding(self, *arcs, dscp=0):
        """Offers each link twice its capacity, and enters once all are dropping packets."""
        before = {arc: self.queues(*arc)["be"].drops for arc in arcs}
        with Lab.attach(self.lab.name) as lab:  # whose flows end with this block
            for port, arc in enumerate(arcs, 9000):
                rate = f"{2 * self.topology.link(*arc).capacity_bps}bps"
                lab.send(*arc, rate, to=f"udp:{port}", duration="2min", dscp=dscp)
            for arc, drops in before.items():
                eventually(lambda a=arc, d=drops: self.queues(*a)["be"].drops > d, f"{arc} to fill")
            yield

    def iperf(self, src, dst, rate=None, port=5001, frame_bytes=1442, seconds=4):
        """UDP at a rate of Ethernet frames, or with no rate TCP."""
        words = ["-c", self.public.address(dst), "-p", port, "-t", seconds, "--json"]
        payload = frame_bytes - UDP_HEADERS
        if rate:
            words += ["-u", "-l", payload, "-b", parse_rate(rate) * payload // frame_bytes]
        limit = "timeout", seconds + 40
        with self.start(dst, *limit, "iperf3", "-s", "-1", "-p", port, "--forceflush") as server:
            assert any("listening" in line for line in server.stdout)
            report = json.loads(self.run(src, *limit, "iperf3", *words))
            server.communicate()
        assert "error" not in report, report["error"]
        if not rate:
            return Iperf(seconds, 0, 0, report["end"]["sum_received"]["bits_per_second"])
        total = report["end"]["sum"]
        arrived = report["end"].get("sum_received")
        if arrived is None:  # iperf3 before 3.11
            arrived = {
                "bits_per_second": total["bits_per_second"] * (1 - total["lost_percent"] / 100)
            }
        rate_bps = arrived["bits_per_second"] * frame_bytes / payload
        return Iperf(seconds, total["packets"], total["lost_packets"] / total["packets"], rate_bps)

    def capture(self, switch, towards, expression):
        """Starts tcpdump on a port, to print the next packet that matches and is no probe."""
        expression = f"ether[6:4] & 0xffffff00 != 0x02716c00 and ({expression})"
        interface = self.switches[switch].interfaces[towards]
        words = "timeout", 30, "tcpdump", "-nnv", "-c", 1, "--immediate-mode", "-i", interface
        process = self.start(None, *words, expression)
        assert any("listening on" in line for line in process.stderr)
        return process

    def metric(self, area, name):
        return self.clients[area].metric(name)
