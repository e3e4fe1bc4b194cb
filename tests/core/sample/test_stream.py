"""Blocks of rows are prepared alike, wherever their edges lie."""

from dataclasses import replace

import numpy as np
import pytest

from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Stream

X, STREAM = np.random.default_rng(0).normal(size=(20_000, 2)), Stream(flat_space(2), 1)


def test_a_replicate_has_exponential_weights_whatever_the_blocks():
    stream = replace(STREAM, replicate=3)
    whole = stream(Block(0, 0, X)).weights
    parts = stream(Block(0, 0, X[:77])).weights, stream(Block(1, 77, X[77:])).weights
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    assert (whole.mean(), whole.var()) == pytest.approx((1, 1), abs=0.05)


def test_equal_rows_share_a_fold_and_folds_are_even():
    first, second = STREAM(Block(0, 0, np.r_[X, X])).folds(5).reshape(2, -1)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(np.bincount(first), 4000, rtol=0.05)


def test_rows_without_a_place_or_a_weight_are_left_out():
    points = np.array([[0, 1], [np.nan, 1], [2, 3], [4, 5]])
    rows = replace(STREAM, unit=2.0)(Block(0, 0, points, np.array([1.0, 1, 0, 6])))
    assert (rows.points.tolist(), rows.weights.tolist()) == ([[0, 1], [4, 5]], [0.5, 3])
