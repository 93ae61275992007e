"""Whether a shared cache may store a response (RFC 9111 §3)."""

from http import HTTPStatus

from edged.http.cache_control import Directives, of_response
from edged.http.headers import Headers, mask
from edged.http.outcomes import Reason
from edged_compiled import Int

SAFE_METHODS = frozenset({b"GET", b"HEAD", b"OPTIONS", b"TRACE"})
IDEMPOTENT_METHODS = SAFE_METHODS | {b"PUT", b"DELETE"}
SET_COOKIE: Int = mask([b"set-cookie", b"set-cookie2"])
VARNISH_TAGS = (b"cache-tags", b"x-cache-tags", b"x-magento-tags", b"xkey")
"""Applications send these for their cache alone, and expect it to keep them from clients."""
MAGENTO_TAG = b"X-Magento-Tags"
"""Every response with that header has this tag too, which stands for all of Magento's pages."""

_VARY: Int = mask([b"vary"])
_VARNISH_TAGS: Int = mask(VARNISH_TAGS)
_TAGS: Int = mask([b"surrogate-key", b"cache-tag"]) | _VARNISH_TAGS
_UNDERSTOOD = frozenset(status.value for status in HTTPStatus)
# These answer one request's own fields, which are not in the key; RFC 6585 forbids storing the last four.
_NEVER = frozenset({101, 412, 416, 417, 428, 429, 431, 511})
# edged writes these itself for each client, so no stored response can be selected by them.
_UNSELECTABLE = frozenset({b"*", b"x-forwarded-for"})


def refusal(status: Int, request: Headers, response: Headers, cookies_allowed: bool) -> Reason | None:
    """The reason against storing, leaving aside the lifetime."""
    directives: Directives = of_response(response)
    if directives.must_understand:  # §5.2.2.3
        if status not in _UNDERSTOOD:
            return Reason.STATUS
    elif directives.no_store:
        return Reason.NO_STORE
    if directives.private:
        return Reason.PRIVATE
    shared: bool = directives.public or directives.must_revalidate or directives.s_maxage is not None
    if not shared and request.get(b"authorization") is not None:  # §3.5
        return Reason.AUTHORIZATION
    if not cookies_allowed and response.present & SET_COOKIE:
        return Reason.SET_COOKIE
    if response.present & _VARY and not _UNSELECTABLE.isdisjoint(response.tokens(b"vary")):  # §4.1
        return Reason.VARY
    if is_stream(response):
        return Reason.STREAM
    if status == 304:
        return Reason.NOT_MODIFIED
    return Reason.STATUS if status in _NEVER else None


def is_stream(response: Headers) -> bool:
    kind: bytes = (response.get(b"content-type") or b"").lower()
    return kind.startswith((b"text/event-stream", b"multipart/x-mixed-replace"))


def tags(response: Headers) -> tuple[bytes, ...]:
    """Surrogate-Key is divided by spaces, Cache-Tag by commas, and the others by either."""
    if not response.present & _TAGS:
        return ()
    found = [tag for line in response.all(b"surrogate-key") for tag in line.split()]
    found += [tag.strip() for tag in (response.get(b"cache-tag") or b"").split(b",")]
    if response.present & _VARNISH_TAGS:
        for name in VARNISH_TAGS:
            found += (response.get(name) or b"").replace(b",", b" ").split()
        if b"x-magento-tags" in response:
            found.append(MAGENTO_TAG)
    return tuple(dict.fromkeys(filter(None, found)))
