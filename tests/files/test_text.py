"""Text files are read as they were written, or refused with the line and the remedy."""

import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

from dqme import read_table

SAME = {
    "plain": "t (µs),Signal\n0,1.5\n1e-3,-2\n",
    "mark and CRLF": "\ufefft (µs), Signal \r\n0, 1.5\r\n1E-3, -2",
    "CR and closing separators": "t (µs);Signal;\r0;1.5;\r.001;-2.;\r",
    "some closing separators": "t (µs)\tSignal\n0\t1.5\t\n0.001\t-2\n",
    "quoted name over spaces": '"t (µs)"  Signal\n  0   1.5\n\n  0.001  -2 \n',
    "unit over spaces": "t (µs) Signal\n0 1.5\n0.001 -2\n",
    "decimal commas and spaces": "t (µs)  Signal\n0 1,5\n0,001 -2\n",
    "no-break spaces": "t (µs)\u00a0;Signal\n\u00a00;1.5\u00a0\n0.001;-2\n",
    "comments": "#Saved, 'as\"\n#\n#t (µs)\tSignal\t\n#-----\n0\t1.5\n#pause\n0.001\t-2\n",
    "commas in a comment": "% t (µs), Signal\n0 1.5\n0.001 -2\n",
    "German Excel": "Messung 3, Probe B;\n;\nt (µs);Signal\n0;1,5\n;\n1,00E-03;-2\nEnde;\n",
    "declared separator": "sep=:\nt (µs):Signal\n0:1.5\n0.001:-2\n",
    "quoted decimal commas": '"t (µs)","Signal"\n"0","1,5"\n"0,001","-2"\n',
    "Fortran": "t (µs)   Signal\n 0.0D+00  0.15d1\n 1.0D-03 -2.0D+00\n",
    "Unicode minus": "t (µs)|Signal\n0|1.5\n1e−3|−2\n",
    "oscilloscope": "Model,DPO\nPoints,2\nInterval,1e-3\n\nt (µs),Signal\n0,1.5\n0.001,-2\n",
    "LabVIEW": "LabVIEW Measurement\t\nWriter_Version\t2\nTime\t10:21:03,5\n***End_of_Header***\t\n"
    "Samples\t2\t2\nX0\t0,0E+0\t0,0E+0\n***End_of_Header***\nt (µs)\tSignal\n0\t1,5\n0,001\t-2\n",
    "rules and a summary": "t (µs),Signal\n-----,-----\n0,1.5\n0.001,-2\n=====\nTotal,-0.5\n",
    "footer over spaces": "Run 7 of 9\nt (µs)  Signal\n0 1.5\n0.001 -2\n2 rows were saved\n",
    "margins and Ctrl-Z": ",t (µs),Signal,,\n,0,1.5,,\n,0.001,-2,,\n\x1a",
}


@pytest.mark.parametrize("form", SAME)
def test_forms_give_the_same_table(read, form):
    table = read(SAME[form])
    assert table.names == ("t (µs)", "Signal")
    assert_array_equal(list(table), [[0, 0.001], [1.5, -2]])


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        *(
            (unicode, "t (µs),R (kΩ),T (°C)")
            for unicode in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("cp1252", "t (µs),T (°C)"),
        ("cp1252", "µ,°"),
        ("cp1252", "Größe,Durée à 5 €,Læs,spin ½"),
        ("cp1253", "t (µs),R (Ω),T (°C)"),
        ("cp437", "t (µs),R (kΩ),T (°C)"),
        ("mac_roman", "t (µs),R (kΩ),T (°C)"),
        ("cp932", "t (μs),R (Ω),T (°C)"),
        ("cp1251", "Время после начала измерения,Интенсивность сигнала на детекторе"),
    ],
)
def test_symbols_survive_their_encoding(read, encoding, names):
    row = ",".join(["1.5"] * len(names.split(",")))
    assert read(f"{names}\n{row}\n".encode(encoding)).names == tuple(names.split(","))


