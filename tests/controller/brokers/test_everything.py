"""Every operation under every fault. docs/testing.md says what is checked, and how to run more."""

import gc
from collections import Counter
from random import Random

import pytest

from controller.admission.policy import Policy
from controller.admission.reserve import Reserve
from controller.admission.route import Route
from controller.brokers.headend.frontend import Frontend
from controller.brokers.headend.make_before_break import MakeBeforeBreak
from controller.brokers.headend.pairs import Pairs
from controller.brokers.headend.preempted import Preempted
from controller.brokers.headend.reversion import WAIT_TO_RESTORE_S
from controller.brokers.headend.tunnel_table import TunnelTable
from controller.brokers.links.ledger import Ledger
from controller.brokers.links.quotas import Quotas
from controller.brokers.messages import ConcludePreemption, Decisions, QuotaLeft
from controller.brokers.records import Decision, Outcome, Status
from controller.routing.network_calculus import TokenBucket
from tests.support.checked_cluster import CheckedCluster
from tests.support.cluster import M
from tests.support.networks import NETWORKS, network_in_areas
from tests.support.operations import QUOTAS, ProtectedUsers, Users
from tests.support.scenario import Scenario
from tests.support.schedule import FAULTS, seeds_from

LINE = network_in_areas(AB=1, BC=0)
SMALL_NETWORKS = [
    LINE,
    LINE,
    network_in_areas(AB=1, BC=0, CA=0),
    network_in_areas(AB=1, BC=1, CA=0),
    network_in_areas(AB=1, BC=0, CA=2),
    network_in_areas(AB=1, BC=1, CD=2, DA=2),
]
SETTINGS = [{}, {}, {"cache": False}, {"routing": "priced"}, {"routing": "priced"}]
SETTINGS += [{}, {"policy": "mcqos"}]


class SmallSwitches(CheckedCluster):
    """Its brokers soon run out of meters and labels."""

    def __init__(self, topology, meters, labels, **settings):
        self._most = meters, labels
        super().__init__(topology, **settings)

    def start(self, area):
        super().start(area)
        broker = self.brokers[area]
        lsps, meters = broker.two_phase.lsps, broker.headend.tunnels._meters
        lsps._least_room = 0
        for pools, most in zip((meters, lsps._pools), self._most, strict=True):
            for pool in pools.values():
                pool._numbers = pool._numbers[:most]

    def has_free_path(self, decision):
        """Bandwidth alone does not say so here."""
        return False


