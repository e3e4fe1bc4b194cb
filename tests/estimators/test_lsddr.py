import numpy as np
import pandas as pd
import pytest
from scipy.stats import logistic

from dlsddr import LSDDR
from dlsddr.errors import InputError

MEAN, UNITS = np.array([4.9e6, -300.0]), np.array([250.0, 0.02])
COVARIANCE = np.array([[1, 0.6], [0.6, 1]]) * np.outer(UNITS, UNITS)


def relative_error(found, truth):
    """The worst entry's mean absolute error, over its mean size."""
    return (np.abs(found - truth).mean(axis=0) / np.abs(truth).mean(axis=0)).max()


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize(
    ("settings", "bound"), [({"order": 1}, 0.08), ({"order": 2}, 0.2), ({"index": (2, 1)}, 0.4)]
)
def test_gaussian_ratios_match_the_closed_form(settings, bound, preset):
    X = np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 50_000)
    precision = np.linalg.inv(COVARIANCE)
    g = (MEAN - X[:3000]) @ precision
    truth = {
        1: g,
        2: g[:, :, None] * g[:, None] - precision,
        (2, 1): (g[:, 0] ** 2 - precision[0, 0]) * g[:, 1] - 2 * precision[0, 1] * g[:, 0],
    }[next(iter(settings.values()))]
    found = LSDDR(preset=preset, random_state=0, **settings).fit(X).predict(X[:3000])
    assert found.shape == truth.shape
    assert relative_error(found, truth) < bound


def test_ratios_of_a_density_that_is_no_mixture():
    X = np.random.default_rng(0).gumbel(size=(50_000, 2))
    found = LSDDR(random_state=0).fit(X).predict(X[:3000])
    assert relative_error(found, np.exp(-X[:3000]) - 1) < 0.1


def test_one_column():
    x = logistic.rvs(size=(30_000, 1), random_state=0)
    found = LSDDR(index=(1,), random_state=0).fit(x).predict(x)
    assert relative_error(found, -np.tanh(x[:, 0] / 2)) < 0.08


@pytest.mark.parametrize("average", ["mean", "median"])
def test_cv_results_show_the_choice_for_each_derivative(average):
    X = np.random.default_rng(0).normal(size=(300, 2))
    model = LSDDR(order=2, preset="paper", n_folds=3, fold_average=average, random_state=0).fit(X)
    table = pd.DataFrame(model.cv_results_)
    assert table.groupby("derivative").size().to_dict() == {"0,2": 100, "1,1": 100, "2,0": 100}
    assert np.allclose(table.filter(like="fold").agg(average, axis=1), table["loss"])
    assert set(table.groupby("derivative")["loss"].idxmin()) == set(table.index[table["chosen"]])


def test_missing_rows_give_nan_and_a_changed_order_is_refused():
    model = LSDDR(random_state=0).fit(np.random.default_rng(0).normal(size=(300, 2)))
    assert np.isnan(model.predict([[0, np.inf], [0, 0]])).tolist() == [[True] * 2, [False] * 2]
    with pytest.raises(InputError, match="fit again"):
        model.set_params(order=2).predict([[0, 0]])
