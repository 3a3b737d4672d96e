"""What `trace` says when it cannot ask a switch."""

import pytest

from qoslab.tracing import Tracer
from topologies.errors import QoslabError
from topologies.reader import load_topology


@pytest.mark.parametrize(
    ("bridges", "says"),
    [({}, "s1, which is not in this machine's Open vSwitch"), ({"s1": "s1"}, "where the switches")],
)
def test_a_switch_on_another_machine_is_named(monkeypatch, tmp_path, bridges, says):
    network = load_topology("linear:2")
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(QoslabError, match=says):
        next(Tracer(network, bridges, {}).follow("h1", "h2", "ip", 0))
