"""The causes of origin traffic that advice knows, each with its words."""

from enum import StrEnum

_FROZEN = "A change shows only when the lifetime ends, unless you purge."
_UNSEEN = "Only the observed requests are evidence."


class Cause(StrEnum):
    """`at_origin` is the better remedy, for those who can change the origin."""

    headline: str
    at_origin: str | None
    risk: str

    def __new__(cls, value: str, headline: str, at_origin: str | None, risk: str) -> "Cause":
        member = str.__new__(cls, value)
        member._value_ = value
        member.headline, member.at_origin, member.risk = headline, at_origin, risk
        return member

    NO_LIFETIME = (
        "no-lifetime",
        "Pages that stay the same have no lifetime",
        "Send Cache-Control: max-age={lifetime} to strangers, and private to anyone who is logged in",
        _FROZEN,
    )
    SET_COOKIE = (
        "set-cookie",
        "Shared pages set a cookie",
        "Send no Set-Cookie to strangers, and Cache-Control: private to anyone who is logged in",
        "A visitor who gets a stored copy gets no cookie. Forms and sessions that count on it would fail.",
    )
    VARY_COOKIE = (
        "vary-cookie",
        "Vary: Cookie keeps the same body for each visitor",
        "Leave Cookie out of Vary, if no cookie at all changes these pages",
        f"The origin no longer sees these cookies on these paths. {_UNSEEN}",
    )
    VARY_AGENT = (
        "vary-agent",
        "Vary: User-Agent keeps the same body for each browser",
        "Leave User-Agent out of Vary",
        f"The origin and its logs see one agent on these paths, so phones get the same page too. {_UNSEEN}",
    )
    QUERY = (
        "query",
        "Query parameters never changed the body",
        None,
        f"A value that does change the page would be stored, and served for every other. {_UNSEEN}",
    )
    COOKIES = (
        "cookies",
        "Cookies that never changed the body keep responses from being stored",
        "Send Cache-Control with max-age, if no cookie at all changes these pages",
        f"The origin no longer sees these cookies on these paths. {_UNSEEN}",
    )
    SHORT_LIFETIME = (
        "short-lifetime",
        "Lifetimes are far shorter than the content lasts",
        "Send Cache-Control: s-maxage={lifetime} with what is the same for everyone",
        _FROZEN,
    )
    CLOCK = (
        "clock",
        "The origin's clock is behind, so responses arrive old",
        "Set its clock by NTP, so that Date is right",
        "The lifetime here overrides the origin's from now on. Remove it once the clock is right.",
    )
    UNCOMPRESSED = (
        "uncompressed",
        "Text is sent uncompressed",
        "Send Content-Encoding: gzip, with Vary: Accept-Encoding",
        "It takes CPU time. A compressed page with both a secret and a visitor's input can leak the secret.",
    )
    CAPACITY = (
        "capacity",
        "The cache is too small",
        None,
        "Redis needs that much more memory.",
    )
    POLICY = (
        "policy",
        "Another policy would miss less",
        None,
        "The new policy starts with nothing learned, and the traffic may change.",
    )
