"""Read log files into a Trace, and account for every line that is left out."""

import os
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice

import numpy as np

from edged.errors import UserError
from edged.lab.csv.dates import DateReader
from edged.lab.csv.rows import finish_row, join_rows
from edged.lab.csv.text import OpenLine, TextFile, is_filler, printable
from edged.lab.logs.columns import Columns, Responses, concatenate, drop_unsized, to_trace, view
from edged.lab.logs.detect import Format, detect
from edged.lab.logs.requests import NO_VERSION, Batch, Skip, SkipReason
from edged.lab.replay.trace import Trace

_BATCH_LINES = 1024


@dataclass
class Log:
    trace: Trace
    skipped: int
    """Lines that are not replayed. Headers, titles, comments and blank lines are not among them."""
    notes: list[str]
    """Why lines were skipped, and what was assumed. Each is one line of plain text that may quote the log."""
    fields: list[str]
    """For each format found, which field was taken for what. Also lines of plain text."""


def read_logs(
    paths: Sequence[str],
    progress: Callable[[int], None] | None = None,
    date_order: str | None = None,
    log_format: str | None = None,
) -> Log:
    """The requests in all the files, in time order. `-` is standard input.

    `progress` is told how many bytes of the files were read since its last call. `date_order` is "dmy" or
    "mdy". Raises UserError for a file that cannot be read, an unknown format, or if no request counts.
    """
    reader = _Reader(DateReader(date_order), log_format)
    seen = set()
    # By name, so that the order in which the files are given makes no difference even to equal times.
    for path in sorted(paths):
        file = TextFile(path, progress)
        if (real := os.path.realpath(path)) in seen:
            reader.notes.append(f"{file.name} is given more than once, and was read once")
        else:
            seen.add(real)
            reader.read(file)
    return reader.finish()


class _Reader:
    """Collects the requests of several files, and notes what it skipped."""

    def __init__(self, dates: DateReader, log_format: str | None) -> None:
        self._log_format = log_format
        self._formats: dict[str, list[str]] = {}
        self._responses = Responses()
        self.notes: list[str] = []
        self._dates = dates
        self._names: list[str] = []
        self._files: list[Columns] = []
        self._untimed: list[str] = []
        self._keys: dict[str, int] = {}
        self._sizes = array("q")
        self._skipped: Counter[SkipReason] = Counter()
        self._examples: dict[SkipReason, str] = {}

    def read(self, file: TextFile) -> None:
        self._names.append(file.name)
        with closing(file.blocks()) as blocks:
            found = detect(file, blocks, self._dates, self._log_format)
            columns = self._collect(self._batches(found, file.name)) if found else Columns()
        if file.truncated:
            self.notes.append(f"{file.name} is an archive that is cut short; its whole lines were read")
        if not (found and columns.keys):
            return
        self._formats.setdefault(printable(found.parser.describe(), 1000), []).append(file.name)
        if np.isinf(view(columns.times).max()):
            self._untimed.append(file.name)
            before = sum(len(earlier.keys) for earlier in self._files)
            view(columns.times)[:] = np.arange(before, before + len(columns.keys))
        self._files.append(columns)

    def _batches(self, format: Format, source: str) -> Iterator[Batch]:
        parse, table, next_line = format.parser.parse, format.table, format.first_line
        while lines := list(islice(format.lines, _BATCH_LINES)):
            if table and (batch := table.parse_batch(lines)):
                next_line += len(lines)
                yield batch
                continue
            numbered: Iterable[tuple[int, str]] = enumerate(lines, next_line)
            if table:
                finish_row(lines, format.lines)
                numbered = join_rows(numbered, table.delimiter)
            next_line += len(lines)
            requests = []
            for number, line in numbered:
                try:
                    requests.append(parse(line))
                except Skip as skip:
                    self._skip(skip, line, source, number)
            if requests:
                times, names, sizes, clients, versions, responses = map(list, zip(*requests, strict=True))
                yield times, names, sizes, clients, versions, responses

    def _collect(self, batches: Iterable[Batch]) -> Columns:
        columns = Columns()
        numbers = self._keys
        for times, names, sizes, clients, versions, responses in batches:
            keys = array("I", [numbers.setdefault(name, len(numbers)) for name in names])
            self._sizes.fromlist([0] * (len(numbers) - len(self._sizes)))
            np.maximum.at(view(self._sizes), view(keys), np.array(sizes, np.int64))
            self._responses.add(keys, responses)
            columns.times.fromlist(times)
            columns.keys.extend(keys)
            columns.clients.fromlist(list(map(hash, clients)))
            if NO_VERSION not in versions:
                columns.versions.fromlist(versions)
        if len(columns.versions) != len(columns.keys):
            del columns.versions[:]
        return columns

    def _skip(self, skip: Skip, line: str, source: str, number: int) -> None:
        reason = skip.reason
        if reason is None or (not skip.well_formed and is_filler(line)):
            return
        if isinstance(line, OpenLine) and reason in (SkipReason.NOT_A_REQUEST, SkipReason.FIELDS):
            reason = SkipReason.CUT_SHORT
        self._skipped[reason] += 1
        if reason not in self._examples:
            self._examples[reason] = f"{source}, line {number}: {printable(line)}"

    def finish(self) -> Log:
        if not self._files:
            why = self._explanations()[:1] or self.notes[:1] or ["there are no lines of data"]
            raise UserError(f"no request to replay in {', '.join(self._names) or 'no file'}: {why[0]}")
        self._settle_times()
        if len({bool(file.versions) for file in self._files}) > 1:
            self.notes.append("only some of the files have versions, so none are used")
        names = list(self._keys)
        self._keys.clear()
        columns = concatenate(self._files)
        if not any(self._sizes):
            self._sizes = array("q", [1]) * len(names)
            self.notes.append("no line gives a size, so every object counts as 1 byte")
        elif 0 in self._sizes:
            self._skipped[SkipReason.NO_SIZE] = drop_unsized(columns, self._sizes)
            self._examples[SkipReason.NO_SIZE] = printable(names[self._sizes.index(0)])
        trace, old_keys = to_trace(columns, self._sizes, names)
        fields = [
            f"read {files[0]}{f' and {len(files) - 1} more' if files[1:] else ''} as {description}"
            for description, files in self._formats.items()
        ]
        if self._responses.fill(trace, old_keys):
            fields.append("where the log gives no content type, the URL's extension stands for it")
        return Log(trace, self._skipped.total(), self._explanations() + self.notes, fields)

    def _settle_times(self) -> None:
        if len(self._untimed) == len(self._files):
            self.notes.append("no column gives a time, so requests are replayed as listed, one a second")
        elif self._untimed:
            raise UserError(f"{self._untimed[0]} has no time column, so it cannot be merged with the others")
        if assumed := self._dates.decide():
            self.notes.append(assumed)
        for file in self._files:
            self._dates.settle(view(file.times))

    def _explanations(self) -> list[str]:
        return [
            f"skipped {count:,} line{'s' * (count > 1)}: {reason.value}. Example: {self._examples[reason]}"
            for reason, count in self._skipped.most_common()
        ]
