"""Sizes and durations as people write them."""

import re
from decimal import Decimal

_QUANTITY = re.compile(r"\s*([0-9]+(?:\.[0-9]+)?)\s*([a-z]*)\s*", re.IGNORECASE)
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", start=1)
    for suffix, base in (("", 1024), ("i", 1024), ("ib", 1024), ("b", 1000))
}
_SECONDS: dict[str, Decimal | int] = {
    "": 1,
    "ms": Decimal("0.001"),
    "s": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
    "d": 86400,
}


def parse_size(text: str) -> int:
    """Bytes in `4096`, `64MiB`, `64M` (both binary) or `1.5GB` (decimal)."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _BYTES:
        raise ValueError(f"{text!r} is not a size; write it like 4096, 64MiB or 1.5GB")
    return int(Decimal(match[1]) * _BYTES[match[2].lower()])


def parse_duration(text: str) -> float:
    """Seconds in `30`, `250ms`, `5m`, `2h` or `1d`."""
    match = _QUANTITY.fullmatch(text)
    if not match or match[2].lower() not in _SECONDS:
        raise ValueError(f"{text!r} is not a duration; write it like 250ms, 30s, 5m, 2h or 1d")
    return float(Decimal(match[1]) * _SECONDS[match[2].lower()])


def format_size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if abs(size) < 1024:
            return f"{size:.0f} {unit}" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} TiB"
