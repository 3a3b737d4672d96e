"""Reads YAML and JSON files so that every complaint can name its line and field.

Values stay the text that was typed: a switch called `NO` or `010` is not a boolean or a number.
"""

import codecs
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import yaml

from topologies.errors import InputError, suggest

MAX_BYTES = 16 * 2**20

T = TypeVar("T")


def encoding_of(start: bytes) -> str:
    """The encoding that a file's first bytes declare, else UTF-8."""
    utf16 = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "utf-16" if utf16 else "utf-8-sig"


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MiB")
    try:
        return data.decode(encoding_of(data))
    except UnicodeDecodeError:
        raise undecodable(path) from None


def undecodable(path: Path) -> InputError:
    """A code page is not marked in the file, and a guess could misread a name."""
    with path.open("rb") as file:
        bad = (n for n, line in enumerate(file, 1) if "\ufffd" in line.decode(errors="replace"))
        line = next(bad, 1)
    return InputError(
        f"{path}, line {line}: not UTF-8 text: save it as UTF-8, not in a Windows code page"
    )


@dataclass(frozen=True)
class Value:
    """One value in a document, and where it stands."""

    node: yaml.Node
    file: str
    field: str = ""

    def error(self, message: str) -> InputError:
        field = f"{self.field}: " if self.field else ""
        return InputError(f"{self.file}, line {self.node.start_mark.line + 1}: {field}{message}")

    def text(self) -> str:
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error("expected a single value, not a list or mapping")
        # JSON spells a character beyond U+FFFF as two halves, which YAML leaves apart.
        halves = str(self.node.value).encode("utf-16", "surrogatepass")
        return halves.decode("utf-16", "replace").strip()

    def parse(self, parser: Callable[[str], T]) -> T:
        text = self.text()
        try:
            return parser(text)
        except InputError as error:
            raise self.error(str(error)) from None

    def integer(self, least: int, most: int) -> int:
        text = self.text()
        if not re.fullmatch(r"[0-9]{1,18}", text) or not least <= int(text) <= most:
            raise self.error(f"expected a whole number from {least} to {most}, not {text!r}")
        return int(text)

    def number(self, least: float, most: float, unit: str = "") -> float:
        text = self.text()
        found = re.fullmatch(r"([0-9]*\.?[0-9]+)\s*" + re.escape(unit), text)
        if not found or not least <= float(found[1]) <= most:
            wanted = f"from {least:g} to {most:g}, written like 2.5{unit}"
            raise self.error(f"expected a number {wanted}, not {text!r}")
        return float(found[1])

    def choice(self, choices: Collection[str]) -> str:
        if (text := self.text().lower()) not in choices:
            raise self.error(f"{self.text()!r} is not known here: {suggest(text, choices)}")
        return text

    def boolean(self) -> bool:
        return self.choice(["yes", "no", "true", "false"]) in ("yes", "true")

    def source(self) -> str:
        """As it was typed."""
        start, end = self.node.start_mark, self.node.end_mark
        return (start.buffer or "")[start.pointer : end.pointer]

    @property
    def is_list(self) -> bool:
        return isinstance(self.node, yaml.SequenceNode)

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def items(self) -> list["Value"]:
        if not isinstance(self.node, yaml.SequenceNode):
            raise self.error("expected a list, written [a, b] or with a `-` before each item")
        return [
            Value(node, self.file, f"{self.field}[{index}]")
            for index, node in enumerate(self.node.value)
        ]

    def pairs(self) -> Iterator[tuple["Value", "Value"]]:
        if not isinstance(self.node, yaml.MappingNode):
            raise self.error("expected `key: value` pairs")
        for key_node, node in self.node.value:
            key = Value(key_node, self.file, self.field)
            yield key, Value(node, self.file, f"{self.field}.{key.text()}".lstrip("."))

    def fields(
        self, required: Collection[str], optional: Collection[str] = ()
    ) -> dict[str, "Value"]:
        """A mapping with just these keys. A key with no value counts as left out."""
        found: dict[str, Value] = {}
        for key, value in self.pairs():
            name = key.text()
            if name not in required and name not in optional:
                raise key.error(f"unknown key {name!r}: {suggest(name, [*required, *optional])}")
            if name in found:
                raise key.error(f"{name!r} is given twice: remove one")
            if value.node.tag != "tag:yaml.org,2002:null":
                found[name] = value
        for name in required:
            if name not in found:
                raise self.error(f"{name!r} is missing: add it")
        return found


def read_document(path: Path, version: int) -> Value:
    """Parses a file, and refuses one whose `version` is not the one that this release reads."""
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")  # as pasted from a web page
    if text.lstrip().startswith("{"):
        text = text.replace("\t", " ")  # JSON may be indented with tabs; YAML may not
    try:
        node = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        where = f"{path}, line {mark.line + 1}" if mark else str(path)
        context = error.context_mark
        begun = f" ({error.context}, from line {context.line + 1})" if context else ""
        problem = f"{error.problem}{begun}"
        if mark and text[mark.index : mark.index + 1] == "\t":
            problem = "found a tab: replace it with spaces"
        raise InputError(f"{where}: not valid YAML or JSON: {problem}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(
            f"{path}, line {line}: expected YAML or JSON text, but found the control character "
            f"U+{ord(text[error.position]):04X}: remove it, or save the file as UTF-8 text"
        ) from None
    except (yaml.YAMLError, ValueError):
        raise InputError(f"{path}: not a text file: expected YAML or JSON") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply: flatten it") from None
    if node is None:
        raise InputError(f"{path}: the file is empty")
    document = Value(node, str(path))
    for key, value in document.pairs():
        if key.text() == "version" and value.text() != str(version):
            raise value.error(
                f"this qoslab reads version {version}, not {value.text()!r}: "
                "correct it, or upgrade qoslab"
            )
    return document
