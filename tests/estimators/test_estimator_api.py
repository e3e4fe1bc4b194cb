"""What all three estimators promise: kinds of input, laziness, refusals, scikit-learn's rules."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from clouds import blobs
from distributed import get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import parametrize_with_checks

from dlsddr import LSDDR, LSDRF, LSLDGC
from dlsddr.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")
KINDS = [LSDDR, LSLDGC, LSDRF]
X, TRUTH = blobs(4000, np.random.default_rng(0), 3)


def answer(model, points):
    return (model.transform if isinstance(model, LSDRF) else model.predict)(points)


@pytest.mark.long
@parametrize_with_checks([LSDDR(), LSLDGC(), LSDRF(), LSLDGC(preset="paper", n_centers=20)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def refuse(*args, **kwargs):
    raise AssertionError("computed unasked")


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_dask_input_stays_lazy_and_chunks_do_not_matter(kind):
    expected = answer(kind(sample_size=1500, random_state=0).fit(X), X)
    lazy = da.from_array(X, (701, 2))
    model = kind(sample_size=1500, random_state=0).fit(lazy)
    with dask.config.set(scheduler=refuse):
        found = answer(model, lazy)
    assert isinstance(expected, np.ndarray)
    assert isinstance(found, da.Array)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert_allclose(found.compute(), expected, atol=1e-9)


def test_a_fit_reads_each_block_once_and_leaves_the_labels_lazy():
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(X, (1000, 3)).map_blocks(read, meta=X[:0])
    model = LSLDGC(random_state=0).fit(lazy)
    assert reads == [1000] * 4
    assert isinstance(model.labels_, da.Array)
    assert_array_equal(model.labels_, LSLDGC(random_state=0).fit_predict(X))


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_a_cluster_gives_the_same_answer_in_named_tasks(kind, client):
    lazy = da.from_array(X, (900, 3))
    with get_task_stream(client) as stream:
        found = answer(kind(random_state=0).fit(lazy), lazy).compute()
    with dask.config.set(scheduler="threads"):
        assert_allclose(found, answer(kind(random_state=0).fit(X), X), atol=1e-6)
    names = [dask.utils.key_split(task["key"]) for task in stream.data]
    assert names.count("dlsddr-sample") == 5
    assert names.count("dlsddr-score-fold") == (5 if kind is LSDRF else 2)  # folds, or penalties


@pytest.mark.long
def test_other_containers():
    expected = LSLDGC(random_state=0).fit_predict(X)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    filtered = da.from_array(X, (900, 3))
    containers = [
        frame,
        frame.astype("Float64"),
        pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3),
        filtered[filtered[:, 0] < np.inf],
        zarr.create_array({}, data=X, chunks=(512, 1)),
        X.tolist(),
        np.asfortranarray(X),
    ]
    for container in containers:
        assert_array_equal(LSLDGC(random_state=0).fit_predict(container), expected)


def test_masked_values_are_missing():
    masked = np.ma.masked_greater(X, 1.8)
    model = LSLDGC(random_state=0).fit(masked)
    assert_array_equal(model.status_ == 4, masked.mask.any(axis=1))


@pytest.mark.long
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("as_dataset", [False, True])
def test_a_grid_gets_its_answers_on_the_same_grid(lazy, as_dataset):
    coords = {"band": ["r", "g", "b"], "y": np.linspace(5, 6, 50), "x": np.arange(80) * 10}
    image = xr.DataArray(X.T.reshape(3, 50, 80), coords, ("band", "y", "x"))
    image = image.chunk(y=16, x=30) if lazy else image
    source = image.to_dataset("band") if as_dataset else image
    weights = xr.ones_like(image.isel(band=0, drop=True)).T
    labels = LSLDGC(random_state=0).fit(source, sample_weight=weights).labels_
    assert labels.dims == ("y", "x")
    assert (labels.chunks is not None) == lazy
    assert labels["y"].equals(image["y"])
    assert_array_equal(labels.values.ravel(), LSLDGC(random_state=0).fit_predict(X))
    assert LSDRF(random_state=0).fit_transform(source).shape == (50, 80, 3)
    assert LSDDR(order=2, random_state=0).fit(source).predict(source).shape == (50, 80, 3, 3)


def test_columns_are_checked_by_name():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = LSLDGC(random_state=0).fit(frame)
    with pytest.raises(InputError, match="in that order"):
        model.predict(frame[["b", "a", "c"]])
    with pytest.raises(InputError, match="2 features, but LSLDGC is expecting 3"):
        model.predict(da.ones((5, 2)))


@pytest.mark.parametrize(
    ("model", "points", "message"),
    [
        (LSLDGC(), da.ones((3, 2)), "Too few rows"),
        (LSLDGC(), da.ones((10**7, 4097)), "more than the 4096"),
        (LSDRF(), da.ones((10**7, 33)), "more than the 32"),
        (LSDDR(order=2), da.ones((10**7, 33)), "at most 32"),
        (LSDRF(ridge_dim=2), da.ones((10**7, 2)), "ridge_dim=2 needs at least 3"),
        (LSDRF(ridge_dim=0), X, "ridge_dim must be"),
        (LSDDR(index=(1, 0)), X, "one order of derivative for each"),
        (LSDDR(order=3), X, "use index"),
        (LSLDGC(preset="fast"), X, "'auto' or 'paper'"),
        (LSLDGC(n_centers=10**6), X, "from 1 to 2000"),
        (LSLDGC(min_cluster_size=-1), X, "min_cluster_size must be"),
        (LSLDGC(), da.ones(100), r"X\[:, None\]"),
        (LSLDGC(), pd.DataFrame({"x": range(9), "name": "a"}), "'name' holds text"),
    ],
)
def test_bad_input_is_refused_before_any_work(model, points, message):
    with dask.config.set(scheduler=refuse), pytest.raises(InputError, match=message):
        model.fit(points)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        (np.full((50, 2), np.nan), None, "without missing values"),
        (np.ones((50, 2)), None, "All rows are the same"),
        (X, np.r_[-1, np.ones(3999)], "negative or infinite"),
        (X, np.ones(5), "one number for each"),
    ],
)
def test_unusable_values_are_refused(points, weights, message):
    with pytest.raises(InputError, match=message):
        LSLDGC().fit(points, sample_weight=weights)


@pytest.mark.long
@pytest.mark.parametrize("kind", KINDS)
def test_the_notebook_view_keeps_names_as_text(kind):
    model = kind(random_state=0).fit(pd.DataFrame(X, columns=["<b>x</b>", "y", "z"]))
    for html in (model._repr_html_(), model._repr_mimebundle_()["text/html"]):
        assert "&lt;b&gt;x&lt;/b&gt;, y, z" in html
        assert "<b>x</b>" not in html
