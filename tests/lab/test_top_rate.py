"""The fastest link, reserved to the last bit, as the kernel and the switch hold it."""

import re

from tests.support.lab import running


def test_no_rate_wraps_at_34_gbit_s(tmp_path):
    path = tmp_path / "fast.yaml"
    path.write_text("reservable: 100%\nlinks: [{ends: [A, B], capacity: 34G, buffer: 1h}]")
    with running(path) as lab:
        lab.reserve("A", "B", "34G", burst_bytes=34 * 10**9 // 8)
        classes = lab.run(None, "tc", "class", "show", "dev", lab.switches["A"].interfaces["B"])
        assert set(re.findall(r"ceil (\S+)", classes)) <= {"34Gbit", "34000Mbit"}
        assert re.search(r"1:fffe root rate 34(G|000M)bit", classes)
        assert "rate=34000000 burst_size=34034000" in lab.ofctl("dump-meters", "A")
        assert lab.pings("A", "B")
