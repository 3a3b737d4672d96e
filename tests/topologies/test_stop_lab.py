"""Ending a lab, with two plain processes in place of its init and its supervisor."""

import subprocess
from contextlib import nullcontext

from tests.support.open_files import many_open_files
from topologies.lab import handle


def test_a_program_with_many_open_files_can_end_a_lab(monkeypatch):
    script = "sh -c 'echo $$; exec cat'; true"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(script, shell=True, **pipes) as init, many_open_files():
        supervisor = int(init.stdout.readline())
        monkeypatch.setattr(handle, "_connect", nullcontext)
        monkeypatch.setattr(handle.tools, "require_root", lambda _: None)
        monkeypatch.setattr(handle.control, "peer_of", lambda _: (supervisor,))
        handle.stop_lab("any")
        assert init.poll() is not None
