"""The manual's own examples, so that tests run what readers will."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def code_blocks(page, language):
    return [text for kind, text in _BLOCK.findall((ROOT / page).read_text()) if kind == language]


class Step(NamedTuple):
    commands: list[list[str]]
    shown: list[str]
    """The lines that the page tells its reader to look for."""


def steps(page):
    """Each `sh` block, with the `text` block that follows it."""
    found = []
    for kind, text in _BLOCK.findall((ROOT / page).read_text()):
        if kind == "sh":
            found.append(Step([shlex.split(line, comments=True) for line in text.splitlines()], []))
        elif kind == "text":
            found[-1].shown.extend(text.splitlines())
    return found


def first_unseen(shown, output):
    """The lines must come in their order, with any others between them."""
    lines = iter(output.splitlines())
    return next((want for want in shown if not any(_fits(want, line) for line in lines)), None)


def _fits(wanted, line):
    """`...` is any text, and `<over N>` or `<under N>` a number. Spaces count as one."""
    bound = r"<(over|under) ([0-9.]+)>"
    texts = re.split(bound, " ".join(wanted.split()))[::3]
    pattern = r"(?<![0-9.])([0-9.]+)".join(re.escape(t).replace(r"\.\.\.", ".*") for t in texts)
    if not (match := re.fullmatch(pattern, " ".join(line.split()))):
        return False
    return all(
        float(seen) > float(limit) if side == "over" else float(seen) < float(limit)
        for seen, (side, limit) in zip(match.groups(), re.findall(bound, wanted), strict=True)
    )
