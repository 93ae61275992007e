"""The options in a Redis URL, as the store and the mesh both read them."""

import ssl
from typing import Any

from redis.asyncio.connection import parse_url


def options_of(url: str) -> dict[str, Any]:
    """A `+` stands for itself, and certificates are checked alike on every Python."""
    start, mark, query = url.partition("?")
    options: dict[str, Any] = dict(parse_url(start + mark + query.replace("+", "%2B")))
    if url.lower().startswith("rediss:"):
        # Python 3.13 turns both on. The first refuses a CA from a plain `openssl req -x509`.
        options.setdefault("ssl_exclude_verify_flags", [ssl.VERIFY_X509_STRICT])
        options.setdefault("ssl_include_verify_flags", [ssl.VERIFY_X509_PARTIAL_CHAIN])
    return options
