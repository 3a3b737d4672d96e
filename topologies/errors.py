"""The failures that reach a user as a message and never as a traceback."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")
V = TypeVar("V")


class QoslabError(Exception):
    """Something could not be done. The message says what, and how to fix it."""


class InputError(QoslabError):
    """What the user wrote is wrong. The message names the file, line or field."""


class LabError(QoslabError):
    """This machine cannot do what a lab or a switch port needs."""


def parse_field(name: str, parse: Callable[[V], T], value: V) -> T:
    """Puts the name of the option or field before the parser's error message."""
    try:
        return parse(value)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def same_host_message(name: str) -> str:
    return f"src and dst are the same host, {name}: name two different ones"


def suggest(word: str, choices: Iterable[str]) -> str:
    """Suggests a fix for a misspelling: the nearest choice, or else the first few."""
    by_lower = {choice.lower(): choice for choice in choices}
    if near := get_close_matches(word.lower()[:100], by_lower, n=1):
        return f"did you mean {by_lower[near[0]]!r}?"
    if not (shown := list(by_lower.values())):
        return "none is known yet"
    return "choose from " + ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


@lru_cache(1024)
def is_slip_for(word: str, meant: str) -> bool:
    """For formats that allow keys we do not know: whether this one is ours, mistyped."""
    return abs(len(word) - len(meant)) <= 1 and bool(get_close_matches(word, [meant], cutoff=0.75))
