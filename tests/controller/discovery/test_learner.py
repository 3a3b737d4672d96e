"""What a controller that learns its network remembers, forgets and refuses."""

from types import SimpleNamespace

import msgspec
import pytest

from controller.brokers.settings import Settings
from controller.discovery.learner import Learner
from controller.discovery.port_map import PortId, PortMap, Station
from controller.stores import StoreError


def saved(folder, dpids):
    port_map = PortMap()
    for n in dpids:
        port_map.add_switch(n, f"s{n}")
        port_map.seen(PortId(n, 1), Station(f"10.0.0.{n}", f"02:00:00:00:00:0{n}"))
    (file := folder / "cabling.json").write_bytes(msgspec.json.encode(port_map))
    return file


def test_only_a_switch_of_this_machine_is_forgotten_when_it_is_away(tmp_path):
    saved(tmp_path, (1, 2))
    port_setup = SimpleNamespace(bridges={1: {}}, look=lambda: None, fit=lambda *_: 0)
    learner, agent = (
        Learner(tmp_path, Settings(), None, 10**6, port_setup),
        SimpleNamespace(drift=0),
    )
    learner._catch_up(agent, print)
    assert learner.topology.switches == ("s1", "s2")
    port_setup.bridges = {}
    learner._catch_up(agent, print)
    assert learner.topology.switches == ("s2",)


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: "{}",
        lambda text: text.replace('"version":1', '"version":4'),
        lambda text: text.replace("switches", "switchez"),
        lambda text: text.replace("station", "statiom"),
        lambda text: text.replace("10.0.0.1", "10.0.0,1"),
    ],
)
def test_a_damaged_file_is_named_and_never_taken_for_an_empty_network(tmp_path, damage):
    file = saved(tmp_path, (1,))
    file.write_text(damage(file.read_text()))
    with pytest.raises(StoreError, match=r"cabling\.json: cannot be used"):
        Learner(tmp_path, Settings(), None, 10**6, None)
