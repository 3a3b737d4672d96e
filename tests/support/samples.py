"""Topology files: made-up ones of ours, and published ones that may lie beside the checkout."""

import os
from pathlib import Path

import pytest
from msgspec.structs import replace

from tests.support.manual import ROOT
from topologies.export import to_yaml
from topologies.reader import load_topology

SAMPLES = ROOT / "tests" / "topologies" / "samples"
PUBLISHED = Path(os.environ.get("QOSLAB_PUBLISHED") or ROOT.parent / "shared" / "topologies")


def sample(name, **options):
    return load_topology(name, SAMPLES, **options)


def published(name):
    if not (path := PUBLISHED / name).exists():
        pytest.skip(f"{name} is not there: set QOSLAB_PUBLISHED to a folder that has it")
    return str(path)


def altered(folder, name, good, bad):
    """The path of a copy of a sample, with one thing changed."""
    text = (SAMPLES / name).read_text(encoding="utf-8")
    assert text.count(good) == 1
    (folder / name).write_text(text.replace(good, bad), encoding="utf-8")
    return str(folder / name)


def written(folder, name, text, **options):
    (folder / name).write_text(text, encoding="utf-8")
    return load_topology(name, folder, **options)


def noted(topology, words):
    return any(words in note for note in topology.notes)


def check_round_trip(folder, topology):
    again = written(folder, "again.yaml", to_yaml(topology))
    assert replace(again, notes=()) == replace(topology, notes=(), assumed=(), added_switches=())
