from tests.support.cli import json_lines, qoslab

NETWORK = "links:\n  - {ends: [New York, B], capacity: 8M, delay: 1.5ms, loss: 0.1%, area: 1}\n"


def test_json_has_a_line_for_each_network(tmp_path):
    (path := tmp_path / "net.yaml").write_text(NETWORK)
    mine, ring = json_lines(qoslab("topology", "show", path, "ring:3", "--json"))
    assert (mine["name"], mine["switches"]) == ("net", ["New York", "B"])
    link = {"ends": ["New York", "B"], "capacity_bps": 8_000_000, "delay_ms": 1.5, "area": 1}
    assert link.items() <= mine["links"][0].items()
    assert (ring["name"], len(ring["links"]), ring["notes"]) == ("ring:3", 3, [])


def test_the_table_has_the_users_names_and_units(tmp_path):
    (path := tmp_path / "net.yaml").write_text(NETWORK)
    shown = " ".join(qoslab("topology", "show", path).stdout.split())
    assert shown.startswith("net: 2 switches, 1 link, 2 hosts, ")
    assert "New York B 8 Mbit/s 1.5 ms 0.1% 1" in shown


def test_a_bad_network_exits_2():
    assert "give a size from 3" in qoslab("topology", "show", "ring:2", code=2).stderr
