"""One name for each outcome and each reason. Cache-Status, logs, metrics and `explain` all use these."""

from enum import StrEnum


class Outcome(StrEnum):
    """Where a response came from."""

    HIT = "hit"
    STALE = "stale"
    REVALIDATED = "revalidated"
    MISS = "miss"
    COLLAPSED = "collapsed"
    PEER = "peer"
    PASS = "pass"
    ERROR = "error"
    REJECTED = "rejected"


class Forward(StrEnum):
    """Why a request went on: the `fwd` parameter of RFC 9211 §2.2."""

    BYPASS = "bypass"
    METHOD = "method"
    URI_MISS = "uri-miss"
    VARY_MISS = "vary-miss"
    REQUEST = "request"
    STALE = "stale"
    PARTIAL = "partial"


class Reason(StrEnum):
    """Why a response was not stored."""

    text: str

    def __new__(cls, value: str, text: str) -> "Reason":
        member = str.__new__(cls, value)
        member._value_ = value
        member.text = text
        return member

    BYPASS = "bypass", "The route bypasses the cache."
    BYPASS_COOKIES = "bypass-cookies", "The request had a cookie that bypass_cookies names."
    BYPASS_HEADERS = "bypass-headers", "The request had a header that bypass_headers names."
    BYPASS_QUERY = "bypass-query", "The request had a parameter that bypass_query names."
    PLUGIN = "plugin", "The plugin passed the request, or answered it."
    PLUGIN_ERROR = "plugin-error", "The plugin raised an exception; see the log."
    IGNORED_QUERY = "ignored-query", "A redirect or an error may depend on a parameter in ignore_query."
    METHOD = "method", "Responses to this method are not stored."
    REQUEST = "request", "The request had a body, an upgrade, a precondition or no-store."
    AUTHORIZATION = "authorization", "The request had Authorization, and the response was not marked public."
    COOKIE = (
        "cookie",
        "The request had a cookie or a token, and the origin should have sent max-age.",
    )
    NO_STORE = "no-store", "The origin sent no-store."
    PRIVATE = "private", "The origin sent private."
    SET_COOKIE = "set-cookie", "The origin set a cookie; see the set_cookie setting."
    VARY = "vary", "The origin sent Vary: *, or varies on the client's address."
    STATUS = "status", "This status is not stored, or not without an explicit lifetime."
    ORIGIN_ERROR = "origin-error", "The origin answered with a server error."
    NOT_MODIFIED = "not-modified", "The origin answered the client's own validator with 304."
    NO_LIFETIME = (
        "no-lifetime",
        "It had no lifetime left and no validator: send max-age, or see default_ttl.",
    )
    STREAM = "stream", "The response is an event stream."
    PARTIAL = "partial", "The partial response cannot be stored as a slice."
    TOO_LARGE = "too-large", "The body is larger than max_object_size, or than capacity and disk_capacity."
    SLICED = "sliced", "The body is larger than max_object_size, so it is stored in slices."
    HEAD = "head", "Only a HEAD asked for it, and the body is large."
    TOO_MANY_TAGS = "too-many-tags", "The response has more tags than max_tags."
    NO_SPACE = "no-space", "There was no room to hold the body while it arrived."
    CUT_OFF = "cut-off", "The origin's body ended early, or may have."
    PURGED = "purged", "It was purged."
    SUPERSEDED = "superseded", "A newer copy was stored first."
    POLICY = "policy", "The policy judged it worth less than what it would evict."
    EVICTED = "evicted", "The policy evicted it."
    EXPIRED = "expired", "It stayed stale for longer than it could be used."
    LOST = "lost", "Redis no longer had it, or could not be reached."


def cache_status(parameters: str) -> bytes:
    """Our member of Cache-Status (RFC 9211), as a header line."""
    return f"Cache-Status: edged{parameters and '; '}{parameters}\r\n".encode()
