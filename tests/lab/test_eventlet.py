"""The same apps on os-ken 4's green threads."""

import os
import sys
from pathlib import Path

from tests.support.lab import running
from tests.support.stalls import attempts
from tests.support.tools import cannot_run


def test_a_reservation_holds_under_a_flood(monkeypatch):
    if not (extra := Path(sys.prefix, "eventlet")).exists():
        cannot_run("the eventlet extra is not installed: use ./run test")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(extra)
        patch.setenv("PYTHONPATH", str(extra), prepend=os.pathsep)
        patch.setenv("OSKEN_HUB_TYPE", "eventlet")
        with running("hbb-example") as lab:
            patch.undo()
            assert "on the eventlet hub" in lab.run(None, "cat", "/run/qoslab/broker-0.log")
            path = lab.reserve("A", "L", "2M", match="udp:5001").path
            with lab.flooding(path[1:3]):
                for attempt in attempts(lab):
                    with attempt:
                        assert lab.iperf("A", "L", "2M").loss == 0
            assert lab.queues(*path[1:3])["ef"].packets > 600
            lab.release_all()
            assert lab.leftovers() == []
