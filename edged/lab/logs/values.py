"""Read one named field's values, in the spelling and unit that a sample of them shows."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from statistics import median_low

from edged.lab.csv.dates import DAY, EARLIEST, LATEST, DateReader
from edged.lab.csv.numbers import decimal_mark, parse_count, parse_number
from edged.lab.logs.requests import Skip, SkipReason
from edged.units import parse_size

_SPREADSHEET_DAYS_BEFORE_1970 = 25569
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d")
_TIME_UNIT = re.compile(r"(?:^|[^a-z]|time|stamp)([mun]s)\W*$")
_TICKS_A_SECOND = {"ms": 1e3, "us": 1e6, "ns": 1e9}
DURATION_UNITS = {1.0: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_DURATION = re.compile(r"\s*+(\d{1,18}(?:[.,]\d{1,18})?(?:[eE]-\d\d?)?)")
_DURATION_UNIT = re.compile(r"(?:[^a-zA-Z]|(?=[MUN]))([mun]?s|[MUN]s)\W*$")
_SIZE_UNIT = re.compile(r"(?:[^a-z]|size)([kmg]i?b)\W*$")
_STATUS = re.compile(r"(?:\w+/)?(\d\d\d)(?: [A-Za-z].*)?")


def readable(read: Callable[[str], object], sample: Sequence[str]) -> int:
    """How many of the sample `read` takes."""
    count = 0
    for text in sample:
        try:
            read(text)
            count += 1
        except (ValueError, Skip):
            pass
    return count


def time_reader(name: str, sample: Sequence[str], dates: DateReader) -> Callable[[str], float]:
    """Reads dates, or numbers if most of the sample is numbers. The reader raises ValueError."""
    decimal = decimal_mark(sample)
    numeric = [
        text for text in sample if not _COMPACT_DATE.fullmatch(text) and readable(parse_number, [text])
    ]
    if 2 * len(numeric) <= len(sample):
        return dates.read
    numbers = [parse_number(text, decimal) for text in numeric]
    if _are_spreadsheet_days(numbers, named_date="date" in name.lower()):
        digits = 0 if _on_ticks(numbers, DAY) else 3

        def read_days(text: str) -> float:
            return _believable(round((parse_number(text) - _SPREADSHEET_DAYS_BEFORE_1970) * DAY, digits))

        return read_days

    if unit := _TIME_UNIT.search(name.lower()):
        ticks = _TICKS_A_SECOND[unit[1]]
    else:
        # Any date since 1973 has 12 or more digits in milliseconds, and at most 11 in seconds.
        ticks = next((ticks for ticks in (1e9, 1e6, 1e3) if median_low(numbers) >= 1e8 * ticks), 1.0)

    def read_count(text: str) -> float:
        time = (float(text) if text.isdecimal() else parse_count(text)) / ticks
        return time if EARLIEST < time < LATEST else _believable(time)

    def read_number(text: str) -> float:
        try:
            # Where the comma is decimal, a point is between thousands: make float refuse it.
            time = float(text.replace(".", "!").replace(",", ".") if decimal == "," else text) / ticks
        except ValueError:
            time = parse_number(text, decimal) / ticks
        return time if EARLIEST < time < LATEST else _believable(time)

    # After 998 and 999, 1.000 is a thousand.
    counts = not decimal and any(text.isdecimal() and len(text) > 1 for text in numeric)
    return read_count if counts else read_number


def _believable(time: float) -> float:
    if not EARLIEST < time < LATEST:
        raise ValueError("not a time")
    return time


def _are_spreadsheet_days(numbers: list[float], named_date: bool) -> bool:
    """Whether these are days since 1899 (in 1982 to 2064) whose long fractions are times of day."""
    if not 30_000 < median_low(numbers) < 60_000:
        return False
    long_fractions = any(number != round(number, 5) for number in numbers)
    return named_date or (long_fractions and (_on_ticks(numbers, DAY) or _on_ticks(numbers, DAY * 1000)))


def _on_ticks(days: list[float], ticks_a_day: int) -> bool:
    """Whether each is a whole number of ticks, to the precision with which they are written."""
    days = [day for day in days if abs(day) < 1e6]
    digits = next((digits for digits in range(5, 10) if all(day == round(day, digits) for day in days)), 10)
    error = 0.6 * ticks_a_day / 10**digits
    if ticks_a_day > DAY and error > 0.1:
        return False
    return all(abs(day * ticks_a_day - round(day * ticks_a_day)) <= error for day in days)


def size_reader(name: str, sample: Sequence[str]) -> Callable[[str], int | None]:
    """Reads bytes, in the unit that the cell or the name gives. An empty cell is None."""
    unit = _SIZE_UNIT.search(name.lower())
    scale = parse_size("1" + unit[1]) if unit else 1
    decimal = decimal_mark(sample)

    def read(text: str) -> int | None:
        if text.isdecimal() and len(text) < 19:
            return int(text) * scale
        text = text.strip()
        if text in ("", "-"):
            return 0 if text else None
        try:
            if text[-1].isalpha():
                number = text.rstrip("KMGTkmgtiBb")
                return round(parse_number(number, decimal) * parse_size("1" + text[len(number) :]))
            return round((parse_number(text, decimal) if decimal or unit else parse_count(text)) * scale)
        except (ValueError, OverflowError):
            raise Skip(SkipReason.BAD_SIZE) from None

    return read


@lru_cache(maxsize=256)
def read_status(text: str) -> str:
    """The code in `200`, `200.0`, `200 OK` or `TCP_MISS/200`."""
    if match := _STATUS.fullmatch(text.strip()):
        return match[1]
    try:
        return f"{parse_number(text):g}"
    except ValueError:
        raise Skip(SkipReason.BAD_STATUS) from None


def read_version(text: str) -> int:
    try:
        version = float(text) if text.isdecimal() else parse_number(text)
    except ValueError:
        raise Skip(SkipReason.BAD_VERSION) from None
    if not (0 <= version < 2**32 and version.is_integer()):
        raise Skip(SkipReason.BAD_VERSION)
    return int(version)


@lru_cache(maxsize=256)
def read_lifetime(text: str) -> float | None:
    if text.strip() in ("", "-"):
        return None
    try:
        return max(0.0, parse_number(text))
    except ValueError:
        raise Skip(SkipReason.BAD_LIFETIME) from None


def read_duration(text: str) -> float:
    """The first of several, and 0 for none."""
    match = _DURATION.match(text)
    return float(match[1].replace(",", ".")) if match else 0.0


def ticks_of_duration(name: str, sample: Sequence[str]) -> float:
    """How many make a second. Unless the name says, fractions are seconds and whole numbers are not."""
    if unit := _DURATION_UNIT.search(name):
        return _TICKS_A_SECOND.get(unit[1].lower(), 1.0)
    if not sample or any("." in text or "," in text for text in sample):
        return 1.0
    return 1e9 if median_low(map(read_duration, sample)) > 100_000 else 1e3