@pytest.mark.parametrize(
    ("content", "units"),
    [
        ("Time,Signal\ns,nA\n1,2\n", ("s", "nA")),
        ("Time,Signal\nnA,nA\n1,2\n", ("nA", "nA")),
        ("Time Signal\n[µs] (furlong)\n1 2\n", ("µs", "furlong")),
        ("# Time,Signal\n# ms,\n1,2\n", ("ms", "")),
        ("Time,Signal\n-,-\n1,2\n", ("-", "-")),
        ("Time,Signal\ns,1\n1,2\n", ("s", "1")),
        ("Time\tSignal\ns\tarb. units\nswept\tsample B\n1\t2\n", ("s", "arb. units")),
        ("Operator,Ada\nTime,Signal\n1,2\n", ("", "")),
    ],
)
def test_a_row_of_units_leaves_the_names_alone(read, content, units):
    table = read(content)
    assert (table.names, table.units) == (("Time", "Signal"), units)
    assert_array_equal(list(table), [[1], [2]])


def test_every_skipped_line_is_kept(read):
    table = read("Title,,\nGain,5,\n# a\nx,y,z\n1,2,3\n#4,5,6\n7,8,9\nEnd of scan\n")
    assert table.comments == ("Title", "Gain,5", "# a", "#4,5,6", "End of scan")


@pytest.mark.parametrize(
    ("content", "names", "columns"),
    [
        ("Signal (V)\n1.5\n2\n", ["Signal (V)"], [[1.5, 2]]),
        ("Signal\n1,5\n2,05\n", ["Signal"], [[1.5, 2.05]]),
        ("Signal\n3\n1,5\n2,5\n", ["Signal"], [[3, 1.5, 2.5]]),
        ('y\n1\n""\n2\n', ["y"], [[1, nan, 2]]),
        ("7", [""], [[7]]),
        ("1.5,2\n", ["", ""], [[1.5], [2]]),
        ("x,y\n1,5\n2,5\n", ["x", "y"], [[1, 2], [5, 5]]),
        ("1,5 2,5\n3,5 4,5\n", ["", ""], [[1.5, 3.5], [2.5, 4.5]]),
        ("Channel 1  Channel 2\n1 2\n", ["Channel 1", "Channel 2"], [[1], [2]]),
        (",y,y\n0,1,2\n", ["", "y", "y"], [[0], [1], [2]]),
        ("#,y\n1,2.5\n", ["#", "y"], [[1], [2.5]]),
        ("x,y,z\n1,,\n2,3,\n", ["x", "y", "z"], [[1, 2], [nan, 3], [nan, nan]]),
        (
            "x,y\n#N/A,NaN\n-inf,1.#INF\nNA,#DIV/0!\n",
            ["x", "y"],
            [[nan, -inf, nan], [nan, inf, nan]],
        ),
        ("x;y\n1,234;0,5\n", ["x", "y"], [[1.234], [0.5]]),
        ("x;y\n1.234;0,5\n1.234.567;1.000,25\n", ["x", "y"], [[1234, 1234567], [0.5, 1000.25]]),
        ('x,y\n"1,001",0.5\n', ["x", "y"], [[1001], [0.5]]),
        ("x;y\n1\u202f234,5;1'000\n2 000;3\n", ["x", "y"], [[1234.5, 2000], [1000, 3]]),
        ("x\ty\n0.000\t1,500\n1.250\t0,5\n", ["x", "y"], [[0, 1.25], [1.5, 0.5]]),
        (
            "X_Value\tU\tComment\n0\t0,5\thot\n1\t2\n",
            ["X_Value", "U", "Comment"],
            [[0, 1], [0.5, 2], ["hot", ""]],
        ),
        ("a,1\nb,2\n", ["", ""], [["a", "b"], [1, 2]]),
        ("a,\nb,2\n", ["", ""], [["a", "b"], [nan, 2]]),
        ("id,y\n#1,2\nb,3\n#3,4\n", ["id", "y"], [["#1", "b", "#3"], [2, 3, 4]]),
        ("id,y\nNV 1,5\nNV 2,6\n", ["id", "y"], [["NV 1", "NV 2"], [5, 6]]),
        ('"a\nb",y\n"c\nd",1\n', ["a\nb", "y"], [["c\nd"], [1]]),
        ('x,note\n1,"\n2,"\n3,a\n', ["x", "note"], [[1, 2, 3], ['"', '"', "a"]]),
    ],
)
def test_small_tables(read, content, names, columns):
    table = read(content)
    assert table.names == tuple(names)
    np.testing.assert_equal([column.tolist() for column in table], columns)


