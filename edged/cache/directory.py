"""The data directory: one daemon's private files."""

import contextlib
import fcntl
import os
import re
import socket
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from edged.errors import UserError

# A Unix socket's path is limited to 107 bytes.
_LONGEST_SOCKET_PATH = 100


def try_lock(path: Path) -> int | None:
    """A descriptor that holds the lock until every copy of it is closed, or None if it is taken."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Write a file so that a crash leaves either the old one or the new."""
    draft = path.with_name(path.name + ".new")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_directory(path.parent)


def sync_directory(path: Path) -> None:
    """Make a rename in it outlive a power cut, on the file systems that can."""
    with contextlib.suppress(OSError):
        directory = os.open(path, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


class DataDirectory:
    """Creates and locks the data directory, and remembers the node's name in it."""

    def __init__(self, path: Path, node: str | None, port: int) -> None:
        self.path = path
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            if try_lock(path / "edged.lock") is None:
                raise UserError(f"data_dir: another edged is using {path}; give this one its own --data-dir")
            self._descriptor = os.open(path, os.O_RDONLY)
            self.node = node or self._remembered_name(port)
        except OSError as error:
            raise UserError(f"data_dir: cannot use {path}: {error.strerror}") from None

    def socket_path(self, name: str) -> str:
        """A path short enough to connect to, from this process or its children."""
        plain = str(self.path / name)
        short = len(os.fsencode(plain)) <= _LONGEST_SOCKET_PATH
        return plain if short else f"/proc/{os.getpid()}/fd/{self._descriptor}/{name}"

    def _remembered_name(self, port: int) -> str:
        """The name is in every Redis key, so it must outlast a change of host name or port."""
        file = self.path / "node"
        name = file.read_text(errors="replace").strip() if file.exists() else ""
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,64}", name):
            name = f"{re.sub(r'[^A-Za-z0-9._-]', '-', socket.gethostname())[:56]}-{port}"
            file.write_text(name + "\n")
        return name
