"""Every metric that a broker serves. docs/metrics.md is made from this."""

from functools import partial
from typing import Literal, NamedTuple

PREFIX = "qoslab_"


class Spec(NamedTuple):
    kind: Literal["gauge", "counter", "histogram"]
    meaning: str
    labels: tuple[str, ...] = ()


_LINK = "link", "src", "dst", "area"
_QUEUE = *_LINK, "class"
_link_gauge = partial(Spec, "gauge", labels=_LINK)
_queue_gauge = partial(Spec, "gauge", labels=_QUEUE)

LINKS = {
    "link_capacity_bytes_per_second": _link_gauge("Capacity."),
    "link_reservable_bytes_per_second": _link_gauge("The most bandwidth that can be reserved."),
    "link_up": _link_gauge("1 if the link is confirmed to be working."),
    "link_delay_seconds": _link_gauge(
        "The delay in the topology, or the measured delay if that is worse."
    ),
    "link_loss_ratio": _link_gauge(
        "The loss in the topology, or the measured loss if that is worse."
    ),
    "link_readings_fresh": _link_gauge("1 if the link's queues were read in the last second."),
    "link_booked_bytes_per_second": _queue_gauge("The bandwidth that is held or reserved now."),
    "link_sent_bytes_total": Spec(
        "counter",
        "Bytes that the queue sent. Labels count only under a policy that books nothing.",
        _QUEUE,
    ),
    "link_dropped_packets_total": Spec("counter", "Packets that the queue dropped.", _QUEUE),
    "link_backlog_bytes": _queue_gauge("Bytes that wait in the queue, smoothed."),
    "link_delay_index_ratio": _queue_gauge("The congestion index of delay, 0 to 1."),
    "link_loss_index_ratio": _queue_gauge("The congestion index of loss, 0 to 1."),
    "link_budget_seconds": _queue_gauge("The delay budget of a guaranteed queue."),
    "link_wait_seconds": _queue_gauge(
        "The least that packets have waited lately in a guaranteed queue, if that is over its "
        "budget. Otherwise 0."
    ),
    "link_booked_burst_bytes": _queue_gauge(
        "The bursts that are booked against a guaranteed queue, those of higher queues included."
    ),
    "link_burst_limit_bytes": _queue_gauge(
        "The most bursts that can be booked against a guaranteed queue."
    ),
}
ADMISSION = {
    "decisions_total": Spec(
        "counter",
        "Requests from this area's hosts.",
        ("outcome", "reason", "class", "decided_by"),
    ),
    "decision_seconds": Spec(
        "histogram", "The time from a request's arrival until it has a path or is refused."
    ),
    "setup_seconds": Spec(
        "histogram", "The time from a request's arrival until every switch has confirmed it."
    ),
    "reservations": Spec("gauge", "Reservations of this area's hosts."),
    "troubled_reservations": Spec("gauge", "Reservations that are degraded or down.", ("state",)),
    "violations_total": Spec(
        "counter", "Times that a reservation became degraded or down.", ("state",)
    ),
    "violation_causes_total": Spec(
        "counter",
        "Times that a reservation became degraded or down for this cause, or stayed so for it "
        "after another.",
        ("cause",),
    ),
    "policed_packets_total": Spec(
        "counter", "Packets that the reservations' meters dropped.", ("switch",)
    ),
    "lsps": Spec("gauge", "LSPs that this broker set up."),
}
# These come from `Node.counts`, by their names without `_total`.
COUNTS = {
    "cache_hits_total": Spec("counter", "Paths taken from the path cache."),
    "path_searches_total": Spec("counter", "Times that the policy searched for a path."),
    "retries_total": Spec(
        "counter", "Paths abandoned because a link's owner refused to hold the bandwidth."
    ),
    "reroutes_total": Spec("counter", "Reservations moved to another path."),
    "preemptions_total": Spec(
        "counter", "Reservations that were pre-empted by one of higher priority."
    ),
    "index_advertisements_total": Spec("counter", "Congestion indexes advertised."),
    "class_route_changes_total": Spec("counter", "Changes of a class's path between two switches."),
    "agent_advertisements_total": Spec("counter", "Advertisements of this broker's MCQoS agents."),
    "messages_total": Spec("counter", "Messages sent to other brokers."),
}
HEALTH = {
    "switch_connected": Spec(
        "gauge", "1 if the switch is connected and its tables are synchronised.", ("switch",)
    ),
    "switch_drift_entries_total": Spec(
        "counter", "Entries in the switch that were found wrong and corrected.", ("switch",)
    ),
    "emulator_behind": Spec(
        "gauge",
        "1 if the userspace datapath cannot keep up with the switch's packets.",
        ("switch",),
    ),
    "emulator_missed_packets_total": Spec(
        "counter", "Packets that the userspace datapath lost before it read them.", ("switch",)
    ),
    "probe_interval_seconds": Spec(
        "gauge", "The time between two probes of an LSP that starts in this area."
    ),
    "peer_connected": Spec("gauge", "1 if that area's broker is connected.", ("peer",)),
}
SECTIONS = {
    "Links and queues": LINKS,
    "Admission": ADMISSION,
    "Work": COUNTS,
    "Health": HEALTH,
}
METRICS = LINKS | ADMISSION | COUNTS | HEALTH
