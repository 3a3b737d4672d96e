"""Asks a `Cluster` for reservations, and looks at what has become of them."""

from controller.brokers.messages import Resize
from controller.brokers.records import home_in_id
from controller.pipeline.lsp import Ingress

CALL = {"burst_bytes": 642, "max_delay_ms": 150}
CALL_BPS = 85_600
BIG = {"burst_bytes": 3000, "max_delay_ms": 20}
"""On 4M, one of these fits the first queue, and no other queue is quick enough."""


def ask(cluster, src, dst, rate_bps=CALL_BPS, **fields):
    """Guaranteed queues drain before they are freed, so an answer may take a moment."""
    answer = cluster.submit(cluster.request(src, dst, rate_bps, **fields))
    return waited(cluster, answer)


def waited(cluster, future):
    cluster.settle()
    while not future.done:
        cluster.pass_time(0.1)
    return future.value


def now_of(cluster, decision):
    return next((d for d in cluster.listed() if d.request.id == decision.request.id), None)


def resize(cluster, decision, rate_bps):
    home, change = home_in_id(decision.request.id), Resize(decision.request.id, rate_bps)
    return waited(cluster, cluster.call(home, lambda b: b.frontend.resize(home, change))).items[0]


def end_all(cluster):
    for decision in cluster.listed():
        cluster.end(decision.request.id)
    cluster.quieten()
    assert cluster.leftovers() == {}


def path_and_state(cluster, decision):
    """After half a second, which lets a move finish."""
    cluster.pass_time(0.5)
    found = now_of(cluster, decision)
    return ("".join(found.path), found.state) if found else None


def all_events(cluster):
    return [news.event for _, news in cluster.announced if news.event]


def ingresses(cluster):
    return [rule for rule in cluster.switches.rules if isinstance(rule, Ingress)]


def two_way(cluster, src, dst, rate_bps, back_bps, **fields):
    request = cluster.request(src, dst, rate_bps)
    far = cluster.topology.home_of[cluster.topology.host(dst).switch]
    pair = f"{far}-{request.id.partition('-')[2]}r"
    both = {"id": request.id, "pair": pair, "reverse_rate_bps": back_bps}
    return cluster.request(src, dst, rate_bps, **both, **fields)


def events_of(cluster, decision):
    mine = (
        news for _, news in cluster.announced if news.decision.request.id == decision.request.id
    )
    return [news.event for news in mine if news.event]


def assert_untouched(cluster, victim):
    assert (now_of(cluster, victim), events_of(cluster, victim)) == (victim, [])
