"""Reads YAML and JSON files so that every error can name its line and field.

Values stay the text that was typed: a switch called `NO` or `010` is not a boolean or a number.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

from topologies.errors import InputError, parse_field, suggest
from topologies.files.numerals import with_point
from topologies.files.text import as_key, read_text
from topologies.files.yaml_tree import YamlNode, parse_yaml, split_at_comma

T = TypeVar("T")


@dataclass(frozen=True)
class Value:
    """One value in a document, and where it stands."""

    node: YamlNode
    file: str
    field: str = ""

    @property
    def where(self) -> str:
        return f"{self.file}, line {self.node.line}" + (f": {self.field}" if self.field else "")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def text(self) -> str:
        if self.node.text is None:
            raise self.error("expected a single value, not a list or mapping")
        return self.node.text

    def parse(self, parser: Callable[[str], T]) -> T:
        return parse_field(self.where, parser, self.text())

    def integer(self, least: int, most: int) -> int:
        text = self.text()
        found = re.fullmatch(r"([0-9]{1,18})(\.0)?", text)  # a script may have held it as a float
        if not found or not least <= int(found[1]) <= most:
            raise self.error(f"expected a whole number from {least} to {most}, not {text!r}")
        return int(found[1])

    def number(self, least: float, most: float, unit: str = "") -> float:
        pattern = r"((?:[0-9]*\.)?[0-9]+(?:e[-+]?[0-9]+)?)\s*" + re.escape(unit)
        found = re.fullmatch(pattern, self.parse(with_point), re.IGNORECASE)
        if not found or not least <= float(found[1]) <= most:
            wanted = f"from {least:g} to {most:g}, written like 2.5{unit}"
            raise self.error(f"expected a number {wanted}, not {self.text()!r}")
        return float(found[1])

    def numbers(self, least: float, most: float) -> list[float]:
        """[1,2,3] is three numbers, but [1,5, 2,5] may be two."""
        items = self.items()
        if len({split_at_comma(a.node, b.node) for a, b in pairwise(items)}) > 1:
            raise self.error(
                "some of these commas may mark decimals: write decimals with a point, "
                "and a space after every comma"
            )
        return [item.number(least, most) for item in items]

    def choice(self, choices: Collection[str]) -> str:
        if (text := self.text().lower()) not in choices:
            raise self.error(f"{self.text()!r} is not known here: {suggest(text, choices)}")
        return text

    def boolean(self) -> bool:
        return self.choice(["yes", "no", "true", "false"]) in ("yes", "true")

    def source(self) -> str:
        """As it was typed."""
        return self.node.document[self.node.start : self.node.end]

    @property
    def is_list(self) -> bool:
        return self.node.items is not None

    @property
    def is_mapping(self) -> bool:
        return self.node.pairs is not None

    def items(self) -> list["Value"]:
        if self.node.items is None:
            raise self.error("expected a list, written [a, b] or with a `-` before each item")
        return [
            Value(node, self.file, f"{self.field}[{index}]")
            for index, node in enumerate(self.node.items)
        ]

    def pairs(self) -> Iterator[tuple["Value", "Value"]]:
        if self.node.pairs is None:
            raise self.error("expected `key: value` pairs")
        seen = set()
        for key_node, node in self.node.pairs:
            key = Value(key_node, self.file, self.field)
            if (name := key.text()) in seen:
                raise key.error(f"{name!r} is given twice: remove one")
            seen.add(name)
            yield key, Value(node, self.file, f"{self.field}.{name}".lstrip("."))

    def members(self) -> dict[str, "Value"]:
        """Of another tool's mapping, which may have any keys. Those with no value are left out."""
        return {key.text(): value for key, value in self.pairs() if not value.node.is_null}

    def fields(
        self, required: Collection[str], optional: Collection[str] = ()
    ) -> dict[str, "Value"]:
        """A mapping with just these keys, in any case. A key with no value counts as left out."""
        found: dict[str, Value] = {}
        for key, value in self.pairs():
            name = as_key(key.text())
            if name not in required and name not in optional:
                suggestion = suggest(name, [*required, *optional])
                if ":" in name:
                    suggestion = "put a space after the colon"
                raise key.error(f"unknown key {key.text()!r}: {suggestion}")
            if name in found:
                raise key.error(f"{name!r} is given twice: remove one")
            found[name] = value
        for name in required:
            if name not in found or (found[name].node.is_null and not found[name].text()):
                raise self.error(f"{name!r} is missing: add it")
            if found[name].node.is_null:
                raise found[name].error("this means no value: give one, or put a name in quotes")
        return {name: value for name, value in found.items() if not value.node.is_null}


def check_version(stated: Value | None, needed: int, new_keys: Iterable[Value]) -> None:
    """`new_keys` came with version `needed`. A file that states no version has the latest."""
    if stated and stated.integer(1, 2**32) < needed:
        for value in new_keys:
            raise value.error(
                f"this key is not in version {stated.text()} of the format: "
                f"write `version: {needed}` on line {stated.node.line}"
            )


def read_document(path: Path, version: int) -> Value:
    """Parses a file, and refuses one whose `version` is not from 1 to the given one."""
    # A comment may be in any code page: only a value must be decoded.
    document = Value(parse_yaml(read_text(path, strict=False), str(path)), str(path))
    known = [str(number) for number in range(1, version + 1)]
    for key, value in document.pairs():
        if as_key(key.text()) == "version" and value.text().removesuffix(".0") not in known:
            raise value.error(
                f"this qoslab reads version {' or '.join(known)}, not {value.text()!r}: "
                "correct it, or upgrade qoslab"
            )
    return document
