"""The dashboards, written with Grafana's Foundation SDK."""

from typing import Any

from grafana_foundation_sdk.builders import common as options
from grafana_foundation_sdk.builders import dashboard, nodegraph, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

# Grafana does not fill in ${DS_PROMETHEUS} when it provisions a dashboard.
DATASOURCE = common.DataSourceRef(type_val="prometheus", uid="qoslab-prometheus")

SCHEMA_VERSION = 41
"""That of the Grafana in compose.yaml. The SDK's own is newer."""

LINK = 'area=~"$area", link=~"$link"'
QUEUE = LINK + ', class=~"$class"'
GUARANTEED = QUEUE + ', class=~"guaranteed-.*"'
BROKER = 'broker=~"$area"'
REQUESTS = BROKER + ', class=~"$class"'


def _rate(name: str, where: str) -> str:
    return f"rate(qoslab_{name}{{{where}}}[$__rate_interval])"


def _carried(by: str, where: str) -> str:
    return f"sum by ({by}) ({_rate('link_sent_bytes_total', where)})"


def _share_of_capacity(by_link: str) -> str:
    return f"{by_link} / sum by (link) (qoslab_link_capacity_bytes_per_second)"


def _booked(by: str, where: str) -> str:
    return f"sum by ({by}) (qoslab_link_booked_bytes_per_second{{{where}}})"


def _fill(panel: Any, title: str, about: str, unit: str, queries: dict[str, str]) -> Any:
    panel.title(title).description(about).datasource(DATASOURCE).unit(unit)
    for letter, (legend, expression) in zip("ABCDEF", queries.items(), strict=False):
        query = prometheus.Dataquery().expr(expression).legend_format(legend).ref_id(letter)
        panel.with_target(query)
    return panel


def _chart(title: str, about: str, unit: str, queries: dict[str, str]) -> Any:
    legend = options.VizLegendOptions().show_legend(True).placement(common.LegendPlacement.BOTTOM)
    return _fill(
        timeseries.Panel().span(12).height(8).min(0).legend(legend), title, about, unit, queries
    )


def _times(title: str, about: str, histogram: str) -> Any:
    buckets = f"sum by (le) ({_rate(histogram + '_bucket', BROKER)})"
    median, most = (f"histogram_quantile({share}, {buckets})" for share in (0.5, 0.99))
    return _chart(title, about, "s", {"median": median, "99%": most})


def _causes(title: str, where: str) -> Any:
    about = "The link and the queue are in each reservation's reason."
    causes = f"sum by (cause) ({_rate('violation_causes_total', where)})"
    return _chart(title, about, "ops", {"{{cause}}": causes})


def _number(title: str, about: str, expression: str, *colours: models.Threshold) -> Any:
    steps = [models.Threshold(value=None, color="text"), *colours]
    thresholds = dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps)
    latest = options.ReduceDataOptions().calcs(["lastNotNull"])
    panel = stat.Panel().span(6).height(4).decimals(0).thresholds(thresholds).reduce_options(latest)
    return _fill(panel, title, about, "none", {title: expression})


def _faults(title: str, about: str, expression: str) -> Any:
    return _number(title, about, expression, models.Threshold(value=0.5, color="red"))


def _map() -> Any:
    """The node graph takes its edges from fields named id, source, target and mainstat."""
    load = f"{_carried('link, src, dst', LINK)} * 8 / 1e6"
    for new, old in (("id", "link"), ("source", "src"), ("target", "dst")):
        load = f'label_replace({load}, "{new}", "$1", "{old}", "(.*)")'
    query = prometheus.Dataquery().expr(f"sum by (id, source, target) ({load})").ref_id("edges")
    # `organize` would change only the display name of Value, which the node graph does not read.
    copy = {"mode": "reduceRow", "reduce": {"reducer": "sum"}, "alias": "mainstat"}
    unit = "Mbit/s"  # the node graph prints it as it is, and does not scale the number
    return (
        nodegraph.Panel()
        .title("Topology")
        .description("Each switch shows the rate that it receives. Point at a link for its rate.")
        .datasource(DATASOURCE)
        .span(24)
        .height(14)
        .unit(unit)
        .edges(nodegraph.EdgeOptions().main_stat_unit(unit))
        .with_target(query.instant().format(PromQueryFormat.TABLE))
        .with_transformation(models.DataTransformerConfig(id_val="calculateField", options=copy))
    )


