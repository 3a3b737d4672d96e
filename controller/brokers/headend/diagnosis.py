"""What the faults that link owners and probes have found mean for one flow."""

from collections.abc import Collection, Iterator
from enum import Enum
from itertools import pairwise
from math import floor, inf

from controller.admission.route import Route
from controller.brokers.headend.lsp_prober import LspProber
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Fault, Placement, Request, Symptom
from controller.pipeline import foreign_rules
from controller.pipeline.classes import DELAY_QUEUES, LOW_DELAY
from controller.pipeline.match import Match
from controller.pipeline.queues import QueuePlan
from topologies.model import Arc
from topologies.units import format_rate


class Cause(Enum):
    """Why a reservation is degraded or down. Of several, it is given the first.

    A backup that was withdrawn goes before the faults, as it must be removed in any case.
    """

    NO_PATH = "no-path"
    LINK_DOWN = "link-down"
    HOST_LINK_DOWN = "host-link-down"
    UNCHECKED = "unchecked"
    FOREIGN_RULE = "foreign-rule"
    EMULATOR = "emulator"
    NOT_DELIVERED = "not-delivered"
    QUEUE_MISSING = "queue-missing"
    PORT_LIMIT = "port-limit"
    QUEUE_DROPS = "queue-drops"
    QUEUE_DELAY = "queue-delay"
    BOUNDS = "bounds"
    NO_BACKUP = "no-backup"
    QUEUE_DRIFT = "queue-drift"


NO_PATH_HELPS = Cause.HOST_LINK_DOWN, Cause.UNCHECKED, Cause.EMULATOR, Cause.QUEUE_DRIFT
"""All paths share their ends and the emulator, and drift is reported once it has been corrected."""
STOPS_PACKETS = Cause.FOREIGN_RULE, Cause.NOT_DELIVERED
"""Any path that works is better than one with these, even without bounds or a backup."""

_BEHIND = "the emulator cannot keep up: switch {dst} "
_MEANINGS = {
    Symptom.HOST_DOWN: (Cause.HOST_LINK_DOWN, "not carried now: the link {src} -> {dst} is down"),
    Symptom.PORT_DOWN: (
        Cause.LINK_DOWN,
        "the link {src} -> {dst} is down, and the broker that owns it is not answering",
    ),
    Symptom.SWITCH_AWAY: (
        Cause.UNCHECKED,
        "its delivery cannot be checked: switch {dst} is not connected to its broker",
    ),
    Symptom.FOREIGN_RULE: (
        Cause.FOREIGN_RULE,
        "someone else's rule in switch {dst} ({detail}) takes its packets from {src}",
    ),
    Symptom.MISSED: (Cause.EMULATOR, _BEHIND + "lost {figure} packets from {src} unread"),
    Symptom.UNREAD: (Cause.EMULATOR, _BEHIND + "is late in reading the packets from {src}"),
    Symptom.SILENT: (
        Cause.NOT_DELIVERED,
        "its path does not deliver: probes come back from {src}, but not across {src} -> {dst}",
    ),
    Symptom.NO_QUEUES: (Cause.QUEUE_MISSING, "the queues of {src} -> {dst} have been removed"),
    Symptom.LIMITED: (
        Cause.PORT_LIMIT,
        "someone else has limited a port of {src} -> {dst} to {rate}: remove the limit, or give "
        "the link that capacity",
    ),
    Symptom.DROPS: (Cause.QUEUE_DROPS, "{queue} dropped {figure} packets"),
    Symptom.WAIT: (Cause.QUEUE_DELAY, "packets wait at least {figure} ms in {queue}"),
    Symptom.STARVED: (
        Cause.QUEUE_DELAY,
        "{queue} is not served at its rate: packets wait at least {figure} ms",
    ),
    Symptom.REBUILT: (
        Cause.QUEUE_DRIFT,
        "the queues of {src} -> {dst} were found changed, and have just been corrected",
    ),
}
_ORDER = list(_MEANINGS)
_OF_SWITCHES = Symptom.HOST_DOWN, Symptom.PORT_DOWN, Symptom.SWITCH_AWAY
"""These harm a flow also where its class is not booked."""
_GUARANTEED = {queue.number for level, queue in DELAY_QUEUES.items() if level != LOW_DELAY}


