"""What a request's head says, and whether to refuse it (RFC 9112 §3 to §6)."""

import functools
import re
from typing import NamedTuple

from edged.http import urls, vary
from edged.http.forwarding import METHOD_OVERRIDES, addresses_passed, forwarding_names, site_of_request
from edged.http.headers import Headers
from edged.net.bodies import CHUNKED
from edged.net.heads import FramingError, check_fields, parse_fields

TOKEN = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]+"
_REQUEST_LINE = re.compile(rb"(" + TOKEN + rb") ([\x21-\x7e\x80-\xff]+) HTTP/(\d\.\d)")
_FRAMING = frozenset({b"host", b"content-length"})
# Tunnelling these would let a client speak to the origin around every rule here.
_REFUSED_UPGRADES = (b"h2", b"http/", b"tls/")
PRECONDITIONS = METHOD_OVERRIDES | {b"if-match", b"if-unmodified-since"}
_NOT_PLAIN = PRECONDITIONS | {b"if-none-match", b"if-modified-since", b"range", b"cache-control"}
_MOST_VARIANTS_NOTED = 8
LONGEST_KEPT = 4096
"""Nothing of a longer field block is remembered for later requests."""
# Whole lines where the value matters, and only the name where its presence does.
_NOTABLE = re.compile(
    rb"\n((?:host|connection|accept-encoding|content-length|transfer-encoding|upgrade|forwarded"
    rb"|x-forwarded-(?:host|proto)):[^\r]*|(?:%b):)" % b"|".join(sorted(_NOT_PLAIN))
)


class BadRequest(Exception):
    """The request gets this status, and its connection is closed."""

    def __init__(self, status: int, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def parse_line(line: bytes) -> tuple[bytes, bytes, bool]:
    """The method, the target, and whether the version is at least 1.1."""
    match = _REQUEST_LINE.fullmatch(line)
    if match is None:
        raise BadRequest(400, "the request line is malformed")
    method, target, version = match.groups()
    if not version.startswith(b"1"):
        raise BadRequest(505, "only HTTP/1.0 and HTTP/1.1 are spoken here")
    if method == b"CONNECT":
        raise BadRequest(405, "this is a reverse proxy, and does not take CONNECT")
    return method, target, version != b"1.0"


class Context(NamedTuple):
    """What a head's meaning depends on, besides its fields."""

    modern: bool
    scheme: bytes
    trusted: bool
    authority: bytes | None
    """From an absolute target."""
    default: bytes
    """Stands in for an HTTP/1.0 client's Host."""


class _Gist:
    """What follows from the few lines that `_NOTABLE` picks. Most requests to a site have the same ones."""

    __slots__ = ("codings", "framing", "has_body", "keep_alive", "plain", "site", "upgrades", "variants")

    def __init__(self, lines: tuple[bytes, ...], context: Context) -> None:
        headers = parse_fields(b"\r\n".join([*lines, b"", b""]) if lines else b"\r\n")
        values, modern = headers.values, context.modern
        # Repeated Host lines are joined by a comma, which no valid authority holds.
        host = values.get(b"host", None if modern else context.default)
        site = None if host is None else urls.site(context.scheme, host)
        if site is not None and (context.authority or context.trusted):
            named = context.authority or host or b""
            site = (
                site_of_request(headers, context.scheme, named)
                if context.trusted
                else urls.site(context.scheme, named)
            )
        if site is None:
            raise BadRequest(400, "the request needs exactly one valid host")
        self.site = site
        self.framing = _framing(headers, modern)
        self.has_body = bool(self.framing) or b"content-length" in values
        options, protocols = headers.tokens(b"connection"), headers.tokens(b"upgrade")
        self.keep_alive = b"close" not in options if modern else b"keep-alive" in options
        self.upgrades = (
            modern and b"upgrade" in options and not any(p.startswith(_REFUSED_UPGRADES) for p in protocols)
        )
        self.plain = (
            modern
            and self.keep_alive
            and not (self.framing or self.upgrades)
            and _NOT_PLAIN.isdisjoint(values)
        )
        self.codings = headers.end_to_end()
        self.variants: dict[vary.Variant, bool] = {}


_gist = functools.lru_cache(maxsize=1024)(_Gist)


class Head:
    """A request's fields, which many requests may share: it holds nothing of one request or connection.

    llhttp checks every line at once, but a hit needs only the gist, so the rest is built when it is wanted.
    """

    def __init__(self, block: bytes, context: Context) -> None:
        try:
            check_fields(block)
            lines = tuple(_NOTABLE.findall(b"\n" + block.lower()))
            self._gist = gist = (_gist if len(block) <= LONGEST_KEPT else _Gist)(lines, context)
        except FramingError as error:
            raise BadRequest(400, f"the request's head is malformed: {error}") from None
        self._block = block
        self._trusted = context.trusted
        self.site = gist.site
        self.plain = gist.plain
        """A fresh stored response answers it as it stands."""

    @property
    def framing(self) -> int:
        return self._gist.framing

    @property
    def has_body(self) -> bool:
        """True also for a stated length of zero, which some origins insist on."""
        return self._gist.has_body

    @property
    def keep_alive(self) -> bool:
        return self._gist.keep_alive

    @property
    def upgrade(self) -> bytes | None:
        return self.received.get(b"upgrade") if self._gist.upgrades else None

    @functools.cached_property
    def received(self) -> Headers:
        return parse_fields(self._block)

    @functools.cached_property
    def headers(self) -> Headers:
        """What goes to the origin, and so what Vary may select by."""
        received = self.received
        return received.without(
            _FRAMING.union(received.hop_by_hop(), forwarding_names(received, self._trusted))
        )

    @property
    def forwarded_for(self) -> bytes | None:
        return addresses_passed(self.received) if self._trusted else None

    def selects(self, variant: vary.Variant) -> bool:
        if variant.names != (vary.ACCEPT_ENCODING,):
            return vary.matches(variant, self.headers)
        gist = self._gist
        verdict = gist.variants.get(variant)
        if verdict is None:
            verdict = vary.matches(variant, gist.codings)
            if len(gist.variants) < _MOST_VARIANTS_NOTED:
                gist.variants[variant] = verdict
        return verdict


def _framing(headers: Headers, modern: bool) -> int:
    """llhttp has refused a malformed or repeated length, and one beside a transfer coding."""
    coding, length = headers.get(b"transfer-encoding"), headers.get(b"content-length")
    if coding is None:
        return int((length or b"").lstrip(b"0") or b"0")
    if not modern or length is not None or coding.lower() != b"chunked":
        raise BadRequest(
            400, "the only transfer coding taken is chunked, in HTTP/1.1 and without Content-Length"
        )
    return CHUNKED
