"""MATLAB, HDF5 and gzip files, and the formats that are only recognised."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

T, Y = np.array([0.0, 0.5, 1.0]), np.array([1j, 2, 3])


def matlab(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


def hdf5(members, attributes=(), **options):
    stream = io.BytesIO()
    with h5py.File(stream, "w", track_order=True, **options) as file:
        for path, member in members.items():
            if isinstance(member, dict):
                file.create_dataset(path, **member)
            else:
                file[path] = member
        for path, name, value in attributes:
            file[path].attrs[name] = value
    return stream.getvalue()


def zipped(name, content, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize(
    "options", [{}, {"do_compression": True}, {"format": "4"}, {"oned_as": "column"}]
)
def test_matlab_vectors_are_columns(read, options):
    table = read(matlab({"t": T, "gain": 2.5, "y": Y, "who": "Ada"}, **options))
    assert (table.names, table.comments) == (("t", "y"), ("gain = 2.5", "who = Ada"))
    assert_array_equal(list(table), [T, Y])


def test_matlab_structures_and_cells(read):
    labels = np.array(["a", "bc", "d"], object)
    table = read(matlab({"scan": {"t": T, "id": labels, "mask": scipy.sparse.eye(2)}}))
    assert [table["t"].tolist(), table["id"].tolist()] == [T.tolist(), labels.tolist()]
    assert "not read" in table.comments[0]
    cells = np.array([T, T[:2]], object)
    assert_array_equal(list(read(matlab({"runs": cells}), sheet="runs/2")), [T[:2]])


def test_matlab_7_3_stores_columns_first(read):
    matrix, letters = np.arange(6.0).reshape(3, 2), np.array([[65], [100], [97]], "u2")
    classes = [("m", "MATLAB_class", b"double"), ("who", "MATLAB_class", b"char")]
    content = hdf5({"m": matrix.T, "who": letters}, classes, userblock_size=512)
    table = read(b"MATLAB 7.3" + content[10:])
    assert_array_equal(list(table), matrix.T)
    assert table.comments == ("who = Ada",)


@pytest.mark.parametrize(
    "content",
    [
        matlab({"cold": {"t": T, "y": Y, "gain": 2}, "image": np.eye(3, 2)}),
        hdf5({"cold/t": T, "cold/y": Y, "cold/gain": 2, "image": np.eye(3, 2)}),
    ],
    ids=["MATLAB", "HDF5"],
)
def test_sheet_picks_a_group_or_an_array(read, content):
    with pytest.raises(ValueError, match=r"'image': \(3, 2\).*sheet=.*group"):
        read(content)
    table = read(content, sheet="/cold")
    assert (table.names, table.comments) == (("t", "y"), ("cold/gain = 2",))
    assert_array_equal(list(table), [T, Y])
    assert_array_equal(list(read(content, sheet="cold/y")), [Y])
    assert_array_equal(list(read(content, sheet="image")), np.eye(2, 3))
    assert_array_equal(list(read(content, sheet="image", transpose=True)), np.eye(3, 2))


def test_hdf5_attributes_give_units_and_the_axis(read):
    attributes = [("y", "units", "V"), ("/", "t0", 1.0), ("/", "dt", 0.25)]
    table = read(hdf5({"y": T, "id": ["a", "é", "c"]}, attributes))
    assert (table.units, table["id"].tolist()) == (("V", ""), ["a", "é", "c"])
    assert_array_equal(table.axis(), [1, 1.25, 1.5])


def test_hdf5_records_are_named_columns(read):
    table = read(hdf5({"scan": np.rec.fromarrays([T, Y], names="t,y")}))
    assert_array_equal([table["t"], table["y"]], [T, Y])


def test_hdf5_never_opens_another_file(read, tmp_path):
    other = tmp_path / "other.h5"
    other.write_bytes(hdf5({"y": T}))
    raw = {"shape": (3,), "dtype": "f8", "external": [(other, 0, 24)]}
    content = hdf5({"t": T, "linked": h5py.ExternalLink(other, "y"), "raw": raw})
    for name in "linked", "raw":
        with pytest.raises(ValueError, match=r"another file.*sheet="):
            read(content, sheet=name)
    assert_array_equal(list(read(content, sheet="t")), list(read(other.read_bytes())))


def test_without_h5py_the_format_and_the_extra_are_named(read, monkeypatch):
    content = hdf5({"t": T})
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "h5py", None)
        with pytest.raises(ValueError, match=r"is HDF5.*dqme\[hdf5\]"):
            read(content)
    assert_array_equal(read(content)["t"], T)


ZEROS = np.zeros(20_000)
PACKED = {
    "gzip": gzip.compress(b"0.0000000\n" * len(ZEROS)),
    "gzipped MATLAB": gzip.compress(matlab({"y": ZEROS})),
    "MATLAB": matlab({"y": ZEROS}, do_compression=True),
    "HDF5": hdf5({"y": {"data": ZEROS, "compression": "gzip"}}),
    "unwritten HDF5": hdf5({"y": {"shape": ZEROS.shape, "dtype": float}}),
}


@pytest.mark.parametrize("form", PACKED)
def test_the_limit_applies_to_what_is_unpacked(read, form):
    with pytest.raises(ValueError, match=r"unpacks to.*max_bytes="):
        read(PACKED[form], max_bytes=100_000)
    assert_array_equal(list(read(PACKED[form], max_bytes=300_000)), [ZEROS])


@pytest.mark.parametrize("form", PACKED)
def test_a_file_that_was_cut_short_is_called_damaged(read, form):
    with pytest.raises(ValueError, match="damaged"):
        read(PACKED[form][:-20])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b""), "is empty"),
        (matlab({"t": T}, format="4")[:-8], "damaged MATLAB"),
        (matlab({"gain": 2}), "no arrays, only gain = 2"),
        (hdf5({"cube": np.ones((2, 2, 2))}), r"shape \(2, 2, 2\)"),
        (pickle.dumps(T), "a Python pickle"),
        (b"PAR1\x15\x04\0", "Parquet"),
        (b"TDSm\x0e\0\0\0", "TDMS"),
        (b"PQTTTR\0\0", "PicoQuant"),
        (zipped("content.xml", ""), r"\.ods"),
        (b'{"t": [1, 2]}', "JSON"),
        (b"<?xml version='1.0'?>\n<a>\n1\n</a>", "XML"),
        (b"##TITLE=a\n##XYDATA=(X++(Y..Y))\n1 5 6\n3 7 8\n", "JCAMP-DX"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("pack", "name"),
    [(bz2.compress, "bzip2"), (lzma.compress, "xz"), (lambda text: zipped("a.csv", text), "ZIP")],
)
def test_other_archives_are_read_once_unpacked(read, pack, name):
    with pytest.raises(ValueError, match=f"{name}.*Unpack it"):
        read(pack(b"PAR1,y\n1,2.5\n"))
    assert read(b"PAR1,y\n1,2.5\n")["y"] == 2.5


def test_an_npz_packed_in_an_unusual_way_is_read_once_saved_again(read):
    stream = io.BytesIO()
    np.save(stream, T)
    with pytest.raises(ValueError, match="Save it again"):
        read(zipped("t.npy", stream.getvalue(), zipfile.ZIP_BZIP2))
    assert_array_equal(read(zipped("t.npy", stream.getvalue()))["t"], T)