class Diagnosis:
    def __init__(self, lsdb: Lsdb, plan: QueuePlan, prober: LspProber) -> None:
        self._lsdb = lsdb
        self._plan = plan
        self._prober = prober

    def of(self, request: Request, placement: Placement) -> tuple[Cause, str] | None:
        """The gravest fault that harms a flow on its path."""
        lsdb, route = self._lsdb, placement.route
        silent = self._prober.silent_link(placement, request.dst)
        if not (lsdb.faults or lsdb.foreign_rules or silent):
            return None
        own = {use.arc: DELAY_QUEUES[use.level].number for use in route.queues}
        by_class, slack_ms = self._plan.queue_of(request.traffic_class), self._slack(request, route)
        harmful = [
            fault
            for arc in pairwise((request.src, *route.path, request.dst))
            for fault in lsdb.faults.get(arc, ())
            if self._harms(fault, request, [own.get(arc, by_class)], slack_ms)
        ]
        arrivals = pairwise((request.src, *route.path))
        for arc, label in zip(arrivals, (None, *placement.labels[0]), strict=True):
            harmful += self._taken(request, arc, label)
        if silent:
            harmful.append(Fault(silent, Symptom.SILENT, None, 0))
        if not (fault := min(harmful, key=lambda f: _ORDER.index(f.symptom), default=None)):
            return None
        reason = self.describe(fault)
        if fault.symptom is Symptom.WAIT:
            budget_ms = next((use.budget_ms for use in route.queues if use.arc == fault.arc), 0)
            allows = "its budget is" if budget_ms else "the max delay leaves"
            reason += f", and {allows} {budget_ms or max(0, slack_ms):.4g} ms"
        return _MEANINGS[fault.symptom][0], reason

    def to_avoid(
        self, request: Request, now_on: Placement | None = None, moving: bool = False
    ) -> dict[Arc, Fault]:
        """The links on which a flow would be harmed, in any queue that it may be given.

        A flow that is `moving` also keeps off those whose fault shows only while flows use them.
        """
        route, topology = now_on.route if now_on else None, self._lsdb.topology
        labels = {}
        if now_on and now_on.labels:
            labels = dict(zip(pairwise(now_on.route.path), now_on.labels[0], strict=True))
        faults = list(self._in_the_way(request, route))
        for switch in self._lsdb.foreign_rules:
            for arc in ((end, switch) for end in topology.ports[switch] if end in topology.dpids):
                faults += self._taken(request, arc, labels.get(arc), ever=moving)
        if moving:
            faults += (Fault(arc, Symptom.SILENT, None, 0) for arc in self._prober.avoided)
        return {fault.arc: fault for fault in faults}

    def _taken(
        self, request: Request, arc: Arc, label: int | None, ever: bool = False
    ) -> Iterator[Fault]:
        """By someone else's rule, from a flow that enters a switch by this link."""
        (sender, switch), topology = arc, self._lsdb.topology
        if rules := self._lsdb.foreign_rules.get(switch):
            src, dst = topology.host(request.src), topology.host(request.dst)
            match = Match.parse(request.match)
            flow = foreign_rules.flow_header(src, dst, match)
            port = topology.ports[switch][sender]
            if sender == src.name:
                lookups = foreign_rules.at_ingress(flow, port, match)
            else:
                lookups = foreign_rules.on_lsp(flow, port, label, egress=switch == dst.switch)
            if rule := foreign_rules.rule_that_takes(rules, lookups, ever):
                which = f"table {rule.table}, priority {rule.priority}"
                yield Fault(arc, Symptom.FOREIGN_RULE, None, 0, which)

    def describe(self, fault: Fault) -> str:
        src, dst = fault.arc
        queue = ""
        if fault.queue is not None:
            queue = f"queue {self._plan.names[fault.queue]} of {src} -> {dst}"
        words = _MEANINGS[fault.symptom][1]
        figure = floor(fault.figure)
        figures = {"figure": figure, "rate": format_rate(figure), "detail": fault.detail}
        return words.format(src=src, dst=dst, queue=queue, **figures)

    def _in_the_way(self, request: Request, route: Route | None) -> Iterator[Fault]:
        if not self._lsdb.faults:
            return
        queues = {self._plan.queue_of(request.traffic_class)}
        if request.is_guaranteed:
            queues = _GUARANTEED
        elif request.is_low_delay:
            queues = {DELAY_QUEUES[LOW_DELAY].number}
        slack_ms = self._slack(request, route)
        for faults in self._lsdb.faults.values():
            for fault in faults:
                lasting = _MEANINGS[fault.symptom][0] not in NO_PATH_HELPS
                if lasting and self._harms(fault, request, queues, slack_ms):
                    yield fault

    def _slack(self, request: Request, route: Route | None) -> float:
        """What the links' own delays leave of its max delay.

        One wait must exceed it alone, as those on different links may be of different packets.
        """
        if request.max_delay_ms is None:
            return inf
        arcs = pairwise(route.path if route else ())
        return request.max_delay_ms - sum(self._lsdb.links[arc].delay_ms for arc in arcs)

    def _harms(
        self, fault: Fault, request: Request, queues: Collection[int], slack_ms: float
    ) -> bool:
        if not self._plan.books(request.traffic_class):
            return fault.symptom in _OF_SWITCHES
        if fault.queue is None:
            return fault.symptom is not Symptom.UNREAD or request.max_delay_ms is not None
        if fault.symptom is Symptom.WAIT and fault.queue not in _GUARANTEED:
            return fault.queue in queues and fault.figure > slack_ms
        return fault.queue in queues  # a guaranteed queue's wait is reported only over its budget
