"""Which of a record's named fields make a request. Every format but Common shares this."""

import re
from collections.abc import Callable, Sequence

from edged.lab.csv.dates import DateReader, has_time_of_day
from edged.lab.csv.rows import plain_name
from edged.lab.csv.text import OpenLine
from edged.lab.logs import values
from edged.lab.logs.names import candidates
from edged.lab.logs.requests import (
    NO_VERSION,
    Parser,
    Request,
    Response,
    Skip,
    SkipReason,
    client_of,
    key_of,
    least_size,
    split_request_line,
)

SAMPLE_RECORDS = 300

UNTIMED = float("inf")
"""The time of each request in a file that has no times."""

_REQUEST_LINE = re.compile(r"[A-Z]{3,10} \S")
_BARE_ADDRESS = re.compile(r"\d+\.\d+\.\d+\.\d+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:]*")
_HIT = re.compile(r"(?i)hit|stale")
_WHOLE_SIZE = re.compile(r"bytes \d+-\d+/(\d{1,18})")
_IF_ABSENT = {
    "host": "no host",
    "method": "no method, so all count as GET",
    "status": "no status, so all count as 200",
    "size": "no size",
    "client": "no client",
}
Splitter = Callable[[str], Sequence[str] | None]


class Layout:
    """Chooses each field's place by its name, and by whether the sample's values there make sense."""

    def __init__(
        self, names: Sequence[str], sample: Sequence[Sequence[str]], dates: DateReader, standard: bool = False
    ) -> None:
        """Names that are `standard` are believed, and the sample only shows how their values are spelled."""
        self._believed = standard or not sample
        self._names = names
        self._sample = sample
        self._candidates = candidates(names)
        self.places: dict[str, int] = {}
        """The place of each field that the records have."""

        self._choose_time()
        self._choose_key()
        self._choose("method", lambda place: any(text.isalpha() for text in self._column(place)))
        self._choose("status", lambda place: self._any_readable(values.read_status, place))
        self._choose("size", lambda place: self._any_readable(self._size_reader(place), place))
        self._choose("size", lambda place: not self._column(place))
        self._choose("version", lambda place: self._any_readable(values.read_version, place))
        for field in ("query", "client", "content length", "content range", "range end"):
            self._choose(field, lambda place: True)
        self._choose_host()
        self._choose("content type", lambda place: any("/" in text for text in self._column(place)))
        self._choose("lifetime", lambda place: self._any_readable(values.read_lifetime, place))
        self._choose("origin time", lambda place: any(map(values.read_duration, self._column(place))))
        self._ticks = 1.0
        if (place := self.places.get("origin time")) is not None:
            self._ticks = values.ticks_of_duration(names[place], self._column(place))
            self._choose("cache status", lambda place: True)

        time_at, size_at = self.places.get("time"), self.places.get("size")
        self.read_time: Callable[[str], float] = dates.read
        if time_at is not None and "date" not in self.places:
            self.read_time = values.time_reader(names[time_at], self._column(time_at), dates)
        self.read_size = values.size_reader("", []) if size_at is None else self._size_reader(size_at)
        self.read = self._reader() if self.has_key else _no_key
        """Makes a request of one record's cells, or raises Skip."""

    @property
    def has_key(self) -> bool:
        return "key" in self.places or "request line" in self.places

    def describe(self, labels: Sequence[str] = ()) -> str:
        """Which field was taken for what. `labels` stand for the names."""
        units = {"origin time": f" in {values.DURATION_UNITS[self._ticks]}"}
        taken = [
            f"{field} from {(labels or self._names)[place]}{units.get(field, '')}"
            for field, place in self.places.items()
        ]
        found = self.places.keys() | ({"method"} if "request line" in self.places else set())
        if any(
            "://" in text for text in self._column(self.places.get("key", self.places.get("request line", 0)))
        ):
            found.add("host")
        return "; ".join(
            [", ".join(taken), *(text for field, text in _IF_ABSENT.items() if field not in found)]
        )

    def _column(self, place: int) -> list[str]:
        """The sample's values at a place, without the empty ones."""
        return [text for cells in self._sample if place < len(cells) and (text := cells[place].strip())]

    def _any_readable(self, read: Callable[[str], object], place: int) -> bool:
        return any(values.readable(read, [text]) for text in self._column(place))

    def _size_reader(self, place: int) -> Callable[[str], int | None]:
        return values.size_reader(self._names[place], self._column(place))

    def _free(self, field: str) -> list[int]:
        return [place for place in self._candidates.get(field, ()) if place not in self.places.values()]

    def _choose(self, field: str, fits: Callable[[int], bool]) -> None:
        for place in self._free(field):
            if field not in self.places and (self._believed or fits(place)):
                self.places[field] = place

    def _choose_time(self) -> None:
        def is_time(place: int) -> bool:
            column = self._column(place)
            return self._any_readable(values.time_reader(self._names[place], column, DateReader()), place)

        def has_clock(place: int) -> bool:
            return any(map(has_time_of_day, self._column(place)))

        times, dates = self._free("time"), self._free("date")
        clocks = [place for place in times if place not in dates and (has_clock(place) or not self._sample)]
        if dates and clocks and not is_time(clocks[0]):
            self.places |= {"date": dates[0], "time": clocks[0]}
            return
        # Beside a column of full dates, a numeric "time" is a duration.
        ranked = sorted(dict.fromkeys(times + dates), key=lambda place: not has_clock(place))
        if ranked:
            # Unreadable times are reported line by line, not passed over.
            self.places["time"] = next(filter(is_time, ranked), ranked[0])

    def _choose_key(self) -> None:
        for place in self._free("request line"):
            if any(_REQUEST_LINE.match(text) for text in self._column(place)):
                self.places["request line"] = place
                return
        self._choose("key", lambda place: bool(self._column(place)))

    def _choose_host(self) -> None:
        self._choose("host", lambda place: True)
        if "client" in self.places:
            return
        # In the Common format's own terms, "host" is the client.
        host = self.places.get("host")
        if host is not None and plain_name(self._names[host]) == "host":
            column = self._column(host)
            addresses = sum(_BARE_ADDRESS.fullmatch(text) is not None for text in column)
            if "user" in self._candidates or 10 * addresses > len(column):
                self.places["client"] = self.places.pop("host")
                return
        self._choose("user", lambda place: True)
        if "user" in self.places:
            self.places["client"] = self.places.pop("user")

    def _reader(self) -> Callable[[Sequence[str]], Request]:
        # This closure runs for every line, so it reads only local names.
        at = self.places.get
        date_at, time_at, line_at, key_at = at("date"), at("time"), at("request line"), at("key", 0)
        query_at, host_at, method_at, status_at = at("query"), at("host"), at("method"), at("status")
        size_at, client_at, version_at = at("size"), at("client"), at("version")
        length_at, range_at, range_end_at = at("content length"), at("content range"), at("range end")
        read_time, read_size, read_status = self.read_time, self.read_size, values.read_status
        type_at, lifetime_at, took_at = at("content type"), at("lifetime"), at("origin time")
        outcome_at, ticks = at("cache status"), self._ticks
        says_more = (type_at, lifetime_at, took_at) != (None, None, None)

        def read_response(cells: Sequence[str]) -> Response:
            hit = outcome_at is not None and _HIT.search(cells[outcome_at])
            return (
                "" if type_at is None else cells[type_at],
                None if lifetime_at is None else values.read_lifetime(cells[lifetime_at]),
                0.0 if hit or took_at is None else values.read_duration(cells[took_at]) / ticks,
            )

        def read(cells: Sequence[str]) -> Request:
            if line_at is None:
                method, target = "GET", cells[key_at].strip()
            else:
                method, target = split_request_line(cells[line_at].strip())
            if method_at is not None:
                method = cells[method_at].strip().upper()
            status = "200" if status_at is None else read_status(cells[status_at])

            sent = None if size_at is None else read_size(cells[size_at])
            if length_at is not None and cells[length_at].isdecimal():
                sent = read_size(cells[length_at])
            if status == "206":
                if range_at is not None and (whole := _WHOLE_SIZE.match(cells[range_at].strip())):
                    sent = int(whole[1])
                elif range_end_at is not None and cells[range_end_at].isdecimal():
                    sent = (read_size(cells[range_end_at]) or 0) + 1
            size = least_size(method, status, sent)

            time = UNTIMED
            if time_at is not None:
                text = cells[time_at].strip()
                try:
                    time = read_time(text if date_at is None else f"{cells[date_at].strip()} {text}")
                except ValueError:
                    raise Skip(SkipReason.BAD_TIME) from None

            if query_at is not None and "?" not in target:
                query = cells[query_at].strip().removeprefix("?")
                if query and query != "-":
                    target = f"{target}?{query}"
            host = "" if host_at is None else cells[host_at].strip()
            client = "" if client_at is None else cells[client_at].strip()
            if ":" in client or "," in client:
                client = client_of(client)
            version = NO_VERSION if version_at is None else values.read_version(cells[version_at])
            key = key_of("" if host == "-" else host, target)
            response = read_response(cells) if says_more else None
            if response and response[1] == 0:
                key += " (not storable)"  # The same URL may be storable for other clients.
            return time, key, size, client, version, response

        return read


