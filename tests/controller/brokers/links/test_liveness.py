import pytest

from controller.brokers.links.liveness import PROBES_UNTIL_DOWN, Liveness
from controller.brokers.records import Status
from topologies.reader import load_topology

TOPOLOGY = load_topology("hbb-example")
PORTS = TOPOLOGY.ports


class Area:
    """Area 1 with switches A and B connected, and what was said of the link between them."""

    def __init__(self):
        self.said = []
        self.liveness = Liveness(TOPOLOGY, 1, lambda *change: self.said.append(change))
        self.connect("A")
        self.connect("B")

    @property
    def history(self):
        return [status for a, b, status in self.said if (a, b) == ("A", "B")]

    def connect(self, switch):
        self.liveness.connected(switch, dict.fromkeys(PORTS[switch].values(), True))

    def hear(self, *arcs):
        for a, b in arcs:
            self.liveness.heard(a, PORTS[a][b], b, PORTS[b][a])


@pytest.fixture
def area():
    return Area()


def test_a_link_is_up_once_heard_both_ways(area):
    area.hear("AB")
    assert area.history == []
    assert area.liveness.probes("AB", unconfirmed_only=True) == [("B", "A")]
    area.hear("BA", "AB")
    assert area.history == [Status.UP]


def test_miswired_ports_and_other_areas_links_confirm_nothing(area):
    area.hear("AB", "DE", "ED")
    area.liveness.heard("B", PORTS["B"]["A"], "A", PORTS["A"]["C"])
    assert area.said == []


def test_a_port_down_takes_the_link_down_until_it_is_heard_again(area):
    area.hear("AB", "BA")
    area.liveness.port_changed("A", PORTS["A"]["B"], False)
    assert area.liveness.probes("AB") == []
    area.liveness.port_changed("A", PORTS["A"]["B"], True)
    assert area.history == [Status.UP, Status.DOWN]
    area.hear("AB", "BA")
    assert area.history == [Status.UP, Status.DOWN, Status.UP]


def test_silence_in_one_direction_takes_the_link_down(area):
    area.hear("AB", "BA")
    for _ in range(PROBES_UNTIL_DOWN):
        area.liveness.probes("AB")
        area.liveness.probes("AB", unconfirmed_only=True)
        area.hear("AB")
    assert area.history == [Status.UP]
    area.liveness.probes("AB")
    assert area.history == [Status.UP, Status.DOWN]


def test_a_disconnected_switch_leaves_its_links_unknown_not_down(area):
    area.hear("AB", "BA")
    area.liveness.disconnected("B")
    for _ in range(2 * PROBES_UNTIL_DOWN):
        area.liveness.probes("AB")
    area.connect("B")
    assert area.history == [Status.UP, Status.UNKNOWN]
