"""The built-in experiments: a study for each paper, and one of guaranteed delay."""

import importlib
import os
from pathlib import Path

from topologies.errors import InputError, suggest
from traffic.experiments.study import Effort, Study

BUILT_IN = ("hbb", "routing", "path-queue", "class-routing", "mcqos", "delay")


def load_study(name: str, effort: Effort) -> Study:
    if name in BUILT_IN:
        module = importlib.import_module(f"{__name__}.{name.replace('-', '_')}")
        study: Study = module.study(effort)
        return study
    if not os.path.exists(name):  # noqa: PTH110 (Path.exists raises on a name that is too long)
        raise InputError(
            f"{name!r} is neither a file nor a built-in experiment: {suggest(name, BUILT_IN)}"
        )
    from traffic.experiments.study_file import read_study

    return read_study(Path(name), effort)
