"""Any bytes give a sound result or a UserError."""

import gzip
import json
import math

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from edged.errors import UserError
from edged.lab.csv import read_table
from edged.lab.csv.dates import DateReader
from edged.lab.csv.rows import HeaderRow
from edged.lab.logs.delimited import TableParser

fuzz = settings(
    max_examples=120, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

SEEDS = [
    'a.test 192.0.2.1 - - [14/Mar/2026:09:05:01 +0000] "GET /a HTTP/1.1" 200 15 "-" "Browser"\n',
    'h2 2026-03-14T09:05:01.5Z app/lb 192.0.2.1:9 - 0 0 0 206 200 1 15 "GET http://a.test/ HTTP/2.0" "-"\n',
    "1773479101.120 35 192.0.2.7 TCP_MISS/200 15 GET http://a.test/ - HIER_NONE/- text/css\n",
    "#Date: 2026-03-14\n#Fields: time cs-uri-stem sc-status sc-bytes sc-range-end\n09:05:01 /a 206 15 99\n",
    '{"ts":1.5,"request":{"uri":"/a"},"status":206,"size":15,'
    '"resp_headers":{"Content-Range":["bytes 0-1/9"]}}\n',
    "time,key,size,client,version\n1.5,a,15,c,0\n2,b,15,c,1\n",
    'Date;Time;URL;Size (KB)\n01/02/2026;9:05 PM;"/a";1,5\n3 Feb 2026;09:05:01 CET;/b;2\n',
    "date\turl\n46095.3784837963\t/a\n",
    "key;request_rate;update_rate\na;1,5;2\nTotal;1,5;2\n",
]
PIECES = [
    *'\n\r\t ,;:|"\\{}[]#/-+.0\0\ufeff²٣é',
    *["9" * 5000, "1e308", "-1e308", "nan", "inf", "null", "0001-01-01", "9999-12-31T23:59:59-23:59", "304"],
    *[
        "#Fields:",
        "time",
        "url",
        "\\x",
        "\\ud800",
        "Feb",
        "12:00",
        "01/02/2026",
        "1,234",
        "1.234",
        "KB",
        "Total",
    ],
]
pieces = st.lists(st.sampled_from(PIECES), max_size=3).map("".join)


@st.composite
def damaged(draw):
    text = "".join(draw(st.lists(st.sampled_from(SEEDS), min_size=1, max_size=2))) * draw(st.integers(1, 2))
    for _ in range(draw(st.integers(0, 4))):
        start = draw(st.sampled_from(range(len(text) + 1)))
        text = text[:start] + draw(pieces) + text[start + draw(st.integers(0, 12)) :]
    data = text.encode(draw(st.sampled_from(["utf-8", "utf-8", "utf-16", "latin-1"])), "replace")
    data = gzip.compress(data, mtime=0) if draw(st.integers(0, 5)) == 5 else data
    return data[: max(0, len(data) - draw(st.integers(0, 20)))]


magic = st.sampled_from([b"", b"\x1f\x8b\x08", b"BZh9", b"\xfd7zXZ\0", b"\xff\xfe", b"\xff\xfe\0\0"])
noise = st.builds(bytes.__add__, magic, st.binary())
names = st.sampled_from(
    ["time", "date", "url", "request", "size", "status", "method", "host", "version", "x"]
)
tables = st.builds(
    lambda header, rows: "\n".join(";".join(row) for row in [header, *rows]).encode(),
    st.lists(names, max_size=5),
    st.lists(st.lists(pieces | st.integers().map(str), max_size=5), max_size=4),
)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | pieces,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=2),
    max_leaves=3,
)
records = st.lists(st.dictionaries(names, values), max_size=3).map(
    lambda records: "\n".join(json.dumps({"time": 1, "url": "/a", "size": 1} | record) for record in records)
)


def check(read, content):
    try:
        log = read(content)
    except UserError as error:
        assert str(error).isprintable()
        return
    trace = log.trace
    assert len(trace.times) == len(trace.keys) == len(trace.clients) == len(trace.versions or trace.keys) > 0
    assert all(map(math.isfinite, trace.times)) and list(trace.times) == sorted(trace.times)
    assert list(dict.fromkeys(trace.keys)) == list(range(len(trace.sizes)))
    assert len(set(trace.names)) == len(trace.sizes) and min(trace.sizes) >= 1
    assert all(note.isprintable() for note in log.notes)


@fuzz
@given(content=damaged())
def test_damaged_logs(content, read):
    check(read, content)


@fuzz
@given(content=noise | tables | records)
def test_arbitrary_files(content, read):
    check(read, content)


@fuzz
@given(content=damaged() | noise | st.lists(pieces).map(lambda cells: (SEEDS[-1] + ";".join(cells)).encode()))
def test_arbitrary_tables(content, tmp_path):
    (tmp_path / "items.csv").write_bytes(content)
    try:
        table = read_table(str(tmp_path / "items.csv"), ["key"], ["request_rate", "update_rate"])
    except UserError as error:
        assert str(error).isprintable()
    else:
        assert all(len(column) == len(table) > 0 for column in table.numbers.values())
        assert all(math.isfinite(number) for column in table.numbers.values() for number in column)


@fuzz
@given(text=st.lists(st.sampled_from(PIECES) | st.integers(0, 3000).map(str), max_size=8).map("".join))
def test_arbitrary_dates(text):
    try:
        time = DateReader().read(text)
    except ValueError:
        return
    assert math.isfinite(time)


@fuzz
@given(cell=pieces | st.integers().map(str), place=st.integers(0, 4))
def test_a_batch_reads_as_its_rows_do(cell, place):
    cells = ["2", "b", "20", "d", "1"]
    cells[place] = cell.replace("\n", "")
    lines = ["1;a;10;c;0", ";".join(cells)]
    parser = TableParser(
        HeaderRow(0, ";", ["time", "key", "size", "client", "version"]), lines[:1], DateReader()
    )
    assert parser.parse_batch(lines[:1]) == ([1], ["a"], [10], ["c"], [0], [])
    if batch := parser.parse_batch(lines):
        assert list(zip(*batch[:5], strict=True)) == [parser.parse(line)[:5] for line in lines]


@pytest.mark.timeout(60)
@pytest.mark.parametrize("piece", [" ", '"', "1", "1,", " (", ' [12345678] "\\', '{"a":', "\xe9", "a:"])
def test_a_huge_line_costs_only_itself(piece, read):
    for seed in (SEEDS[0], SEEDS[4], SEEDS[5]):
        line = piece * (150_000 // len(piece)) + "}\n"
        assert len(read((seed + line).encode("latin-1")).trace) == len(read(seed).trace)
