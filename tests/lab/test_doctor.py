"""`doctor` tells what a lab then finds."""

import pytest

from tests.support.cli import json_lines, qoslab
from tests.support.lab import running


@pytest.mark.untimed
def test_it_agrees_with_a_lab():
    with running("linear:2") as bench:
        status = bench.lab.status
    found = {line["check"]: line["status"] for line in json_lines(qoslab("doctor", "--json"))}
    assert (found["openvswitch"] == "ok") == (status.datapath == "kernel")
    assert (found["sch_netem"] == "ok") == status.netem
    assert {found[check] for check in ("namespaces", "sch_htb", "cls_u32", "veth")} == {"ok"}
