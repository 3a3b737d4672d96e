"""Parses YAML or JSON into a tree of text, within limits that are checked as it is read."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from topologies.errors import InputError
from topologies.files.text import UNDECODED, check_not_empty, tidy, undecodable

MAX_DEPTH = 50
MAX_VALUES = 500_000
MAX_VALUE_LENGTH = 10_000

_TOO_DEEP = f"nested too deeply: the limit is {MAX_DEPTH}, so flatten it"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_JSON_COMMENT = re.compile(r"^ *//.*", re.MULTILINE)
_TABS_BEFORE_NOTHING = re.compile(r"^ *\t[ \t]*(?=#|$)", re.MULTILINE)
# JSON spells a character beyond U+FFFF as two halves, which YAML does not join.
_HALVES = re.compile(r"(?<!\\)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
_CURLY_QUOTED = re.compile(r"[\u2018\u201c\u201e].*[\u2019\u201c\u201d]")


@dataclass(slots=True)
class YamlNode:
    """Just one of `text`, `items` and `pairs` is not None."""

    line: int
    document: str
    start: int
    end: int
    text: str | None = None
    items: list["YamlNode"] | None = None
    pairs: list[tuple["YamlNode", "YamlNode"]] | None = None
    bare: bool = False
    """Written without quotes."""

    @property
    def is_null(self) -> bool:
        return self.bare and self.text in ("", "~", "null", "Null", "NULL")


def parse_yaml(text: str, file: str) -> YamlNode:
    text = _FENCE.sub("", text)  # as copied from a README
    text = _TABS_BEFORE_NOTHING.sub("", text)
    check_not_empty(file, text)
    if text.lstrip().startswith("{"):
        text = _JSON_COMMENT.sub("", text.replace("\t", " "))  # YAML has no tabs to indent with
    text = _HALVES.sub(lambda found: str(json.loads(f'"{found[0]}"')), text)
    if found := _CONTROL.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{file}, line {line}: expected YAML or JSON text, but found the control character "
            f"U+{ord(found[0]):04X}: remove it, or save the file as UTF-8 text"
        )
    try:
        return _Composer(text, file).only_document()
    except yaml.MarkedYAMLError as error:
        raise _explained(error, text, file) from None
    except (yaml.YAMLError, ValueError):
        raise InputError(f"{file}: not a text file: expected YAML or JSON") from None


def _explained(error: yaml.MarkedYAMLError, text: str, file: str) -> InputError:
    lines = text.split("\n")
    number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    first = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("#", "")), number)
    problem = f"{error.problem}"
    if error.context_mark:
        problem += f" ({error.context}, from line {error.context_mark.line + 1})"
    if "nesting depth" in problem:  # libyaml reads ahead, and may meet its own limit first
        return InputError(f"{file}, line {number + 1}: {_TOO_DEEP}")
    if re.match(r" *\t", lines[number]):
        problem = "found a tab: replace it with spaces"
    elif re.fullmatch(r"\w[^:]*", lines[first]):
        number, problem = first, "this line has no key: if it is a title, put # before it"
    return InputError(f"{file}, line {number + 1}: not valid YAML or JSON: {problem}")


class _Composer:
    """An alias counts as all that it stands for, so no file unfolds beyond the limits."""

    def __init__(self, text: str, file: str) -> None:
        self._text, self._file = text, file
        self._events: Iterator[Any] = yaml.parse(text, _LOADER)
        self._anchors: dict[str, tuple[YamlNode, int]] = {}
        self._values = 0

    def only_document(self) -> YamlNode:
        found = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and not (node := self._node(event, 1)).is_null:
                if found:
                    raise self._error(node, "a second document begins: remove the --- above")
                found = node
        if not found:
            raise InputError(f"{self._file}: the file is empty")
        return found

    def _error(self, node: YamlNode, message: str) -> InputError:
        return InputError(f"{self._file}, line {node.line}: {message}")

    def _count(self, node: YamlNode, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(
                node,
                f"over the limit of {MAX_VALUES:,} values, with every alias written out: "
                "take a part of it",
            )

    def _node(self, event: Any, depth: int) -> YamlNode:
        start, before = event.start_mark, self._values
        node = YamlNode(start.line + 1, self._text, start.index, event.end_mark.index)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(
                    node,
                    "not valid YAML: an alias stands for nothing that ends above it: "
                    "correct it, or put a name that starts with * in quotes",
                )
            named, values = self._anchors[event.anchor]
            self._count(node, values)
            return named
        self._count(node, 1)
        if event.tag and not event.tag.startswith("tag:yaml.org,2002:"):
            raise self._error(node, "YAML takes what starts with ! for a tag: put it in quotes")
        if isinstance(event, yaml.ScalarEvent):
            node.text, node.bare = tidy(event.value).strip(), not event.style
            self._check_text(node, node.text)
        else:
            self._fill(node, isinstance(event, yaml.MappingStartEvent), depth)
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - before
        return node

    def _check_text(self, node: YamlNode, text: str) -> None:
        if len(text) > MAX_VALUE_LENGTH:
            raise self._error(
                node,
                f"a value is over the limit of {MAX_VALUE_LENGTH:,} characters: "
                "is this YAML or JSON, with every quote closed?",
            )
        if UNDECODED in text:
            raise undecodable(self._file, node.line)
        if node.bare and _CURLY_QUOTED.fullmatch(text):
            raise self._error(node, "these quotes are a word processor's: use straight ones")

    def _fill(self, node: YamlNode, is_mapping: bool, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self._error(node, _TOO_DEEP)
        children = []
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            children.append(self._node(event, depth + 1))
        node.end = event.end_mark.index  # type: ignore[union-attr]
        if is_mapping:
            node.pairs = self._pairs(children)
        else:
            node.items = children

    def _pairs(self, children: list[YamlNode]) -> list[tuple[YamlNode, YamlNode]]:
        own: list[tuple[YamlNode, YamlNode]] = []
        merged: list[tuple[YamlNode, YamlNode]] = []
        for key, value in zip(children[::2], children[1::2], strict=True):
            if key.bare and key.text == "<<":
                for source in [value] if value.items is None else value.items:
                    if source.pairs is None:
                        raise self._error(key, "<< takes a mapping's alias, as in <<: *fast")
                    merged += source.pairs
            elif own and value.bare and not value.text and split_at_comma(own[-1][1], key):
                number = own[-1][1]  # {capacity: 1,5M} is to YAML 1, and a key 5M with no value
                number.text, number.end = f"{number.text},{key.text}", key.end
            else:
                own.append((key, value))
        given = {key.text for key, _ in own}
        for key, value in merged:
            if key.text not in given:
                given.add(key.text)
                own.append((key, value))
        return own


def split_at_comma(left: YamlNode, right: YamlNode) -> bool:
    """Whether only a comma between two digits parts them."""
    seam = left.document[left.end - 1 : right.start + 1]
    return left.bare and right.bare and bool(re.fullmatch("[0-9],[0-9]", seam))
