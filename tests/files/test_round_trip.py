"""Random tables and measured files, saved in random forms, read the same."""

import csv
import io
import os
import random
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from dqme import read_table

DATA = Path(os.environ.get("DQME_DATA", ""))
NAMES = ["Time", "t (µs)", "T (°C)", "Signal, raw", "Größe", "g2(t) norm", 'the "best"', "a;b"]
WORDS = ["NV", "sample 12", "a,b", "1,5 mW", "é", "2024-03-01 12:00:00", 'say "x"']
UNITS = ["s", "µs", "°C", "mV", "counts", "a.u."]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


def random_table(rng):
    length, width = rng.choice([1, 2, 5, 30]), rng.randint(2, 5)

    def number(scale):
        return rng.choice(
            [rng.gauss(0, 1) * scale, rng.randint(-2000, 2000), rng.randint(0, 9) / 8]
        )

    scales = [10.0 ** rng.randint(-12, 12) for _ in range(width)]
    columns = [[float(number(scale)) for _ in range(length)] for scale in scales]
    columns[0][0] = 0.5  # shows the decimal mark, without which 1,125 is rightly refused
    for column in columns[1:]:
        if length > 1 and rng.random() < 0.3:
            column[rng.randrange(length)] = np.nan
    if rng.random() < 0.4:
        columns.insert(rng.randint(0, width), rng.choices(WORDS, k=length))
    return rng.sample(NAMES, len(columns)), columns


def as_text(rng, rows, labels, transpose):
    separator, decimal = rng.choice(",;\t "), rng.choice(".,")
    encoding = rng.choice(ENCODINGS)
    exponent, minus = rng.choice("eED"), rng.choice("-" if encoding == "cp1252" else "-−")
    gap = "NaN" if separator == " " else rng.choice(["", "nan", "#N/A"])
    quote_all, closed = rng.random() < 0.2, rng.random() < 0.3

    def cell(value):
        if not isinstance(value, str):
            text = repr(value).replace(".", decimal).replace("e", exponent).replace("-", minus)
            value = gap if np.isnan(value) else text
        quoted = quote_all or separator in value or '"' in value
        return '"' + value.replace('"', '""') + '"' if quoted else value

    lines = [separator.join(map(cell, row)) + separator * closed for row in rows]
    if not transpose and rng.random() < 0.3:
        lines[:labels] = ["# " + line for line in lines[:labels]]
    if rng.random() < 0.3:
        lines.insert(rng.randint(0, len(lines)), rng.choice(["", separator * 2]))
    above = rng.choice([[], ["# Gain: 5", "#"], ["Rabi scan of sample 3 at 4 K, run 2 of 9", ""]])
    below = rng.choice([[], ["# done"], ["", "End of the scan that was saved by the lab PC"]])
    text = rng.choice(["\n", "\r\n", "\r"]).join(above + lines + below + [""] * rng.randint(0, 1))
    return text.encode(encoding)


def as_workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([None if value != value else value for value in row])
    book.save(stream)
    return stream.getvalue()


def check_form(read, rng, names, columns, kind):
    header = rng.choice([[], [names], [names], [names, rng.choices(UNITS, k=len(names))]])
    # A row as short as "Time 0,5" is rightly refused as ambiguous.
    transpose = kind in ("text", "xlsx") and len(columns[0]) > 2 and rng.random() < 0.3
    rows = [*header, *zip(*columns, strict=True)]
    rows = list(zip(*rows, strict=True)) if transpose else rows
    if kind == "text":
        content = as_text(rng, rows, len(header), transpose)
    elif kind == "xlsx":
        content = as_workbook(rows)
    else:
        header, stream = [names], io.BytesIO()
        if kind == "npz":
            np.savez(stream, **dict(zip(names, columns, strict=True)))
        else:
            np.save(stream, np.rec.fromarrays(columns, names=list(names)))
        content = stream.getvalue()

    table = read(content, transpose=transpose)
    expected = [*header, [""] * len(names), [""] * len(names)]
    assert [list(table.names), list(table.units)] == expected[:2], content[:500]
    for found, column in zip(table, columns, strict=True):
        if kind == "xlsx" and found.dtype == float:  # openpyxl writes 16 digits
            np.testing.assert_allclose(found, column, rtol=1e-15)
        else:
            np.testing.assert_array_equal(found, column, err_msg=repr(content[:500]))


@pytest.mark.parametrize(("kind", "count"), [("text", 600), ("xlsx", 20), ("npy", 10), ("npz", 10)])
def test_random_tables_in_random_forms(read, kind, count):
    for seed in range(count):
        rng = random.Random(seed)
        check_form(read, rng, *random_table(rng), kind)


@pytest.mark.skipif(
    "DQME_DATA" not in os.environ, reason="Set DQME_DATA to the folder of measured files."
)
@pytest.mark.parametrize(
    ("file", "forms"),
    [("nv_rabi.dat", 30), ("nv_pulsed_odmr.dat", 30), ("zno_cpt.csv", 30), ("nv_g2.dat", 5)],
)
def test_measured_files_saved_again(read, file, forms):
    lines = (DATA / file).read_text().splitlines()
    if file.endswith(".csv"):
        names, *rows = csv.reader(lines)
        columns = [
            list(cells if name == "DataSIF" else map(float, cells))
            for name, cells in zip(names, zip(*rows, strict=True), strict=True)
        ]
    else:
        names = [line for line in lines if line.startswith("#")][-1].strip("#\t").split("\t")
        columns = np.loadtxt(lines, unpack=True).tolist()
    table = read_table(DATA / file)
    assert list(table.names) == names
    assert [column.tolist() for column in table] == columns
    rng = random.Random(file)
    for kind in ["xlsx", "npy", "npz", *["text"] * forms]:
        check_form(read, rng, names, columns, kind)
