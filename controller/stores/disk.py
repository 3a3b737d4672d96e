"""Tells a fault of the disk or of permissions from a damaged store, which needs other advice."""

import errno
import os
import re
import sqlite3
from contextlib import suppress
from pathlib import Path

from controller.stores import StoreError

_FULL = "free some space on its disk"
_READ_ONLY = "its disk is read-only, so mount it for writing"
_DENIED = "let this user read and write its folder and all files in it"
_BY_ERRNO = {
    **dict.fromkeys([errno.ENOSPC, errno.EDQUOT], _FULL),
    **dict.fromkeys([errno.EACCES, errno.EPERM], _DENIED),
    errno.EROFS: _READ_ONLY,
}
# Python 3.10 gives only the words of SQLite's errors, and not their codes.
_OUTSIDE_SQLITE = "disk is full|disk I/O error|unable to open|readonly database|is locked"
_LITTLE_BYTES = 2**20


def disk_error(path: Path, error: Exception) -> StoreError | None:
    """None if the fault is in what the file holds, or in its absence."""
    if isinstance(error, OSError) and not isinstance(error, FileNotFoundError):
        why, advice = error.strerror or str(error), _BY_ERRNO.get(error.errno or 0)
    elif isinstance(error, sqlite3.Error) and re.search(_OUTSIDE_SQLITE, why := str(error)):
        advice = "end the program that has it open" if "is locked" in why else None
    else:
        return None
    advice = advice or _examine(path) or "check its disk, its quota and its permissions"
    return StoreError(
        f"{path}: cannot be used: {why}. Keep the store as it is: {advice}, and start again"
    )


def _examine(path: Path) -> str | None:
    """SQLite has the same few words for all of these."""
    with suppress(OSError):
        disk = os.statvfs(path.parent)
        if disk.f_flag & os.ST_RDONLY:
            return _READ_ONLY
        files = path.parent, *path.parent.glob(f"{path.name}*")
        if not all(os.access(file, os.R_OK | os.W_OK) for file in files):
            return _DENIED
        if disk.f_bavail * disk.f_frsize < _LITTLE_BYTES or (disk.f_files and not disk.f_favail):
            return _FULL
    return None
