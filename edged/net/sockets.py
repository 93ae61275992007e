"""Listening sockets and their TLS."""

import socket
import ssl
from pathlib import Path

from edged.errors import UserError
from edged.setting_types import Address


def bind(setting: str, address: Address) -> socket.socket:
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, _, _, _, place = min(found, key=lambda info: info[0] != socket.AF_INET)
        return socket.create_server(place, family=family, backlog=4096, dualstack_ipv6=address.host == "::")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise UserError(f"{setting}: cannot listen on {address}: {cause.partition(' (')[0]}") from None


def address_of(listening: socket.socket) -> Address:
    return Address(*listening.getsockname()[:2])


def _no_password() -> str:
    raise UserError("tls_key: the key is encrypted; store it without a passphrase")


def tls_context(certificate: Path, key: Path) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_alpn_protocols(["http/1.1"])
    try:
        context.load_cert_chain(certificate, key, _no_password)
    except OSError as error:
        cause = (
            "not a matching PEM certificate and key" if isinstance(error, ssl.SSLError) else error.strerror
        )
        raise UserError(f"tls_cert: cannot load {certificate} with {key}: {cause}") from None
    return context


class Certificates:
    """A context whose certificate can be changed while the listener runs."""

    def __init__(self, first: ssl.SSLContext) -> None:
        self.current = self.listening = first
        first.sni_callback = self._choose

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, name: str | None, _: ssl.SSLContext) -> None:
        connection.context = self.current
