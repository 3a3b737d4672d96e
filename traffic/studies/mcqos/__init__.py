"""Flows with several constraints, as in Mondal, Sharma, Banerjee and Kuzmanovic."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import pairwise, product
from random import Random
from statistics import StatisticsError, fmean, linear_regression

from controller.brokers.links.ledger import Ledger
from controller.brokers.records import Claim, Terms
from controller.routing.graph import Graph
from controller.routing.path_vector import Query
from traffic.experiments.findings import Comparison
from traffic.experiments.study import (
    Effort,
    Finding,
    Measure,
    Result,
    Results,
    ResultTable,
    Study,
    Sweep,
    Trial,
)
from traffic.studies.mcqos.overlays import (
    Agents,
    Point,
    best_points,
    point_of,
    random_network,
    random_rate_bps,
)

HOP_LIMITS = 0, 1, 2, 3, 5
METHODS = *(f"hop limit {hops}" for hops in HOP_LIMITS), "composite metric", "line segment"
ROUND_S = 10
_PAIRS, _REQUESTS = 150, 8
_PAPERS_VIOLATIONS = {60: 0.32, 120: 0.33, 240: 0.78, 300: 0.4, 600: 1.12}
_ERRORS = {
    "false positives": "These are admitted, but do not get what they asked for.",
    "false negatives": "These are refused, although a path could serve them.",
}
_UNDECIDABLE = " An undecidable request lies between the fastest path and the widest path."


def _request(rng: Random) -> Point:
    return Point(rng.uniform(100, 400), round(rng.uniform(5e6, 55e6)))


def _find(agents: Agents, src: str, dst: str, request: Point, hops: int) -> tuple[str, ...]:
    return agents.find(src, Query(dst, request.rate_bps, request.delay_ms, 1.0, hops)).path


def _composite(point: Point) -> float:
    return point.delay_ms / 1000 + 1e7 / point.rate_bps


def _under_the_line(points: list[Point], request: Point) -> bool:
    """The best paths are replaced by their regression line, from the quickest to the widest."""
    try:
        slope, intercept = linear_regression(*zip(*points, strict=True))
    except StatisticsError:
        return points[0].serves(request)
    delay_ms = min(request.delay_ms, points[-1].delay_ms)
    return delay_ms >= points[0].delay_ms and request.rate_bps <= intercept + slope * delay_ms


def _verdicts(
    graph: Graph, agents: Agents, ends: tuple[str, str], points: list[Point], request: Point
) -> Iterator[tuple[bool, bool]]:
    """For each method: whether it admits the request, and whether it then gets what it asked."""
    for hops in HOP_LIMITS:
        path = _find(agents, *ends, request, hops)
        yield bool(path), bool(path) and point_of(graph, path).serves(request)
    best = min(points, key=_composite)
    yield _composite(best) <= _composite(request), best.serves(request)
    yield _under_the_line(points, request), any(point.serves(request) for point in points)


def _area(points: list[Point], limit_ms: float) -> float:
    """Of the requests that these paths serve, up to a delay."""
    area, widest = 0.0, 0
    for point in sorted(points):
        area += max(0, point.rate_bps - widest) * max(0, limit_ms - point.delay_ms)
        widest = max(widest, point.rate_bps)
    return area


def accuracy(size: int, seed: int) -> Result:
    rng = Random(seed)
    graph = random_network(size, rng)
    agents, totals = Agents(graph), Counter[str]()
    measures: dict[str, float] = {"convergence_s": ROUND_S * agents.converge()}
    measures["routes_sent"] = agents.routes_sent
    hops_needed, found_areas = [], defaultdict(list)
    for _ in range(_PAIRS):
        src, dst = rng.sample(sorted(graph.out), 2)
        points = best_points(graph, src, dst)
        requests = [("", _request(rng)) for _ in range(_REQUESTS)]
        if len(points) > 2:
            (quick_ms, narrow_bps), (slow_ms, wide_bps) = points[0], points[-1]
            hard = rng.uniform(quick_ms, slow_ms), rng.randint(narrow_bps, wide_bps)
            requests.append(("undecidable ", Point(*hard)))
        for kind, request in requests:
            feasible = any(point.serves(request) for point in points)
            totals[kind] += 1
            verdicts = _verdicts(graph, agents, (src, dst), points, request)
            for method, (admits, serves) in zip(METHODS, verdicts, strict=True):
                totals[f"{kind}false positives, {method}"] += admits and not serves
                totals[f"{kind}false negatives, {method}"] += feasible and not admits
        depth = {p: next(h for h in range(size) if _find(agents, src, dst, p, h)) for p in points}
        hops_needed.append(max(depth.values()))
        areas = [
            _area([p for p in points if depth[p] <= h], points[-1].delay_ms)
            for h in (0, 1, 3, size)
        ]
        for hops, area in zip((1, 3), areas[1:], strict=False):
            if depleted := areas[-1] - areas[0]:
                found_areas[f"depletion_found_{hops}"].append((area - areas[0]) / depleted)
    counts = {key: totals[key.partition("false")[0]] for key in totals if "false" in key}
    measures |= {key: totals[key] / count for key, count in counts.items()}
    measures |= {key: fmean(shares) for key, shares in found_areas.items()}
    measures["depletion_hops"] = fmean(hops_needed)

    rounds = []
    for link in rng.sample(graph.all_links, 5):
        link.available_bps = random_rate_bps(rng)
        link.delay_ms *= rng.uniform(0.5, 2)
        rounds.append(agents.converge())
    return Result(measures | {"reconvergence_s": ROUND_S * fmean(rounds)}, counts=counts)


def violations(size: int, per_minute: int, with_ledger: bool, minutes: int, seed: int) -> Result:
    """Flows are admitted from tables up to a round old. One on an overfull link is violated."""
    rng = Random(seed)
    graph = random_network(size, rng, scale=10)
    nodes = sorted(graph.out)
    destinations = rng.sample(nodes, 10)
    agents = Agents(graph, destinations)
    agents.converge()
    ledger = Ledger({(link.src, link.dst): link.capacity_bps for link in graph.all_links})
    endings: list[tuple[float, int, Claim]] = []
    now, round_s, admitted, violated, refused = 0.0, ROUND_S, 0, 0, 0

    def book(claim: Claim, sign: int) -> None:
        for a, b in claim.arcs:
            graph.out[a][b].available_bps -= sign * claim.rate_bps

    while (now := now + rng.expovariate(per_minute / 60)) < 60 * minutes:
        while endings and endings[0][0] <= now:
            ledger.free(claim := heappop(endings)[2])
            book(claim, -1)
        while round_s <= now:
            round_s += ROUND_S
            agents.advertise()
        dst, request, length_s = rng.choice(destinations), _request(rng), rng.uniform(300, 600)
        src = rng.choice([node for node in nodes if node != dst])
        if path := _find(agents, src, dst, request, hops=3):
            claim = Claim(
                id=admitted,
                coordinator=0,
                arcs=tuple(pairwise(path)),
                rate_bps=request.rate_bps,
                hops=(),
                terms=Terms(admitted),
            )
            if with_ledger and ledger.book(claim, now):
                refused += 1
                continue
            book(claim, 1)
            heappush(endings, (now + length_s, admitted, claim))
            admitted += 1
            violated += point_of(graph, path).rate_bps < 0
    found = admitted + refused
    return Result(
        {"violated": violated / admitted, "stale": refused / found},
        counts={"violated": admitted, "stale": found},
    )


def study(effort: Effort) -> Study:
    sizes, seeds = effort.pick([10, 25, 50, 100, 150], [10, 25]), effort.seed_range(3, quick=2)
    static = [Trial("MCQoS", n, seed, accuracy, (n, seed)) for n in sizes for seed in seeds]
    size, minutes = effort.pick((100, 10), (25, 3))
    dynamic = [
        Trial(name, rate, seed, violations, (size, rate, with_ledger, minutes, seed))
        for name, with_ledger in (("as published", False), ("with the ledger", True))
        for rate in effort.pick([*_PAPERS_VIOLATIONS], [600])
        for seed in seeds
    ]
    drawn = {
        "Links": "between random pairs, for a mean degree of 10 (half the size, if less)",
        "Delay": "5 ms, plus 150 to 225 ms times the distance between points in a unit square",
        "Bandwidth": "log-uniform from 5 to 100 Mbit/s in each direction. The paper measured "
        "PlanetLab, and does not give the values.",
        "Requests": f"{_PAIRS * _REQUESTS} a network, uniform in 5 to 55 Mbit/s and 100 to 400 ms",
    }
    measures = [
        Measure(
            "convergence_s",
            "Convergence, at six rounds a minute",
            "s",
            "it levels off at 50 nodes.",
        ),
        Measure("reconvergence_s", "Convergence after one link changes", "s", "nearly constant."),
        Measure(
            "routes_sent", "Routes advertised until convergence", "", "it grows with the size."
        ),
        Measure(
            "depletion_hops",
            "Mean depth that finds all the depletion area",
            "hops",
            "95% within 5.",
        ),
        Measure("depletion_found_1", "Depletion area found in one hop", "%", "over 90%."),
        Measure("depletion_found_3", "Depletion area found in three hops", "%"),
    ]
    load = {
        "Network": f"{size} nodes as above with ten times the bandwidth, and 10 destinations",
        "Flows": f"last 5 to 10 minutes, and arrive for {minutes}",
    }
    table_1 = ", ".join(f"{share}% at {rate}" for rate, share in _PAPERS_VIOLATIONS.items())
    under_load = [
        Measure(
            "violated",
            "Flows admitted on an overloaded link, the violation ratio",
            "%",
            f"{table_1}.",
        ),
        Measure("stale", "Paths from stale tables that the ledger refused", "%"),
    ]
    subject = "the share of flows admitted on an overloaded link"
    violated = Comparison(
        under_load[0], subject, "flows a minute", "At {} flows a minute", True, "{}"
    )
    return Study(
        "mcqos",
        "Flows with several constraints",
        'MCQoS, from Mondal, Sharma, Banerjee and Kuzmanovic, "Supporting application network '
        'flows with multiple QoS constraints", against the exact answer.',
        [
            Sweep(
                "Idle networks",
                "nodes",
                measures,
                trials=static,
                settings=drawn,
                finding=_finding,
                summaries=_errors,
            ),
            Sweep(
                "Under load",
                "flows a minute",
                under_load,
                trials=dynamic,
                settings=load,
                finding=violated.finding,
            ),
        ],
    )


def _finding(results: Results) -> Finding:
    """MCQoS at the default hop limit, beside the better of the two earlier methods."""
    done = []
    for (trial, run), method in product(results.done, METHODS):
        wrong = {"wrong": sum(run.measures[f"{error}, {method}"] for error in _ERRORS)}
        requests = {"wrong": run.counts[f"false positives, {method}"]}
        done.append((trial._replace(series=method), Result(wrong, counts=requests)))
    by_method = Results(done)
    measure, size = Measure("wrong", "Requests decided wrongly", "%"), results.xs[-1]
    wrongly = Comparison(
        measure, "the share of requests wrongly admitted or refused", "nodes", "On {} nodes", True
    )
    earlier = wrongly.ranked(by_method, size, METHODS[len(HOP_LIMITS) :])
    text = wrongly.contrast(by_method, size, "hop limit 3", earlier[0])
    return Finding(text, wrongly.plot(by_method, ["hop limit 3", "hop limit 0", *earlier]))


def _errors(results: Results) -> list[ResultTable]:
    papers = {
        "false positives": ["0"] * len(HOP_LIMITS) + ["9", "over 20"],
        "false negatives": ["", "", "", "under 1", "", "10", "5"],
    }
    header = ["Method", *(f"{x} nodes" for x in results.xs), "The paper's, on 50 nodes"]
    tables = []
    for kind, error in product(("", "undecidable "), papers):
        rows = []
        for method, paper in zip(METHODS, papers[error], strict=True):
            # The paper measures the line segment in the undecidable region alone.
            theirs = paper if bool(kind) == (method == "line segment") else ""
            rows.append([method, *results.row("MCQoS", f"{kind}{error}, {method}", "%"), theirs])
        title = f"{error.capitalize()} (% of {kind or 'all '}requests)"
        tables.append(ResultTable(title, header, rows, _ERRORS[error] + _UNDECIDABLE * bool(kind)))
    return tables
