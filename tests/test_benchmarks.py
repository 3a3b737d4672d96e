"""The verdicts of `./run bench`, and that its baseline does the same work. Nothing is timed."""

from random import Random

import networkx as nx
import pytest
from click.testing import CliRunner

from benchmarks import paths
from benchmarks.__main__ import bench
from benchmarks.figures import Figure
from controller.routing.widest_shortest import widest_shortest


@pytest.mark.parametrize(
    ("figure", "code"),
    [
        (Figure("ratio", 8, "ms", baseline=4, at_most=2), 0),
        (Figure("ratio", 9, "ms", baseline=4, at_most=2), 1),
        (Figure("size", 9, "MB", at_most=8), 1),
        (Figure("rate", float("nan"), "/s", baseline=4, at_least=1), 1),
        (Figure("no target", 9), 0),
    ],
)
def test_a_missed_target_sets_the_exit_code(monkeypatch, figure, code):
    monkeypatch.setattr(paths, "measure", lambda: [figure, Figure("other", 1, at_most=1)])
    result = CliRunner().invoke(bench, ["paths"])
    assert (result.exit_code, result.output.count("MISSED")) == (code, code)


@pytest.mark.parametrize("unit", ["/s", "ms", "% of a core"])
def test_no_target_depends_on_the_machines_speed(unit):
    with pytest.raises(ValueError, match="needs a baseline"):
        Figure("absolute", 9, unit, at_most=10)


def test_the_networkx_baseline_finds_paths_as_good_as_ours():
    graph = paths.loaded("waxman:40", random := Random(1))
    theirs = nx.DiGraph((k.src, k.dst, {"free": k.available_bps}) for k in graph.all_links)

    def merit(path):
        return path and (len(path), min(link.available_bps for link in graph.links(path)))

    found = []
    for _ in range(300):
        query = *random.sample(list(graph.out), 2), random.randrange(6 * 10**6)
        found.append(merit(widest_shortest(graph, *query)))
        assert merit(paths.plain_networkx(theirs, *query)) == found[-1]
    assert None in found and any(found)
