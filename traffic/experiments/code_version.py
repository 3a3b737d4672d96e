"""Tells whether two runs used the same code, a user's own algorithm included."""

import hashlib
import sys
from collections.abc import Iterable
from pathlib import Path

_PACKAGES = "controller", "topologies", "traffic"


def digests() -> dict[str, str]:
    """Of qoslab, and of each module that has been imported and is not an installed one."""
    root = Path(__file__).parents[2]
    installed = sys.prefix, sys.base_prefix, *(str(root / p) for p in ("qoslab", *_PACKAGES))
    found = {"qoslab": _digest(path for p in _PACKAGES for path in (root / p).rglob("*.py"))}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__file__", None)
        if file and not file.startswith(installed) and not name.startswith("__"):
            found[name] = _digest([Path(file)])
    return found


def _digest(files: Iterable[Path]) -> str:
    sources = sorted(path.read_bytes() for path in files if path.is_file())
    return hashlib.sha256(b"".join(sources)).hexdigest()
