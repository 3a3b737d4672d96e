"""Reads `--class-option KEY=VALUE`."""

import re
from collections.abc import Iterable
from typing import Any

from controller.pipeline.classes import CLASSES
from controller.routing.congestion import ClassRouting, Indexes
from topologies.errors import InputError, parse_field, suggest
from topologies.units import parse_share

_NUMBER = r"[0-9]{1,3}(?:\.[0-9]+)?"
_FORMS = {
    "window": ("[1-9][0-9]{0,3}", "20"),
    "t1": (".*", "30%"),
    "t2": (".*", "15%"),
    "transition": (_NUMBER, "50"),
    "disjoint": ("yes|no", "yes"),
} | dict.fromkeys(CLASSES, (f"{_NUMBER},{_NUMBER}", "1,0.5 (the weights of delay and of loss)"))


def parse_class_options(options: Iterable[str]) -> ClassRouting:
    fields: dict[str, Any] = {}
    weights = dict(ClassRouting().weights)
    for option in options:
        key, _, value = option.lower().partition("=")
        if key not in _FORMS:
            raise InputError(f"--class-option: unknown key {key!r}: {suggest(key, _FORMS)}")
        pattern, example = _FORMS[key]
        if not re.fullmatch(pattern, value):
            raise InputError(f"--class-option: {option!r}: write it like {key}={example}")
        if key in CLASSES:
            weights[key] = Indexes(*map(float, value.split(",")))
        elif key in ("t1", "t2"):
            fields[key] = parse_field(f"--class-option: {key}", parse_share, value)
        elif key == "disjoint":
            fields[key] = value == "yes"
        else:
            fields[key] = int(value) if key == "window" else float(value)
    return ClassRouting(**fields, weights=tuple(weights.items()))
