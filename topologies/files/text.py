"""Turns a file's bytes into text, whichever editor or spreadsheet saved it."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from unicodedata import normalize

from topologies.errors import InputError

MAX_BYTES = 16 * 2**20
MAX_LINE = 2**16
UNDECODED = "\N{REPLACEMENT CHARACTER}"

# UTF-32's mark begins as UTF-16's does. With no mark, the zeros of two plain letters tell.
_ENCODINGS = (
    (rb"\xff\xfe\0\0|\0\0\xfe\xff", "utf-32"),
    (rb"\xff\xfe|\xfe\xff", "utf-16"),
    (rb"([^\0]\0){2}", "utf-16-le"),
    (rb"(\0[^\0]){2}", "utf-16-be"),
)
_NOT_TEXT = (
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "a workbook, document or archive: export it as CSV or text"),
    (rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "compressed: unpack it first"),
    (rb"\{\\rtf", "rich text (RTF): save it as plain text"),
    (rb"%PDF-|\x89PNG|\xff\xd8\xff", "a PDF or an image: give a text file"),
)
_DECLARED = re.compile(
    rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)|(?:.*\n)?#.*?coding[:=][ \t]*([\w.-]+)"""
)
_CONTENT = re.compile(r"^[^\S\n]*(?!#|//|<!--[^<\n]*-->[^\S\n]*$)\S", re.MULTILINE)
# No-break spaces come from web pages, and a byte-order mark in the middle from joining files.
_LOOKALIKES = str.maketrans("\xa0\u2007\u202f", "   ", "\ufeff")
# Normalising costs the square of a run of accents, so it is done a piece at a time.
_PIECE = re.compile(r".?[^\0-\x7f]{1,600}")


def tidy(text: str) -> str:
    """One spelling for text that looks the same. macOS stores an accent apart from its letter."""
    if text.isascii():
        return text
    return _PIECE.sub(lambda piece: normalize("NFC", piece[0].translate(_LOOKALIKES)), text)


def folded(name: str) -> str:
    """Equal for names that differ only in letter case, in spacing or in how accents are stored."""
    return " ".join(tidy(name).casefold().split())


def as_key(text: str) -> str:
    """`Max Delay` and `max-delay` are `max_delay`."""
    return re.sub(r"[\s-]+", "_", text.strip().lower())


def undecodable(path: Path | str, line: int) -> InputError:
    """A code page is not marked in the file, and a guess could misread a name."""
    name = "UTF-8 (in Excel, CSV UTF-8)" if str(path).lower().endswith(".csv") else "UTF-8"
    return InputError(
        f"{path}, line {line}: not UTF-8 text: save it as {name}, not in a Windows code page"
    )


def check_not_empty(path: Path | str, text: str) -> None:
    """Comments do not count, in the way of any format."""
    if not _CONTENT.search(text):
        raise InputError(f"{path}: the file is empty")


def read_text(path: Path, *, strict: bool = True) -> str:
    """Tidy, with \\n for line ends. Unless `strict`, a stray byte becomes `UNDECODED`."""
    with _opened(path) as (file, encoding):
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MiB")
    text = data.decode(encoding, "replace")
    # A declaration comes second, since editors convert a file to UTF-8 and leave it standing.
    if UNDECODED in text and encoding == "utf-8" and not data.startswith(codecs.BOM_UTF8):
        text = _as_declared(data) or text
    text = tidy(text).replace("\r\n", "\n").replace("\r", "\n")
    if strict and UNDECODED in text:
        raise undecodable(path, text.count("\n", 0, text.index(UNDECODED)) + 1)
    return text


def read_lines(path: Path) -> Iterator[str]:
    """As `read_text` when not strict, for a file of any size, or a pipe."""
    with _opened(path) as (raw, encoding), io.TextIOWrapper(raw, encoding, "replace") as file:
        while line := file.readline(MAX_LINE + 1):
            if len(line) > MAX_LINE:
                raise InputError(
                    f"{path}: a line is over the limit of {MAX_LINE:,} characters: "
                    "is this a CSV file?"
                )
            yield line if line.isascii() else tidy(line)


@contextmanager
def _opened(path: Path) -> Iterator[tuple[io.BufferedReader, str]]:
    """The file, and the encoding that its first bytes show."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            for signature, what in _NOT_TEXT:
                if re.match(signature, start):
                    raise InputError(f"{path}: this is {what}")
            yield file, next((name for mark, name in _ENCODINGS if re.match(mark, start)), "utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _as_declared(data: bytes) -> str | None:
    """By XML's declaration, or a comment such as `# coding: cp1250` in the first two lines."""
    if found := _DECLARED.match(data[:500]):
        with suppress(LookupError, ValueError):
            return data.decode((found[1] or found[2]).decode())
    return None
