"""Files are read as they were written, or refused with the line and the cause."""

import numpy as np
import pytest

from dqme.files import read_table
from dqme.files.reader import MAX_BYTES


@pytest.fixture
def read(tmp_path):
    def write_and_read(content):
        path = tmp_path / "scan.dat"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return write_and_read


@pytest.mark.parametrize(
    "content",
    [
        "t (µs),Signal\n0,1.5\n1e-3,-2\n",
        "\ufefft (µs), Signal \r\n0, 1.5\r\n1E-3, -2",
        "t (µs);Signal;\r0;1.5;\r.001;-2.;\r",
        '"t (µs)"  Signal\n  0   1.5\n\n  0.001  -2 \n',
        "#Saved, with 'notes\"\n#\n#t (µs)\tSignal\t\n#-----\n0\t1.5\n#pause\n0.001\t-2\n",
        "# A title\nt (µs)\tSignal\n0\t1.5\t\n0.001\t-2\t\n",
    ],
)
def test_layouts_give_the_same_table(read, content):
    table = read(content)
    assert table.names == ("t (µs)", "Signal")
    np.testing.assert_array_equal(list(table), [[0, 0.001], [1.5, -2]])


def test_numbers_survive_numpys_round_trip_without_a_header(tmp_path):
    numbers = np.random.default_rng(0).normal(size=(50, 3)) * [1e-12, 1, 1e12]
    np.savetxt(tmp_path / "scan.txt", numbers, header="just a remark on it")
    table = read_table(tmp_path / "scan.txt")
    assert table.names == ("", "", "")
    np.testing.assert_array_equal(list(table), numbers.T)


def test_text_stands_beside_numbers_and_empty_cells_are_nan(read):
    table = read('x,sample,y,z\n1,"NV, deep",,\n2,<b at 0x1>,3,\n')
    np.testing.assert_array_equal(table["sample"], ["NV, deep", "<b at 0x1>"])
    np.testing.assert_array_equal([table["y"], table["z"]], [[np.nan, 3], [np.nan, np.nan]])


@pytest.mark.parametrize("content", ["a,1\nb,2\n", "a,\nb,2\n"])
def test_a_first_row_of_data_is_not_taken_for_a_header(read, content):
    np.testing.assert_array_equal(read(content)[0], ["a", "b"])


def test_names_ignore_case_unless_it_tells_them_apart(read):
    table = read("t,T,Signal,y,y\n1,2,3,4,5\n")
    assert [table["t"], table["T"], table[" SIGNAL "], table[-1]] == [1, 2, 3, 5]
    assert "signal" in table
    with pytest.raises(KeyError, match=r"Columns \[3, 4\] are all named"):
        table["y"]


@pytest.mark.parametrize(("column", "error"), [("z", KeyError), (2, IndexError), ("z", ValueError)])
def test_a_missing_column_lists_those_that_exist(read, column, error):
    with pytest.raises(error, match=r"no column .* 0: 'x', 1: 'y'"):
        read("x,y\n1,2\n")[column]


def test_a_missing_file_lists_those_that_exist(tmp_path):
    (tmp_path / "scan.csv").touch()
    with pytest.raises(FileNotFoundError, match=r"scna\.csv.*holds \['scan\.csv'\]"):
        read_table(tmp_path / "scna.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1,5;2,5\n", "line 2.*decimal comma"),
        ("1,5\t2\n3\t4\n", "line 1.*decimal comma"),
        ("1,5 2,5\n3,5 4,5\n", "line 1.*decimal comma"),
        ("x,y\n1,5,2,5\n", "line 1.*header has 2 cells.*decimal comma"),
        ('x,y\n"1,234",2\n', "line 2.*thousands"),
        ("x,y\n1,2\n3\n4,5\n", "line 3: there are 1 cells"),
        ("x,y\n1,2\n3,4\nEnd of scan\n", "line 4"),
        ("x,y\n1,2\n3,overload\n", "line 3: 'overload' in column 1"),
        ("x,y\n1,2\n#N/A,4\n", "line 3: '#N/A'"),
        ("x,y\n1,−2\n", "line 2: '−2'"),
        ("x,y\ns,V\n1,2\n", "line 2: 's'"),
        ("1,error\n2,3\n", "line 1.*header or data"),
        ('x,y\n1,"2\n', "line 2.*cannot be separated"),
        ("x,y\n1,2\n".encode("utf-16"), "line 1.*not UTF-8"),
        ("x,y\n1,2\n".encode("utf-16-le"), "line 1.*not UTF-8"),
        ("#\nt (µs),y\n1,2\n".encode("cp1252"), "line 2.*not UTF-8"),
        ("", "no rows"),
        ("x,y\n", "no rows"),
    ],
)
def test_what_is_uncertain_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(ValueError, match="at most 50,000,000"):
        read_table(tmp_path / "huge.csv")
