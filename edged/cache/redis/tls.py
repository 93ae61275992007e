"""TLS to the servers that a cluster or Sentinel names by address, though their certificates name hosts."""

import ipaddress
import ssl
from collections.abc import Mapping, Sequence
from typing import Any

from redis.asyncio.connection import SSLConnection


def connection_class(hosts: Sequence[str]) -> type[SSLConnection]:
    """A server that is reached by address may have a certificate for that, or for a name among `hosts`."""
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
