import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dlsddr.errors import InputError
from dlsddr.io.table import blocks
from dlsddr.io.table.grid import flatten


@pytest.fixture
def image():
    return xr.DataArray(
        np.arange(90.0).reshape(5, 6, 3),
        dims=("y", "x", "band"),
        coords={
            "y": np.arange(5) * 10,
            "x": np.arange(6) / 2,
            "band": ["r", "g", "b"],
            "latitude": (("y", "x"), np.ones((5, 6))),
            "crs": 4326,
        },
    )


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed")


@pytest.mark.parametrize("order", [("y", "x", "band"), ("band", "y", "x"), ("y", "band", "x")])
def test_the_feature_dimension_is_found_wherever_it_stands(image, order):
    points, grid = flatten(image.transpose(*order))
    assert isinstance(points.data, np.ndarray)
    assert points.dims == ("point", "feature")
    assert points.feature.values.tolist() == ["r", "g", "b"]
    assert_array_equal(points, image.values.reshape(30, 3))
    assert (grid.dims, grid.shape) == (("y", "x"), (5, 6))
    xr.testing.assert_identical(grid.restore(points.values, ("feature",)), image)


def test_otherwise_it_is_the_last_or_the_one_named():
    array = xr.DataArray(np.zeros((2, 3, 4)), dims=("a", "b", "c"))
    assert flatten(array)[0].shape == (6, 4)
    assert flatten(array, feature_dim="a")[0].shape == (12, 2)
    with pytest.raises(InputError, match="'a', 'b', 'c'"):
        flatten(array, feature_dim="d")


def test_one_dimension_is_one_feature():
    points, grid = flatten(xr.DataArray([1, 2, 3], coords={"t": [7, 8, 9]}, name="depth"))
    assert points.feature.values.tolist() == ["depth"]
    assert grid.restore(points.values[:, 0]).sel(t=8) == 2


@pytest.mark.parametrize("block_rows", [1, 4, 13, 1000])
@pytest.mark.parametrize("chunks", [(2, 4, 1), (5, 1, 3)])
def test_lazy_input_stays_lazy_in_bounded_blocks(image, monkeypatch, block_rows, chunks):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", block_rows * 24)
    with dask.config.set(scheduler=refuse_to_compute):
        points, grid = flatten(image.chunk(dict(zip(image.dims, chunks, strict=True))))
        grid = pickle.loads(pickle.dumps(grid))
        restored = grid.restore(points.data.rechunk((7, 3)), ("feature",))
        labels = grid.restore(da.arange(30, chunks=7))
    assert max(points.chunks[0]) <= block_rows
    assert points.chunks[1] == (3,)
    assert_array_equal(points, image.values.reshape(30, 3))
    xr.testing.assert_identical(restored.compute(), image)
    assert_array_equal(labels, np.arange(30).reshape(5, 6))
    assert set(labels.coords) == {"y", "x", "latitude", "crs"}


def test_chosen_columns_carry_their_coordinate_back(image):
    points, grid = flatten(image, columns=["b", 0])
    restored = grid.restore(points.values, ("feature",))
    xr.testing.assert_identical(restored, image.sel(band=["b", "r"]))


def test_a_dataset_gives_one_feature_for_each_variable(image):
    dataset = image.to_dataset("band")
    dataset["g"] = dataset.g.T.chunk(2)
    dataset["title"] = "a scalar"
    points, grid = flatten(dataset)
    assert_array_equal(points, image.values.reshape(30, 3))
    assert grid.restore(points.data, ("feature",)).feature.values.tolist() == ["r", "g", "b"]
    assert_array_equal(flatten(dataset, columns=["y", "r"])[0][:, 0], np.repeat(image.y.values, 6))
    with pytest.raises(InputError, match="do not share their dimensions"):
        flatten(dataset.assign(profile=("y", np.ones(5))))


def test_weights_follow_the_rows(image):
    points, grid = flatten(image)
    red = image.sel(band="r")
    for weights in (red, red.T, red.T.chunk(2), red.values, red.values.ravel()):
        assert_array_equal(grid.flatten_like(weights), points.values[:, 0])
    assert_array_equal(grid.flatten_like(image.y), np.repeat(image.y.values, 6))
    for wrong in (red[::-1], red[1:], red.values.T):
        with pytest.raises(InputError, match="weights"):
            grid.flatten_like(wrong)


def test_values_of_another_length_are_refused(image):
    with pytest.raises(InputError, match="do not fit"):
        flatten(image)[1].restore(np.zeros(29))
