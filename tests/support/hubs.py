"""A lab whose brokers run on one of os-ken's hubs."""

import os
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support.lab import running
from tests.support.tools import cannot_run


@contextmanager
def running_on(hub, topology):
    with pytest.MonkeyPatch.context() as patch:
        if hub == "eventlet":
            if not (extra := Path(sys.prefix, "eventlet")).exists():
                cannot_run("the eventlet extra is not installed: use ./run test")
            patch.syspath_prepend(extra)
            patch.setenv("PYTHONPATH", str(extra), prepend=os.pathsep)
        patch.setenv("OSKEN_HUB_TYPE", hub)
        with running(topology) as lab:
            patch.undo()
            assert f"on the {hub} hub" in lab.run(None, "cat", "/run/qoslab/broker-0.log")
            yield lab
