"""The choices of the cross-validation, where the best width or penalty is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dlsddr.core.ratios.basis import DerivativeBasis, Rows
from dlsddr.core.ratios.selection import fold_moments, solve
from dlsddr.estimators._search import Search, Trial

PENALTIES = np.logspace(-8, 2, 11)


def search(fold_average="mean"):
    return Search(5, fold_average, False)


def basis(width):
    return DerivativeBasis(np.linspace(-5, 5, 21)[:, None], width, (1,), gain=width)


def slope_rows(x, explained=0.0):
    return Rows(x[:, None], np.ones(len(x)), explained + 0 * x)


def test_the_loss_is_minus_the_mean_square_of_the_true_ratio(rng):
    """For a Gaussian of the standard deviation 2, that is 1/4."""
    (choice,) = search().run([("1", basis(4), slope_rows(rng.normal(0, 2, 20_000)))], PENALTIES)
    assert choice.loss == pytest.approx(-0.25, rel=0.05) and choice.beats(0.0)


def test_a_grid_grows_towards_the_best_width_as_far_as_its_limits(rng):
    rows = slope_rows(rng.normal(rng.choice([-3, -1, 1, 3], 5000), 0.3))

    def best(limits):
        return search().over_widths({"1": (basis, rows)}, [8, 16], PENALTIES, limits)["1"][0]

    assert best(None) == 8 and best((4, 16)) == 4 and best((0.1, 16)) <= 1


@pytest.mark.parametrize("is_explained", [False, True])
def test_kernels_are_kept_only_if_the_base_leaves_them_something(is_explained, rng):
    x, own = rng.normal(size=20_000), search()
    rows = slope_rows(x, -x * is_explained)
    (choice,) = own.run([("1", basis(2), rows.take(slice(2000)))], PENALTIES)
    ((sums, penalty),) = own.settle([(choice, fold_moments(basis(2), rows, 5))])
    assert np.isinf(penalty) == is_explained
    assert own.results()["chosen"].sum() == (not is_explained)
    if not is_explained:
        values = basis(2).functions(np.array([[-1.0], [0.5]]))[0] @ solve(sums, np.array([penalty]))
        assert_allclose(values[:, 0], [1, -0.5], atol=0.1)


def test_a_clear_winner_decides_and_a_tie_gives_the_geometric_mean():
    noise, penalties = np.array([1, -1, 2, -2, 0]), np.array([1.0, 100])
    assert search().weigh(penalties, np.array([0 * noise, noise])) == pytest.approx(10)
    assert search().weigh(penalties, np.array([0 * noise, noise - 50])) == pytest.approx(100)


@pytest.mark.parametrize(("fold_average", "loss"), [("mean", 22), ("median", 3)])
def test_the_record_has_a_row_for_each_penalty_and_marks_the_nearest(fold_average, loss):
    own = search(fold_average)
    own.record(Trial("1", 7, 0.5, np.array([1.0, 100]), np.array([[1, 2, 3, 4, 100]] * 2)), 20)
    table = own.results()
    assert table["chosen"].tolist() == [False, True]
    assert table["loss"].tolist() == [loss] * 2 and table["fold4_loss"].tolist() == [100] * 2
