"""Keeps a node's keyring current: takes up renewed certificates, and replaces the key of session tickets."""

import asyncio
import logging
import os
from collections.abc import Callable
from datetime import UTC, datetime

from edged import clock
from edged.errors import UserError
from edged.listener_settings import CertificateSettings
from edged.net.certificates import Certificate
from edged.net.server_tls import TICKET_KEY_SIZE, Keyring
from edged.settings import Settings
from edged.stats import Stats

log = logging.getLogger("edged")

_CHECK_SECONDS = 1.0
_TICKET_KEY_SECONDS = 12 * 3600.0
_CLOCK_SKEW = 300.0


def date(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%d %H:%M UTC")


class WatchedCertificate:
    """A pair of files, and the last good certificate that they held."""

    def __init__(self, files: CertificateSettings) -> None:
        """Raises `UserError`."""
        self._files = files
        self._seen = self._taken = self._stamp()
        self.certificate = self._read()
        self.fault: str | None = None
        """Why what the files now hold is not in use."""

    def look(self, now: float) -> None:
        """Changed files are read once two looks find them the same, so that their writer has finished."""
        before, self._seen = self._seen, self._stamp()
        if self._seen != before or self._seen == self._taken:
            return
        try:
            self.certificate, self.fault = self._successor(now), None
            self._taken = self._seen
        except UserError as error:
            self.fault = str(error)

    def _read(self) -> Certificate:
        # Its library is large, and a node without TLS has no need of it.
        from edged.net import certificate_files

        return certificate_files.read(self._files)

    def _successor(self, now: float) -> Certificate:
        old, new = self.certificate, self._read()
        if new == old:
            return old
        if old.names and set(old.names).isdisjoint(new.names):
            fault = f"is no longer for {old.names[0]}; reload if that is meant"
        elif new.expires < min(now, old.expires):
            fault = f"expired on {date(new.expires)}"
        elif new.starts > now + _CLOCK_SKEW:
            fault = f"is not valid before {date(new.starts)}"
        else:
            return new
        raise UserError(f"certificates: {new.file} {fault}")

    def _stamp(self) -> object:
        try:
            found = [os.stat(file) for file in (self._files.cert, self._files.key)]
        except OSError as error:
            return error.errno
        return [(each.st_ino, each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in found]


def read_certificates(settings: Settings) -> list[WatchedCertificate]:
    """Raises `UserError`."""
    watched = [WatchedCertificate(files) for files in settings.all_certificates()]
    if not watched and (settings.admin_tls or any(listener.tls for listener in settings.listeners)):
        raise UserError("TLS needs a certificate: add [[certificates]] with cert and key")
    for each in watched:
        if each.certificate.expires < clock.wall():
            log.warning("%s expired on %s", each.certificate.file, date(each.certificate.expires))
    return watched


class Renewal:
    """The owner's watch over the certificates' files."""

    def __init__(self, watched: list[WatchedCertificate], stats: Stats) -> None:
        self.watched = watched
        """A reload replaces these."""
        self._stats = stats
        self._ticket_key, self._ticket_key_made = os.urandom(TICKET_KEY_SIZE), clock.now()

    def keyring(self) -> Keyring:
        return Keyring(tuple(each.certificate for each in self.watched), self._ticket_key)

    async def run(self, on_change: Callable[[], None]) -> None:
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            if self.watched and await self.check(clock.now()):
                on_change()

    async def check(self, now: float) -> bool:
        """Returns whether the keyring has changed."""
        keyring, watched = self.keyring(), self.watched
        before = [(each.certificate, each.fault) for each in watched]
        await asyncio.to_thread(_look_at, watched, clock.wall())
        for each, (certificate, fault) in zip(watched, before, strict=True):
            if each.certificate != certificate:
                self._stats.events["certificate_renewals"] += 1
                log.info("took the renewed %s, valid to %s", certificate.file, date(each.certificate.expires))
            elif each.fault and each.fault != fault:
                log.error("%s; the old certificate stays in use", each.fault)
        # A stolen key opens the sessions that it sealed, so none is kept for long, or written down.
        if now - self._ticket_key_made >= _TICKET_KEY_SECONDS:
            self._ticket_key, self._ticket_key_made = os.urandom(TICKET_KEY_SIZE), now
        return self.keyring() != keyring


def _look_at(watched: list[WatchedCertificate], now: float) -> None:
    for each in watched:
        each.look(now)
