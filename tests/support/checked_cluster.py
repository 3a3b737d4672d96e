"""A `Cluster` that checks, after every input to a broker, what users have been promised.

It judges from the switches, the listings, the events and the answers. A check runs only when
something that it reads has changed.
"""

from collections import Counter, defaultdict
from functools import lru_cache

from controller.brokers.effects import Announce, Write
from controller.brokers.records import Outcome, Reservation, State, Status, home_in_id
from controller.pipeline.lsp import Ingress
from tests.support.cluster import Cluster
from tests.support.meters import Meters, by_link, check_quotas, whole_kbps, worst_load_bps

DEAD_LINK_S = 1.0
"""How long an ingress rule may lead to a link that its head-end knows to be down."""

_TICK_S = 0.125
_WITHDRAWN = "another failure has taken its backup"
_WARNED = _WITHDRAWN, "on its backup"

_meters_of = lru_cache(None)(Meters)


def halves(request):
    return [request, request.way_back] if request.pair else [request]


def ids_of(request):
    return {request.id, request.pair or request.id}


def arcs_of(request, route):
    """With the hosts' own links."""
    return (request.src, route.path[0]), *route.arcs, (route.path[-1], request.dst)


class CheckedCluster(Cluster):
    def __init__(self, topology, **settings):
        self.meters = _meters_of(topology)
        self.quota_bps = dict(settings.get("quotas", ()))
        self.reached = Counter()
        """The cases that have come up, so that a test can tell that its checks had work to do."""
        self.listings = {}  # area: {id: decision}, of the brokers that are running
        self._policed = {}  # (switch, meter): request
        self._admitted = {}  # id: decision, of each half that its head-end has ever admitted
        self._promised = set()  # ids whose users heard "admitted", and that have not ended
        self._ended = {}  # id: the cause of its latest end
        self._preempted = set()
        self._former = {}  # by key: the path that a flow was forced to leave
        self._let_go = set()  # ids that their users have asked to release, with their pairs
        self._news = []
        self._seen = {}  # area: what its listing was made from
        self._installed, self._ingresses = {}, []
        self._dead_since_s = {}
        self._reconciled = set()  # a broker that starts has not yet put its switches right
        super().__init__(topology, **settings)

    @property
    def flows(self):
        return [decision for listing in self.listings.values() for decision in listing.values()]

    @property
    def links_down(self):
        return self._links_down

    @property
    def lone_halves(self):
        """Only a pre-emption may take one direction of a call, and leave the other."""
        live = {d.request.id: d.request for d in self.flows if d.state is not State.ENDING}
        explained = {None, *live, *self._preempted}
        return [id for id, request in live.items() if request.pair not in explained]

    def end_call(self, request, via=None):
        """Releases by the id of either half."""
        ids = ids_of(request)
        self._let_go |= ids
        keys = {held.id for held in self.stored() if held.request.id in ids} if request.pair else ()
        whole = ids <= self._admitted.keys()

        def check(reply):
            if (
                reply
                and not reply.unreachable
                and all(item.outcome is Outcome.RELEASED for item in reply.items)
            ):
                left = [h.request.id for h in self.stored() if h.id in keys and not h.ending]
                assert not left, f"releasing {request.id} left {left} behind"
                self.reached[f"release of a two-way call with {len(keys)} left"] += 1

        answer = self.end(request.id, via)
        if keys and whole:
            answer.then(lambda reply: self._news.append(lambda: check(reply)))
            self._check_news()
        return answer

    def stored(self):
        records = (record for disk in self.disks.values() for record in disk.values())
        return [record for record in records if isinstance(record, Reservation)]

    # Where the checks come in.

    def call(self, area, action):
        result = super().call(area, action)
        if self._last_writes:  # the broker is dying, and nobody has heard from it
            self._news.clear()
            self.listings.pop(area, None)
            return result
        seen = [(t.state, t.reason, t.reservation) for t in self.brokers[area].headend.tunnels]
        listed = area not in self.listings or seen != self._seen[area]
        self._seen[area] = seen
        if self._news:
            self._check_news()
        if listed:
            self._list(area)
        if area in self._reconciled:
            self.check_switches(listed)
        return result

    def start(self, area):
        self._reconciled = set(self.brokers)
        super().start(area)
        self._reconciled.add(area)
        self.check_switches(listed=True)

    def crash(self, area):
        self.listings.pop(area, None)
        super().crash(area)

    def elapse(self, seconds, faultless=False):
        since_s = self._dead_since_s
        since_s = {rule: since_s.get(rule, self.now) for rule in self._leading_to_dead_links()}
        if since_s and seconds > _TICK_S:  # a real broker's clock does not jump
            super().elapse(_TICK_S)
            if faultless:
                self.settle()
            else:
                seconds -= _TICK_S
        super().elapse(seconds)
        still = self._leading_to_dead_links() if since_s else ()
        self._dead_since_s = {rule: since_s[rule] for rule in still if rule in since_s}
        self.reached["rule taken off a dead link"] += len(since_s) - len(self._dead_since_s)
        for rule, time_s in self._dead_since_s.items():
            assert self.now - time_s < DEAD_LINK_S, (
                f"{self._policed[rule.switch, rule.meter].id} has pointed at a dead link "
                f"since {time_s}"
            )

    def _take_effects(self, broker):
        effects = broker.take_effects()
        for effect in effects:
            if type(effect) is Write and type(held := effect.record) is Reservation:
                assert not held.request.dry_run, f"the dry run {held.request.id} was stored"
                switch = self.topology.host(held.request.src).switch
                self._policed[switch, held.meter] = held.request
                self._note_return(broker, held)
            elif type(effect) is Announce:
                self._note(effect)
        return effects

    def _note_return(self, broker, held):
        """Counts a flow in no trouble that goes back to its former path at the same rate."""
        former, self._former[held.id] = self._former.get(held.id), held.former
        if former and held.placement and held.placement.route.path == former and held.retiring:
            tunnel = broker.headend.tunnels.get(held.request.id)
            self.reached["reverted"] += (
                not tunnel.reason and held.retiring[-1].rate_bps == held.rate_bps
            )

    def _heard(self, decision):
        request = decision.request
        self.reached[f"answer {decision.outcome.value}"] += 1
        if decision.outcome is Outcome.ADMITTED and not request.dry_run:
            self._promised.update(ids_of(request) - self._ended.keys())
        elif decision.cause:
            self.reached[f"refused for {decision.cause}"] += 1

    # A flow ends only for a stated, legitimate cause.

    def _note(self, news):
        decision, id = news.decision, news.decision.request.id
        if news.event:
            self.reached[news.event] += 1
            self.reached["backup withdrawn"] += (decision.reason or "").startswith(_WITHDRAWN)
        if decision.outcome is Outcome.ADMITTED:
            self._admitted[id] = decision
        elif decision.outcome is Outcome.RELEASED:
            promised = id in self._promised
            self._promised.discard(id)
            self._ended[id] = news.event
            if news.event == "preempted":
                self._preempted.add(id)
            self._news.append(lambda: self._check_end(decision, news.event, promised))

    def _check_news(self):
        checks, self._news = self._news, []
        for check in checks:
            check()

    def _check_end(self, last, cause, promised):
        id = last.request.id
        if cause == "released":
            # A two-way request that fails takes its first half back, before anyone has heard of it.
            # A direction that was pre-empted and then made again ends with the older one.
            over = self._ended.get(last.request.pair) == "expired"
            assert id in self._let_go or over or not promised, (
                f"{id} was released, but not by its user"
            )
            self.reached["lone half ended"] += bool(last.reason)
        elif cause == "expired":
            assert last.end_s <= self.now, f"{id} expired before its time"
        else:
            assert cause == "preempted", f"{id} ended for no known cause: {cause}"
            by = last.reason.removeprefix("pre-empted by ")
            winner = self._admitted.get(by)
            assert winner and (winner.request.pair or by) in self._admitted, (
                f"{id} was pre-empted by {by}, which is not wholly admitted"
            )
            assert winner.request.priority < last.request.priority, (
                f"{id} was pre-empted by {by}, which does not outrank it"
            )
            # One that could not have run at all is told at once.
            assert winner.start_s <= max(self.now, last.start_s), (
                f"{id} was pre-empted by {by} before its start"
            )
            self.reached["pre-empted by a two-way call"] += bool(winner.request.pair)
            self.reached["pre-empted by an advance reservation"] += bool(winner.start_s)
            self.reached["one half pre-empted"] += bool(last.request.pair)

    def _list(self, area):
        shown = self.brokers[area].headend.reservations.show(None)
        listing = {decision.request.id: decision for decision in shown}
        for id in self._promised:
            if home_in_id(id) == area:
                assert id in listing and listing[id].state is not State.ENDING, (
                    f"{id} is lost, with no cause stated"
                )
        before, self.listings[area] = self.listings.get(area), listing
        if listing != before:
            self._check_plans()

    # Nothing is overbooked.

    def _check_plans(self):
        """What users are told they have, at each instant at which any of it begins."""
        planned = [d for d in self.flows if d.placement and d.state is not State.ENDING]
        for instant in {max(self.now, d.start_s) for d in planned} if planned[1:] else ():
            on_link, then = (
                defaultdict(list),
                [d for d in planned if d.start_s <= instant < d.end_s],
            )
            for d in then:
                for arc in arcs_of(d.request, d.placement.route):
                    on_link[arc].append(d)
            for arc, flows in on_link.items():
                if len(flows) > 1 and arc in self.limit_bps and not self._fit(flows, arc):
                    staying = [d for d in flows if not any(_will_preempt(o, d) for o in flows)]
                    assert self._fit(staying, arc), f"{arc} is overbooked at {instant}"
                    self.reached["planned to pre-empt"] += 1
            rates_bps = ((d.request.tenant, whole_kbps(d.placement.rate_bps)) for d in then)
            check_quotas(rates_bps, self.quota_bps, f"at {instant}")

    def _fit(self, flows, arc):
        if sum(whole_kbps(d.placement.rate_bps) for d in flows) <= self.limit_bps[arc]:
            return True
        described = (
            (whole_kbps(d.placement.rate_bps), d.request.src, d.request.dst, d.placement.route.ways)
            for d in flows
        )
        return worst_load_bps(by_link(described)[arc]) <= self.limit_bps[arc]

    def check_next_cut(self):
        """For when all news has arrived. No link is overbooked, and no further cut changes that.

        Let off are only the backups of flows that say that they cannot count on them.
        """
        rules = [rule for rule in self.switches.rules if type(rule) is Ingress]
        if not self.links_down or not any(rule.backup for rule in rules):
            return
        cuts = [set(link.ends) for link in self.links_down]
        self.meters.check_cuts(self.switches, rules, self.limit_bps, cuts)
        reasons = {d.request.id: d.reason or "" for d in self.flows}
        for link in self.topology.links:
            more = [*cuts, set(link.ends)]
            counted = [
                rule
                for rule in rules
                if not reasons[self._request_of(rule).id].startswith(_WARNED)
                or self.switches.follow_despite(rule, cuts)
                == self.switches.follow_despite(rule, more)
            ]
            self.meters.check_cuts(self.switches, counted, self.limit_bps, more)

    def check_switches(self, listed):
        switches, meters = self.switches, self.meters
        if changed := switches.installed != self._installed:
            self._installed = switches.installed.copy()
            before, rules = self._ingresses, [r for r in switches.rules if type(r) is Ingress]
            self._ingresses = rules
            if rules:
                shared = meters.check_links(switches, rules, self.limit_bps)
                self.reached["backups that fit only by sharing"] += shared
                if meters.check_queues(switches, rules) > 1:
                    self.reached["guaranteed flows on one link"] += 1
            if rules != before:
                rates_bps = ((self._request_of(r).tenant, meters.rate_bps(r)) for r in rules)
                check_quotas(rates_bps, self.quota_bps, "now")
        if changed or listed:
            for area, listing in self.listings.items():
                for decision in listing.values():
                    if decision.state is State.ACTIVE:
                        self._check_active(area, decision)

    # An active flow gets what it was promised.

    def _request_of(self, rule):
        return self._policed[rule.switch, rule.meter]

    def _check_active(self, area, decision):
        request, switches = decision.request, self.switches
        rules = [r for r in self._ingresses if r.src == request.src and r.dst == request.dst]
        own = next((rule for rule in rules if rule.match == request.match), None)
        if rules != [own]:
            for rule in self.meters.policers(request.match, rules):
                other = self._request_of(rule)
                assert other.tenant == request.tenant, (
                    f"packets of {request.id} meet the policer of {other.id}, another tenant's"
                )
                self.reached["narrower match of the same tenant"] += rule is not own
        flow = request.src, request.dst, request.match
        for sent in switches.wanted_by(area):
            if type(sent) is Ingress and (sent.src, sent.dst, sent.match) == flow:
                break
        else:
            sent = None
        if sent != own or (not own and self.is_programming(area)):
            return  # its switch has yet to follow a change
        assert own and self._request_of(own).id == request.id, f"{request.id} has no policer"
        assert self.meters.rate_bps(own) == whole_kbps(request.rate_bps), (
            f"{request.id} is policed to another rate"
        )
        assert switches.follow(own) == (decision.path, True), f"{request.id} is not on its path"
        if request.protect and not self.is_programming(area):
            ends = [way[-1] for way in switches.ways(own)]
            assert ends == [decision.path[-1]] * len(decision.path), f"{request.id} lacks a backup"
        if request.burst_bytes and request.max_delay_ms and not self.is_programming(area):
            bound_ms = round(self.meters.bound_ms(switches, own), 6)
            assert bound_ms <= round(decision.delay_bound_ms, 6) <= request.max_delay_ms, (
                f"{request.id} may take {bound_ms} ms, which is over its bound"
            )

    def is_programming(self, area):
        return bool(self.brokers[area].node._programs)

    def _leading_to_dead_links(self):
        """Judged by what the head-end has sent, since it cannot make a switch obey."""
        found = []
        for area, broker in self.brokers.items():
            status = broker.lsdb.status
            if self.listings.get(area) and Status.DOWN in status.values():
                rules = (rule for rule in self.switches.wanted_by(area) if type(rule) is Ingress)
                listed = (r for r in rules if self._request_of(r).id in self.listings[area])
                found += [rule for rule in listed if self._is_dropped(rule, status)]
        return found

    def _is_dropped(self, step, status):
        """Follows a packet, which takes a backup path where it must."""
        while step and step.next_switch:
            ways = (way for way in (step, step.backup) if way)
            way = next((w for w in ways if status[step.switch, w.next_switch] != Status.DOWN), None)
            if way is None:
                return True
            _, step = self.switches.installed.get((way.next_switch, way.next_label), (None, None))
        return False

    def has_free_path(self, decision):
        """Whether it would fit for the rest of its time, even if all others ran at once."""
        request, rate_bps = decision.request, whole_kbps(decision.request.rate_bps)
        free_bps, quota_bps = dict(self.limit_bps), self.quota_bps.get(request.tenant, float("inf"))
        for other in self.flows:
            if other.placement and other is not decision:
                taken_bps = whole_kbps(other.placement.rate_bps)
                quota_bps -= taken_bps * (other.request.tenant == request.tenant)
                for arc in free_bps.keys() & arcs_of(other.request, other.placement.route):
                    free_bps[arc] -= taken_bps
        src, dst = self.topology.host(request.src), self.topology.host(request.dst)
        access = (src.name, src.switch), (dst.switch, dst.name)
        if min(quota_bps, *(free_bps.get(arc, rate_bps) for arc in access)) < rate_bps:
            return False
        working = (k for k in self.topology.links if k not in self.links_down)
        arcs = [arc for link in working for arc in link.arcs if free_bps[arc] >= rate_bps]
        reached = {src.switch}
        while more := {b for a, b in arcs if a in reached} - reached:
            reached |= more
        return dst.switch in reached


def _will_preempt(advance, other):
    """An advance reservation leaves a less important flow alone until it starts itself."""
    return not advance.labels and advance.request.priority < other.request.priority
