"""Content codings (RFC 9110 §8.4): which a client takes, which responses may get one, and their headers."""

from __future__ import annotations

import re
from typing import Final

from edged.http import cache_control, cacheability, validators
from edged.http.credentials import identifies_a_user
from edged.http.headers import Headers, Line
from edged.http.messages import ResponseHead
from edged.http.vary import weights_of
from edged_compiled import Int

IDENTITY: bytes = b"identity"
GZIP: bytes = b"gzip"
OFFERED: tuple[bytes, ...] = (b"zstd", b"br", GZIP)
"""The quickest first."""
SMALLEST: Final = 256
"""A shorter body gains too little."""

_MOST_KEPT: Final = 256
_TEXT = re.compile(
    rb"\s*(?:text/[^;\s]+|[a-z]+/[^;\s]+\+(?:json|xml)|font/(?:ttf|otf)"
    rb"|image/(?:x-icon|vnd\.microsoft\.icon|bmp)"
    rb"|application/(?:(?:x-)?(?:javascript|ecmascript|json|ndjson|yaml|mpegurl)|xml|wasm|toml"
    rb"|vnd\.apple\.mpegurl|vnd\.ms-fontobject))\s*(?:;|$)",
    re.IGNORECASE,
)
# These describe the bytes as the origin sent them.
OF_ONE_CODING = validators.OF_ONE_MESSAGE | {
    b"content-encoding",
    b"content-length",
    b"repr-digest",
    b"digest",
}
_accepted: dict[bytes | None, tuple[bytes, ...]] = {}


def accepted(request: Headers) -> tuple[bytes, ...]:
    """The offered codings that a client likes best. With no Accept-Encoding, it is taken to want none."""
    value: bytes | None = request.get(b"accept-encoding")
    known = _accepted.get(value)
    if known is None:
        if len(_accepted) >= _MOST_KEPT:
            _accepted.clear()
        weights = _weights(request)
        best = max((weights_of(value or b"") or {}).get(IDENTITY, 0.0), max(weights.values()))
        known = _accepted[value] = tuple([name for name in OFFERED if weights[name] == best > 0])
    return known


def takes_gzip(request: Headers) -> bool:
    return GZIP in accepted(request) or _weights(request)[GZIP] > 0


def _weights(request: Headers) -> dict[bytes, float]:
    stated = weights_of((request.get(b"accept-encoding") or b"").replace(b"x-gzip", GZIP)) or {}
    return {name: stated.get(name, stated.get(b"*", 0.0)) for name in OFFERED}


def coding_of(response: Headers) -> bytes:
    stated: bytes | None = response.get(b"content-encoding")
    return stated.lower().removeprefix(b"x-") if stated else IDENTITY


def may_recode(status: Int, response: Headers) -> bool:
    """Whether edged can, and may, give this body another coding (RFC 9110 §7.7)."""
    if status < 200 or status in (204, 206, 304) or coding_of(response) not in (IDENTITY, GZIP):
        return False
    return not says_no_transform(response) and not cache_control.of_response(response).has("no-transform")


def says_no_transform(headers: Headers) -> bool:
    return headers.get(b"cache-control") is not None and cache_control.of_request(headers).has("no-transform")


def is_text(response: Headers) -> bool:
    """An event stream does not count: proxies and clients hold a compressed one back."""
    typed: bool = _TEXT.match(response.get(b"content-type") or b"") is not None
    return typed and not cacheability.is_stream(response)


def is_personal(request: Headers, response: Headers) -> bool:
    """Whether a response that is not stored may hold a secret, which its compressed size could give away."""
    directives = cache_control.of_response(response)
    marked: bool = (
        directives.private or directives.no_store or response.present & cacheability.SET_COOKIE != 0
    )
    return marked or identifies_a_user(request)


def head_in(head: ResponseHead, coding: bytes) -> ResponseHead:
    """The head for this coding of a body. Other bytes than the origin's cannot keep its strong ETag."""
    headers: Headers = head.headers()
    changed: bool = coding != coding_of(headers)
    lines: list[Line] = []
    if changed:
        tag: bytes | None = headers.first(b"etag")
        lines += [] if tag is None else [(b"ETag", tag if tag.startswith(b"W/") else b"W/" + tag)]
        lines += [] if coding == IDENTITY else [(b"Content-Encoding", coding)]
        headers = headers.without(OF_ONE_CODING | {b"etag", b"accept-ranges"})
    if not {b"accept-encoding", b"*"} & set(headers.tokens(b"vary")):
        lines.append((b"Vary", b", ".join([*headers.all(b"vary"), b"Accept-Encoding"])))
        headers = headers.without([b"vary"])
    if not (changed or lines):
        return head
    result: ResponseHead = head.with_headers(headers.plus(lines))
    if changed:
        result.stated_length = -1
    return result
