"""One seeded run of a network: operations alone, operations under faults, recovery, and the end."""

from controller.brokers.broker import AUDIT_INTERVAL_S
from controller.brokers.records import Decision, Outcome, State
from tests.support.checked_cluster import ids_of
from tests.support.operations import Users
from tests.support.schedule import Schedule

_STEP_S = 0.5
_PATIENCE_STEPS = 100
LONE_HALF_S = 10
"""How long half a call may outlast the fault that left it."""


class Scenario:
    def __init__(self, cluster, random, users=Users):
        self.cluster = cluster
        self.random = random
        self.users = users(cluster, random)
        self._lossy = False

    # With no faults, and one operation at a time. Only then is it clear what each has changed.

    def alone(self, operations):
        cluster, users = self.cluster, self.users
        for _ in range(operations):
            self.rest()
            draw = self.random.random()
            if draw < 0.62 or not cluster.flows:
                request = users.request()
                self.judge(request, lambda dry_run, it=request: users.reserve(it, dry_run))
            elif draw < 0.72:
                change = users.earlier(), users.rate_bps()
                self.judge(change[0], lambda dry_run, it=change: users.resize(*it, dry_run))
            elif draw < 0.8:
                self._release(users.earlier())
            elif draw < 0.9:
                users.change_link()
            else:
                cluster.elapse(4 - cluster.now % 4)

    def judge(self, request, ask):
        """Has `ask` make a request or a resize, often after a dry run of the same."""
        cluster, reached = self.cluster, self.cluster.reached
        before, since_s, foretold = self._state(), cluster.now, None
        flows = cluster.flows
        if flows and self.random.random() < 0.5:
            memory = self._memory()
            foretold = self.answer(ask(True))
            if self._undisturbed(flows, since_s):
                self._check_same(before, f"the dry run of {request.id}")
                assert self._memory() == memory, (
                    f"the dry run of {request.id} changed what later decisions depend on"
                )
                reached["dry run alone"] += 1
        decision = self.answer(ask(False))
        if decision is None or not self._undisturbed(flows, since_s, request.start_at_s):
            return
        admitted = decision.outcome is Outcome.ADMITTED
        if foretold:
            assert (foretold.outcome is Outcome.ADMITTED) == admitted, (
                f"the dry run of {request.id} was {foretold.outcome.value} ({foretold.reason}), "
                f"and the real one {decision.outcome.value} ({decision.reason})"
            )
            reached["dry run that would pre-empt"] += admitted and bool(foretold.reason)
        if not admitted:
            self._check_same(before, f"the refused {request.id} ({decision.reason})")
            reached["refused alone"] += 1
            reached["refused on the way back"] += "way back" in decision.reason
            reached["refused for a meter"] += "meter" in decision.reason
            reached["refused for a label"] += "label" in decision.reason
            reached["refused for its match"] += "match" in decision.reason
            return
        now = {d.request.id: d for d in cluster.flows}
        for old in flows:
            outranked = old.request.priority > request.priority
            spared = old.start_s < decision.start_s and cluster.now < decision.start_s
            if old.request.id != request.id and (spared or not outranked):
                assert now.get(old.request.id) == old, f"{request.id} disturbed {old.request.id}"

    def _release(self, request):
        self.answer(self.users.release(request))
        left = {d.request.id for d in self.cluster.flows} & ids_of(request)
        assert not left, f"releasing {request.id} left {left} behind"

    def answer(self, future):
        """None if there is no such reservation."""
        self._wait_until(lambda: future.done and self._is_still(), "a request has no answer")
        if isinstance(future.value, Decision):
            return future.value
        return next(iter(future.value.items), None)

    def rest(self):
        cluster = self.cluster
        self._wait_until(self._is_still, "an old path or an ended flow stays booked")
        while cluster.settings.policy == "mcqos":  # its agents tell their news at each tick
            cluster.elapse(0)
            if not cluster.pending:
                break
            self._wait_until(self._is_still, "an old path or an ended flow stays booked")
        cluster.check_next_cut()

    def _is_still(self):
        """No old path is draining, and no request is waiting to try again."""
        cluster = self.cluster
        if any(broker.node._sleepers for broker in cluster.brokers.values()):
            return False
        return not any(held.retiring or held.ending for held in cluster.stored())

    def _wait_until(self, condition, failure):
        for _ in range(_PATIENCE_STEPS):
            self.cluster.settle()
            if condition():
                return
            self.cluster.elapse(_STEP_S)
        raise AssertionError(failure)

    def _undisturbed(self, flows, since_s, start_s=None):
        """Whether nothing else can have happened: no repair, and no flow's start or end."""
        now = self.cluster.now
        times = [start_s or 0, *(time_s for d in flows for time_s in (d.start_s, d.end_s))]
        return now == since_s or not (
            # One whose admission took longer than its duration expires at the next tick.
            any(d.reason or d.end_s <= now for d in flows)
            or any(since_s < time_s <= now for time_s in times)
        )

    def _state(self):
        cluster = self.cluster
        return {
            "listings": cluster.flows,
            "switches": cluster.switches.installed.copy(),
            "stores": [disk.copy() for disk in cluster.disks.values()],
        }

    def _check_same(self, before, who):
        for name, now in self._state().items():
            assert now == before[name], f"{who} changed the {name}"

    def _memory(self):
        """What the routing and the path cache have learnt. `priced` must learn of real refusals."""
        memory = []
        for broker in self.cluster.brokers.values():
            cache = broker.coordinator._selector._cache
            current = cache and cache._graph is broker.lsdb.bookable
            paths = cache._paths | cache._unused if current else {}
            memory += [dict(vars(broker.policy.options.routing)), dict(paths)]
        return memory

    # Under faults.

    def overlapping(self, operations, faults):
        """Ends with messages still on their way, if the last operation is slow."""
        cluster, random = self.cluster, self.random
        schedule = Schedule(cluster, random, **faults)
        self._lossy = bool(schedule.drop)
        most_steps = random.choice([3, 10, 25])
        for left in reversed(range(operations)):
            while not cluster.brokers:
                schedule.step()
            self.users.act()
            for _ in range(random.randint(0, most_steps if left else 30)):
                schedule.step()
                if not cluster.pending:
                    break
            if random.random() < 0.3:
                cluster.elapse(random.choice([0.5, 1, 4 - cluster.now % 4]))

    def recover(self):
        """Ends the faults. One audit must then put everything right."""
        cluster = self.cluster
        for area in cluster.topology.areas:
            if area not in cluster.brokers:
                cluster.start(area)
        for pair in cluster.partitions.copy():
            cluster.heal(pair)
        cluster.settle()
        # Only an audit finds what was lost on a connection that stayed up.
        if not self._lossy:
            self.check_calls()
        # A PCE that still waits for a lost answer books only after the audit has gone out.
        waiting = any(broker.coordinator._deciding for broker in cluster.brokers.values())
        for _ in range(2 if waiting else 1):
            cluster.elapse(AUDIT_INTERVAL_S, faultless=True)
            cluster.settle()
        for area in cluster.brokers:
            cluster.switches.reconcile(area)
        cluster.check_switches(listed=True)
        self.check_calls()
        self.check_repairs()

    def check_calls(self):
        cluster, until_s = self.cluster, self.cluster.now + LONE_HALF_S
        while lone := cluster.lone_halves:
            assert cluster.now < until_s, f"{lone[0]} stays as half a call"
            cluster.elapse(_STEP_S)
            cluster.settle()

    def check_repairs(self):
        def stranded():
            down = (d for d in self.cluster.flows if d.state is State.DOWN)
            return [d.request.id for d in down if self.cluster.has_free_path(d)]

        self._wait_until(
            lambda: self._is_still() and not stranded(), "a flow stays down beside a free path"
        )
        self.cluster.check_next_cut()

    def wind_down(self):
        cluster = self.cluster
        self.check_repairs()
        ending = set()
        for decision in cluster.flows:
            if decision.request.pair not in ending:
                ending.add(decision.request.id)
                cluster.end_call(decision.request)
        self._wait_until(lambda: not cluster.stored(), "a released flow is still stored")
        assert not (left := cluster.leftovers()), f"left over: {left}"
