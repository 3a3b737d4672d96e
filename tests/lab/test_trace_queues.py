"""`trace` shows the queue that a guaranteed flow's packets really take."""

import pytest

from tests.support.cli import json_lines
from tests.support.lab import eventually, running

NETWORK = """
links:
  - {ends: [A, B], capacity: 10M}
  - {ends: [B, C], capacity: 10M}
  - {ends: [A, D], capacity: 10M}
  - {ends: [D, C], capacity: 4M}
hosts:
  - {name: a, switch: A}
  - {name: near, switch: A, capacity: 5M}
  - {name: c, switch: C, capacity: 5M}
"""


@pytest.mark.untimed
def test_trace_names_the_queues_of_the_bound_on_a_path_and_on_its_backup(tmp_path):
    (tmp_path / "net.yaml").write_text(NETWORK)
    with running(tmp_path / "net.yaml") as lab:

        def reserve(dst, port, **more):
            return lab.public.client.reserve("a", dst, "100k", match=f"udp:{port}", **more)

        def traced(flow):
            return [(s["to"], s["queue"]) for s in json_lines(lab.cli("trace", flow.id, "--json"))]

        mixed = reserve("c", 1, burst="2kB", max_delay="50ms")
        assert len({part.queue for part in mixed.bound_parts}) > 1
        for flow in mixed, reserve("near", 2, burst="2kB", max_delay="50ms"):
            assert traced(flow) == [(part.dst, part.queue) for part in flow.bound_parts]
        assert {queue for _, queue in traced(reserve("c", 3, max_delay="50ms"))} == {"low-delay"}

        protected = reserve("c", 4, burst="2kB", max_delay="300ms", protect=True)
        slowest = [(part.dst, part.queue) for part in protected.bound_parts]
        assert [to for to, _ in slowest] == ["B", "A", "D", "C", "c"]
        usual = traced(protected)
        assert (usual[0], usual[1][0], usual[2]) == (slowest[0], "C", slowest[-1])
        for area in lab.topology.areas:  # or it would be rerouted
            lab.public.set_broker(area, up=False)
        lab.public.set_link("B", "C", up=False)

        def on_backup():
            steps = json_lines(lab.cli("trace", "a", "c", "--match", "udp:4", "--json"))
            return [(step["to"], step["queue"]) for step in steps] == slowest

        eventually(on_backup, "the trace to follow the backup")
