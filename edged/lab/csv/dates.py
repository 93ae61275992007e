"""Dates and times in their many spellings, as seconds since 1970. A time with no zone is UTC."""

import re
from datetime import date, datetime
from functools import lru_cache

import numpy as np
from dateutil import parser as dateutil_parser
from numpy.typing import NDArray

from edged.errors import UserError

DAY = 86400
EARLIEST, LATEST = -(2.0**33), 2.0**38
"""The bounds of a believable time: the years 1697 and 10680."""

_EPOCH = datetime(1970, 1, 1)
_TIME_OF_DAY = re.compile(
    r"T?(?<!\d)(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>(?:[0-5]\d|60)(?:[.,]\d+)?))?+(?![:\d])"
    r"(?:\s?(?P<half>[AaPp])\.?[Mm]\b\.?)?"
    r"(?:\s?(?P<zone>Z|UTC|[A-Z]{2,3}T)\b)?"
    r"(?:\s?(?P<sign>[-+])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?(?: [A-Z]{3,4}$)?)?"
)
_NUMERIC_DATE = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)")
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{6})")
# Only differences between times matter, so what counts is the hour that daylight saving adds.
_ZONE_HOURS = {
    "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "BST": 1, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11,
}  # fmt: skip

# Until the input shows whether 01/02/2026 is in January or February, each such day has a slot of its own
# below EARLIEST. A slot is wide enough for a time of day in any zone.
_FIRST_SLOT = -(2.0**34)
_SLOT = 4 * DAY


def has_time_of_day(text: str) -> bool:
    return _TIME_OF_DAY.search(text) is not None


class DateReader:
    """Reads the dates of one input, and learns from them whether the day or the month comes first.

    `order` is "dmy", "mdy" or None. Pass all that `read` returned to `settle` before using it.
    """

    def __init__(self, order: str | None = None) -> None:
        self.order = order
        self._slots: dict[tuple[int, int], int] = {}
        self._first_undecided = ""
        self._midnight = lru_cache(maxsize=1024)(self._read_midnight)
        self._minute = lru_cache(maxsize=1024)(self._read_any)

    def read(self, text: str) -> float:
        """The time that `text` spells, or ValueError."""
        if len(text) == 26 and text[17] == text[11] == ":" and text[20] == " ":  # 14/Mar/2026:09:05:01 +0000
            return self._minute(text[:17] + text[20:]) + int(text[18:20])
        if text[4:5] == "-" or text[8:9] == "T":
            try:
                moment = datetime.fromisoformat(text)
            except ValueError:
                pass
            else:
                return _believable(moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds())
        return self._read_any(text)

    def settle(self, times: NDArray[np.float64]) -> None:
        """Put the times that waited for the order of day and month in their place."""
        if not self._slots:
            return
        midnights = np.array(list(self._slots))[:, int(self.order == "mdy")]
        for start in range(0, len(times), 1 << 16):
            part = times[start : start + (1 << 16)]
            waiting = part < EARLIEST
            slots, seconds = np.divmod(part[waiting] - _FIRST_SLOT, _SLOT)
            part[waiting] = midnights[slots.astype(np.intp)] + (seconds - DAY).round(5)

    def decide(self) -> str | None:
        """Fix the order if no date has shown it. Returns what was assumed, if that matters."""
        if self.order or len(self._slots) < 2:
            return None
        days_first, months_first = np.ptp(np.array(list(self._slots)), axis=0) / DAY
        if min(days_first, months_first) > 12:
            raise UserError(
                f"cannot tell the day from the month in dates like {self._first_undecided}; "
                "give --date-order dmy or --date-order mdy"
            )
        self.order = "dmy" if days_first <= months_first else "mdy"
        first = "day" if self.order == "dmy" else "month"
        return (
            f"dates like {self._first_undecided} were read with the {first} first, which puts them "
            "days and not months apart; --date-order overrides that"
        )

    def _read_any(self, text: str) -> float:
        if len(text) > 80:
            raise ValueError("too long for a date")
        text = " ".join(text.split())
        if compact := _COMPACT.fullmatch(text):
            return self.read(f"{compact[1]}T{compact[2]}")
        clock = _TIME_OF_DAY.search(text)
        if not clock:
            return self._midnight(text)
        return self._midnight(f"{text[: clock.start()]} {text[clock.end() :]}") + _seconds_of(clock)

    def _read_midnight(self, text: str) -> float:
        text = text.replace("@", " ").strip(" ,:[]_-")
        numeric = _NUMERIC_DATE.fullmatch(text)
        if not numeric:
            return _read_named_month(text)
        first, second, last = int(numeric[1]), int(numeric[3]), int(numeric[4])
        if len(numeric[1]) == 4:
            return _midnight_of(first, second, last)
        year = last if len(numeric[4]) == 4 else last + (2000 if last < 70 else 1900)
        order = self.order or ("dmy" if first > 12 or numeric[2] == "." else "mdy" if second > 12 else None)
        if order:
            midnight = _midnight_of(year, *((second, first) if order == "dmy" else (first, second)))
            self.order = order
            return midnight
        readings = _midnight_of(year, second, first), _midnight_of(year, first, second)
        self._first_undecided = self._first_undecided or text
        slot = self._slots.setdefault(readings, len(self._slots))
        if slot * _SLOT > 2**32:
            raise ValueError("too many different days")
        return _FIRST_SLOT + slot * _SLOT + DAY


def _seconds_of(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"] in "Pp" else 0)
    if clock["sign"]:
        ahead = (int(clock["hours"]) * 60 + int(clock["minutes"] or 0)) * int(clock["sign"] + "1")
    else:
        ahead = _ZONE_HOURS.get(clock["zone"], 0) * 60
    return (hour * 60 + int(clock["minute"]) - ahead) * 60 + float((clock["second"] or "0").replace(",", "."))


def _read_named_month(text: str) -> float:
    if not re.search(r"[A-Za-z]{3}", text):
        raise ValueError("not a date")
    try:
        # dateutil takes what is missing from the default, so two defaults show whether anything is.
        one, other = (
            dateutil_parser.parse(text, default=default, ignoretz=True)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
    except ArithmeticError as error:
        raise ValueError("not a date") from error
    if one != other:
        raise ValueError("part of the date is missing")
    return _believable((one - _EPOCH).total_seconds())


def _midnight_of(year: int, month: int, day: int) -> int:
    return int(_believable((date(year, month, day) - _EPOCH.date()).days * DAY))


def _believable(time: float) -> float:
    if time < EARLIEST + _SLOT:
        raise ValueError("too long ago")
    return time