def _overview() -> list[Any]:
    refused = _rate("decisions_total", REQUESTS + ', outcome!="admitted"')
    return [
        _number(
            "Reservations",
            "Active and advance reservations.",
            f"sum(qoslab_reservations{{{BROKER}}})",
        ),
        _faults(
            "In trouble",
            "Reservations that are degraded or down.",
            f"sum(qoslab_troubled_reservations{{{BROKER}}})",
        ),
        _faults(
            "Links down",
            "Each direction of a link counts as one.",
            f"sum(1 - qoslab_link_up{{{LINK}}})",
        ),
        _faults(
            "Brokers down", "Brokers that do not answer Prometheus.", f"sum(1 - up{{{BROKER}}})"
        ),
        _map(),
        _chart(
            "The busiest links",
            "The carried traffic, as a share of the link's capacity.",
            "percentunit",
            {"{{link}}": f"topk(5, {_share_of_capacity(_carried('link', QUEUE))})"},
        ),
        _chart(
            "Why requests are refused",
            "The full reason is in each answer, and on the live page.",
            "reqps",
            {"{{reason}}": f"sum by (reason) ({refused})"},
        ),
    ]


def _links() -> list[Any]:
    def worst(title: str, about: str, unit: str, name: str) -> Any:
        top = f"topk(10, qoslab_link_{name}{{{QUEUE}}})"
        return _chart(title, about, unit, {"{{link}} {{class}}": top})

    drops = _rate("link_dropped_packets_total", QUEUE)
    return [
        _chart(
            "Carried and booked",
            "Summed over the chosen links. Pick one link to see a reservation being used.",
            "bps",
            {
                "{{class}} carried": _carried("class", QUEUE) + " * 8",
                "{{class}} booked": _booked("class", QUEUE) + " * 8",
                "capacity": f"sum(qoslab_link_capacity_bytes_per_second{{{LINK}}}) * 8",
            },
        ),
        _chart(
            "The most booked links",
            "The reserved bandwidth, as a share of capacity. It never exceeds the reservable "
            "share.",
            "percentunit",
            {"{{link}}": f"topk(10, {_share_of_capacity(_booked('link', QUEUE))})"},
        ),
        worst("Backlog", "The bytes that wait in the longest queues.", "bytes", "backlog_bytes"),
        _chart(
            "Drops",
            "Packets that a full queue dropped. A class with reservations should have none.",
            "pps",
            {"{{link}} {{class}}": f"topk(10, {drops})"},
        ),
        worst("Delay index", "100% is 200 ms of queueing.", "percentunit", "delay_index_ratio"),
        worst("Loss index", "100% is one packet in ten.", "percentunit", "loss_index_ratio"),
        _chart(
            "Link delay",
            "The delay in the topology, or the measured delay if that is worse.",
            "s",
            {"{{link}}": f"topk(10, qoslab_link_delay_seconds{{{LINK}}})"},
        ),
        _chart(
            "Policed",
            "Packets that a meter dropped, because a sender exceeded its reservation.",
            "pps",
            {"{{switch}}": f"topk(10, {_rate('policed_packets_total', BROKER)})"},
        ),
    ]


def _guaranteed() -> list[Any]:
    def of_queues(name: str) -> str:
        return f"qoslab_link_{name}{{{GUARANTEED}}}"

    def highest(title: str, about: str, share: str) -> Any:
        """Queues that nobody has reserved would fill the legend with zeros."""
        in_use = f"topk(10, ({share}) and {booked} > 0)"
        return _chart(title, about, "percentunit", {"{{link}} {{class}}": in_use})

    booked = of_queues("booked_bytes_per_second")
    bursts, limit = of_queues("booked_burst_bytes"), of_queues("burst_limit_bytes")
    budget, wait = of_queues("budget_seconds"), of_queues("wait_seconds")
    capacity = "ignoring (class) group_left qoslab_link_capacity_bytes_per_second"
    harm = BROKER + ', cause=~"queue-.*|bounds"'
    drops = f"qoslab_link_dropped_packets_total{{{GUARANTEED}}}"
    return [
        _number(
            "Queues in use",
            "Guaranteed queues in which a flow is reserved.",
            f"sum({booked} > bool 0)",
        ),
        _faults(
            "Queues over budget",
            "Guaranteed queues in which packets wait longer than the budget now.",
            f"sum({wait} > bool {budget})",
        ),
        _faults(
            "Dropped packets",
            "What guaranteed queues dropped in the chosen time. They should drop nothing.",
            f"sum(increase({drops}[$__range]))",
        ),
        _faults(
            "Violations",
            "Times that a queue or a link's delay or loss degraded a reservation of any kind, in "
            "the chosen time.",
            f"sum(increase(qoslab_violation_causes_total{{{harm}}}[$__range]))",
        ),
        highest(
            "Booked bursts",
            "The bursts booked against a queue, as a share of its limit. At 100% it admits no "
            "more flows.",
            f"{bursts} / ({limit} > 0)",
        ),
        highest(
            "Backlog against budget",
            "The time that the link needs to send a queue's backlog, as a share of the queue's "
            "budget. The backlog is smoothed, so a short burst may not show.",
            f"{of_queues('backlog_bytes')} / {capacity} / {budget}",
        ),
        highest(
            "Waits over budget",
            "The least that packets waited, as a share of the queue's budget. It is 0 while the "
            "queue keeps its budget.",
            f"{wait} / {budget}",
        ),
        _causes("Violations by cause", harm),
    ]


