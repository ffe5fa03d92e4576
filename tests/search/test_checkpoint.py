"""A checkpoint's chunks: read back whole, or not at all."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pytest

from r2dpjax.search.sweeps.checkpoint import Checkpoint

COLUMNS = {"value": np.array([0.25, np.nan]), "code": np.array([0, 3], np.int8)}


@pytest.fixture
def checkpoint(tmp_path):
    return Checkpoint(tmp_path, {}, [], chunk_size=2)


def without_a_digest(columns):
    """Return a chunk as version 0.1 wrote it."""
    buffer = io.BytesIO()
    np.savez(buffer, **columns)
    return buffer.getvalue()


def load_from(checkpoint, data, like):
    """Load as if the chunk's file held these bytes. Thousands of real writes would be slow."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "read_bytes", lambda _: bytes(data))
        return checkpoint.load(0, like)


def after_each_flip(checkpoint, data, like, places):
    np.testing.assert_equal(load_from(checkpoint, data, like), like)
    for place in places:
        for bit in range(8):
            damaged = bytearray(data)
            damaged[place] ^= 1 << bit
            yield load_from(checkpoint, damaged, like)


def test_any_flipped_bit_or_lost_end_makes_a_chunk_missing(checkpoint):
    checkpoint.store(0, COLUMNS)
    path = checkpoint.folder / "0.npz"
    data = path.read_bytes()
    np.testing.assert_equal(checkpoint.load(0, COLUMNS), COLUMNS)
    with np.load(path) as stored:
        np.testing.assert_equal(dict(stored), COLUMNS)
    assert not any(after_each_flip(checkpoint, data, COLUMNS, range(len(data))))
    assert not any(load_from(checkpoint, data[:end], COLUMNS) for end in range(len(data)))


def test_no_flipped_bit_changes_what_a_chunk_without_a_digest_holds(checkpoint):
    # Longer than one read, so that a header can end the reading before the checksum is tested.
    columns = {"value": np.linspace(1, 2, 2000)}
    data = without_a_digest(columns)
    places = [*range(200), *range(len(data) - 100, len(data))]
    loaded = list(after_each_flip(checkpoint, data, columns, places))
    assert None in loaded
    for chunk in filter(None, loaded):  # the flip hit a field that nothing reads, such as a date
        np.testing.assert_array_equal(chunk["value"], columns["value"], strict=True)


def test_a_chunk_from_numpy_2_0_loads_without_its_stray_array(checkpoint):
    path = checkpoint.folder / "0.npz"
    path.write_bytes(without_a_digest(COLUMNS))
    with zipfile.ZipFile(path, "a") as archive, archive.open("allow_pickle.npy", "w") as member:
        np.save(member, False)
    np.testing.assert_equal(checkpoint.load(0, COLUMNS), COLUMNS)


@pytest.mark.parametrize("value", [np.zeros(3), np.zeros(2, np.float32), None])
def test_a_chunk_of_other_columns_is_missing(checkpoint, value):
    checkpoint.store(0, {"code": COLUMNS["code"]} | ({} if value is None else {"value": value}))
    assert checkpoint.load(0, COLUMNS) is None
