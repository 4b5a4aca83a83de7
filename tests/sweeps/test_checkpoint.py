"""A checkpoint keeps finished work, and never mixes it with anything else."""

import hashlib
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dqme
from dqme.sweeps.program import BatchProgram

# Every release must open this folder. Never write it again.
VERSION_1 = Path(__file__).parent / "version_1"
X, N = np.array([0.5, 1.5, -2.0, 4.0, 0.25]), np.array([1, 2, 3])
GRID = {"x": X, "n": N}


def function(x, n):
    return {"wave": (x + 1j * n) * jnp.array([1.0, 2.0]), "parts": (n * n, x > n, x * n)}


def assert_right(result):
    x, n = np.meshgrid(X, N, indexing="ij")
    wanted = {"wave": (x + 1j * n)[..., None] * [1, 2], "parts": (n * n, x > n, x * n)}
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), result, wanted)


def contents(folder):
    return {file.name: (file.read_bytes(), file.stat().st_mtime_ns) for file in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    """A finished sweep of 15 points, in batches of 4."""
    dqme.sweep(function, GRID, batch_size=4, checkpoint=tmp_path / "runs" / "map")
    return tmp_path / "runs" / "map"


@pytest.fixture
def computed(monkeypatch):
    """The points that are computed from now on."""
    points, call = [], BatchProgram.__call__

    def recording(self, indices):
        points.extend(indices.tolist())
        return call(self, indices)

    monkeypatch.setattr(BatchProgram, "__call__", recording)
    return points


def test_a_finished_sweep_is_only_read(folder, computed):
    (folder / ".DS_Store").touch()
    before = contents(folder)
    assert_right(dqme.sweep(function, GRID, checkpoint=str(folder)))
    assert (computed, contents(folder)) == ([], before)


def test_version_1_opens_and_is_completed(tmp_path, capsys):
    folder = Path(shutil.copytree(VERSION_1, tmp_path / "old"))
    before = contents(folder)
    assert_right(dqme.sweep(function, GRID, batch_size=4, checkpoint=folder, progress=True))
    assert "11/15" in capsys.readouterr().err
    after = contents(folder)
    assert len(before) == 4
    assert before.items() < after.items()
    assert after.keys() - before.keys() == {"000000000008-000000000012.batch"}


def test_the_files_are_as_documented(folder):
    manifest = json.loads((folder / "sweep.json").read_text())
    assert (manifest["format"], manifest["version"]) == ("dqme-sweep", 1)
    assert [x["path"] for x in manifest["result"]] == ["parts/0", "parts/1", "parts/2", "wave"]
    hashes = [hashlib.sha256(axis.tobytes()).hexdigest() for axis in (X, N)]
    assert [axis["sha256"] for axis in manifest["grid"]] == hashes
    name, z = "000000000012-000000000015.batch", X[-1] + 1j * N
    data = b"".join(x.tobytes() for x in (N * N, X[-1] > N, X[-1] * N, np.outer(z, [1, 2])))
    checksum = hashlib.sha256(("".join(hashes) + name).encode() + data).digest()
    assert (folder / name).read_bytes() == data + checksum


@pytest.mark.parametrize(
    "damage",
    [
        lambda data, other: data[:-1],
        lambda data, other: b"",
        lambda data, other: bytes([data[0] ^ 1]) + data[1:],
        lambda data, other: other,
    ],
    ids=["truncated", "empty", "flipped bit", "another batch"],
)
def test_only_a_damaged_batch_is_computed_again_at_any_batch_size(damage, folder, computed):
    first, second, *_ = sorted(folder.glob("*.batch"))
    second.write_bytes(damage(second.read_bytes(), first.read_bytes()))
    for _ in range(2):
        assert_right(dqme.sweep(function, GRID, batch_size=3, checkpoint=folder))
    assert computed == [4, 5, 6, 7]
    assert not second.exists()


def edit_manifest(**changes):
    def edit(folder):
        file = folder / "sweep.json"
        file.write_text(json.dumps(json.loads(file.read_text()) | changes))

    return edit


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": {"n": N, "x": X}}, r"entries \['x', 'n'\] and not \['n', 'x'\]"),
        ({"grid": {"y": X, "n": N}, "function": lambda y, n: function(y, n)}, "entries"),
        ({"grid": {"x": np.nextafter(X, 9), "n": N}}, "'x' has other values"),
        ({"grid": {"x": X[:4], "n": N}}, "'x' has length 5, not 4"),
        ({"grid": {"x": X, "n": 1.0 * N}}, "'n' has dtype int64, not float64"),
        ({"function": lambda x, n: function(x, n)["wave"]}, "results of the form"),
        ({"function": lambda x, n: function(x * (1 + 1e-6 * (x > 3)), n)}, "another function.*x=4"),
        (edit_manifest(version=2), "needs a newer dqme"),
        (edit_manifest(format="other"), "another program"),
        (lambda folder: (folder / "sweep.json").write_text("{"), "damaged"),
        (lambda folder: (folder / "sweep.json").unlink(), "no sweep.json"),
        (lambda folder: (folder / "thesis.tex").touch(), "'thesis.tex'"),
    ],
)
def test_anything_else_is_refused_and_left_untouched(change, message, folder):
    # Even what a sweep would clear away from a checkpoint of its own must stay.
    (folder / f"{'0' * 32}.partial").touch()
    (folder / "000000000000-000000000004.batch").write_bytes(b"damaged")
    if callable(change):
        change(folder)
        change = {}
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        dqme.sweep(**{"function": function, "grid": GRID} | change, batch_size=4, checkpoint=folder)
    assert contents(folder) == before


def test_a_changed_array_in_the_closure_is_another_function(tmp_path):
    def scaled(x):
        return x * weights

    weights = np.array([1.0, 2.0])
    dqme.sweep(scaled, {"x": X}, checkpoint=tmp_path)
    weights = np.array([1.0, 3.0])
    with pytest.raises(ValueError, match="another function"):
        dqme.sweep(scaled, {"x": X}, checkpoint=tmp_path)


def test_a_rewritten_function_resumes_and_stored_failures_are_counted(tmp_path):
    for root in (lambda x: jnp.sqrt(x), lambda x: jnp.exp(jnp.log(x) / 2)):
        with pytest.warns(dqme.SweepWarning, match="1 of 5"):
            dqme.sweep(root, {"x": X}, checkpoint=tmp_path)


@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_a_checkpoint_under_a_transformation_is_refused(transform, tmp_path):
    def total(k):
        return dqme.sweep(lambda x: k * x, {"x": X}, checkpoint=tmp_path / "map").sum()

    with pytest.raises(ValueError, match="checkpoint cannot be used under"):
        transform(total)(1.0)
    assert not (tmp_path / "map").exists()
