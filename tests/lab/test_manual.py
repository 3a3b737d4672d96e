"""Types the commands of the README and the guided labs, and looks for what they promise."""

import subprocess
import tempfile
from functools import partial

import pytest

from qoslab.cli import qoslab as cli
from qoslab.cli.options import EXIT_FAILED, EXIT_REJECTED
from tests.support.cli import QOSLAB
from tests.support.lab import lab_name
from tests.support.manual import ROOT, first_unseen, steps
from topologies.lab.control import running_labs
from topologies.lab.handle import stop_lab
from topologies.system.tools import wait_until

PAGES = ["README.md", *sorted(f"docs/labs/{p.name}" for p in ROOT.glob("docs/labs/[a-z]*.md"))]
NOT_HERE = {"test", "test-vm", "bench", "demo"}  # the demo has its own test
ONLY_LOOKING = {"--dry-run", "trace", "ping", "send"}
ANNOUNCED_BY = {EXIT_FAILED: "qoslab: ", EXIT_REJECTED: "rejected "}


@pytest.fixture
def name():
    yield (name := lab_name())
    if name in running_labs():
        stop_lab(name)


def type_in(words, name, folder):
    """`./run` only installs before it calls qoslab. The name keeps clear of the user's own lab."""
    run, command, *rest = words[words[0] == "sudo" :]
    assert run == "./run"
    if command in NOT_HERE:
        return 0, ""
    if any("--name" in option.opts for option in cli.commands[command].params):
        rest = ["--name", name, *rest]
    with tempfile.TemporaryFile("w+") as out:  # a flood in the background would hold a pipe open
        streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out}
        done = subprocess.run([*QOSLAB, command, *rest], cwd=folder, timeout=200, **streams)
        out.seek(0)
        return done.returncode, out.read()


def only_looks(words):
    return bool(ONLY_LOOKING.intersection(words)) and "--background" not in words


def fault_in(step, name, folder):
    transcript = ""
    for words in step.commands:
        code, output = type_in(words, name, folder)
        transcript += f"$ {' '.join(words)}\n{output}"
        assert "Traceback" not in output, transcript
        foretold = code in ANNOUNCED_BY and any(
            line.startswith(ANNOUNCED_BY[code]) and not first_unseen([line], output)
            for line in step.shown
        )
        if code and not foretold:
            return f"exit code {code} from\n{transcript}"
    print(transcript)
    unseen = first_unseen(step.shown, transcript)
    return unseen and f"no line like {unseen!r} in\n{transcript}"


@pytest.mark.parametrize("page", PAGES)
def test_a_reader_sees_what_the_page_says(page, name, tmp_path):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    assert steps(page)
    for step in steps(page):
        attempt = partial(fault_in, step, name, tmp_path)
        if all(map(only_looks, step.commands)):
            wait_until(attempt, 45)  # as the reader is told to, while measurements catch up
        else:
            fault = attempt()
            assert not fault, fault
    assert name not in running_labs(), "the page leaves its lab running"
