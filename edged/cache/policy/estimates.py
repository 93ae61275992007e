"""What a policy has learned, saved in the data directory so that it survives a restart."""

import asyncio
import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from urllib.parse import quote

import msgspec

from edged import clock, failures
from edged.cache import frames
from edged.cache.directory import replacing
from edged.cache.purge.journal import CLOCK_SLACK
from edged.tasks import Pacer, paced
from policies import Policy

_MAGIC = b"edged estimates 1\n"
_WRITTEN_AT_ONCE = 1 << 20
_KEPT = "those saved earlier are kept"


class _Header(msgspec.Struct):
    state_version: int
    saved_at: float
    parts: int


def _path(directory: Path, policy_name: str) -> Path:
    return directory / f"estimates-{quote(policy_name, safe='')}"


def restore(directory: Path, name: str, policy: Policy) -> None:
    """A file that cannot be used is set aside, and the policy learns afresh."""
    path = _path(directory, name)
    if path.exists():
        with _set_aside_on_error(path):
            for _ in _restoring(path.read_bytes(), policy):
                pass


async def restore_while_serving(directory: Path, name: str, policy: Policy) -> None:
    path = _path(directory, name)
    if path.exists():
        with _set_aside_on_error(path):
            await paced(_restoring(await asyncio.to_thread(path.read_bytes), policy))


def _restoring(data: bytes, policy: Policy) -> Iterator[None]:
    """The policy gets no part until all have been checked."""
    checked = []
    for frame in frames.read(_MAGIC, data):
        checked.append(frame)
        yield
    first, *parts = checked
    header = msgspec.msgpack.decode(first, type=_Header)
    if header.parts != len(parts):
        raise ValueError("it is cut short")
    if header.saved_at > clock.now() + CLOCK_SLACK:
        raise ValueError("it was saved at a later time than the clock shows")
    for part in parts:
        policy.restore(msgspec.msgpack.decode(part), header.state_version, clock.now())
        yield


@contextlib.contextmanager
def _set_aside_on_error(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        with contextlib.suppress(OSError):
            path = path.replace(path.with_name(path.name + ".unreadable"))
        failure = failures.Failure(f"cannot use the saved estimates ({error})")
        failures.report("policy.restore", failure, f"the file is now {path}", always_log=True)


async def save(directory: Path, name: str, policy: Policy) -> None:
    """The header counts the parts, so they wait in a file: a large history is too much to hold twice."""
    pacer, count, held = Pacer(), 0, bytearray()
    try:
        with tempfile.TemporaryFile(dir=directory) as parts:
            for part in policy.save():
                held += frames.frame(part)
                count += 1
                if len(held) >= _WRITTEN_AT_ONCE:
                    full, held = held, bytearray()
                    await asyncio.to_thread(parts.write, full)
                elif pacer.due():
                    await pacer.rest()
            if count:
                header = frames.frame(_Header(policy.state_version, clock.now(), count))
                await asyncio.to_thread(_write, _path(directory, name), header, parts, held)
    except OSError as error:
        failures.report(
            "policy.save", failures.Failure(f"cannot save the policy's estimates: {error}"), _KEPT
        )
    except Exception as error:
        failures.report("policy.save", error, _KEPT)


def _write(path: Path, header: bytes, parts: IO[bytes], last: bytearray) -> None:
    # Closing here keeps the freeing of the file's pages off the event loop.
    with parts, replacing(path) as file:
        file.write(_MAGIC + header)
        parts.seek(0)
        shutil.copyfileobj(parts, file)
        file.write(last)
