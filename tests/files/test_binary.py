"""Workbooks and NumPy files. All are read under a wrong extension."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    del book["Sheet"]
    return saved(book.save)


def edited(content, old, new):
    """Return the workbook with a change to its XML that openpyxl would not write."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as target:
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))
    return stream.getvalue()


def test_a_sheet_has_a_title_units_dates_and_gaps(read):
    rows = [
        ["Cooldown 4"],
        [],
        [None, "When", "R", "T"],
        [None, None, "Ω", "K"],
        [None, datetime.datetime(2024, 3, 1, 12, 30), 1.234, "4,5"],
        [None, datetime.date(2024, 3, 2), "#N/A"],
    ]
    table = read(workbook(Notes=[["no numbers"]], Data=rows))
    assert (table.names, table.units) == (("When", "R", "T"), ("", "Ω", "K"))
    assert table.comments == ("Cooldown 4",)
    assert table["when"].tolist() == ["2024-03-01 12:30:00", "2024-03-02"]
    assert_array_equal([table["R"], table["T"]], [[1.234, np.nan], [4.5, np.nan]])


def test_stored_numbers_do_not_settle_numbers_typed_as_text(read):
    content = workbook(Data=[["x", "y"], [1.234, "1,234"]])
    with pytest.raises(ValueError, match=r"row 2.*decimal="):
        read(content)
    assert_array_equal(list(read(content, decimal=",")), [[1.234], [1.234]])


def test_one_of_several_sheets_must_be_chosen(read):
    content = workbook(Cold=[[1, 2]], Warm=[[3, 4]])
    with pytest.raises(ValueError, match=r"\['Cold', 'Warm'\].*sheet="):
        read(content)
    assert read(content, sheet="warm")[0] == read(content, sheet=1)[0] == 3
    with pytest.raises(ValueError, match=r"'Hot'.*\['Cold', 'Warm'\]"):
        read(content, sheet="Hot")


def test_a_formula_needs_its_saved_value(read):
    content = workbook(Data=[["x", "y"], [2, "=A2*3"]])
    with pytest.raises(ValueError, match="cell B2 is a formula that was never calculated"):
        read(content)
    assert read(edited(content, b"</f><v />", b"</f><v>6</v>"))["y"] == 6


def test_a_sheet_that_declares_too_few_rows_loses_none(read):
    content = edited(workbook(Data=[[1, 2], [3, 4]]), b'ref="A1:B2"', b'ref="A1:A1"')
    assert_array_equal(list(read(content)), [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'ref="A1:B2"', b'ref="A1:XFD1048576"', "declares.*max_bytes="),
        (b'<row r="2">', b'<row r="999999999">', "at least.*max_bytes="),
        (b"<sheetData>", b"<sheetData>" + b" " * 200_000, "unpacks to.*max_bytes="),
        (b"</sheetData>", b"", "damaged"),
        (b"</workbook>", b"", "damaged workbook"),
    ],
    ids=["declared", "far row", "bomb", "damaged sheet", "damaged book"],
)
def test_a_bad_workbook_is_refused(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(edited(workbook(Data=[[1, 2], [3, 4]]), old, new), max_bytes=100_000)


def test_a_larger_limit_admits_a_larger_sheet(read):
    content = edited(workbook(Data=[[1, 2], [3, 4]]), b'ref="A1:B2"', b'ref="A1:Z1000"')
    with pytest.raises(ValueError, match=r"208,000 bytes.*max_bytes="):
        read(content, max_bytes=100_000)
    assert_array_equal(list(read(content, max_bytes=208_000)), [[1, 3], [2, 4]])


def test_arrays_of_one_and_two_axes(read):
    numbers = np.arange(6).reshape(3, 2)
    assert_array_equal(list(read(saved(np.save, numbers))), numbers.T)
    assert_array_equal(list(read(saved(np.save, numbers), transpose=True)), numbers)
    assert_array_equal(list(read(saved(np.savez, data=numbers))), numbers.T)
    assert_array_equal(list(read(saved(np.save, [1j, 2]))), [[1j, 2]])


def test_fields_and_arrays_are_named_columns(read):
    records = np.array([(1, 2j, b"a")], dtype=[("t", ">i2"), ("S21", "c8"), ("id", "S1")])
    arrays = {name: records[name] for name in records.dtype.names}
    for content in saved(np.save, records), saved(np.savez, **arrays, gain=3):
        table = read(content)
        assert table.names == ("t", "S21", "id")
        assert [column.tolist() for column in table] == [[1], [2j], ["a"]]
        assert table["t"].dtype == float
    assert table.comments == ("gain = 3",)


def test_one_of_unlike_arrays_must_be_chosen(read):
    content = saved(np.savez, x=np.ones(3), image=np.eye(2))
    with pytest.raises(ValueError, match=r"'image': \(2, 2\).*sheet="):
        read(content)
    assert_array_equal(list(read(content, sheet="image")), np.eye(2))


def test_sheet_chooses_among_records_but_not_within_an_array(read):
    records = np.rec.fromarrays([[1, 2]], names="t")
    content = saved(np.savez, cold=records, warm=records)
    with pytest.raises(ValueError, match="sheet="):
        read(content)
    assert read(content, sheet="warm")["t"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="sheet= does not apply"):
        read(saved(np.save, records), sheet="t")


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_objects_are_never_unpickled(read, tmp_path, save):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    with pytest.raises(ValueError, match="never unpickled"):
        read(saved(save, np.array([Trap()])))
    assert not (tmp_path / "unpickled").exists()
    assert read(saved(save, np.array([2.5], object).astype(float)))[0] == 2.5


def test_bad_numpy_files_are_refused(read):
    huge = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    for content, message in [
        (saved(np.lib.format.write_array_header_1_0, huge), "declares.*max_bytes="),
        (saved(np.savez_compressed, np.zeros(100_000)), "unpacks to.*max_bytes="),
        (saved(np.save, np.ones(9))[:-8], "not a complete"),
        (saved(np.savez, np.ones(9))[:-8], "damaged archive"),
        (saved(np.save, np.ones(9))[:20], "not a complete"),
        (saved(np.save, np.ones((2, 0))), "no columns"),
        (saved(np.save, np.ones(0)), "not a column"),
        (saved(np.save, np.ones((2, 2, 2))), r"shape \(2, 2, 2\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content, max_bytes=100_000)
