"""Simulated: how long retries hold up a new request, and who gets a backup again after a heal."""

import time
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from random import Random

from msgspec.structs import replace

from benchmarks.figures import Figure
from benchmarks.networks import pairs, requests
from benchmarks.protection import CALLS, SEEDS
from controller.admission.route import link_of
from controller.brokers.records import Request, State, Status
from controller.brokers.settings import Settings
from controller.runtime.service import TICK_S
from topologies.model import Arc, Topology
from topologies.reader import load_topology
from traffic.simulator.mesh import Mesh

RESERVATIONS, EXPOSED = 5000, 500


def set_link(mesh: Mesh, topology: Topology, ends: Arc, status: Status) -> None:
    owner = mesh.brokers[topology.link(*ends).area]
    owner.advance(mesh.now)
    owner.link_changed(*ends, status)
    mesh.settle(owner)


def longest_tick_ms(mesh: Mesh, seconds: float) -> float:
    """Lets the time pass. A request that arrives during a tick waits for the end of it."""
    longest_s = 0.0
    for _ in range(round(seconds / TICK_S)):
        mesh.now += TICK_S
        began = time.process_time()
        mesh.tick()
        longest_s = max(longest_s, time.process_time() - began)
    return 1000 * longest_s


def without_backup(mesh: Mesh) -> int:
    tunnels = (tunnel for broker in mesh.brokers.values() for tunnel in broker.headend.tunnels)
    return sum(tunnel.state is not State.ACTIVE for tunnel in tunnels)


def held_up(mci: Topology) -> Figure:
    """A switch with two links loses one, so the calls that leave by the other have no backup."""
    mesh = Mesh(mci, Settings(), lambda *_: None)
    out = mesh.brokers[0].lsdb.forwarding.out
    source = next(host for host in mci.hosts if len(out[host.switch]) == 2)
    near, other = out[source.switch]
    target = next(host for host in mci.hosts if host.switch == near)
    plain = requests(mci, pairs(mci, seed=1), rates_bps=(1000,))
    for _ in range(RESERVATIONS - EXPOSED):
        mesh.reserve(*next(plain))
    began = time.process_time()
    for _ in range(EXPOSED):
        request = replace(next(plain)[1], src=source.name, dst=target.name, protect=True)
        area = mci.home_of[source.switch]
        mesh.reserve(area, replace(request, id=f"{area}-p{request.id}"))
    request_ms = 1000 * (time.process_time() - began) / EXPOSED
    set_link(mesh, mci, (source.switch, other), Status.DOWN)
    longest_ms = longest_tick_ms(mesh, 70)
    what = f"longest tick while {without_backup(mesh)} lack a backup, to one protected request"
    return Figure(what, longest_ms, "ms", baseline=request_ms, at_most=EXPOSED / 10)


def healed(mci: Topology, seed: int) -> Iterator[Figure]:
    """The calls of `protection`. The busiest link is down for 10 s."""
    mesh, random, users = Mesh(mci, Settings(), lambda *_: None), Random(seed), Counter[Arc]()
    admitted = 0
    for number in range(CALLS):
        src, dst = random.sample(mci.hosts, 2)
        area, match = mci.home_of[src.switch], f"udp:{number}"
        request = Request(
            f"{area}-{number}", src.name, dst.name, 100_000, match=match, protect=True
        )
        path = mesh.reserve(area, request).path
        admitted += bool(path)
        users.update(link_of(*arc) for arc in pairwise(path))
    ((busiest, _),) = users.most_common(1)
    set_link(mesh, mci, busiest, Status.DOWN)
    yield Figure(f"seed {seed}: degraded by the cut", without_backup(mesh), "calls", admitted)
    longest_tick_ms(mesh, 10)
    set_link(mesh, mci, busiest, Status.UP)
    longest_tick_ms(mesh, 90)
    yield Figure("  90 s after the heal", without_backup(mesh), "calls", admitted, at_most=0.03)


def measure() -> Iterator[Figure]:
    mci = load_topology("mci")
    yield held_up(mci)
    for seed in SEEDS:
        yield from healed(mci, seed)
