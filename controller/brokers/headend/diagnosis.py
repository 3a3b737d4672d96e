"""What the faults that link owners have measured mean for one flow."""

from collections.abc import Collection, Iterator
from enum import Enum
from itertools import pairwise
from math import floor, inf

from controller.admission.route import Route
from controller.brokers.lsdb import Lsdb
from controller.brokers.records import Fault, Request, Symptom
from controller.pipeline.classes import DELAY_QUEUES, LOW_DELAY
from controller.pipeline.queues import QueuePlan
from topologies.model import Arc
from topologies.units import format_rate


class Cause(Enum):
    """Why a reservation is degraded or down. Of several, it is given the first.

    A backup that was withdrawn goes before the faults, as it must be removed in any case.
    """

    NO_PATH = "no-path"
    LINK_DOWN = "link-down"
    EMULATOR = "emulator"
    QUEUE_MISSING = "queue-missing"
    PORT_LIMIT = "port-limit"
    QUEUE_DROPS = "queue-drops"
    QUEUE_DELAY = "queue-delay"
    BOUNDS = "bounds"
    NO_BACKUP = "no-backup"
    QUEUE_DRIFT = "queue-drift"


NO_PATH_HELPS = Cause.EMULATOR, Cause.QUEUE_DRIFT
"""One process forwards on every path, and drift is reported once it has been corrected."""

_BEHIND = "the emulator cannot keep up: switch {dst} "
_MEANINGS = {
    Symptom.MISSED: (Cause.EMULATOR, _BEHIND + "lost {figure} packets from {src} unread"),
    Symptom.UNREAD: (Cause.EMULATOR, _BEHIND + "is late in reading the packets from {src}"),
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
_GUARANTEED = {queue.number for level, queue in DELAY_QUEUES.items() if level != LOW_DELAY}


class Diagnosis:
    def __init__(self, lsdb: Lsdb, plan: QueuePlan) -> None:
        self._lsdb = lsdb
        self._plan = plan

    def of(self, request: Request, route: Route) -> tuple[Cause, str] | None:
        """The gravest fault that harms a flow on its path."""
        if not self._lsdb.faults or not self._plan.books(request.traffic_class):
            return None
        own = {use.arc: DELAY_QUEUES[use.level].number for use in route.queues}
        by_class, slack_ms = self._plan.queue_of(request.traffic_class), self._slack(request, route)
        harmful = (
            fault
            for arc in pairwise((request.src, *route.path, request.dst))
            for fault in self._lsdb.faults.get(arc, ())
            if _harms(fault, request, [own.get(arc, by_class)], slack_ms)
        )
        if not (fault := min(harmful, key=lambda f: _ORDER.index(f.symptom), default=None)):
            return None
        reason = self.describe(fault)
        if fault.symptom is Symptom.WAIT:
            budget_ms = next((use.budget_ms for use in route.queues if use.arc == fault.arc), 0)
            allows = "its budget is" if budget_ms else "the max delay leaves"
            reason += f", and {allows} {budget_ms or max(0, slack_ms):.4g} ms"
        return _MEANINGS[fault.symptom][0], reason

    def to_avoid(self, request: Request, route: Route | None = None) -> dict[Arc, Fault]:
        """The links on which a flow would be harmed in a queue that it may be given."""
        return {fault.arc: fault for fault in self._in_the_way(request, route)}

    def describe(self, fault: Fault) -> str:
        src, dst = fault.arc
        queue = (
            ""
            if fault.queue is None
            else f"queue {self._plan.names[fault.queue]} of {src} -> {dst}"
        )
        words = _MEANINGS[fault.symptom][1]
        figure = floor(fault.figure)
        return words.format(src=src, dst=dst, queue=queue, figure=figure, rate=format_rate(figure))

    def _in_the_way(self, request: Request, route: Route | None) -> Iterator[Fault]:
        if not self._lsdb.faults or not self._plan.books(request.traffic_class):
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
                if lasting and _harms(fault, request, queues, slack_ms):
                    yield fault

    def _slack(self, request: Request, route: Route | None) -> float:
        """What the links' own delays leave of its max delay.

        One wait must exceed it alone, as those on different links may be of different packets.
        """
        if request.max_delay_ms is None:
            return inf
        arcs = pairwise(route.path if route else ())
        return request.max_delay_ms - sum(self._lsdb.links[arc].delay_ms for arc in arcs)


def _harms(fault: Fault, request: Request, queues: Collection[int], slack_ms: float) -> bool:
    if fault.queue is None:
        return fault.symptom is not Symptom.UNREAD or request.max_delay_ms is not None
    if fault.symptom is Symptom.WAIT and fault.queue not in _GUARANTEED:
        return fault.queue in queues and fault.figure > slack_ms
    return fault.queue in queues  # a wait in a guaranteed queue is reported only over its budget
