"""The options in a Redis URL, as the store and the mesh both read them, and its TLS connections."""

import ipaddress
import ssl
from collections.abc import Mapping, Sequence
from typing import Any

from redis.asyncio.connection import SSLConnection, parse_url


def options_of(url: str) -> dict[str, Any]:
    """A `+` stands for itself, and certificates are checked alike on every Python."""
    start, mark, query = url.partition("?")
    options: dict[str, Any] = dict(parse_url(start + mark + query.replace("+", "%2B")))
    if url.lower().startswith("rediss:"):
        # Python 3.13 turns both on. The first refuses a CA from a plain `openssl req -x509`.
        options.setdefault("ssl_exclude_verify_flags", [ssl.VERIFY_X509_STRICT])
        options.setdefault("ssl_include_verify_flags", [ssl.VERIFY_X509_PARTIAL_CHAIN])
    return options


def tls_connection_class(hosts: Sequence[str]) -> type[SSLConnection]:
    """A cluster or Sentinel names servers by address, so accept a certificate for any of `hosts` too."""
    names = [host for host in dict.fromkeys(hosts) if not _is_address(host)]
    accepted: dict[tuple[str, int], str] = {}

    class Connection(SSLConnection):
        _name = ""

        def _connection_arguments(self) -> Mapping[str, Any]:
            return {**super()._connection_arguments(), "server_hostname": self._name}

        async def _connect(self) -> None:
            server = self.host, self.port
            choices = [*names, self.host] if _is_address(self.host) else [self.host]
            choices.sort(key=lambda name: name != accepted.get(server))
            for self._name in choices:
                try:
                    await super()._connect()  # type: ignore[no-untyped-call]
                except ssl.SSLCertVerificationError:
                    if self._name == choices[-1]:
                        raise
                else:
                    accepted[server] = self._name
                    return

    return Connection


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
