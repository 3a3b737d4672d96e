"""Parses GML and XML into one kind of tree, whose every element knows its line."""

import html
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar
from xml.parsers import expat

from topologies.errors import InputError, is_slip_for, parse_field
from topologies.files.text import tidy

MAX_DEPTH = 50
MAX_ELEMENTS = 500_000

_GML_TOKEN = re.compile(r'#[^\n]*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_GML_KEY = re.compile(r"[A-Za-z_]\w*")
_GML_ENTITY = re.compile(r"&#?\w{1,32};")

T = TypeVar("T")


@dataclass(slots=True)
class Element:
    tag: str
    file: str
    line: int
    text: str = ""
    attributes: dict[str, str] = field(default_factory=dict)
    children: list["Element"] = field(default_factory=list)

    @property
    def where(self) -> str:
        return f"{self.file}, line {self.line}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {message}")

    def all(self, *path: str) -> Iterator["Element"]:
        """Finds a child in any letter case. A key that looks like a misspelling is an error."""
        wanted = path[0].lower()
        for child in self.children:
            if (tag := child.tag.lower()) == wanted:
                yield from child.all(*path[1:]) if path[1:] else [child]
            elif (child.children or child.attributes) and is_slip_for(tag, wanted):
                raise child.error(f"unknown key {child.tag!r}: did you mean {path[0]!r}?")

    def one(self, tag: str) -> "Element":
        for child in self.all(tag):
            return child
        raise self.error(f"this {self.tag} has no {tag}: add one")

    def attribute(self, name: str) -> str:
        if name not in self.attributes:
            raise self.error(f"this {self.tag} has no {name}: add one")
        return self.attributes[name]

    def parse(self, parser: Callable[[str], T]) -> T:
        return parse_field(f"{self.where}: {self.tag}", parser, self.text)


class _Builder:
    def __init__(self, file: str) -> None:
        self.path = [Element("file", file, 1)]
        self._count = 0

    def open(self, tag: str, line: int) -> Element:
        element = Element(tag, self.path[0].file, line)
        self._count += 1
        if self._count > MAX_ELEMENTS:
            raise element.error(f"over the limit of {MAX_ELEMENTS:,} elements: take a part of it")
        if len(self.path) > MAX_DEPTH:
            raise element.error(f"nested deeper than the limit of {MAX_DEPTH}: flatten it")
        self.path[-1].children.append(element)
        self.path.append(element)
        return element


def parse_gml(text: str, file: str) -> Element:
    """`key value` is an element with text, and `key [ ... ]` one with children."""
    builder = _Builder(file)
    pending: Element | None = None
    for line, token in _gml_tokens(text):
        where = f"{file}, line {line}: not valid GML"
        if token == '"':
            raise InputError(f"{where}: a quote is not closed: close it")
        if pending is not None:
            if token == "]":
                raise InputError(f"{where}: {pending.tag} has no value: add one")
            if token != "[":
                value = _GML_ENTITY.sub(lambda found: html.unescape(found[0]), token.strip('"'))
                builder.path.pop().text = tidy(value).strip()
            pending = None
        elif token == "]" and len(builder.path) > 1:
            builder.path.pop()
        elif _GML_KEY.fullmatch(token):
            pending = builder.open(token, line)
        else:
            raise InputError(
                f"{where}: expected a key, not {token[:40]!r}: look for a stray quote or bracket"
            )
    if len(builder.path) > 1:
        last = builder.path[-1]
        raise last.error(f"not valid GML: this {last.tag} never ends: is the file cut short?")
    return builder.path[0]


def _gml_tokens(text: str) -> Iterator[tuple[int, str]]:
    line, counted = 1, 0
    for found in _GML_TOKEN.finditer(text):
        line += text.count("\n", counted, found.start())
        counted = found.start()
        if not found[0].startswith("#"):
            yield line, found[0]


def parse_xml(text: str, file: str) -> Element:
    """The root element, with no namespaces. Nothing is expanded, and nothing fetched."""
    builder, parser = _Builder(file), expat.ParserCreate()
    texts: list[list[str]] = []

    def start(name: str, attributes: dict[str, str]) -> None:
        builder.open(name.rpartition(":")[2], parser.CurrentLineNumber).attributes = attributes
        texts.append([])

    def end(_: str) -> None:
        builder.path.pop().text = tidy("".join(texts.pop())).strip()

    def doctype(_name: str, _system: str | None, _public: str | None, declares: int) -> None:
        if declares:
            raise InputError(
                f"{file}, line {parser.CurrentLineNumber}: entities and other declarations are "
                "not read, as they can grow without bound: remove the DOCTYPE"
            )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda data: texts[-1].append(data)
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{file}, line {error.lineno}: not valid XML: {expat.ErrorString(error.code)}: "
            "look for a bare & or <, an unclosed tag, or a file cut short"
        ) from None
    return builder.path[0].children[0]
