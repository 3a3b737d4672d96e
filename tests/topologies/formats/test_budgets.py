import pytest

from controller.routing.network_calculus import limits_bits
from tests.support.cli import qoslab
from tests.support.samples import check_round_trip
from topologies.errors import InputError
from topologies.export import to_yaml
from topologies.formats.budgets import too_small
from topologies.reader import load_topology

TEXT = """version: 2
budgets: [5ms, 0.02s]
links:
  - {ends: [A, B], capacity: 10M}
  - {ends: [B, C], capacity: 1M, budgets: [30ms, 60ms, 90.5ms]}
hosts:
  - {name: alice, switch: A, capacity: 8M}
"""


@pytest.fixture
def load(tmp_path):
    def load(old="", new="", **options):
        (path := tmp_path / "net.yaml").write_text(TEXT.replace(old, new))
        return load_topology(str(path), **options)

    return load


def test_a_links_budgets_outrank_the_networks_and_survive_scaling_and_areas(load):
    for topology in load(), load("version: 2\n"), load(scale="2", areas=2):
        budgets = [topology.budgets_of(link) for link in topology.limited_links]
        assert budgets == [(5, 20), (30, 60, 90.5), (5, 20)]
    assert load("[5ms, 0.02s]", "7ms").budgets_ms == (7,)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("0.02s", "5ms", "line 2: budgets: each budget must be longer"),
        ("90.5ms", "40ms", r"line 5: links\[1\].budgets: each budget"),
        ("[5ms, 0.02s]", "[]", "line 2: budgets: give one to three"),
        ("90.5ms", "70ms, 80ms", "line 5: .*give one to three"),
        ("0.02s", "20", r"line 2: budgets\[1\]: '20' needs a unit"),
        ("0.02s", "2min", "line 2: .*at most 60s"),
        ("[5ms", "[2ms", "line 2: budgets: .*no frame on A - B, .* take 2.4224 ms"),
        ("[30ms", "[24.224ms", "line 5: .*no frame on B - C"),
        ("8M", "4M", "line 2: budgets: .*no frame on A - alice"),
        ("version: 2", "version: 1", "line 2: budgets: .*write `version: 2` on line 1"),
        ("2\nbudgets: [5ms, 0.02s]", "1", r"line 4: links\[1\].budgets: .*`version: 2`"),
    ],
)
def test_bad_budgets_are_named_with_their_line(load, old, new, complaint):
    with pytest.raises(InputError, match=f"net.yaml, {complaint}"):
        load(old, new)


def test_budgets_are_checked_against_the_scaled_capacities(load):
    with pytest.raises(InputError, match=r"line 5: .*no frame on B - C.* at 700 kbit/s"):
        load(scale="0.7")
    assert load("[5ms", "[1ms", scale="10").budgets_ms == (1, 20)


def test_a_controller_checks_them_against_the_capacity_of_links_to_come(load, tmp_path):
    load()
    words = "controller", "--capacities", "net.yaml", "--capacity", "1M", "--no-queues"
    assert "holds no frame" in qoslab(*words, code=2, cwd=tmp_path).stderr


@pytest.mark.parametrize("budget_ms", [24.0, 24.224, 24.3])
def test_what_is_refused_is_what_admission_would_find_empty(budget_ms):
    assert bool(too_small([budget_ms], 10**6, "")) == (limits_bits(10**6, (budget_ms,)) == (0,))


def test_an_export_has_the_lowest_version_that_holds_it(load, tmp_path):
    for topology in load(), load("budgets: [5ms, 0.02s]\n"):
        assert "version: 2\n" in to_yaml(topology)
        check_round_trip(tmp_path, topology)
    assert "version: 1\n" in to_yaml(load_topology("ring:3"))


def test_show_lists_the_default_budgets_beside_those_that_are_given(load, tmp_path):
    load("budgets: [5ms, 0.02s]\n")
    shown = qoslab("topology", "show", tmp_path / "net.yaml").stdout
    assert "6.1 ms, 18.2 ms, 54.6 ms" in shown
    assert "30 ms, 60 ms, 90.5 ms" in shown
