"""Records that run over several lines, in Touchstone files and elsewhere."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dqme import read_table


def records(width, length=3):
    numbers = np.random.default_rng(width).normal(size=(length, width))
    numbers[:, 0] = 1 + np.arange(length)
    return numbers


def wrapped(rows, breaks, indent=" "):
    parts = (np.split(row, breaks) for row in rows)
    lines = (f"\n{indent}".join(" ".join(map(str, part)) for part in row) for row in parts)
    return "\n".join(lines) + "\n"


def test_an_export_of_four_ports():
    path = Path(__file__).with_name("instruments") / "touchstone_wrapped.s4p"
    numbers = np.array(path.read_text().partition("R 50")[2].split(), float).reshape(8, 33)
    table = read_table(path)
    assert_array_equal(list(table), numbers.T)
    assert table.names[:4] == ("frequency", "S11 dB", "S11 angle", "S12 dB")
    assert table.units[:3] == ("Hz", "dB", "deg")


@pytest.mark.parametrize("options", ["# MHz S RI R 50", "#mhz ri r50.0 ! remark"])
@pytest.mark.parametrize("ports", [2, 3, 4, 5, 10])
def test_any_number_of_ports(read, ports, options):
    # Each row of the matrix starts a line, and a line has at most four pairs.
    breaks = [1 + 2 * (ports * i + j) for i in range(ports) for j in range(0, ports, 4)][1:]
    rows = records(1 + 2 * ports**2)
    table = read(f"{options}\n" + wrapped(rows, breaks, "").replace("\n", " ! note\n", 2))
    assert_array_equal(list(table), rows.T)
    assert table.names[3] == {2: "S21 real", 10: "S1,2 real"}.get(ports, "S12 real")


def test_the_extension_allows_any_breaks(tmp_path):
    (tmp_path / "a.s3p").write_text("# GHz S MA\n" + wrapped(records(19), [6, 12, 18], ""))
    assert_array_equal(list(read_table(tmp_path / "a.s3p")), records(19).T)


def test_a_record_on_each_line_is_a_plain_table(read):
    table = read("# GHz S MA R 50\n" + wrapped(records(9), []))
    assert table.names == table.units == ("",) * 9
    assert_array_equal(list(table), records(9).T)


def test_noise_data_are_a_sheet_of_their_own(read):
    text = "# GHz S MA R 50\n" + wrapped(records(9), []) + wrapped(records(5), [])
    assert_array_equal(list(read(text)), records(9).T)
    assert_array_equal(read(text, sheet="noise")["NFmin"], records(5)[:, 1])


def test_version_2_may_give_half_of_the_matrix(read):
    head = "[Version] 2.0\n# GHz Z RI R 50\n[Number of Ports] 3\n[Reference]\n50 50 75\n"
    body = wrapped(records(13), [3, 7])
    table = read(f"{head}[Matrix Format] Lower\n[Network Data]\n{body}[End]\n")
    assert_array_equal(list(table), records(13).T)
    assert [name[:3] for name in table.names[1::2]] == ["Z11", "Z21", "Z22", "Z31", "Z32", "Z33"]


@pytest.mark.parametrize(("options", "last"), [("# GHz S MA R 50\n", 13), ("", 12)])
def test_a_record_that_was_cut_short_is_refused(read, options, last):
    lines = (options + wrapped(records(19, 5), [7, 13], "   ")).splitlines()
    with pytest.raises(ValueError, match=rf"line {last + 1}:.*lines=\(None, {last}\)"):
        read("\n".join(lines[:-1]))
    assert_array_equal(list(read("\n".join(lines[:-1]), lines=(None, last))), records(19, 5)[:4].T)


@pytest.mark.parametrize("breaks", [[5], [3, 6], [1, 4]])
def test_an_indent_or_the_names_show_wrapped_rows(read, breaks):
    rows = records(7)
    for text in wrapped(rows, breaks), "t a b c d e f\n" + wrapped(rows, breaks, ""):
        assert_array_equal(list(read(text)), rows.T)


@pytest.mark.parametrize(("breaks", "indent"), [([4], ""), ([3], " " * 6)])
def test_rows_that_may_be_wrapped_need_their_number_of_lines(read, breaks, indent):
    text = wrapped(records(6), breaks, indent)
    with pytest.raises(ValueError, match=r"line 2:.*lines_per_row=2"):
        read(text)
    assert_array_equal(list(read(text, lines_per_row=2)), records(6).T)


def test_rows_with_an_empty_first_cell_can_be_kept_apart(read):
    text = "1\t2\n\t3\n4\t5\n\t6\n"
    with pytest.raises(ValueError, match="lines_per_row=1"):
        read(text)
    assert_array_equal(list(read(text, lines_per_row=1)), [[1, np.nan, 4, np.nan], [2, 3, 5, 6]])