def _admission() -> list[Any]:
    decisions = _rate("decisions_total", REQUESTS)
    hits, searches = (
        f"sum({_rate(n, BROKER)})" for n in ("cache_hits_total", "path_searches_total")
    )
    return [
        _chart(
            "Decisions",
            "Decisions a second, by outcome and reason.",
            "reqps",
            {"{{outcome}}: {{reason}}": f"sum by (outcome, reason) ({decisions})"},
        ),
        _chart(
            "Decisions by class and broker",
            "Area 0 is the parent.",
            "reqps",
            {"{{class}} by area {{decided_by}}": f"sum by (class, decided_by) ({decisions})"},
        ),
        _times(
            "Decision time",
            "The time until a request has a path or is refused.",
            "decision_seconds",
        ),
        _times(
            "Set-up time",
            "The time until every switch has confirmed a reservation.",
            "setup_seconds",
        ),
        _chart(
            "Path cache",
            "The share of paths that needed no search.",
            "percentunit",
            {"hits": f"{hits} / ({hits} + {searches})"},
        ),
        _chart(
            "Reroutes and violations",
            "A violation is a reservation becoming degraded or down.",
            "ops",
            {
                n: f"sum({_rate(n + '_total', BROKER)})"
                for n in ("reroutes", "preemptions", "violations")
            },
        ),
        _causes("Why reservations are degraded or down", BROKER),
        _chart(
            "Emulator behind",
            "1 while the userspace datapath cannot keep up with a switch's packets.",
            "none",
            {"{{switch}}": f"topk(10, max by (switch) (qoslab_emulator_behind{{{BROKER}}}))"},
        ),
    ]


def _brokers() -> list[Any]:
    def each(title: str, about: str, unit: str, expression: str) -> Any:
        return _chart(title, about, unit, {"area {{broker}}": expression})

    def unreachable(title: str, about: str, name: str) -> Any:
        return each(title, about, "none", f"sum by (broker) (1 - qoslab_{name}{{{BROKER}}})")

    cpu = f"rate(process_cpu_seconds_total{{{BROKER}}}[$__rate_interval])"
    retries = _rate("retries_total", BROKER)
    return [
        unreachable(
            "Unreachable switches",
            "Switches that are not connected, or whose tables are not yet synchronised.",
            "switch_connected",
        ),
        unreachable(
            "Unreachable peers", "Other brokers that this broker cannot reach.", "peer_connected"
        ),
        each("Messages", "Messages sent to other brokers.", "ops", _rate("messages_total", BROKER)),
        each("Retries", "Times that a link's owner refused to hold bandwidth.", "ops", retries),
        each("LSPs", "Flows on the same path share one LSP.", "none", f"qoslab_lsps{{{BROKER}}}"),
        each(
            "Processor", "The broker's processor time, as a share of one core.", "percentunit", cpu
        ),
    ]


def _variable(name: str, series: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(DATASOURCE)
        .query(f"label_values({series}, {'broker' if name == 'area' else name})")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".+")
        .current(models.VariableOption(selected=True, text="All", value="$__all"))
    )


def dashboards_json() -> dict[str, str]:
    found = {}
    for title, panels in {
        "Overview": _overview(),
        "Links and queues": _links(),
        "Guaranteed delay": _guaranteed(),
        "Admission": _admission(),
        "Brokers": _brokers(),
    }.items():
        uid = "qoslab-" + title.split()[0].lower()
        others = dashboard.DashboardLink("qoslab").type(models.DashboardLinkType.DASHBOARDS)
        board = (
            dashboard.Dashboard(f"qoslab: {title}")
            .uid(uid)
            .tags(["qoslab"])
            .refresh("5s")
            .time("now-5m", "now")
            .link(others.tags(["qoslab"]).include_vars(True).keep_time(True))
            .with_variable(_variable("area", "qoslab_reservations"))
            .with_variable(_variable("link", 'qoslab_link_up{area=~"$area"}'))
            .with_variable(_variable("class", "qoslab_link_sent_bytes_total"))
        )
        for number, panel in enumerate(panels, 1):
            board.with_panel(panel.id(number))
        built = board.build()
        built.schema_version = SCHEMA_VERSION
        found[uid] = JSONEncoder(sort_keys=True, indent=1).encode(built) + "\n"
    return found
