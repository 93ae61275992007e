"""The server's side of TLS: a certificate for each name, and sessions that any worker can resume."""

import ctypes
import ssl
import sys
from typing import NamedTuple

from edged.net.certificates import Certificate, server_context

TICKET_KEY_SIZE = 80
_SET_TICKET_KEYS = 59  # SSL_CTRL_SET_TLSEXT_TICKET_KEYS


class Keyring(NamedTuple):
    """All that a process needs to end TLS. The owner reads the files, and gives each worker a copy."""

    certificates: tuple[Certificate, ...] = ()
    """The first is the default."""
    ticket_key: bytes = b""


class ServerTls:
    """The contexts for one list of protocols. `install` changes them for later connections."""

    def __init__(self) -> None:
        self.context: ssl.SSLContext | None = None
        """The default certificate's, in which every handshake begins."""
        self.shares_tickets = True
        self._contexts: dict[Certificate, ssl.SSLContext] = {}
        self._by_name: dict[str, ssl.SSLContext] = {}
        self._names: dict[ssl.SSLContext, tuple[str, ...]] = {}

    def install(self, keyring: Keyring, protocols: list[str]) -> None:
        known = self._contexts
        self._contexts = {each: known.get(each) or server_context(each) for each in keyring.certificates}
        self._by_name = {}
        self._names = {context: each.names for each, context in self._contexts.items()}
        for context, names in self._names.items():
            context.set_alpn_protocols(protocols)
            for name in names:
                self._by_name.setdefault(name, context)
        if self._names:
            self.context = first = next(iter(self._names))
            first.sni_callback = self._choose if len(self._names) > 1 else None
            self.shares_tickets = _set_ticket_key(first, keyring.ticket_key)

    def lasting_context(self) -> ssl.SSLContext:
        """For a server that keeps one context for good. Each handshake turns to a current certificate."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.sni_callback = self._choose
        return context

    def names_of(self, context: ssl.SSLContext) -> tuple[str, ...]:
        return self._names.get(context, ())

    def belongs_elsewhere(self, host: str, names: tuple[str, ...]) -> bool:
        """Whether a certificate with these names does not cover `host`, though another here does."""
        return bool(names) and host not in names and _wildcard(host) not in names and bool(self._find(host))

    def _find(self, host: str) -> ssl.SSLContext | None:
        return self._by_name.get(host) or self._by_name.get(_wildcard(host))

    def _choose(self, session: ssl.SSLSocket | ssl.SSLObject, name: str | None, _: object) -> None:
        if context := (name and self._find(name.lower().removesuffix("."))) or self.context:
            session.context = context


def _wildcard(host: str) -> str:
    """It stands for exactly one label (RFC 9525 §6.3)."""
    return "*." + host.partition(".")[2]


def _set_ticket_key(context: ssl.SSLContext, key: bytes) -> bool:
    """The ssl module has no call for this, so OpenSSL is called directly. False where it cannot be."""
    if sys.implementation.name != "cpython":
        return False
    try:
        control = ctypes.CDLL(getattr(sys.modules["_ssl"], "__file__", None)).SSL_CTX_ctrl
    except (OSError, AttributeError):
        return False
    control.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_long, ctypes.c_char_p]
    control.restype = ctypes.c_long
    # CPython keeps the SSL_CTX right after the object's header.
    pointer = ctypes.c_void_p.from_address(id(context) + object.__basicsize__)
    return bool(control(pointer, _SET_TICKET_KEYS, len(key), key))
