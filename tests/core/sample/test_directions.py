"""The directions that are kept of a wide table, where those that hold its structure are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dlsddr.core.sample.directions import is_wide, wide_scaler


def reduce(X, rng, may_link=True):
    return wide_scaler(X, np.ones(len(X)), "common", rng, may_link=may_link)


def seen(scaler, ways):
    """Return the share of each of the unit ``ways`` that lies in the scaler's directions."""
    return np.linalg.norm(ways @ np.linalg.qr(scaler.directions)[0], axis=1) ** 2


def test_a_table_is_wide_by_its_columns_and_its_rows():
    assert not is_wide(10, 40) and is_wide(5000, 41) and not is_wide(50_000, 100)
    assert is_wide(10**9, 101)


def test_the_axes_above_the_noise_are_kept_and_no_others(rng):
    ways = np.linalg.qr(rng.normal(size=(200, 3)))[0].T
    scaler, needs_graph = reduce(rng.normal(rng.normal(0, 6, (2000, 3)) @ ways), rng)
    assert not needs_graph and len(scaler.kept) == 3
    assert seen(scaler, ways).min() > 0.98


def test_a_column_with_two_groups_is_kept_though_its_variance_is_the_others(rng):
    X = rng.normal(size=(2000, 200))
    X[:, 17] = rng.normal(rng.choice([-0.95, 0.95], 2000), 0.3)
    assert seen(reduce(X, rng)[0], np.eye(200)[[17]]) > 0.99


def test_a_few_extreme_values_claim_no_direction(rng):
    X = rng.normal(np.outer(rng.normal(0, 1, 2000), np.ones(200)))
    X[:3, 5] = 1e4
    assert seen(reduce(X, rng)[0], np.eye(200)[[5]]) < 0.1


@pytest.mark.parametrize("may_link", [True, False])
def test_many_groups_in_many_directions_need_the_graph(may_link, rng):
    X = rng.normal(rng.normal(size=(60, 200)).repeat(30, axis=0), 0.7)
    scaler, needs_graph = reduce(X, rng, may_link)
    assert needs_graph == may_link and (len(scaler.kept) > 24) == may_link


def test_rows_of_a_low_rank_come_back_from_their_directions(rng):
    X = rng.uniform(-1, 1, (500, 4)) @ rng.normal(size=(4, 150)) + rng.normal(size=150)
    scaler, _ = reduce(X, rng)
    assert len(scaler.kept) == 4
    assert_allclose(scaler.leave(scaler.enter(X)), X, atol=0.05)
