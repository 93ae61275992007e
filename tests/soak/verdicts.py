"""What a response must be, whatever has gone wrong behind it."""

import re
from dataclasses import dataclass
from hashlib import sha256

from tests.soak.website import Document

# Age and Date count whole seconds.
_ROUNDING = 1.0


@dataclass
class Visit:
    """A request, and what had been purged before it was sent."""

    document: Document
    method: str
    fields: dict
    span: range | None
    began: float
    purged_below: int
    stale_below: int


def offence(visit, response, whole):
    """What is wrong with a 200, 206 or 304, or None. A body that was cut must be right as far as it goes."""
    document, version = visit.document, int(response["X-Version"])
    variant = document.variant(visit.fields)
    if response["X-Private"] not in (None, variant) or response["Set-Cookie"] not in (
        None,
        f"session={variant}",
    ):
        return "a private response was shared"
    if response["ETag"] != document.etag(version, variant):
        return "the wrong variant was served"
    if version < visit.purged_below:
        return f"a purged version returned (purged below {visit.purged_below})"
    if not _admittedly_stale(document, response):
        if version < visit.stale_below:
            return f"a softly purged version was served as fresh (purged below {visit.stale_below})"
        if visit.began - float(response["X-Sent"]) > _lifetime(document) + _ROUNDING:
            return "an expired response was served as fresh"
    if response.status == 304:
        return None if visit.fields.get("If-None-Match") == response["ETag"] else "a 304 for another version"
    expected = b"" if visit.method == "HEAD" else document.body(version, variant)
    if response.status == 206:
        span = visit.span
        if span is None or response["Content-Range"] != f"bytes {span[0]}-{span[-1]}/{document.size}":
            return "the wrong range was served"
        expected = expected[span.start : span.stop]
    if whole and len(response.body) < len(expected):
        return "a truncated body passed as whole"
    if sha256(response.body).digest() != sha256(expected[: len(response.body)]).digest():
        return "a wrong body was served"
    return None


def _lifetime(document):
    stated = re.search(r"max-age=(\d+)", document.kind.cache)
    return int(stated[1]) if stated else 0


def _admittedly_stale(document, response):
    status = response.cache_status
    revalidating = "stale-while-revalidate" in document.kind.cache and int(status.get("ttl", 1)) <= 0
    return revalidating or status.get("detail") == "stale-if-error"
