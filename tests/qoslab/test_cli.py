"""What the command line does with no lab running."""

import os
import subprocess
import sys

import pytest

from tests.support.cli import qoslab


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qoslab", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert imported.isdisjoint({"os_ken", "mininet", "networkx", "flask", "rich", "yaml", "numpy"})


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("lab mcj", "did you mean 'mci'?"),
        ("lab mci --policy reserv", "did you mean 'reserve'?"),
        ("lab mci --queues fifo", "choose from priority, wrr"),
        ("lab mci --name a/b", "cannot name a lab"),
        ("lab mci --json", "add --detach"),
        ("reserve A B --rate 2MB", "write it like 2M"),
    ],
)
def test_bad_input_exits_2_and_shows_the_way_out(words, complaint):
    done = qoslab(*words.split(), code=2)
    assert complaint in done.stderr
    assert done.stdout == ""


def test_a_broken_topology_file_is_named_with_its_line(tmp_path):
    path = tmp_path / "net.yaml"
    path.write_text("links:\n  - {ends: [A, B], capacity: 5M}\n  - {ends: [B, C], capacity: 5}\n")
    assert f"{path}, line 3: links[1].capacity:" in qoslab("lab", path, code=2).stderr


@pytest.mark.parametrize("words", ["status", "list", "down", "release 1-0"])
def test_a_lab_that_is_not_running_is_said_so(words):
    done = qoslab(*words.split(), "--name", "never-started", code=1)
    assert "no lab named 'never-started' is running" in done.stderr


def test_a_name_is_printed_in_a_locale_that_lacks_its_letters(tmp_path):
    (path := tmp_path / "net.yaml").write_bytes("links: [{ends: [東京, B], capacity: 1M}]".encode())
    done = qoslab("topology", "show", path, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert r"\u6771\u4eac" in done.stdout
