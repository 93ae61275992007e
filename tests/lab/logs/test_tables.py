import gzip

import pytest

from edged.errors import UserError
from edged.lab.csv import read_table

HEADER = "key,request_rate,update_rate\n"


@pytest.fixture
def items(tmp_path):
    def items(content):
        path = tmp_path / "items.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(path), text=["key"], numbers=["request_rate", "update_rate"])

    return items


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "é,1.5,0.125\nb,1234,2",
        (HEADER + "é,1.5,0.125\r\nb,1234,2\r\n").encode("utf-16"),
        gzip.compress((HEADER + "é,1.5,0.125\nb,1234,2\n").encode("latin-1"), mtime=0),
        "Rates, March\n\nKey;Request Rate (1/s);UpdateRate;\né;1,5;0,125;\n;;;\nb;1234;2;\n",
        "key;request_rate;update_rate\né;1,5;0,125\nb;1.234;2\n",
        'update_rate\tnote\tkey\trequest_rate\n1.25E-01\t"a\nb"\té\t1.5\n2\t\tb\t1,234\n',
        HEADER + "é,1.5,0.125\nb,1234,2\nTotal,1235.5,2.125\n",
        HEADER + "é,1.5,0.125\n# joined\n" + HEADER + "b,1234,2\n",
    ],
)
def test_spellings_of_one_table(content, items):
    table = items(content)
    assert (len(table), table.text) == (2, {"key": ["é", "b"]})
    assert [column.tolist() for column in table.numbers.values()] == [[1.5, 1234], [0.125, 2]]


def test_another_column_shows_the_decimal_mark(items):
    assert items("key;request_rate;update_rate\na;1.234;0,5\n").numbers["request_rate"][0] == 1234
    assert items("key;request_rate;update_rate\na;1.234;0.5\n").numbers["request_rate"][0] == 1.234


def test_an_item_may_be_called_total(items):
    assert items(HEADER + "a,1,1\nTotal,7,1\n").text["key"] == ["a", "Total"]


def test_rows_know_their_lines(items):
    table = items("A title\n" + HEADER + '"a\nb",1,1\n\nc,1,1\n')
    assert [table.where(row).rpartition("/")[2] for row in (0, 1)] == [
        "items.csv, line 3",
        "items.csv, line 6",
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        ("a,1,2\n", "line 1: the header must name key, request_rate, update_rate, but it reads: a,1,2"),
        ("key,request_rate\na,1\n", "line 1: no column is named update_rate"),
        ("key,Key,request_rate,update_rate\n", "more than one column is named key"),
        (HEADER + "a,1,2\nb,1\n", "line 3: the header has 3 fields, but this row has 2"),
        (HEADER + "a,1,5,2\n", "line 2: the header has 3 fields, but this row has 4"),
        (HEADER + "a,1,2\n\nb,,2\n", "line 4: request_rate is empty"),
        (HEADER + "a,1,nan\n", "line 2: update_rate is 'nan', not a number"),
        (HEADER + "a,1e999,2\n", "not a number"),
        (HEADER + "a,1_0,2\n", "not a number"),
        (HEADER + 'a,"1,234",2\n', "line 2: request_rate is 1,234, which may mean 1234 or 1.234"),
        (gzip.compress((HEADER + "a,1,2\n" * 9).encode(), mtime=0)[:-4], "cut short"),
    ],
)
def test_errors_name_the_line_and_the_cause(content, message, items):
    with pytest.raises(UserError, match=message):
        items(content)
