"""Files that a command writes. Under sudo they belong to the user, not to root."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from topologies.errors import InputError


def give_to_user(path: Path) -> None:
    if "SUDO_UID" in os.environ and os.geteuid() == 0:
        owner = int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1))
        with suppress(PermissionError):  # a shared folder may have no owners
            os.chown(path, *owner, follow_symlinks=False)


@contextmanager
def writing(option: str, file: str) -> Iterator[BinaryIO]:
    """A file that exists already keeps its owner."""
    is_new = not os.path.lexists(file)
    try:
        with Path(file).open("wb") as out:
            if is_new:
                give_to_user(Path(file))
            yield out
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{option}: cannot write {file}: {error.strerror}") from None
