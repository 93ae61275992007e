"""Choosing among the variants of one URL (RFC 9111 §4.1)."""

import functools
import hashlib
import re

import msgspec

from edged.http.headers import Headers, Line, split_list

ACCEPT_ENCODING = b"accept-encoding"
_ACCEPT_LANGUAGE = b"accept-language"
_CREDENTIALS = (b"authorization", b"cookie")
# No field value can hold these control characters, so a client cannot forge either mark.
_FAMILY = b"\x00"
_DIGEST = b"\x01"
_LONGEST_VALUE = 256
_COMMON_CODINGS = (b"br", b"gzip")
_WEIGHTED = re.compile(rb"([^;\s]+)\s*(?:;\s*q=(0(?:\.\d{0,3})?|1(?:\.0{0,3})?))?")


class Variant(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """The request headers that selected a response. Part of the stored format."""

    names: tuple[bytes, ...]
    values: tuple[bytes | None, ...]
    """Normalised. Credentials and long values are digests; Accept-Encoding may be a family of codings."""
    language: bytes | None = None


def weights_of(value: bytes) -> dict[bytes, float] | None:
    """A weighted list (RFC 9110 §12.4.2), or None if it is malformed."""
    weights = {}
    for member in split_list(value.lower()):
        match = _WEIGHTED.fullmatch(member)
        if match is None or match[1] in weights:
            return None
        weights[match[1]] = float(match[2] or 1)
    return weights


def _normal(name: bytes, value: bytes | None) -> bytes | None:
    if value is None:
        return None
    if name in _CREDENTIALS or len(value) > _LONGEST_VALUE:
        return _DIGEST + hashlib.sha256(value).digest()
    if name in (ACCEPT_ENCODING, _ACCEPT_LANGUAGE) and (weights := weights_of(value)) is not None:
        ranked = sorted(weights.items(), key=lambda pair: (-pair[1], pair[0]))
        return b",".join(token if weight == 1 else b"%b;q=%g" % (token, weight) for token, weight in ranked)
    return b",".join(split_list(value))


@functools.lru_cache(maxsize=256)
def _family(accept_encoding: bytes | None) -> bytes | None:
    """Which common codings a client takes, as a variant's value. Browsers differ only in the rest."""
    weights = weights_of(accept_encoding or b"")
    if weights is None or b"*" in weights or weights.get(b"identity") == 0:
        return None
    return _FAMILY + b",".join([coding for coding in _COMMON_CODINGS if weights.get(coding)])


def select(
    names: tuple[bytes, ...], request: Headers, *, share_codings: bool, coding: bytes = b""
) -> Variant:
    """`coding` is the response's: one outside the client's family is kept for that exact Accept-Encoding."""
    values = [_normal(name, request.get(name)) for name in names]
    if share_codings and ACCEPT_ENCODING in names:
        family = _family(request.get(ACCEPT_ENCODING))
        if family is not None and coding in (b"", b"identity", *family[1:].split(b",")):
            values[names.index(ACCEPT_ENCODING)] = family
    return Variant(names, tuple(values))


def variant_of(
    request: Headers, response: Headers, share_codings: bool, recoded: bool = False
) -> Variant | None:
    """If the response is `recoded` for each client, one copy serves every Accept-Encoding."""
    listed: list[bytes] = response.tokens(b"vary")
    if recoded:
        listed = [name for name in listed if name != ACCEPT_ENCODING]
    if not listed:
        return None
    names = tuple(sorted(set(listed)))
    coding = (response.get(b"content-encoding") or b"").lower()
    variant = select(names, request, share_codings=share_codings, coding=coding)
    language = response.get(b"content-language") if _ACCEPT_LANGUAGE in names else None
    return Variant(names, variant.values, language.lower()) if language else variant


def matches(variant: Variant, request: Headers) -> bool:
    names, values = variant.names, variant.values
    for place in range(len(names)):
        name: bytes = names[place]
        stored: bytes | None = values[place]
        value: bytes | None = request.get(name)
        if _is_family(stored):
            if stored != _family(value):
                return False
        elif stored != _normal(name, value) and not (
            name == _ACCEPT_LANGUAGE and variant.language and _first_choices(value) == [variant.language]
        ):
            return False
    return True


def overlap(one: Variant | None, other: Variant | None) -> bool:
    """Whether some request may match both."""
    if one is None or other is None or one.names != other.names:
        return True
    for name, ours, theirs in zip(one.names, one.values, other.values, strict=True):
        if name == ACCEPT_ENCODING and _is_family(ours) != _is_family(theirs):
            family, exact = (ours, theirs) if _is_family(ours) else (theirs, ours)
            if family != _family(exact) and not (exact or b"").startswith(_DIGEST):
                return False
        elif name == _ACCEPT_LANGUAGE and ours != theirs:
            ours_by, theirs_by = [one.language], [other.language]
            same = one.language is not None and one.language == other.language
            if not (same or _first_choices(ours) == theirs_by or _first_choices(theirs) == ours_by):
                return False
        elif ours != theirs:
            return False
    return True


def _is_family(value: bytes | None) -> bool:
    return value is not None and value.startswith(_FAMILY)


def _first_choices(value: bytes | None) -> list[bytes]:
    weights = weights_of(value or b"") or {}
    best = max(weights.values(), default=0)
    return [token for token, weight in weights.items() if weight == best > 0]


def request_lines(variant: Variant | None) -> list[Line] | None:
    """Fields that would select this variant again, or None if that takes a user's credentials."""
    if variant is None:
        return []
    present = [(name, value) for name, value in zip(variant.names, variant.values, strict=True) if value]
    if any(value.startswith(_DIGEST) for _, value in present):
        return None
    return [(name, value.removeprefix(_FAMILY) or b"identity") for name, value in present]


def describe(variant: Variant) -> dict[str, str | None]:
    def text(value: bytes) -> str:
        return "(hidden)" if value.startswith(_DIGEST) else value.removeprefix(_FAMILY).decode("latin-1")

    pairs = zip(variant.names, variant.values, strict=True)
    return {name.decode("latin-1"): None if value is None else text(value) for name, value in pairs}
