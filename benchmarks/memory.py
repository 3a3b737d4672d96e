"""The memory of this process, and of one broker among several in it."""

import gc
import sys
from pathlib import Path
from types import FunctionType, ModuleType

from msgspec import Struct
from msgspec.structs import astuple

_ALIGNMENT = 16


def resident_bytes() -> int:
    gc.collect()
    return 4096 * int(Path("/proc/self/statm").read_text().split()[1])


def reachable_bytes(root: object) -> int:
    """Of all the data that `root` leads to, whether or not others share it."""
    seen, total, waiting = set(), 0, [root]
    while waiting:
        each = waiting.pop()
        if id(each) in seen or isinstance(each, type | ModuleType | FunctionType):
            continue
        seen.add(id(each))
        total += -(-sys.getsizeof(each) // _ALIGNMENT) * _ALIGNMENT
        waiting += gc.get_referents(each)
        # The collector lists neither the keys that are strings nor the fields of most records.
        if isinstance(each, dict):
            waiting += each
        elif isinstance(each, Struct):
            waiting += astuple(each)
    return total
