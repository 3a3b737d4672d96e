"""Programs that some tests need."""

import os
import shutil

import pytest


def cannot_run(why):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


def need(*names):
    """The path of the first that is installed."""
    found = next(filter(None, map(shutil.which, names)), None)
    return found or cannot_run(f"{names[0]} is not installed")
