"""The link state database: what a broker has heard of every link.

What it says of another area's links may be out of date. Only the broker that owns a link can
reserve bandwidth on it.
"""

from collections.abc import Callable, Iterable
from itertools import chain

from controller.admission.policy import FlowSpec
from controller.brokers.records import Claim, Fault, LinkReport, Quality, Request, Status
from controller.pipeline.foreign_rules import ForeignRule
from controller.pipeline.policer import envelope
from controller.routing.congestion import Indexes
from controller.routing.graph import Graph, LinkState
from controller.routing.load import Penalty, QueueLoad
from controller.routing.network_calculus import less, limits_bits, needed_bits
from topologies.model import Arc, Topology
from topologies.subnets import Subnets


class Lsdb:
    """`everywhere` says that this broker routes over all areas' links, and not just its own."""

    def __init__(self, topology: Topology, area: int, everywhere: bool) -> None:
        self.scope = topology.areas if everywhere else (area,)
        self.changed: list[Arc] = []
        """Links that went down, came back, or got better or worse. Whoever reads it empties it."""
        self.turned: list[LinkReport] = []
        """The same for changes of status alone, and one direction of each link."""
        self.booked_ahead: set[Arc] = set()
        """Links that have less to spare later than now."""
        self.has_deferred: set[Arc] = set()
        self.down: set[Arc] = set()
        self.withdrawn: dict[Arc, tuple[Arc, ...]] = {}
        """As in a `LinkReport`, of the links that have any."""
        self.backups_changed: list[Arc] = []
        """Links on which that has changed. Whoever reads it empties it."""
        self.indexes: dict[Arc, Indexes] = {}
        self.faults: dict[Arc, list[Fault]] = {}
        self._faults_of: dict[int, tuple[Fault, ...]] = {}
        self._faults_version: dict[int, int] = {}
        self.foreign_rules: dict[str, list[ForeignRule]] = {}
        self._rules_of: dict[int, tuple[ForeignRule, ...]] = {}
        self.topology = topology
        self.subnets = Subnets(topology)
        self._area = area
        self.links: dict[Arc, LinkState] = {}
        self.owner: dict[Arc, int] = {}
        # A search is quicker if each switch's name is one object, and not a copy for each link.
        names = {switch: switch for switch in topology.switches}
        for arc, link in topology.limited_arcs.items():
            reservable_bps, budgets_ms = topology.reservable_bps(link), topology.budgets_of(link)
            self.links[arc] = LinkState(
                names.get(arc[0], arc[0]),
                names.get(arc[1], arc[1]),
                capacity_bps=link.capacity_bps,
                reservable_bps=reservable_bps,
                available_bps=reservable_bps,
                delay_ms=link.delay_ms,
                loss=link.loss,
                budgets_ms=budgets_ms,
                free_bits=limits_bits(link.capacity_bps, budgets_ms),
            )
            self.owner[arc] = link.area
        self._core = [arc for link in topology.links for arc in link.arcs]
        self.status = dict.fromkeys(self.links, Status.UP)
        self.status.update(dict.fromkeys(self._core, Status.UNKNOWN))
        self._version = dict.fromkeys(self.links, 0)
        self._quality_version = dict.fromkeys(self.links, 0)
        self._usual = {arc: (link.delay_ms, link.loss) for arc, link in self.links.items()}
        self._asked_bps = dict.fromkeys(self.links, 0)
        self._asked_bits: dict[Arc, list[int]] = {}
        self.empty_bits = {arc: link.free_bits for arc, link in self.links.items()}
        """The space in each link's guaranteed queues while nothing is booked in them."""
        self._present = {area}
        self._graphs: dict[str, Graph] = {}

    def learn(self, reports: Iterable[LinkReport]) -> None:
        for report in reports:
            arc = report.arc
            if report.version > self._version[arc]:
                self._version[arc] = report.version
                link = self.links[arc]
                link.available_bps = report.available_bps - self._asked_bps[arc]
                link.free_bits = report.free_bits or self.empty_bits[arc]
                if arc in self._asked_bits:
                    link.free_bits = less(link.free_bits, self._asked_bits[arc])
                if report.available_bps + report.booked_bps < link.reservable_bps:
                    self.booked_ahead.add(arc)
                elif self.booked_ahead:
                    self.booked_ahead.discard(arc)
                if report.has_deferred:
                    self.has_deferred.add(arc)
                elif self.has_deferred:
                    self.has_deferred.discard(arc)
                if report.withdrawn or self.withdrawn:
                    if report.withdrawn != self.withdrawn.pop(arc, ()):
                        self.backups_changed.append(arc)
                    if report.withdrawn:
                        self.withdrawn[arc] = report.withdrawn
                if report.status is not self.status[arc]:
                    (self.down.add if report.status is Status.DOWN else self.down.discard)(arc)
                    self._forget_graphs(Status.DOWN in (report.status, self.status[arc]))
                    self.status[arc] = report.status
                    self.changed.append(arc)
                    if arc < arc[::-1]:
                        self.turned.append(report)

    def learn_quality(self, reports: Iterable[Quality]) -> None:
        for report in reports:
            arc, link = report.arc, self.links[report.arc]
            if report.version > self._quality_version[arc]:
                self._quality_version[arc] = report.version
                if report.indexes:
                    self.indexes[arc] = report.indexes
                if (link.delay_ms, link.loss) != (report.delay_ms, report.loss):
                    link.delay_ms, link.loss = report.delay_ms, report.loss
                    self.changed.append(arc)

    def learn_faults(
        self,
        area: int,
        faults: tuple[Fault, ...],
        version: int,
        rules: tuple[ForeignRule, ...] = (),
    ) -> None:
        if version > self._faults_version.get(area, 0):
            self._faults_version[area] = version
            self._set_faults(area, faults)
            self._set_rules(area, rules)

    def _set_rules(self, area: int, rules: tuple[ForeignRule, ...]) -> None:
        if different := set(rules) ^ set(self._rules_of.get(area, ())):
            for switch in sorted({rule.switch for rule in different}):
                self.changed += ((sender, switch) for sender in self.topology.ports[switch])
            self._rules_of[area], self.foreign_rules = rules, {}
            for rule in chain.from_iterable(self._rules_of.values()):
                self.foreign_rules.setdefault(rule.switch, []).append(rule)

    def _set_faults(self, area: int, faults: tuple[Fault, ...]) -> None:
        if different := set(faults) ^ set(self._faults_of.get(area, ())):
            self.changed += sorted({fault.arc for fault in different})
            self._faults_of[area], self.faults = faults, {}
            for fault in chain.from_iterable(self._faults_of.values()):
                self.faults.setdefault(fault.arc, []).append(fault)

    def learn_loads(
        self, loads: Iterable[tuple[Arc, dict[int, QueueLoad], Penalty]], now: float
    ) -> None:
        for arc, queues, penalty in loads:
            load = self.links[arc].load
            load.at_s, load.queues, load.owners_penalty = now, queues, penalty

    def access_arcs(self, src: str, dst: str) -> tuple[Arc, ...]:
        """These hosts' own links, where they have a capacity."""
        source, target = self.topology.host(src), self.topology.host(dst)
        if not source.capacity_bps and not target.capacity_bps:
            return ()
        arcs = (source.name, source.switch), (target.switch, target.name)
        return tuple(arc for arc in arcs if arc in self.links)

    def flow_spec(self, request: Request, now: float, booked_bps: int, repair: bool) -> FlowSpec:
        bucket = None
        if request.burst_bytes and request.is_guaranteed:
            bucket = envelope(request.rate_bps, request.burst_bytes)
        return FlowSpec(
            src=self.topology.host(request.src).switch,
            dst=self.topology.host(request.dst).switch,
            rate_bps=booked_bps or request.rate_bps,
            traffic_class=request.traffic_class,
            access=tuple(map(self.links.__getitem__, self.access_arcs(request.src, request.dst))),
            bounds=request.bounds,
            now=now,
            bucket=bucket,
            dry_run=request.dry_run,
            repair=repair,
        )

    def is_impaired(self, arc: Arc) -> bool:
        return (self.links[arc].delay_ms, self.links[arc].loss) != self._usual[arc]

    def is_usable(self, arc: Arc) -> bool:
        return self.status[arc] is Status.UP and self.owner[arc] in self._present

    @property
    def all_indexed(self) -> bool:
        """Whether every owner that is there has advertised its links' congestion."""
        return all(
            arc in self.indexes or self.owner[arc] not in self._present for arc in self._core
        )

    def expect(self, claim: Claim, sign: int) -> None:
        """Counts a hold that is on its way to an owner. A `sign` of -1 takes that back."""
        for arc in claim.primary_arcs:  # a backup may need no more than is set aside already
            self._asked_bps[arc] += sign * claim.rate_bps
            self.links[arc].available_bps -= sign * claim.rate_bps
        for arc, bits in self.bits_needed_by(claim).items():
            asked = self._asked_bits.pop(arc, [0] * len(bits))
            if any(asked := [a + sign * b for a, b in zip(asked, bits, strict=True)]):
                self._asked_bits[arc] = asked
            link = self.links[arc]
            link.free_bits = less(link.free_bits, [sign * b for b in bits])

    def bits_needed_by(self, claim: Claim) -> dict[Arc, list[int]]:
        if not (bucket := claim.bucket):
            return {}
        return {u.arc: needed_bits([u], bucket, self.links[u.arc].budgets_ms) for u in claim.queues}

    def set_present(self, areas: set[int]) -> None:
        """Says which brokers can be reached. The others' links cannot be booked."""
        self._present = {self._area, *areas}
        for area in self._faults_version.keys() - self._present:  # nobody would say when they end
            self._set_faults(area, ())
            self._set_rules(area, ())
        self._forget_graphs(all_of_them=False)

    def is_present(self, area: int) -> bool:
        return area in self._present

    @property
    def anyone_away(self) -> bool:
        return len(self.bookable.all_links) < len(self.hoped_for.all_links)

    @property
    def bookable(self) -> Graph:
        """Where this broker may route a reservation: the parent anywhere, a child in its area."""
        return self._graph("bookable", lambda arc: self._in_scope(arc) and self.is_usable(arc))

    @property
    def hoped_for(self) -> Graph:
        """What would be bookable if no broker or switch were unreachable."""
        return self._graph(
            "hoped_for", lambda arc: self._in_scope(arc) and self.status[arc] is not Status.DOWN
        )

    @property
    def forwarding(self) -> Graph:
        """All that is not known to be down: a switch forwards without its broker."""
        return self._graph("forwarding", lambda arc: self.status[arc] is not Status.DOWN)

    def _forget_graphs(self, all_of_them: bool) -> None:
        """A new forwarding graph means new routes, so it is made only for a link down or back."""
        if all_of_them:
            self._graphs.clear()
        self._graphs.pop("bookable", None)

    def _in_scope(self, arc: Arc) -> bool:
        return self.owner[arc] in self.scope

    def _graph(self, name: str, includes: Callable[[Arc], bool]) -> Graph:
        """The same object until a link or broker comes or goes."""
        if name not in self._graphs:
            links = [self.links[arc] for arc in self._core if includes(arc)]
            self._graphs[name] = Graph(self.topology.switches, links)
        return self._graphs[name]
