"""The keys for cabling, places and demands."""

import pytest

from tests.support.samples import written
from topologies.errors import InputError
from topologies.model import Demand, Place

CABLED = """\
switches:
  - {name: A, dpid: 0x1a, place: [-74, 40.7]}
  - {name: B, dpid: "0000000000000010"}
  - {name: C, dpid: 1}
  - D
links:
  - {ends: [A, B], capacity: 1M, ports: [1, 48]}
  - {ends: [A, C], capacity: 1M}
hosts:
  - {name: x, switch: A}
  - {name: y, switch: A, ip: 10.0.0.1/24, mac: 0A-00-00-00-00-01, port: 3}
demands:
  - {src: A, dst: y, rate: 200k}
"""


def test_what_is_given_is_kept_and_the_rest_is_numbered_round_it(tmp_path):
    topology = written(tmp_path, "net.yaml", CABLED)
    assert topology.dpids == {"A": 26, "B": 16, "C": 1, "D": 2}
    assert topology.ports["A"] == {"B": 1, "x": 2, "y": 3, "C": 4}
    assert [(host.ip, host.mac) for host in topology.hosts] == [
        ("10.0.0.2", "02:00:0a:00:00:02"),
        ("10.0.0.1", "0a:00:00:00:00:01"),
    ]
    assert topology.places == (Place("A", -74, 40.7),)
    assert topology.demands == (Demand("x", "y", 200_000),)


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("dpid: 1}", "dpid: 26}", r"4: switches\[2\].dpid: datapath id 0x1a is given twice"),
        ("dpid: 1}", "dpid: 010}", "4: .*not a datapath id: write it like 26 or 0x1a"),
        ("0x1a", "0x0", "2: .*not a datapath id"),
        ("[-74, 40.7]", "[40.7, -174]", "2: .*the longitude and the latitude"),
        ("[1, 48]", "[1]", r"7: links\[0\].ports: .*write \[1, 2\]"),
        ("[1, 48]", "[1, 65534]", "7: .*from 1 to 65279"),
        ("port: 3", "port: 1", r"11: hosts\[1\].port: port 1 of A is given twice"),
        ("x, switch: A", "x, switch: A, ip: 10.0.0.1", "11: .*address 10.0.0.1 is given twice"),
        ("10.0.0.1/24", "127.0.0.1", "11: .*a host cannot have the address"),
        ("0A-00-00-00-00-01", "02:00:0a:00:00:02", "11: .*address 02:.* is given twice"),
        ("0A-00", "01-00", "11: .*not a host's MAC address"),
        ("dst: y", "dst: x", "13: .*the same host"),
    ],
)
def test_a_mistake_is_reported_with_its_line(tmp_path, good, bad, message):
    assert CABLED.count(good) == 1
    with pytest.raises(InputError, match=rf"net\.yaml, line {message}"):
        written(tmp_path, "net.yaml", CABLED.replace(good, bad))
