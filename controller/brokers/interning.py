"""Lets the records of one LSP share its path, labels and hops, which each message brings anew."""

import sys
from functools import lru_cache
from typing import Any, Protocol, TypeVar, cast

from msgspec import Struct
from msgspec.structs import astuple

T = TypeVar("T")

RECENT = 8192


class _Sharer(Protocol):
    def __call__(self, value: T, /) -> T: ...


@lru_cache(RECENT)
def _arc(arc: tuple[str, str]) -> tuple[str, str]:
    return arc


def _lean(value: Any) -> Any:
    if isinstance(value, str):
        return sys.intern(value)
    if isinstance(value, tuple):
        lean = tuple(map(_lean, value))
        return _arc(lean) if len(lean) == 2 and isinstance(lean[0], str) else lean
    return type(value)(*map(_lean, astuple(value))) if isinstance(value, Struct) else value


shared = cast(_Sharer, lru_cache(RECENT)(_lean))
"""An equal value: if one was seen lately, that very one."""
