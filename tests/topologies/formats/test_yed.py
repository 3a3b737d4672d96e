"""GraphML as the yEd editor saves it."""

from tests.support.samples import SAMPLES, altered, noted, sample, written
from topologies.reader import load_topology


def links(topology):
    return [(*link.ends, link.capacity_bps, link.delay_ms) for link in topology.links]


def test_labels_count_and_lines_without_arrows_are_parallel_links():
    town = sample("town.graphml")
    assert town.switches == ("Harbour", "Hill", "Mill")
    assert links(town) == [("Harbour", "Hill", 90_000_000, 0), ("Hill", "Mill", 2_000_000, 1.5)]


def test_two_opposite_arrows_are_one_link(tmp_path):
    text = (SAMPLES / "town.graphml").read_text().replace('target="none"', 'target="standard"')
    town = written(tmp_path, "town.graphml", text)
    assert links(town) == [("Harbour", "Hill", 45_000_000, 0), ("Hill", "Mill", 2_000_000, 1.5)]


def test_a_label_without_a_unit_is_not_guessed(tmp_path):
    town = load_topology(altered(tmp_path, "town.graphml", "2 Mbit/s", "100"))
    assert noted(town, 'labels that give no speed, as 45 Mbps would: "100 1.5 ms"')
