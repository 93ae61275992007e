"""Listening sockets."""

import contextlib
import os
import socket
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from edged.errors import UserError
from edged.listener_settings import ListenerSettings
from edged.setting_types import Address

BACKLOG = 4096


class BoundListener(NamedTuple):
    """A listener and its socket, which workers inherit. A port of 0 has been replaced by the real one."""

    settings: ListenerSettings
    descriptor: int


def bind(setting: str, address: Address, dual_stack: bool = True) -> socket.socket:
    """With `dual_stack`, `[::]` takes IPv4 too."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, _, _, _, place = min(found, key=lambda info: info[0] != socket.AF_INET)
        both = dual_stack and address.host == "::"
        return socket.create_server(place, family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except (OSError, ValueError) as error:
        raise _cannot_listen(setting, address, error) from None


def address_of(listening: socket.socket) -> Address:
    return Address(*listening.getsockname()[:2])


@contextlib.contextmanager
def bind_all(listeners: Sequence[ListenerSettings]) -> Iterator[list[BoundListener]]:
    """Whoever serves on the descriptors closes them. The files of Unix sockets go with the block."""
    addresses = [each.address for each in listeners if isinstance(each.address, Address)]
    on_ipv4 = {address.port for address in addresses if ":" not in address.host}
    bound = []
    with contextlib.ExitStack() as files:
        for listener in listeners:
            if isinstance(listener.address, Path):
                listening = _bind_unix(listener.address)
                files.callback(_remove_if_unused, listener.address)
            else:
                listening = bind("listen", listener.address, listener.address.port not in on_ipv4)
                listener = listener.model_copy(update={"address": address_of(listening)})
            bound.append(BoundListener(listener, listening.detach()))
        yield bound


def _bind_unix(path: Path) -> socket.socket:
    """Any local user may connect, as to a loopback port, unless the directory keeps them out."""
    _remove_if_unused(path)
    try:
        listening = socket.create_server(str(path), family=socket.AF_UNIX, backlog=BACKLOG)
        os.chmod(path, 0o666)
    except OSError as error:
        raise _cannot_listen("listen", f"unix:{path}", error) from None
    return listening


def _remove_if_unused(path: Path) -> None:
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            if path.is_socket():
                probe.connect(str(path))
        except ConnectionRefusedError:
            path.unlink()


def _cannot_listen(setting: str, place: object, error: Exception) -> UserError:
    cause = getattr(error, "strerror", None) or str(error)
    return UserError(f"{setting}: cannot listen on {place}: {cause.partition(' (')[0]}")
