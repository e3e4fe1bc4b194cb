import gc
import pickle

import dask
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dlsddr
from dlsddr.io.readers.text import table


@pytest.fixture
def source(tmp_path):
    X = dlsddr.datasets.three_blobs(40_000, random_state=0)[0]
    np.savetxt(tmp_path / "in.csv", X, delimiter=",")
    (tmp_path / "scratch").mkdir()
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        yield tmp_path / "in.csv", X, tmp_path / "scratch"


@pytest.mark.long
def test_a_job_parses_each_cell_once(source, monkeypatch):
    path, X, scratch = source
    counts, parse = [], table.to_floats
    monkeypatch.setattr(table, "to_floats", lambda c, *a: counts.append(len(c)) or parse(c, *a))
    dlsddr.cluster(path, path.with_suffix(".zarr"))
    assert sum(counts) == X.size
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_worker_that_lacks_the_scratch_file_parses_the_text(source):
    path, X, scratch = source
    sent = pickle.dumps(dlsddr.open_points(path))
    gc.collect()
    assert not list(scratch.iterdir())
    assert_array_equal(pickle.loads(sent), X)


def test_only_a_dead_processes_file_is_removed(source):
    path, X, scratch = source
    first = dlsddr.open_points(path)
    (own,) = scratch.iterdir()
    (orphan := scratch / "dlsddr-kept-left").write_bytes(b"1")
    second = dlsddr.open_points(path, columns=[1, 0])
    assert own.exists() and not orphan.exists()
    assert_array_equal(first[:, ::-1], second)
    assert_array_equal(first, X)