def _no_key(cells: Sequence[str]) -> Request:
    raise Skip(SkipReason.NO_KEY)


def split_parser(
    name: str,
    names: Sequence[str],
    split: Splitter,
    lines: Sequence[str],
    dates: DateReader,
    labels: Sequence[str] = (),
) -> Parser | None:
    """None unless some of `lines` split, and have a time and a URL. `labels` are the names to show."""
    fitting = [(line, cells) for line in lines if (cells := split(line))][:SAMPLE_RECORDS]
    if not fitting:
        return None
    layout = Layout(names, [cells for _, cells in fitting], dates)
    if not layout.has_key or "time" not in layout.places:
        return None
    read = layout.read
    fewest_words = min((len(line.split()) for line, _ in fitting if type(line) is not OpenLine), default=0)

    def parse(line: str) -> Request:
        cells = split(line)
        if cells is None:
            raise Skip(SkipReason.NOT_A_REQUEST)
        if type(line) is OpenLine and len(line.split()) < fewest_words:
            raise Skip(SkipReason.CUT_SHORT)
        return read(cells)

    return Parser(parse, lambda: f"{name}: {layout.describe(labels)}")


def groups_of(pattern: re.Pattern[str]) -> Splitter:
    return lambda line: match.groups("") if (match := pattern.match(line)) else None
