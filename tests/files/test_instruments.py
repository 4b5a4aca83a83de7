"""The layouts that instruments export. The numbers are made up."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dqme import read_table

FOLDER = Path(__file__).with_name("instruments")
PNA = ["Freq(Hz)", "A,1(REAL)", "A,1(IMAG)", "R1,1(REAL)", "R1,1(IMAG)"]
SIGNAL = (10, ["time", "signal"], [0, 1.0144], [4.5, 0.5356])
# The length, the names, the first row and the last.
EXPORTS = {
    "hydraharp_single.dat": (16, ["counts"], [2], [6]),
    "hydraharp_multi.dat": (16, [""] * 4, [3, 3, 0, 1], [8, 11, 20, 19]),
    "touchstone_names.s1p": (
        10,
        ["freq", "ReS11", "ImS11"],
        [5, 0.819057269, 0.040003199],
        [7.25, 0.430276471, 0.03435233],
    ),
    "tektronix.csv": (20, ["time", "CH1"], [0, 1.96], [7.6e-5, 0.44]),
    "rigol.csv": (12, ["X", "CH1", "CH2"], [0, 1.97, 0.26], [11, 0.103, -0.179]),
    "labview_no_x.lvm": (10, ["Drive", "Signal"], [0.984306, 1.550608], [0.54722, 0.944388]),
    "keysight_pna.csv": (
        10,
        PNA,
        [6e9, 0.48818844, 0.27971876, -0.21010809, -0.4951462],
        [6.045e9, 0.28833703, 0.13864517, -0.1226748, -0.28724033],
    ),
    "avantes.ttt": (12, ["Wave", "Transmittance"], [500, 59.858], [511, 41.2384]),
    "andor.asc": (
        10,
        [""] * 9,
        [1, 309, 300, 332, 328, 304, 337, 340, 333],
        [10, 326, 319, 299, 325, 338, 313, 297, 334],
    ),
    "cary.csv": (
        12,
        ["Wavelength (nm)", "Abs"],
        [600.0159351, 0.6945692223],
        [544.9967534, 0.4183124835],
    ),
    "keysight_scope.csv": (
        12,
        ["x-axis", "1", "2"],
        [-6e-5, 0.38983514, 0.10813988],
        [5e-5, 0.03382463, -0.07305076],
    ),
    "qcodes_legacy.dat": (11, ["gate_set", "meter_current"], [0, 1.0136], [1, 0.35777]),
    "matlab_v5.mat": SIGNAL,
    "table.csv.gz": SIGNAL,
}


def exported(name):
    return (FOLDER / name).read_text()


def check(table, length, names, first, last):
    rows = np.transpose(list(table))
    assert (len(rows), list(table.names)) == (length, names)
    assert_array_equal(rows[[0, -1]], [first, last])


@pytest.mark.parametrize("name", EXPORTS)
def test_exports(name):
    check(read_table(FOLDER / name), *EXPORTS[name])


@pytest.mark.parametrize("name", [name for name in EXPORTS if name[-3:] not in ("mat", ".gz")])
def test_exports_saved_again(read, name):
    text = exported(name)
    padded = text.replace("\n", " \n") + " \n"
    for content in text.encode("utf-16"), padded, gzip.compress(text.replace("\n", "\r").encode()):
        check(read(content), *EXPORTS[name])


def test_an_hdf5_export():
    table = read_table(FOLDER / "hdf5.h5")
    assert_array_equal([table["time"], table["signal"]], list(read_table(FOLDER / "table.csv.gz")))


@pytest.mark.parametrize(
    ("name", "units"),
    [
        ("tektronix.csv", ("s", "V")),
        ("rigol.csv", ("Sequence", "Volt", "Volt")),
        ("avantes.ttt", ("nm", "% transmittance")),
        ("keysight_scope.csv", ("second", "Volt", "Volt")),
    ],
)
def test_units_of_exports(name, units):
    assert read_table(FOLDER / name).units == units


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("hydraharp_single.dat", "#ns/bin 0.0640"),
        ("tektronix.csv", "Sample Interval,4.000000e-06"),
        ("rigol.csv", "Start = -3.000000e-06"),
        ("cary.csv", "<Current Wavelength> , 550.0"),
        ("matlab_v5.mat", "power = -20"),
    ],
)
def test_settings_are_kept(name, setting):
    assert any(comment.startswith(setting) for comment in read_table(FOLDER / name).comments)


@pytest.mark.parametrize(
    ("name", "message"), [("empty.csv", "is empty"), ("header_only.csv", "no rows of numbers")]
)
def test_a_file_without_data_says_so(name, message):
    with pytest.raises(ValueError, match=message):
        read_table(FOLDER / name)


@pytest.mark.filterwarnings("error")
def test_a_few_long_rows_hint_at_transposing():
    path = FOLDER / "in_rows.txt"
    with pytest.warns(UserWarning, match="transpose=True.*transpose=False"):
        assert len(read_table(path)) == 20
    check(read_table(path, transpose=True), 20, ["", ""], [-640, 3], [576, 3])
    assert len(read_table(path, transpose=False)) == 20


ROWS = [[0.5, 7], [1.5, -8], [2.5, 9.25], [3.5, 6], [4.5, 5]]
DATA = "".join(f"{x}|{y}\n" for x, y in ROWS)
ANDOR = exported("andor.asc").partition("\n\n")[2]
CARY = exported("cary.csv").partition("\n\n")[2]


def beside(*settings, gap=2):
    left = [*settings, *["|" * gap] * len(ROWS)]
    return "".join(f"{key}|{row}\n" for key, row in zip(left, DATA.split(), strict=False))


# The text, with | for the separator, and the names.
LAYOUTS = {
    "values below labels": ("#bins\n5\n#gain\n2|4\n#x|y\n" + DATA, "x|y"),
    "values above counts": ("#range\n1|5\n#gain\n2|4\n#counts\n" + DATA, "|"),
    "length alone": ("5\n" + DATA, "|"),
    "length as a setting": ("Span|100|Hz\nStart|0|Hz\nValues|5|\n" + DATA, "|"),
    "DATA": ("Trace\n526 B25|1\nRBW|3000\nY Axis Units|dBm\nDATA\n" + DATA, "|"),
    "lone numbers above a marker": ("UV\n-1\n600.0\nnm\n8\n#DATA\n" + DATA, "|"),
    "section": ('80CSV\n25\n"SPAN"|10.0\n\n[TRACE DATA]\n' + DATA, "|"),
    "keys over an empty column": (
        "Block|1|1\nTraceName|CH1|CH2\nSize|5|5\nDate|2020/01/01|2020/01/01\n\n"
        + "".join(f"|{row}\n" for row in DATA.split()),
        "CH1|CH2",
    ),
    "two settings beside": (beside("Gain|5|", "Averages|16|"), "|"),
    "settings beside, with units": (
        beside("Record Length|5|Points", "Step|1|s", "Trigger|4|Samples", "||", "Offset|0|s"),
        "|",
    ),
    "settings beside, with no gap": (beside("Gain|5", "Mode|fast", "Delay|1", gap=1), "|"),
    "settings to the right": (
        "x|y||Gain|5\n" + DATA.replace("|7", "|7||Mode|fast").replace("-8", "-8||Delay|1"),
        "x|y",
    ),
    "settings after the names": ("x|y|t0 = -5e-3s| tInc = 1e-05|\n" + DATA, "x|y"),
    "numbered channel": ("x-axis|3\nsecond|Ampere\n" + DATA, "x-axis|3"),
    "name after !": ("!freq|S11\n" + DATA, "freq|S11"),
    "footer longer than the data": (DATA + "\n" + ANDOR * 20, "|"),
    "footer of keys and values": ("x|y\n" + DATA + "\nTemperature|4.2\nOperator|Ada\n", "x|y"),
    "footer in sections": (DATA + "\n[Details]\nStart|600 nm\nData points|5\n", "|"),
    "sample with a number for a name": (
        "001||\nx|y|\n" + DATA.replace("\n", "|\n") + "\n" + CARY.replace("sample1,", "001|", 1),
        "x|y",
    ),
    "padded settings": ("\0\0\nName: a\0\0\0Serial: 5\0\0\nx\0\0|y\0\n" + DATA, "x|y"),
    "padded rows": ("x|y\n" + DATA.replace("\n", "\0\n"), "x|y"),
    "padded end": ("x|y\n" + DATA + "\0" * 300 + "\n", "x|y"),
}


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_rows(read, layout, separator):
    text, names = LAYOUTS[layout]
    text = text.replace("sample1", "001").replace("|", separator)
    table = read(text.replace(".", ",") if separator == ";" else text)
    assert list(table.names) == names.split("|")
    assert_array_equal(np.transpose(list(table)), ROWS)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("#x y\n1 2\n# laser on\n3 4\n# laser off\n5 6\n7 8\n", [[1, 3, 5, 7], [2, 4, 6, 8]]),
        ("x,y\n# data\n1,2.5\n", [[1], [2.5]]),
        ("# x,y\n1,2.5\n# data\n3,4\n", [[1, 3], [2.5, 4]]),
        ("a,1,hot\nb,2,cold\n\n,3,\n", [["a", "b", ""], [1, 2, 3], ["hot", "cold", ""]]),
        ("a,1,5\nb,2,6\n,,7\n", [["a", "b", ""], [1, 2, np.nan], [5, 6, 7]]),
        ("-100.5 1\n   5.5 2\n-100.5 3\n   5.5 4\n", [[-100.5, 5.5] * 2, [1, 2, 3, 4]]),
    ],
)
def test_data_that_resemble_such_layouts_are_all_kept(read, content, columns):
    np.testing.assert_equal([column.tolist() for column in read(content)], columns)


@pytest.mark.parametrize(
    "content",
    ["x,y\n1,2\n3,\0\0\0\0\n7,8\n9,9\n", "x,y\n1,2\n\0\0\0,6\n", "time,si\0\0\x005,6\n7,8\n"],
)
def test_zero_bytes_in_place_of_data_are_refused(read, content):
    with pytest.raises(ValueError, match="zero bytes"):
        read(content)


def test_a_block_of_settings_for_each_channel(read):
    lines = exported("tektronix.csv").splitlines()
    table = read("\n".join(line + line.replace("CH1", "CH2") for line in lines))
    check(table, 20, ["time", "CH1", "time", "CH2"], [0, 1.96] * 2, [7.6e-5, 0.44] * 2)


def test_names_that_are_quoted_in_part(read):
    table = read('Freq(Hz),"B,1" Log Mag(dB),"A/R1,1"(DEG)\n1,2,3\n')
    assert table.names == ("Freq(Hz)", "B,1 Log Mag(dB)", "A/R1,1(DEG)")


def test_segments_are_joined_but_have_no_common_axis(read):
    text = exported("labview_no_x.lvm")
    table = read(text + text[text.index("\t\nChannels") :])
    check(table, 20, *EXPORTS["labview_no_x.lvm"][1:])
    with pytest.raises(ValueError, match=r"table\.comments"):
        table.axis()
    assert sum(comment.startswith("Delta_X") for comment in table.comments) == 2


@pytest.mark.parametrize(
    ("content", "start", "step"),
    [
        (exported("rigol.csv"), -3e-6, 5e-7),
        (exported("labview_no_x.lvm"), 0, 2.5e-5),
        (exported("hydraharp_single.dat"), 0, 0.064),
        (exported("hydraharp_single.dat").replace("\n16\n", "\n65536\n", 1), 0, 0.064),
        ("X,CH1,Start,Increment\nSequence,VOLT,1,0.5\n22,0.7\n23,0.8\n", 12, 0.5),
        ("CH1(V),t0 = -5e-3s, tInc = 1e-05,\n1.5,,\n2.5,,\n", -5e-3, 1e-5),
        ("XInc:  1e-10\nXOrg:  -5e-7\nData:\n1.5\n2.5\n", -5e-7, 1e-10),
        ("Start (nm): 400\nStep (nm): 0.5\nCounts\n1\n2\n", 400, 0.5),
    ],
    ids=range(8),
)
def test_a_start_and_a_step_give_the_axis(read, content, start, step):
    table = read(content)
    assert_allclose(table.axis(), start + step * np.arange(len(table[0])), rtol=1e-14)


def test_each_curve_has_its_own_axis():
    table = read_table(FOLDER / "hydraharp_multi.dat")
    with pytest.raises(ValueError, match="name or position"):
        table.axis()
    assert [table.axis(curve)[1] for curve in range(4)] == [0.004, 0.004, 0.128, 0.128]


@pytest.mark.parametrize(
    "content",
    [
        "# Start: 1 ms\n# Step: 2 us\n1\n2\n",
        "# Start: 1\n# Step: 1,234\n1\n2\n",
        "# Start: 1.2.2020\n# Step: 1\n1\n2\n",
        "X0\t0\nDelta_X\t1\n***End_of_Header***\nX_Value\tU\n0\t5\n0.3\t6\n",
    ],
)
def test_an_axis_is_not_guessed(read, content):
    with pytest.raises(ValueError, match="no start and step"):
        read(content).axis()
