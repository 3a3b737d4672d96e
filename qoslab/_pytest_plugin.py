"""The `start_lab` fixture. pytest loads this for every project, so it imports nothing of ours."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import pytest

import qoslab


@pytest.fixture
def start_lab() -> Iterator[Callable[..., "qoslab.Lab"]]:
    """Call it as you would `qoslab.Lab`. The labs that it starts end with the test."""
    with ExitStack() as labs:

        def start(*arguments: Any, **options: Any) -> "qoslab.Lab":
            try:
                return labs.enter_context(qoslab.Lab(*arguments, **options))
            except qoslab.QoslabError as error:
                # Not a skip: a marking run without root must not come out green.
                raise pytest.fail.Exception(f"qoslab: {error}", pytrace=False) from None

        yield start
