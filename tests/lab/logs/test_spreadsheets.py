"""Tables of requests as spreadsheets and people write them."""

import pytest

from edged.errors import UserError

START = 1773479101  # 2026-03-14 09:05:01 UTC


@pytest.mark.parametrize(
    "text",
    [
        "time,url,size\n0.5,/a,1497\n1200.25,/b,2500000\n",
        "time;url;size\n0,5;/a;1.497\n1.200,25;/b;2.500.000\n",
        "time;url;size\n0,5;/a;1\u00a0497\n1 200,25;/b;2,5E+06\n",
        'time,url,size\n0.5,/a,"1,497"\n"1,200.25",/b,"2,500,000"\n',
        "Requests by URL, with time and size\nURL,all\n\nTIME\tURL \tSize (bytes)\n0.5\t/a\t1497.0\n1200.25\t/b\t2500000\n",  # noqa: E501
        "sep=;\nsize;extra;path;ts;\n1497;x;/a;0.5;\n;;;;\n2500000;y;/b;1200.25;\n",
        '"time", "url", "size"\n"0.5", "/a", "1497"\n"1200.25", "/b", "2500000"\n',
        "# time|key|bytes\n0.5|/a|1497\n# a comment\n1200.25|/b|2500000\n",
        "time (ms),url,Size (KB)\n500,/a,1.497\n1200250,/b,2500\n",
        "time,url,size\n0.5,/a,1497 B\n1200.25,/b,2.5MB\n",
        'time,url,size,agent\n0.5,/a,1497,"two\nlines"\n1200.25,/b,2500000,one, or two\n',
        'time,url,agent,size\n0.5,/a,5" screen,1497\n1200.25,/b,7" screen,2500000\n',
    ],
)
def test_spellings_of_one_table(text, read, rows):
    log = read(text)
    assert (rows(log), log.skipped, log.notes) == ([(0.5, "/a", 1497, 0), (1200.25, "/b", 2500000, 0)], 0, [])


@pytest.mark.parametrize(
    "time",
    [
        "1773479101", "1773479101000", "1773479101000000", "1773479101000000000", "1.773479101E+09",
        "2026-03-14T09:05:01Z", "2026-03-14 10:05:01+01:00", "2026-03-14 09:05:01,000", "2026-03-14 9:05:01",
        "2026-03-14 04:05:01 -0500 EST", "2026-03-14 09:05:01 UTC", "2026-03-14 11:05:01 CEST",
        "2026/03/14 09:05:01", "14/03/2026 09:05:01", "3/14/2026 9:05:01 AM", "3/13/26 11:05:01 PM -10:00",
        "14.03.2026 09:05:01", "14-Mar-26 09:05:01", "14 Mar 2026 09:05:01", "March 14, 2026 9:05:01 a.m.",
        "Sat, 14 Mar 2026 09:05:01 GMT", "Sat Mar 14 09:05:01 2026", "Mar 14, 2026 @ 09:05:01.000",
        "14/Mar/2026:14:35:01 +0530", "[14/Mar/2026:09:05:01 +0000]", "20260314T090501Z", "20260314090501",
        "46095.3784837963", "46095,378484",
    ],
)  # fmt: skip
def test_spellings_of_one_time(time, read):
    assert list(read(f"time;url\n{time};/a\n").trace.times) == [START]


def test_date_and_time_in_two_columns(read):
    assert list(read("Date,Time,URL\n14.03.2026,09:05:01,/a\n").trace.times) == [START]


def test_seconds_are_not_taken_for_a_spreadsheets_days(read):
    times = [46095.378412, 46095.391377, 46096.002519]
    assert list(read("time,key\n" + "".join(f"{time},a\n" for time in times)).trace.times) == times


@pytest.mark.parametrize("thousand", ["1.000", "1,000"])
def test_whole_seconds_with_a_mark_between_thousands(thousand, read):
    assert list(read(f"time;key\n999;a\n{thousand};a\n").trace.times) == [999, 1000]


def days(*dates):
    return "time,url,size\n" + "".join(f"{date} 09:05:01,/a,1\n" for date in dates)


def offsets(log):
    return [(time - START) / 86400 for time in log.trace.times]


@pytest.mark.parametrize("dates", [("02/03/2026", "14/03/2026"), ("03/02/2026", "03/14/2026")])
def test_a_later_date_shows_the_order_of_day_and_month(dates, read):
    for log in (read(days(*[dates[0]] * 600, dates[1])), read(days(dates[0]), days(dates[1]))):
        assert (offsets(log)[0], offsets(log)[-1], log.notes) == (-12, 0, [])


@pytest.mark.parametrize(
    ("dates", "first"), [(("04/03/2026", "05/03/2026"), "day"), (("3/4/2026", "3/5/2026"), "month")]
)
def test_otherwise_the_reading_with_adjacent_days_wins_and_says_so(dates, first, read):
    log = read(days(*dates))
    assert offsets(log) == [-10, -9]
    assert f"with the {first} first" in log.notes[0]


def test_dates_that_stay_ambiguous_need_the_option(read):
    text = days("04/03/2026", "03/04/2026")
    with pytest.raises(UserError, match=r"04/03/2026; give --date-order"):
        read(text)
    assert offsets(read(days("04/03/2026"), date_order="dmy")) == [-10]
    assert offsets(read(days("04/03/2026"), date_order="mdy")) == [20]


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("#DIV/0!,/b,5,c\n", "the time is unreadable"),
        ("nan,/b,5,c\n", "the time is unreadable"),
        ("2,/b,-5,c\n", "the size is unreadable"),
        ("2,/b,1e99,c\n", "the size is unreadable"),
        ("2,/b,n/a,c\n", "the size is unreadable"),
        ("2,,5,c\n", "the URL or key is empty"),
        ("2,/b,1,500,c\n", "the fields do not match the header"),
        ('2,"/b,5,c\n', "the fields do not match the header"),
        ("Total,,10,\n", "a row of totals"),
    ],
)
def test_one_bad_row_costs_only_itself(row, reason, read):
    log = read(f"time,url,size,client\n1,/a,5,c\n{row}3,/a,5,c\n")
    assert (len(log.trace), log.skipped) == (2, 1)
    assert reason in log.notes[0]


def test_a_time_cut_short_in_the_last_column(read):
    log = read("url,time\n/a,1773479101\n/b,17734")
    assert (list(log.trace.times), log.skipped) == ([START], 1)


def test_cells_that_span_lines_keep_later_line_numbers_right(read):
    log = read("time,url,note\n" + "1,/a,\n" * 2500 + '1,/a,"x\ny\nz"\n' * 1500 + "soon,/a,\n")
    assert (len(log.trace), log.skipped) == (4000, 1)
    assert "line 7002: soon" in log.notes[0]


@pytest.mark.parametrize("size", ["1.200E+03", "1,200E+03", "1.200e3"])
def test_three_decimals_before_an_exponent_are_not_thousands(read, size):
    assert list(read(f"time;url;size\n1;/a;{size}\n").trace.sizes) == [1200]


def test_sizes_that_begin_late(read):
    assert list(read("time,url,size\n" + "1,/a,\n" * 400 + "2,/a,70\n").trace.sizes) == [70]
