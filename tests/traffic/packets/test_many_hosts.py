"""The process that sends packets keeps a file open for each host."""

import json
import os
import subprocess

from topologies.launch import python_command


def test_the_engine_runs_with_more_hosts_than_select_can_watch():
    hosts = {f"h{n}": (os.getpid(), "127.0.0.1") for n in range(1100)}
    command = [*python_command("traffic.packets.engine"), "-1"]  # no stall is looked up
    done = subprocess.run(command, input=json.dumps(hosts) + "\n", text=True, capture_output=True)
    assert (done.returncode, done.stderr) == (0, "")
