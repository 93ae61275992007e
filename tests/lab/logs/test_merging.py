"""Which requests count, their sizes and their order."""

import gzip
import io
import itertools
import random
import tracemalloc
from array import array

import numpy as np
import pytest

from edged.errors import UserError
from edged.lab.logs import read_logs
from edged.lab.logs.columns import Columns, concatenate, drop_unsized, to_trace

HEADER = "time,url,status,size\n"


def test_an_objects_size_is_its_largest_200_or_206(read, rows):
    log = read(
        HEADER + "1,/page,304,180\n2,/page,200,90\n3,/page,200,100\n4,/page,206,10\n5,/page,404,9000\n"
        "6,/film,206,700\n7,/film,206,300\n8,/empty,200,0\n"
    )
    assert [row[1:3] for row in rows(log)] == [("/page", 100)] * 4 + [("/film", 700)] * 2 + [("/empty", 1)]


def test_a_304_finds_its_size_in_another_file(read, rows):
    assert rows(read(HEADER + "1,/a,304,0\n", HEADER + "2,/a,200,50\n")) == [
        (1, "/a", 50, 0),
        (2, "/a", 50, 0),
    ]


def test_an_object_of_unknown_size_leaves_no_gap_in_the_numbers(read):
    log = read("time,url,status,size,client\n1,/old,304,0,x\n2,/a,200,5,y\n3,/old,304,0,z\n")
    trace = log.trace
    assert (list(trace.keys), list(trace.clients), trace.names, list(trace.sizes)) == ([0], [0], ["/a"], [5])
    assert (log.skipped, log.notes) == (
        2,
        ["skipped 2 lines: no line gives the object's size. Example: /old"],
    )


def test_with_no_sizes_every_object_is_one_byte(read):
    log = read("time,url,status\n1,/a,200\n2,/b,304\n")
    assert (list(log.trace.sizes), log.skipped) == ([1, 1], 0)
    assert "1 byte" in log.notes[0]


def test_each_reason_has_a_count_and_its_first_line(read, tmp_path):
    log = read(HEADER + "1,/a,200,5\nsoon,/a,200,5\n\n3,/b,500,5\n4,/c,404,5\n5,/a,2")
    where = f"Example: {tmp_path}/access0.log, line"
    assert log.skipped == 4
    assert log.notes == [
        f"skipped 2 lines: the status is not 200, 206 or 304. {where} 5: 3,/b,500,5",
        f"skipped 1 line: the time is unreadable. {where} 3: soon,/a,200,5",
        f"skipped 1 line: the last line is cut short. {where} 7: 5,/a,2",
    ]


def test_lines_out_of_order_are_sorted_and_numbered_by_time(read):
    trace = read("time,key,size,client,version\n5,b,2,y,1\n3,a,1,x,0\n5,c,3,z,7\n4,b,2,z,0\n").trace
    assert (list(trace.times), list(trace.keys), trace.names) == ([3, 4, 5, 5], [0, 1, 1, 2], ["a", "b", "c"])
    assert (list(trace.clients), list(trace.versions)) == ([0, 1, 2, 1], [0, 0, 1, 7])
    assert list(trace.sizes) == [1, 2, 3]


def test_rotated_files_in_any_order_split_within_a_second(read):
    files = ["time,key\n1,a\n2,b\n", gzip.compress(b"time,key\n2,c\n2,d\n"), "key;time\ne;2\nf;3\n", ""]
    for given in itertools.permutations(files):
        assert read(*given).trace.names == list("abcdef")


def test_an_export_with_the_newest_on_top(read):
    assert read("time,key\n3,d\n2,c\n2,b\n1,a\n").trace.names == list("abcd")


def test_overlapping_files_equal_a_plain_stable_sort(read, rows):
    draw = random.Random(1).randrange
    requests = [(second + draw(9), f"k{draw(second + 1)}", draw(9000)) for second in range(40_000)]
    requests[0] = (-1, "first", 0)
    files = [requests[0::2], requests[1::2]]
    log = read(*("time,key,client\n" + "".join(f"{t},{k},{c}\n" for t, k, c in file) for file in files))
    clients = {}
    merged = sorted(files[0] + files[1], key=lambda request: request[0])
    assert rows(log) == [(t, k, 1, clients.setdefault(c, len(clients))) for t, k, c in merged]
    assert log.trace.names == list(dict.fromkeys(key for _, key, _ in merged))


def test_a_file_with_no_times_is_replayed_as_listed(read, rows):
    log = read("url\n/b\n/a\n", "url\n/b\n")
    assert [row[:2] for row in rows(log)] == [(0, "/b"), (1, "/a"), (2, "/b")]
    with pytest.raises(UserError, match=r"access0\.log has no time column"):
        read("url\n/a\n", "time,url\n1,/a\n")


def test_versions_are_used_only_if_every_file_has_them(read):
    log = read("time,key,size,version\n1,a,5,3\n", "time,key,size,version\n2,a,5,HTTP/1.1\n")
    assert (len(log.trace), log.trace.versions) == (2, None)
    assert "only some of the files have versions" in log.notes[0]


def test_a_truncated_archive_gives_its_whole_lines(read):
    text = "time,key,size\n" + "".join(f"{number},k{number},77777\n" for number in range(5000))
    log = read(gzip.compress(text.encode())[:-500])
    assert 4000 < len(log.trace) < 5000
    assert set(log.trace.sizes) == {77777}
    assert "cut short" in log.notes[0]


def test_standard_input_and_progress(monkeypatch):
    data = gzip.compress(b"time,key,size\n1,a,5\n")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(data)))
    steps = []
    assert read_logs(["-"], steps.append).trace.names == ["a"]
    assert sum(steps) == len(data)


def test_a_file_given_twice_is_read_once(tmp_path):
    (tmp_path / "a.csv").write_text("time,key,size\n1,a,5\n")
    log = read_logs([f"{tmp_path}/a.csv", f"{tmp_path}/./a.csv"])
    assert len(log.trace) == 1
    assert "more than once" in log.notes[0]


@pytest.mark.parametrize(("name", "cause"), [("gone.log", "No such file"), (".", "Is a directory")])
def test_a_file_that_cannot_be_opened(name, cause, tmp_path):
    with pytest.raises(UserError, match=cause):
        read_logs([str(tmp_path / name)])


def test_merging_takes_at_most_40_bytes_a_request():
    """The worst case: two unsorted files with versions, a new client on every line, and an object to drop."""
    count = 1_000_000
    numbers = np.arange(count // 2)
    tracemalloc.start()
    try:
        files = [Columns(), Columns()]
        for odd, file in enumerate(files):
            file.times.frombytes((numbers ^ 1).astype("d").tobytes())
            file.keys.frombytes(numbers.clip(max=1).astype("I").tobytes())
            file.clients.frombytes((2 * numbers + odd).astype("q").tobytes())
            file.versions.frombytes(numbers.astype("I").tobytes())
        columns, sizes = concatenate(files), array("q", [0, 5])
        drop_unsized(columns, sizes)
        trace, _ = to_trace(columns, sizes, ["unsized", "a"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert trace.clients[-1] + 1 == len(trace) == count - 2
    assert peak <= 40 * count