@pytest.mark.parametrize(
    "words", [["1,5 mW", "NA", "−x", "", "=A1"], ["1D2", "3D1"], ["1_2", "3_4"], ["A", "7", "B"]]
)
def test_text_stays_text(read, words):
    table = read("x;note\n" + "".join(f"0,5;{word}\n" for word in words))
    assert table["note"].tolist() == words


def test_numbers_survive_numpys_round_trip_without_a_header(tmp_path):
    numbers = np.random.default_rng(0).normal(size=(50, 3)) * [1e-12, 1, 1e12]
    np.savetxt(tmp_path / "scan.txt", numbers, header="just a remark on it")
    table = read_table(tmp_path / "scan.txt")
    assert table.names == ("", "", "")
    assert_array_equal(list(table), numbers.T)


@pytest.mark.parametrize(
    ("content", "line", "remedy", "last_column"),
    [
        ("x;y\n1;1,234\n", 2, {"decimal": ","}, [1.234]),
        ("x;y\n1;1,234\n", 2, {"decimal": "."}, [1234]),
        ("x;y\n1;1.234\n", 2, {"decimal": ","}, [1234]),
        ("x\ty\n1\t987\n2\t1.234\n", 3, {"decimal": ","}, [987, 1234]),
        ('x,y\n1,"1,234"\n', 2, {"decimal": "."}, [1234]),
        ("a;b;c\n0.5;0,5;1,234\n", 2, {"text": [0], "decimal": ","}, [1.234]),
        ("1,5\n2,5\n", 1, {"separator": ","}, [5, 5]),
        ("Signal\n1,5\n2,5\n", 2, {"decimal": ","}, [1.5, 2.5]),
        ("x,y\n1,2\n3,overload\n4,5\n", 3, {"missing": ["overload"]}, [2, nan, 5]),
        ("x,y\n1,2\n3,overload\n", 3, {"missing": ["overload"]}, [2, nan]),
        ("x,id\n1,007\n2,B\n3,8\n", 3, {"text": ["ID"]}, ["007", "B", "8"]),
        ("t,10,20\n1,2,3\n", 1, {"header": True}, [3]),
        ("x,y\n1,2\n\nx,y\n3,4\n", 4, {"lines": (4, None)}, [4]),
        ("x,y\n1,2\n3,4\n5,6\n\na,b,c\n7,8,9\n", 7, {"lines": (None, 4)}, [2, 4, 6]),
        ("x,1,2\ny,3,4\nz,5\n", 3, {"lines": (1, 2)}, [2, 4]),
        ("x,y\n1,2\n3,4\n5\n6.5,7\n8,9\n", 4, {"lines": (5, None)}, [7, 9]),
        ("x,y\n1,2\n3,4\n5,6\n7\n", 5, {"lines": (None, 4)}, [2, 4, 6]),
        ("7\nx,y\n1,2\n", 1, {"lines": (2, None)}, [2]),
        ("x,y\n1,sat\n2,3\n4,5\n", 2, {"missing": ["sat"]}, [nan, 3, 5]),
        ("1,2,3\nx,4,5\n6,7,8\n9,9,9\n", 2, {"text": [0]}, [3, 5, 8, 9]),
        ("x,y\n1.5,2.5\n".encode("utf-32-le"), 2, {"encoding": "utf-32-le"}, [2.5]),
        (b"t (\xc2\xb5s),y\n\xeb,1\n", 2, {"encoding": "cp1252"}, [1]),
        ("#\nЖук,Ёж\n1,2\n".encode("cp1251"), 2, {"encoding": "cp1251"}, [2]),
    ],
)
def test_an_error_names_the_argument_that_settles_it(read, content, line, remedy, last_column):
    with pytest.raises(ValueError, match=rf"line {line}\b.*{list(remedy)[-1]}="):
        read(content)
    assert_array_equal(read(content, **remedy)[-1], last_column)


