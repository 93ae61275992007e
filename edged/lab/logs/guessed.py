"""Lines in no known format: their fields are told by their names, as in `status=200`, or by their looks."""

import re
from collections.abc import Callable, Sequence

from edged.lab.csv.dates import DateReader, has_time_of_day
from edged.lab.logs.layout import SAMPLE_RECORDS, split_parser
from edged.lab.logs.requests import IN_QUOTES, Parser

_QUOTED = f'"({IN_QUOTES})"'
_WORD = re.compile(rf"(?:[\w-]++=)?+(?:{_QUOTED}|\[([^\[\]]*+)\](?![^\s|])|([^\s|,]++(?:, ?[^\s|,]++)*+))")
_PAIR = re.compile(rf"(?<!\S)([\w.-]++)=(?:{_QUOTED}|(\S*+))")
_LABELLED = re.compile(r"(?:^|\t)([\w.-]++):()([^\t]*+)")
HOST = re.compile(r"(?:[a-zA-Z0-9_-]++\.)++[a-zA-Z][a-zA-Z0-9-]++(?::\d++)?")
_LOOKS: dict[str, Callable[[str], object]] = {
    "request": re.compile(r"[A-Z]{3,10} \S+ HTTP/").match,
    "time": lambda text: re.fullmatch(r"1\d{9}(?:\.\d+)?", text) or (len(text) > 14 and _is_date(text)),
    "status": re.compile(r"[1-5]\d\d").fullmatch,
    "size": re.compile(r"\d+|-").fullmatch,
    "client": re.compile(r"\d+\.\d+\.\d+\.\d+|\[?[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]+").match,
    "host": HOST.fullmatch,
}


def words(text: str) -> list[str]:
    """Fields without their quotes or brackets, and without any `name=`."""
    return ["".join(groups) for groups in _WORD.findall(text)]


def place_of(looks_right: Callable[[str], object], rows: list[list[str]], among: Sequence[int]) -> int | None:
    """The first place at which nearly all of the rows look right."""
    for place in among:
        right = [row[place] for row in rows if place < len(row) and looks_right(row[place])]
        if len(right) >= 0.8 * len(rows) and set(right) - {"-"}:
            return place
    return None


def pairs_parser(lines: Sequence[str], dates: DateReader) -> Parser | None:
    """logfmt's `name=value`, or LTSV's `name:value`."""
    pair = _LABELLED if any("\t" in line for line in lines) else _PAIR
    found = (name for line in lines[:SAMPLE_RECORDS] for name, _, _ in pair.findall(line))
    names = list(dict.fromkeys(found))[:200]

    def split(line: str) -> list[str] | None:
        cells = {name: quoted or bare for name, quoted, bare in pair.findall(line)}
        return [cells.get(name, "").strip("[]") for name in names] if len(cells) > 2 else None

    return split_parser("named fields", names, split, lines, dates)


def guessing_parser(lines: Sequence[str], dates: DateReader) -> Parser | None:
    """Needs a quoted request line, a time and a status. The size is the first integer after the status."""
    rows = [row for row in map(words, lines[:SAMPLE_RECORDS]) if any(map(_LOOKS["request"], row))]
    free, places = list(range(min(100, max(map(len, rows), default=0)))), dict[str, int]()
    for field, looks_right in _LOOKS.items():
        if field == "status":
            free.sort(key=lambda place: place < places["request"])
        among = [place for place in sorted(free) if field != "size" or place > places["status"]]
        if (place := place_of(looks_right, rows, free if field == "status" else among)) is not None:
            places[field] = place
            free.remove(place)
        elif field in ("request", "time", "status"):
            return None

    def split(line: str) -> list[str] | None:
        row = words(line)
        return [row[place] for place in places.values()] if len(row) > max(places.values()) else None

    labels = [f"field {place + 1}" for place in places.values()]
    name = "an unknown format, guessed from the values (--log-format would settle it)"
    return split_parser(name, list(places), split, lines, dates, labels)


def _is_date(text: str) -> bool:
    try:
        DateReader().read(text)
    except ValueError:
        return False
    return has_time_of_day(text)
