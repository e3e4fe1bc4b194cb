import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dlsddr.engine.passes import draw_sample
from dlsddr.engine.sweep import LazyRows


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    rows=st.integers(7, 900), size=st.integers(10, 600), weighted=st.booleans(), seed=st.integers(0)
)
def test_sample_does_not_depend_on_the_blocks(rows, size, weighted, seed):
    rng = np.random.default_rng(1)
    X, w = rng.normal(size=(500, 2)), rng.integers(0, 5, 500)
    X[::7, 1] = np.nan

    def draw(chunk):
        weights = da.from_array(w, chunk) if weighted else None
        return draw_sample(LazyRows(da.from_array(X, (chunk, 2)), weights), size, seed)

    cut, whole = draw(rows), draw(500)
    assert_array_equal(cut.points, whole.points)
    assert_array_equal(cut.counts, whole.counts)
    assert len(cut.points) == min(size, cut.n_usable)
    assert np.isfinite(cut.points).all()


def test_weighted_sums_over_the_sample_are_unbiased():
    x = np.linspace(0, 1, 200_000)
    weights = np.exp(6 * x)
    weights[5] = weights.sum() / 10
    sample = draw_sample(
        LazyRows(da.from_array(x[:, None], 30_000), da.from_array(weights, 30_000)), 10_000, 0
    )
    assert sample.unit * sample.counts.sum() == pytest.approx(weights.sum(), rel=0.03)
    mean = np.average(sample.points[:, 0], weights=sample.counts)
    assert mean == pytest.approx(np.average(x, weights=weights), abs=0.01)


def test_sample_is_full_when_most_rows_are_missing():
    X = np.full((100_000, 1), np.nan)
    X[::50] = 1.0
    assert len(draw_sample(LazyRows(da.from_array(X, 9000)), 500, 0).points) == 500