@pytest.mark.parametrize(
    ("content", "asked", "remedy", "last_column"),
    [
        ("1~2\n3~4\n", {}, {"separator": "~"}, [2, 4]),
        ("1,sat\nsat,2\n", {}, {"missing": ["sat"]}, [nan, 2]),
        ("1,a\nb,2\n", {}, {"text": [1], "missing": ["b"]}, ["a", "2"]),
        ("Scan\nx,y\n1,2\n", {"header": True}, {"lines": (2, None)}, [2]),
        ("1,234\n2,500\n", {}, {"separator": " ", "decimal": "."}, [1234, 2500]),
        ("t,0.5,1,2\n5,6,7,8\n9,8,7,6\n", {}, {"header": True}, [8, 6]),
        ("0.5," * 100_001, {}, {"transpose": True}, [0.5] * 100_001),
    ],
    ids=range(7),
)
def test_advice_on_the_whole_file_can_be_followed(read, content, asked, remedy, last_column):
    with pytest.raises(ValueError, match=f"{list(remedy)[-1]}="):
        read(content, **asked)
    assert_array_equal(read(content, **asked, **remedy)[-1], last_column)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", ["", "x|y|z\n"])
@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize(
    "damage", ["1.5|2", "1.5", "1.5e", "1.5|2|x", "x|2|3", "1.2.3|err|err", "1|2|3|4", '1.5|"2|3x']
)
def test_a_damaged_row_is_never_dropped(read, separator, header, row, damage):
    rows = ["0.5|1|2"] * 4
    rows.insert(row, damage)
    with pytest.raises(ValueError, match=rf"line {row + 1 + bool(header)}\b"):
        read((header + "\n".join(rows)).replace("|", separator))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,5,2,5\n", "line 1.*4 columns"),
        ("x,y\nsat,sat\n1,2\n", "line 2"),
        ("x,y\n1,2\nsat,sat\n", "line 3"),
        ("x,y\n1,2 # warm\n3,4\n5,6\n", "line 2"),
        ("x,y\n####,####\n1,2.5\n", "line 2"),
        ("x y\n1 2\n***** *****\n", "line 3"),
        ("x y z\nabc 4\n1 2 3\n", "line 2"),
        ("x,y,z\n1,2,3\nabc,4\n", "line 3"),
        ("x,y\n1,2.5\n\nid,v\na,1\nb,2\n", "line 5"),
        ("y\noverload\n1\n2\n", "line 2"),
        ("y\n1\n2\nsat\n", "line 4"),
        ("id,y\na,1\nb,2\nc\n", "line 4"),
        ("1,2,3\nx,y\n4,5\n6,7\n8,9\n", "line 1"),
        ("x,y\n1,2\n3,4\n5;6\n", "line 4"),
        ("x,y\n1,2\n\nid,a,b\nc,1,2\n", "line 5"),
        (b"\xef\xbb\xbfx\n1\n\xb5", "line 3 is not utf-8"),
        (b"t (\xc2\xb5s),y\n1,\xeb\n", "line 2 is not utf-8"),
        ("x,y\n1,Гату Вурета\n".encode("cp1251"), "line 2.*encoding="),
        (b"\x89unknown\r\n\x1a\n\0\0\2\0", "zero bytes"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or encrypted workbook"),
        ("", "no rows"),
        ("x,y\n", "no rows"),
    ],
)
def test_what_is_uncertain_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_header_false_makes_the_first_row_data(read):
    table = read("sat,sat\n1,2.5\n", header=False, missing=["sat"])
    assert_array_equal(list(table), [[nan, 1], [nan, 2.5]])
    with pytest.raises(ValueError, match="line 1"):
        read("x,y\n1,2.5\n", header=False)


def test_data_in_rows(read):
    table = read("Scan 3\nTime;s;0;0,5\nid;;a;b\nSignal;V;1;\nEnd\n", transpose=True)
    assert (table.names, table.units) == (("Time", "id", "Signal"), ("s", "", "V"))
    assert table.comments == ("Scan 3", "End")
    np.testing.assert_equal([c.tolist() for c in table], [[0, 0.5], ["a", "b"], [1, nan]])


def test_a_long_file_is_checked_beyond_the_lines_that_were_sampled(read):
    rows = [f"{i};1,234" for i in range(5000)]
    rows[1000] = "1000;0,5"
    assert read("\n".join(rows))[1][0] == 1.234
    rows[1500] = "1500"
    with pytest.raises(ValueError, match="line 1501:"):
        read("\n".join(rows))
