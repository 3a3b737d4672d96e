"""Real `qoslab controller` processes on loopback, seen only as users and switches see them."""

import json
import os
import socket
import subprocess
from base64 import b64decode, b64encode
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import qoslab
from tests.released.switches import Switches
from tests.support.cli import QOSLAB
from tests.support.etcd import etcd_command
from tests.support.lab import eventually
from topologies.reader import load_topology

SOURCE = Path(qoslab.__file__).parents[1]
"""The checkout that is being tested or recorded."""
OPERATOR, ACME, LAB = (f"token-of-the-{n}" for n in ("operator", "tenant-acme", "tenant-lab.2"))
ENVIRONMENT = os.environ | {"PYTHONPATH": str(SOURCE), "QOSLAB_TOKEN": OPERATOR}
STORES = "sqlite", "etcd", "learnt"

_LEDGER = "area", "status", "capacity_bps", "reservable_bps", "booked_bps", "available_bps"


class Network:
    """`folder` has network.yaml and access.yaml. `store` is one of `STORES`, or a new folder."""

    def __init__(self, folder, store, etcd_port=None):
        self.folder = folder
        self._learnt = store == "learnt"
        self._store = f"etcd://127.0.0.1:{etcd_port}/qoslab" if store == "etcd" else store
        self._topology = load_topology(str(folder / "network.yaml"))
        self._areas = (0,) if self._learnt else self._topology.areas
        self._brokers = {}

    def __enter__(self):
        with ExitStack() as stack:
            self.switches = stack.enter_context(closing(Switches(self._topology)))
            self._openflow, self._api, self._listen = (
                {area: stack.enter_context(_port()) for area in self._areas} for _ in range(3)
            )
            for area in self._areas:
                self._start(area)
                stack.callback(self.stop, area)
            for area in self._areas:
                eventually(lambda area=area: self._serves(area), f"the broker of area {area}")
            for area in self._areas:
                for switch in self._topology.switches:
                    if self._learnt or area in self._topology.areas_of[switch]:
                        self.switches.connect(switch, self._openflow[area])
            eventually(self._is_ready, "every switch, link and host")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _start(self, area):
        words = ["--no-queues"] if self._learnt else ["network.yaml", f"--area={area}"]
        words += [f"--store={self._store}", "--access=access.yaml"]
        words += [f"--peer={n}=127.0.0.1:{port}" for n, port in self._listen.items() if n != area]
        for name, ports in (
            ("openflow", self._openflow),
            ("api", self._api),
            ("listen", self._listen),
        ):
            words.append(f"--{name}=127.0.0.1:{ports[area]}")
        command = [*QOSLAB, "controller", *words]
        self._brokers[area] = subprocess.Popen(command, cwd=self.folder, env=ENVIRONMENT)

    def stop(self, area):
        self._brokers[area].terminate()
        self._brokers[area].wait()

    def _serves(self, area):
        assert self._brokers[area].poll() is None, f"broker {area} has ended: see its stderr"
        with suppress(ConnectionError):
            return self.ask("GET", "/healthz", area=area)

    def _is_ready(self):
        if self._learnt:
            self.switches.announce_hosts()
            found, real = self.ask("GET", "/v1/topology"), self._topology
            if (len(found["links"]), len(found["hosts"])) != (len(real.links), len(real.hosts)):
                return False
        lacks = "brokers_away", "switches_away", "links_down", "links_unconfirmed"
        healths = [self.ask("GET", "/healthz", area=area) for area in self._areas]
        return all(health["settled"] and not any(map(health.get, lacks)) for health in healths)

    @property
    def url(self):
        return f"http://127.0.0.1:{self._api[0]}"

    def request(self, method, path, body=None, token=OPERATOR, area=0, key=None):
        """The response, which is still to be read."""
        headers = {"Authorization": f"Bearer {token}"} | ({"Idempotency-Key": key} if key else {})
        return _request(self._api[area], method, path, body, headers)

    def ask(self, *arguments, **options):
        with self.request(*arguments, **options) as response:
            return json.load(response)

    def reserve(self, src, dst, rate_bps, token=OPERATOR, key=None, **fields):
        """Hosts go by their switches, whose names a learnt network knows too."""
        body = {"src": src, "dst": dst, "rate_bps": rate_bps, **fields}
        return self.ask("POST", "/v1/reservations", body, token, key=key)

    def state(self):
        """What the stores hold, as far as users can see it."""
        topology = self.ask("GET", "/v1/topology")
        too_much = self.reserve("A", "D", 1_000_000, ACME, match="udp:9", dry_run=True)
        return {
            "reservations": {held["id"]: held for held in self.ask("GET", "/v1/reservations")},
            "links": {
                f"{link['src']} -> {link['dst']}": {key: link[key] for key in _LEDGER}
                for link in self.ask("GET", "/v1/links")
            },
            "hosts": {host["name"]: host for host in topology["hosts"]},
            "tenant": {
                "sees": sorted(h["id"] for h in self.ask("GET", "/v1/reservations", token=ACME)),
                "quota_left_bps": too_much["max_rate_bps"],
            },
        }

    def release_all(self):
        """Returns the entries that this took out of the switches."""
        before = self.switches.entries()
        while held := self.ask("GET", "/v1/reservations"):
            answer = self.ask("DELETE", f"/v1/reservations/{held[0]['id']}")
            assert answer["outcome"] == "released", answer
        eventually(self._is_ready, "the switches to confirm")
        return sorted(before - self.switches.entries())


class Etcd:
    def __init__(self, port):
        self.port = port

    def ask(self, verb, **fields):
        body = {name: b64encode(text.encode()).decode() for name, text in fields.items()}
        for gateway in ("v3", "v3beta"):  # etcd 3.3 has only the second
            with _request(self.port, "POST", f"/{gateway}/kv/{verb}", body, {}) as response:
                if response.status == 200:
                    return json.load(response)
        return None

    def dump(self):
        items = self.ask("range", key="\0", range_end="\0")["kvs"]
        return {b64decode(i["key"]).decode(): b64decode(i["value"]).decode() for i in items}

    def load(self, dump):
        for key, value in dump.items():
            assert self.ask("put", key=key, value=value)


@contextmanager
def running_etcd(folder):
    def serves():
        with suppress(ConnectionError):
            return etcd.ask("range", key="x")

    with _port() as peer, _port() as client:
        urls = {"one": f"http://127.0.0.1:{peer}"}, f"http://127.0.0.1:{client}"
        command, etcd = etcd_command(folder, "one", *urls), Etcd(client)
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            try:
                eventually(serves, "etcd")
                yield etcd
            finally:
                process.kill()


@contextmanager
def _port():
    """Stays bound without listening, so that the kernel gives the number to nobody else."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def _request(port, method, path, body, headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=60)
    headers = headers | {"Content-Type": "application/json", "Connection": "close"}
    connection.request(method, path, None if body is None else json.dumps(body), headers)
    return connection.getresponse()
