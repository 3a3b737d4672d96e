"""The ways that editors and systems store the same text. Each turns it into a file's bytes."""

import unicodedata


def _in_turn(text):
    ends = "\r\n", "\n"
    return "".join(line + ends[n % 2] for n, line in enumerate(text.splitlines())).encode()


WAYS = {
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "UTF-16 big-endian with no mark": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "old Mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "mixed line ends": _in_turn,
    "no last line end": lambda text: text.rstrip().encode(),
    "empty lines": lambda text: text.replace("\n", "\n\n  \n").encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "accents of both kinds": lambda text: text.replace("ü", "u\u0308", 1).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
}
