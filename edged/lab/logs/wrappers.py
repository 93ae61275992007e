"""Takes off what syslog, Docker and Kubernetes put around a server's own lines."""

import re
from collections.abc import Iterable, Iterator

import msgspec

from edged.lab.csv.text import LONGEST_LINE, OpenLine

_STAMP = r"\d{4}-\d\d-\d\dT[\d:.]++(?:Z|[-+][\d:]++)"
_PREFIX = re.compile(
    rf"""(?:\[pod/\S+\]\ | [\w.-]++\ ++\|\ )?+  # kubectl logs --prefix; docker compose logs
    (?: {_STAMP}\ std(?:out|err)\ (?:F|(?P<partial>P))\   # a Kubernetes node's files
      | <\d++>1\ \S++\ \S++\ \S++\ \S++\ \S++\ (?:-|(?:\[(?:[^\]\\]|\\.)*+\])++)\   # RFC 5424
      | (?:<\d++>)?(?:[A-Z][a-z]{{2}}\ ++\d\d?\ [\d:.]++|{_STAMP})\ (?:[\w.-]++\ )?[\w./-]++(?:\[\d++\])?:\   # RFC 3164
      | {_STAMP}\   # --timestamps
    )?""",  # noqa: E501
    re.VERBOSE,
)
_MESSAGES = ("log", "MESSAGE", "message", "textPayload")
"""Where Docker, journald, log shippers and Google Cloud put the line."""
_DOCKERS_LONGEST = 16000


def unwrapped(lines: Iterable[str]) -> Iterator[str]:
    """One line for each. Of a line that was split, the last part gives the whole, and the others nothing."""
    begun = ""
    for line in lines:
        prefix = _PREFIX.match(line)
        assert prefix is not None
        text, partial = line[prefix.end() :], bool(prefix["partial"])
        if not prefix.end() and line.startswith("{"):
            text, partial = _message(line)
        if partial:
            begun = (begun + text)[:LONGEST_LINE]
            yield ""
        else:
            yield OpenLine(begun + text or line) if isinstance(line, OpenLine) else begun + text
            begun = ""


def _message(line: str) -> tuple[str, bool]:
    try:
        record = msgspec.json.decode(line[:])  # It takes no subclass of str.
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        return line, False
    for name in _MESSAGES:
        if type(text := record.get(name)) is str:
            split = name == "log" and not text.endswith("\n") and len(text.encode()) > _DOCKERS_LONGEST
            return text.rstrip("\r\n"), split
    return line, False
