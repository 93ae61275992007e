"""What a request's head says, and whether to refuse it (RFC 9112 §3 to §6)."""

import re

from edged.rules import urls, vary
from edged.rules.fields import Fields
from edged.server.forwarding import forwarding_names, origin_of_request
from edged.wire.bodies import CHUNKED
from edged.wire.heads import FieldParser, FramingError

TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_REQUEST_LINE = re.compile(rb"(" + TOKEN + rb") ([\x21-\x7e\x80-\xff]+) HTTP/(\d\.\d)")
_FRAMING = frozenset({b"host", b"content-length"})
# Tunnelling these would let a client speak to the origin around every rule here.
_REFUSED_UPGRADES = (b"h2", b"http/", b"tls/")
PRECONDITIONS = frozenset(
    {b"if-match", b"if-unmodified-since", b"x-http-method-override", b"x-http-method", b"x-method-override"}
)
_NOT_PLAIN = PRECONDITIONS | {b"if-none-match", b"if-modified-since", b"range", b"cache-control"}
_MOST_VARIANTS_NOTED = 8
_parser = FieldParser(responses=False)


class Refused(Exception):
    """The request gets this status, and its connection is closed."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def parse_line(line: bytes) -> tuple[bytes, bytes, bool]:
    """The method, the target, and whether the version is at least 1.1."""
    match = _REQUEST_LINE.fullmatch(line)
    if match is None:
        raise Refused(400, "the request line is malformed")
    method, target, version = match.groups()
    if not version.startswith(b"1"):
        raise Refused(505, "only HTTP/1.0 and HTTP/1.1 are spoken here")
    if method == b"CONNECT":
        raise Refused(405, "this is a reverse proxy, and does not take CONNECT")
    return method, target, version != b"1.0"


class Head:
    """A request's fields, which many requests may share: it holds nothing of one request or connection."""

    __slots__ = (
        "_variants",
        "fields",
        "forwarded_for",
        "framing",
        "has_body",
        "keep_alive",
        "plain",
        "received",
        "site",
        "upgrade",
    )

    def __init__(
        self,
        block: bytes,
        *,
        modern: bool,
        scheme: bytes,
        trusted: bool,
        authority: bytes | None,
        default: bytes,
    ) -> None:
        """`authority` comes from an absolute target. `default` stands in for an HTTP/1.0 client's Host."""
        try:
            self.received = received = _parser.parse(block)
        except FramingError as error:
            raise Refused(400, f"the request's head is malformed: {error}") from None
        values = received.values
        # Repeated Host lines are joined by a comma, which no valid authority holds.
        host = values.get(b"host", None if modern else default)
        site = None if host is None else urls.site(scheme, host)
        if site is not None and authority is not None:
            site = urls.site(scheme, authority)
        self.forwarded_for: bytes | None = None
        if site is not None and trusted:
            site, self.forwarded_for = origin_of_request(received, scheme, authority or host or b"")
        if site is None:
            raise Refused(400, "the request needs exactly one valid host")
        self.site = site

        self.framing = _framing(received, modern)
        self.has_body = bool(self.framing) or b"content-length" in values
        """True also for a stated length of zero, which some origins insist on."""
        options = received.tokens(b"connection")
        self.keep_alive = b"close" not in options if modern else b"keep-alive" in options
        self.upgrade = values.get(b"upgrade") if modern and b"upgrade" in options else None
        if self.upgrade and any(t.startswith(_REFUSED_UPGRADES) for t in received.tokens(b"upgrade")):
            self.upgrade = None
        self.fields: Fields = received.end_to_end().without(
            _FRAMING.union(forwarding_names(received, trusted))
        )
        """What goes to the origin, and so what Vary may select by."""
        self.plain = (
            modern
            and self.keep_alive
            and not self.framing
            and not self.upgrade
            and _NOT_PLAIN.isdisjoint(values)
        )
        """A fresh stored response answers it as it stands."""
        self._variants: dict[vary.Variant, bool] = {}

    def selects(self, variant: vary.Variant) -> bool:
        verdict = self._variants.get(variant)
        if verdict is None:
            verdict = vary.matches(variant, self.fields)
            if len(self._variants) < _MOST_VARIANTS_NOTED:
                self._variants[variant] = verdict
        return verdict


def _framing(fields: Fields, modern: bool) -> int:
    """llhttp has refused a malformed or repeated length, and one beside a transfer coding."""
    coding, length = fields.get(b"transfer-encoding"), fields.get(b"content-length")
    if coding is None:
        return int((length or b"").lstrip(b"0") or b"0")
    if not modern or length is not None or coding.lower() != b"chunked":
        raise Refused(
            400, "the only transfer coding taken is chunked, in HTTP/1.1 and without Content-Length"
        )
    return CHUNKED
