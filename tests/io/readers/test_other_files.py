"""Arrays whose values lie elsewhere, or in kinds of Zarr store that are new."""

import json

import fsspec
import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_array_equal
from results import blobs

import dlsddr
from dlsddr import InputError, open_points

X = blobs()
PATHS = ["points", "PartType1/Coordinates"]


def virtual(folder, path):
    """As SWIFT writes a snapshot: the parts have the same path in files of their own."""
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    for number, rows in enumerate(np.split(X, 2)):
        with h5py.File(folder / f"part.{number}.h5", "w") as part:
            part[path] = rows
        source = h5py.VirtualSource(f"part.{number}.h5", path, rows.shape)
        layout[600 * number : 600 * (number + 1)] = source
    with h5py.File(folder / "all.h5", "w") as whole:
        whole.create_virtual_dataset(path, layout)
    return folder / "all.h5"


def linked(folder, path):
    first, _, rest = path.partition("/")
    with h5py.File(folder / "part.1.h5", "w") as part:
        part[f"other/name/{rest}".rstrip("/")] = X
    with h5py.File(folder / "all.h5", "w") as whole:
        whole[first] = h5py.ExternalLink("part.1.h5", "other/name")
    return folder / "all.h5"


@pytest.mark.timeout(60)
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("write", [virtual, linked])
def test_hdf5_in_several_files_is_read_whole_or_refused(write, path, tmp_path):
    file, url = write(tmp_path, path), f"memory://{tmp_path.name}/all.h5"
    fsspec.filesystem("memory").pipe_file(url, file.read_bytes())
    for variable in None, path:
        assert_array_equal(open_points(file, variable=variable), X)
        with pytest.raises(InputError, match="only on a disk"):
            open_points(url, variable=variable)
    (tmp_path / "part.1.h5").unlink()
    with pytest.raises(InputError, match=r"part\.1\.h5, which is not there"):
        open_points(file).compute()


def test_columns_beside_a_linked_matrix_are_those_of_the_file_that_was_given(tmp_path):
    with h5py.File(tmp_path / "part.h5", "w") as part:
        part["gas/pos"], part["gas/mass"] = X, np.zeros(len(X))
    with h5py.File(tmp_path / "all.h5", "w") as whole:
        whole["stars/pos"] = h5py.ExternalLink("part.h5", "gas/pos")
        whole["stars/lost"] = h5py.ExternalLink("absent.h5", "gas/pos")
        whole["stars/mass"] = np.ones(len(X))
    found = open_points(tmp_path / "all.h5", columns=["0", "mass"])
    assert_array_equal(found, np.c_[X[:, 0], np.ones(len(X))])


@pytest.mark.long
def test_icechunk_holds_input_and_models_but_no_job():
    icechunk = pytest.importorskip("icechunk")
    repositories = (icechunk.Repository.create(icechunk.in_memory_storage()) for _ in range(2))
    source, target = (each.writable_session("main").store for each in repositories)
    zarr.create_array(source, name="points", data=X)
    with pytest.raises(InputError, match="to_icechunk"):
        dlsddr.cluster(source, target)
    dlsddr.LSLDGC().fit(open_points(source)).save(target)
    assert dlsddr.load(target).n_clusters_ == 3


@pytest.mark.parametrize("names", [None, ["point", "feature"]])
def test_rectilinear_chunks_are_read_if_zarr_can(names, tmp_path):
    zarr.create_array(tmp_path, name="X", data=X, chunks=(600, 2), dimension_names=names)
    metadata = json.loads((tmp_path / "X/zarr.json").read_text())
    shapes = {"kind": "inline", "chunk_shapes": [[600, 600], [2]]}
    metadata["chunk_grid"] = {"name": "rectilinear", "configuration": shapes}
    (tmp_path / "X/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(InputError, match=r"(?i)rectilinear.*upgrade Zarr"):
        open_points(tmp_path)
    if hasattr(zarr.Array, "read_chunk_sizes"):
        with zarr.config.set({"array.rectilinear_chunks": True}):
            assert_array_equal(open_points(tmp_path), X)