def run(seed, networks=SMALL_NETWORKS, rounds=1, operations=4, users=Users, at_first=3):
    """Returns the cases that it reached."""
    random = Random(seed)
    topology, settings = random.choice(networks), {"quotas": QUOTAS, **random.choice(SETTINGS)}
    if random.random() < 0.12:
        cluster = SmallSwitches(topology, *random.choice([(2, 9), (9, 1), (3, 2)]), **settings)
    else:
        cluster = CheckedCluster(topology, **settings)
    scenario = Scenario(cluster, random, users)
    try:
        scenario.alone(at_first)
        for _ in range(rounds):
            # Under every fault at full strength few requests get far, so each has its own mixture.
            faults = {name: p * random.choice([0, 1, 3]) for name, p in FAULTS["worst"].items()}
            scenario.overlapping(operations, faults)
            scenario.recover()
            scenario.alone(operations // 4)
        scenario.wind_down()
    except Exception as error:
        raise AssertionError(f"seed {seed}, at {cluster.now:g} s: {error}") from error
    return cluster.reached


CASES = {
    *("answer admitted", "answer rejected", "answer invalid", "answer unavailable"),
    *("released", "resized", "started", "expired", "preempted", "rerouted", "degraded", "down"),
    *("recovered", "refused alone", "refused on the way back", "dry run alone"),
    *(f"refused for {what}" for what in ("bandwidth", "quota", "bounds", "delay", "protection")),
    *(f"refused for {what}" for what in ("a meter", "a label", "its match")),
    *("dry run that would pre-empt", "planned to pre-empt", "one half pre-empted"),
    *("pre-empted by a two-way call", "pre-empted by an advance reservation"),
    *("release of a two-way call with 2 left", "release of a two-way call with 1 left"),
    *("guaranteed flows on one link", "narrower match of the same tenant"),
    *("rule taken off a dead link", "lone half ended"),
}
QUICK = 600


@pytest.fixture
def rare_collections():
    """Each schedule leaves its brokers as garbage, and collecting often takes a tenth of a run."""
    usual = gc.get_threshold()
    gc.set_threshold(50_000)
    yield
    gc.set_threshold(*usual)


@pytest.mark.timeout(0)
@pytest.mark.usefixtures("rare_collections")
def test_short_schedules(request):
    seeds, reached, failures = seeds_from(request.config, default=QUICK), Counter(), []
    for seed in seeds:
        try:
            reached.update(list(+run(seed)))
        except AssertionError as error:
            if len(seeds) <= QUICK:
                raise
            failures.append(seed)  # a long run goes on, to find the others too
            print(error, flush=True)
        if (seed + 1) % 10_000 == 0:
            print(f"up to seed {seed}: {len(failures)} failed", flush=True)
    print(f"Of {len(seeds)} schedules, so many reached each case:", dict(reached.most_common()))
    assert not failures
    assert len(seeds) < QUICK or not CASES - reached.keys()


def test_long_schedules_on_larger_networks():
    reached = Counter()
    for seed in range(20):
        reached += run(seed, NETWORKS, rounds=3, operations=15)
    assert reached.keys() >= {"released", "resized", "started", "expired", "preempted", "rerouted"}


MESHES = [
    network_in_areas(AB=1, BC=1, CA=0, AD=0, BD=2, CD=2),
    network_in_areas(AB=1, BC=1, CD=0, DA=0, AE=2, BE=2, CE=2, DE=2),
]


def run_protected(seed):
    return run(seed, MESHES, rounds=2, operations=8, users=ProtectedUsers, at_first=12)


@pytest.mark.timeout(0)
@pytest.mark.usefixtures("rare_collections")
def test_schedules_full_of_backups(request):
    reached = sum(map(run_protected, seeds_from(request.config, default=40)), Counter())
    assert reached.keys() >= {"backups that fit only by sharing", "backup withdrawn", "preempted"}
    assert reached["reverted"]


def run_healing(seed):
    """Its operations and faults come just as the flows return to a link that was cut."""
    random = Random(seed)
    cluster = CheckedCluster(random.choice(MESHES), quotas=QUOTAS, **random.choice(SETTINGS))
    scenario = Scenario(cluster, random, random.choice([Users, ProtectedUsers]))
    try:
        scenario.alone(8)
        paths = [flow.path for flow in cluster.flows if len(flow.path) > 1]
        cluster.set_link(*random.choice(paths or [("A", "B")])[:2], Status.DOWN)
        scenario.alone(2)
        for link in [link for link in cluster.topology.links if link in cluster.links_down]:
            cluster.set_link(*link.ends, Status.UP)
        scenario.rest()
        cluster.elapse(WAIT_TO_RESTORE_S, faultless=True)
        faults = {name: p * random.choice([0, 1]) for name, p in FAULTS["worst"].items()}
        scenario.overlapping(6, faults)
        scenario.recover()
        scenario.wind_down()
    except Exception as error:
        raise AssertionError(f"seed {seed}, at {cluster.now:g} s: {error}") from error
    return cluster.reached


@pytest.mark.timeout(0)
@pytest.mark.usefixtures("rare_collections")
def test_schedules_while_flows_return(request):
    seeds = seeds_from(request.config, default=40)
    assert sum(bool(run_healing(seed)["reverted"]) for seed in seeds) >= len(seeds) // 10


@pytest.mark.parametrize("settings", [{}, {"routing": "priced"}, {"policy": "mcqos"}])
def test_dry_runs_change_no_later_decision(settings):
    def decisions(seed, dry_runs):
        cluster = CheckedCluster(SMALL_NETWORKS[-1], quotas=QUOTAS, **settings)
        scenario, curious = Scenario(cluster, Random(seed)), Users(cluster, Random(seed))
        for _ in range(10):
            for _ in range(dry_runs):
                scenario.rest()
                scenario.answer(curious.reserve(curious.request(), dry_run=True))
            scenario.alone(1)
        told = (news.decision for _, news in cluster.announced)
        return [(d.request.id, d.outcome, d.path) for d in told]

    for seed in range(3):
        assert decisions(seed, dry_runs=10) == decisions(seed, dry_runs=0)


# Planted faults, to show that the checks can fail.


async def _no_other_half(frontend, reservation_id):
    return Decisions(())


async def _no_trial(frontend, request):
    return Decision(request, Outcome.ADMITTED, 0)


async def _end_at_once(preempted, order, make_way=Preempted.make_way):
    await make_way(preempted, order)
    return await preempted.conclude(
        ConcludePreemption(order.victim, order.by.terms.reservation, admitted=True)
    )


def _booked_exactly(policy, traffic_class, rate_bps):
    return rate_bps


FAULTY = {
    r"\) is overbooked": [(Policy, "booked_bps", _booked_exactly)],
    "is over its quota": [
        (Quotas, "book", lambda *_: True),
        (Quotas, "free", lambda *_: None),
        (Quotas, "left", lambda *_: QuotaLeft()),
    ],
    "is over its budget": [
        ("controller.brokers.lsdb.envelope", lambda rate_bps, _: TokenBucket(rate_bps, 8000))
    ],
    "another tenant's": [(TunnelTable, "other_tenants", lambda *_: None)],
    "later decisions depend on": [(Reserve, "_algorithm", lambda it, *_: it.options.routing)],
    "and the real one rejected|changed the": [(Frontend, "_try_both_ways", _no_trial)],
    "releasing .* behind": [(Frontend, "_release_other_half", _no_other_half)],
    "pointed at a dead link": [(MakeBeforeBreak, "bypass", lambda *_: None)],
    "stays as half a call": [(Pairs, "tick", lambda *_: None)],
    "released, but not by its user": [(Pairs, "_store_reverse_rate", lambda *_: None)],
    "not wholly admitted": [(Preempted, "make_way", _end_at_once)],
}


@pytest.mark.parametrize("complaint", FAULTY)
def test_a_planted_fault_is_caught(monkeypatch, complaint):
    for change in FAULTY[complaint]:
        monkeypatch.setattr(*change)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(2000):
            run(seed)


def _first_failure_only(route, backups=Route.backups):
    return tuple((arc, failures[:1]) for arc, failures in backups.fget(route))


@pytest.mark.parametrize(
    ("complaint", "change"),
    [
        ("is overbooked (now|at)", (Route, "backups", property(_first_failure_only))),
        ("is overbooked with", (Ledger, "withdrawn", lambda *_: ())),
    ],
)
def test_a_planted_fault_in_sharing_is_caught(monkeypatch, complaint, change):
    monkeypatch.setattr(*change)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(500):
            run_protected(seed)


class CollapsingLedger(Ledger):
    """Keeps its changes as a set would, so that equal bookings at one instant count once."""

    def _change(self, arc, time_s, by_bps):
        if (arc, time_s, by_bps) not in self.seen:
            self.seen.add((arc, time_s, by_bps))
            super()._change(arc, time_s, by_bps)


def test_a_ledger_that_collapses_equal_bookings_is_caught():
    cluster = CheckedCluster(NETWORKS[2])
    ledger = cluster.brokers[0].owner.bookings.ledger
    ledger.__class__, ledger.seen = CollapsingLedger, set()
    with pytest.raises(AssertionError, match="overbooked at 4"):
        for _ in range(6):
            cluster.reserve("h2", "h4", 2 * M, start_at_s=4, duration_s=4)
