"""Types the commands of the README and the guided labs, and looks for what they promise."""

import re
import subprocess
import tempfile
from functools import partial
from itertools import chain, filterfalse

import pytest

from qoslab.cli import qoslab as cli
from qoslab.cli.options import EXIT_FAILED, EXIT_REJECTED
from tests.support.cli import QOSLAB
from tests.support.lab import lab_name
from tests.support.manual import ROOT, first_unseen, steps
from tests.support.stalls import attempts, timing
from topologies.lab.control import running_labs
from topologies.lab.handle import stop_lab
from topologies.system.tools import wait_until

PAGES = ["README.md", *sorted(f"docs/labs/{p.name}" for p in ROOT.glob("docs/labs/[a-z]*.md"))]
NOT_HERE = {"test", "test-vm", "bench", "demo"}  # the demo has its own test
UNTIMED = {"README.md", "docs/labs/mcqos.md", "docs/labs/routing.md"}  # they show no measurement
MEASURED = re.compile(
    r"Loss |\w+ delay |MOS |The reservation was kept|The sender is|\d+ packets|rtt "
)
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


def transcript_of(step, name, folder):
    transcript = ""
    for words in step.commands:
        code, output = type_in(words, name, folder)
        transcript += f"$ {' '.join(words)}\n{output}"
        assert "Traceback" not in output, transcript
        foretold = code in ANNOUNCED_BY and any(
            line.startswith(ANNOUNCED_BY[code]) and not first_unseen([line], output)
            for line in step.shown
        )
        assert foretold or not code, f"exit code {code} from\n{transcript}"
    print(transcript)
    return transcript


def lack_of(shown, transcript):
    unseen = first_unseen(shown, transcript)
    return unseen and f"no line like {unseen!r} in\n{transcript}"


def check(step, name, folder):
    typed, transcribe = set(chain(*step.commands)), partial(transcript_of, step, name, folder)
    if all({"--dry-run", "trace"}.intersection(words) for words in step.commands):
        # These send nothing, and show the brokers' readings, which take a while to follow a flood.
        wait_until(lambda: lack_of(step.shown, transcribe()), 45)
    elif step.shown and typed & {"send", "ping"}:
        for attempt in attempts():
            with attempt:
                transcript = transcribe()
                assert not lack_of(filterfalse(MEASURED.match, step.shown), transcript)
                with timing():
                    assert not lack_of(step.shown, transcript)
    else:
        assert not lack_of(step.shown, transcribe())


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.untimed] * (page in UNTIMED)) for page in PAGES]
)
def test_a_reader_sees_what_the_page_says(page, name, tmp_path):
    (tmp_path / "docs").symlink_to(ROOT / "docs")
    assert steps(page)
    for step in steps(page):
        check(step, name, tmp_path)
    assert name not in running_labs(), "the page leaves its lab running"
