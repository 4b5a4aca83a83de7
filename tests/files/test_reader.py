"""Paths, arguments, the size limit and the look-up of columns."""

import pytest

from dqme import read_table
from dqme.files.reader import MAX_BYTES


def test_names_ignore_case_unless_it_tells_them_apart(read):
    table = read("t,T,Signal,y,y,R (\u2126)\n1,2,3,4,5,6\n")
    assert [table["t"], table["T"], table[" SIGNAL "], table[-2]] == [1, 2, 3, 5]
    assert table["r (\u03a9)"] == 6
    assert "signal" in table
    with pytest.raises(KeyError, match=r"Columns \[3, 4\] are all named"):
        table["y"]
    assert [table[3], table[4]] == [4, 5]


@pytest.mark.parametrize(("column", "error"), [("z", KeyError), (2, IndexError), ("z", ValueError)])
def test_a_missing_column_lists_those_that_exist(read, column, error):
    with pytest.raises(error, match=r"no column .* 0: 'x', 1: 'y'"):
        read("x,y\n1,2\n")[column]


def test_a_missing_file_lists_those_that_exist(tmp_path):
    (tmp_path / "scan.csv").touch()
    with pytest.raises(FileNotFoundError, match=r"scna\.csv.*holds \['scan\.csv'\]"):
        read_table(str(tmp_path / "scna.csv"))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match=r"at most 100,000,000.*max_bytes="):
        read_table(tmp_path / "huge.csv")


def test_the_limit_is_an_argument(read):
    assert read("x\n1\n", max_bytes=4)[0] == 1
    with pytest.raises(ValueError, match="has 4 bytes"):
        read("x\n1\n", max_bytes=3)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("separator", "ab"),
        ("decimal", ";"),
        ("encoding", "nonsense"),
        ("header", 3),
        ("lines", (0, 2)),
        ("lines", (3, 2)),
        ("lines", 3),
        ("lines_per_row", 0),
        ("sheet", 0),
    ],
)
def test_a_bad_argument_is_named(read, name, value):
    with pytest.raises(ValueError, match=f"^{name}"):
        read("x,y\n1,2\n", **{name: value})


def test_a_decimal_mark_that_the_file_contradicts_is_refused(read):
    with pytest.raises(ValueError, match=r"line 2: '0\.5' contradicts decimal=','"):
        read("x;y\n1;0.5\n", decimal=",")
