"""Two brokers for each of two areas, and three etcd members, each in a network namespace.

They reach each other and the switches over a bridge inside the lab, all with mutual TLS.
"""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest

from controller.api.client import ApiClient
from controller.api.schema import ReservationRequest
from controller.pipeline.tables import Table
from controller.stores.members import Members
from tests.support.certificates import Authority
from tests.support.cli import QOSLAB
from tests.support.etcd import etcd_command
from tests.support.lab import eventually, running
from topologies.errors import QoslabError
from topologies.system.linux import in_network_of
from traffic.packets.player import Player
from traffic.packets.stream import Source, Stream

NETWORK = """
links:
  - {ends: [A, B], capacity: 5M, area: 1}
  - {ends: [B, C], capacity: 5M}
"""
TOKEN = "the-token-of-this-test"
SWITCHES = "172.31.0.1"
MEMBERS = {f"etcd{n}": f"172.31.0.{n + 1}" for n in (1, 2, 3)}
BROKERS = {area: [f"172.31.0.{10 * area + n}" for n in (10, 11)] for area in (0, 1)}
STORE = "etcd://" + ",".join(MEMBERS.values())

MACHINE = """
ip netns add {ip}
ip link add m{n} master mgmt up type veth peer name eth0 netns {ip}
ip -n {ip} address add {ip}/24 dev eth0
ip -n {ip} link set eth0 up
ip -n {ip} link set lo up
"""


class Site:
    def __init__(self, lab, folder, stack):
        self.lab, self._folder, self._stack = lab, folder, stack
        self._processes = {}
        self._brokers, self._switches = Authority(folder), Authority(folder)
        (folder / "access.yaml").write_text(f"version: 1\ntoken: {TOKEN}\n")
        for area in BROKERS:
            lab.lab.set_broker(area, False)
        script = f"ip link add mgmt up type bridge; ip address add {SWITCHES}/24 dev mgmt"
        for n, ip in enumerate([*MEMBERS.values(), *BROKERS[0], *BROKERS[1]]):
            script += MACHINE.format(n=n, ip=ip)
        lab.run(None, "sh", "-ec", script)
        peers = {name: f"http://{ip}:2380" for name, ip in MEMBERS.items()}
        for name, ip in MEMBERS.items():
            self._start(ip, etcd_command(Path("/run"), name, peers, f"http://{ip}:2379"))
        self._switch = self._switches.issue()
        lab.run(
            None,
            "ovs-vsctl",
            "set-ssl",
            self._switch.key,
            self._switch.cert,
            self._brokers.issue().ca,
        )
        for switch, areas in lab.topology.areas_of.items():
            targets = [f"ssl:{ip}:6653" for area in areas for ip in BROKERS[area]]
            lab.run(None, "ovs-vsctl", "set-controller", switch, *targets)
        for row in lab.run(
            None, "ovs-vsctl", "--bare", "--columns=_uuid", "list", "Controller"
        ).split():
            lab.run(None, "ovs-vsctl", "set", "Controller", row, "max_backoff=1000")
        for ip in (*BROKERS[0], *BROKERS[1]):
            self.start_broker(ip)

    def _start(self, ip, words):
        command = self.lab.lab.command(None, ["ip", "netns", "exec", ip, *map(str, words)])
        with (self._folder / f"{ip}.log").open("w") as log:
            process = self._processes[ip] = subprocess.Popen(command, stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)

    def start_broker(self, ip):
        area, own = next(a for a, ips in BROKERS.items() if ip in ips), self._brokers.issue()
        others = ",".join(f"{other}:7653" for other in BROKERS[1 - area])
        words = [
            *(*QOSLAB, "controller", self._folder / "net.yaml", "--area", area, "--store", STORE),
            *("--openflow", f"{ip}:6653", "--listen", f"{ip}:7653", "--api", f"{ip}:8653"),
            *("--peer", f"{1 - area}={others}", "--access", self._folder / "access.yaml"),
            *("--cert", own.cert, "--key", own.key, "--ca", own.ca, "--switch-ca", self._switch.ca),
        ]
        self._start(ip, words)

    def signal(self, ip, number):
        pid = self._processes[ip].pid
        os.kill(int(Path(f"/proc/{pid}/task/{pid}/children").read_text()), number)

    def log(self, ip):
        return (self._folder / f"{ip}.log").read_text()

    def client(self, ip):
        return ApiClient(f"http://{ip}:8653", timeout_s=20, token=TOKEN)

    def roles(self, area):
        """The leader and the standby, once the area has both and its network is whole."""
        found = []

        def ready():
            found[:] = sorted(BROKERS[area], key=self.is_standing_by)
            with suppress(QoslabError):
                if [self.is_standing_by(ip) for ip in found] == [False, True]:
                    h = self.client(found[0]).health()
                    return not (h.brokers_away or h.switches_away or h.links_unconfirmed)
            return False

        eventually(ready, f"a leader and a standby in area {area}", 90)
        return found

    def is_standing_by(self, ip):
        log = self.log(ip)
        return log.rfind("standing by") > log.rfind("leading")

    def insist(self, ip, port, src="A", dst="C"):
        """Asks until it is admitted."""
        request, answers = ReservationRequest(src, dst, 300_000, match=f"udp:{port}"), []

        def admitted():
            with suppress(QoslabError):
                answers.append(self.client(ip).reserve(request, request.match))
                return answers[-1].admitted

        eventually(admitted, "an admission", 60)
        return answers[-1]

    def listed(self, ip):
        answers, away = self.client(ip).reservations()
        assert not away
        return sorted(answer.id for answer in answers)

    def rules(self):
        flows = self.lab.dump("dump-flows", "--no-stats")
        return {s: sorted(f.split()) for s, f in flows.items()}, self.lab.dump("dump-meters")


