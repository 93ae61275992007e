"""Numbers with a decimal point or comma, and with or without separators between thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable

_TWO_READINGS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
# A number with an exponent has no separators between thousands, so 1.200E+03 has one reading.
_SPELLINGS = {
    decimal: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?!.*e)|\d*+)(?:[{decimal}]\d*+)?(?:e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for decimal, other in (".,", ",.")
}
_TO_PLAIN = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def has_two_readings(text: str) -> bool:
    """Whether a number, like `1,234` or `1.234`, depends on which mark is the decimal one."""
    return _TWO_READINGS.fullmatch(_tidy(text)) is not None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that the first telling cell shows: `0,5` and `1.234.567` both mean a comma."""
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(_tidy(cell))]
            if len(marks) == 1:
                return marks[0]
    return None


def parse_number(text: str, decimal: str | None = None) -> float:
    """A finite number, or ValueError.

    `decimal` settles a spelling that has two readings. Without it, the one mark is taken as decimal.
    """
    text = _tidy(text)
    if not decimal and (match := _TWO_READINGS.fullmatch(text)):
        decimal = match[1]
    for mark in ",." if decimal == "," else ".,":
        if _SPELLINGS[mark].fullmatch(text):
            number = float(text.translate(_TO_PLAIN[mark]))
            if math.isfinite(number):
                return number
    raise ValueError(f"{text!r} is not a number")


def parse_count(text: str) -> float:
    """A number that ought to be whole, so that the mark in `1,497` or `1.497` is between thousands."""
    return parse_number(text, "," if "." in text else ".")


def _tidy(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    return text.strip()