@pytest.fixture(scope="module")
def _site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "net.yaml").write_text(NETWORK)
    with running(folder / "net.yaml") as lab, ExitStack() as stack:
        yield Site(lab, folder, stack)


@pytest.fixture
def site(_site):
    with in_network_of(_site.lab.lab.status.pid):
        _site.roles(0)
        _site.roles(1)
        yield _site
        client = _site.client(_site.roles(0)[0])
        for answer in client.reservations()[0]:
            client.release(answer.id)
        eventually(lambda: not any(link.booked_bps for link in client.links()), "empty ledgers", 60)
        assert f"table={Table.LABEL:d}," not in "".join(_site.lab.dump("dump-flows").values())


@pytest.mark.parametrize("area", BROKERS)
def test_a_standby_takes_over_and_no_packet_is_lost(site, area):
    leader, standby = site.roles(area)
    held = site.insist(leader, 5004)
    assert site.lab.pings("A", "C")
    with Player(site.lab.lab) as player:
        stream = player.play(Stream("A", "C", 5004, Source(200_000, 250), 8))
        eventually(lambda: site.lab.queues("B", "C")["ef"].packets, "packets")
        site.signal(leader, signal.SIGKILL)
        killed_s = time.monotonic()
        more = site.insist(standby, 5005)
        print(f"area {area}: admitting again after {time.monotonic() - killed_s:.1f} s")
        assert stream.result().loss == 0
    assert site.listed(standby) == sorted([held.id, more.id])
    site.start_broker(leader)


@pytest.mark.parametrize("area", BROKERS)
def test_a_frozen_leader_that_wakes_changes_nothing(site, area):
    leader, standby = site.roles(area)
    gone = site.insist(leader, 1)
    stale = HTTPConnection(site.client(leader).url.removeprefix("http://"))
    stale.request("GET", "/healthz")  # on this connection, a request will wait for it to wake
    stale.getresponse().read()
    site.signal(leader, signal.SIGSTOP)
    try:
        kept = site.insist(standby, 2, "C", "A")
        site.client(standby).release(gone.id)
        before = site.rules()
        stale.request(
            "DELETE", f"/v1/reservations/{kept.id}", headers={"Authorization": f"Bearer {TOKEN}"}
        )
    finally:
        site.signal(leader, signal.SIGCONT)
    assert site.roles(area) == [standby, leader]
    stale.close()
    assert "no longer leading" in site.log(leader)
    assert (site.rules(), site.listed(standby)) == (before, [kept.id])
    site.signal(standby, signal.SIGTERM)  # so that the store is read again
    site.insist(leader, 2, "C", "A")
    assert site.listed(leader) == [kept.id]
    site.start_broker(standby)


def leads_etcd(ip):
    status = Members(f"etcd://{ip}", None, 5).ask("maintenance/status", {}, 10)
    return status["leader"] == status["header"]["member_id"]


def test_the_loss_of_etcds_own_leader_is_survived(site):
    leader, standby = site.roles(1)
    held = [site.insist(leader, 1)]
    (first,) = (ip for ip in MEMBERS.values() if leads_etcd(ip))
    site.signal(first, signal.SIGKILL)
    held.append(site.insist(site.roles(1)[0], 2))
    leader, standby = site.roles(1)
    site.signal(leader, signal.SIGKILL)
    held.append(site.insist(standby, 3))
    assert site.listed(standby) == sorted(answer.id for answer in held)
    site.start_broker(leader)
