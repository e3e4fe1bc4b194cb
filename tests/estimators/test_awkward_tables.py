"""Small tables with every kind of awkward column get an answer or a clear refusal."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dlsddr import LSDDR, LSDRF, LSLDGC, DlsddrWarning, InputError
from dlsddr.estimators.loading import from_record, to_record

COLUMNS = [
    lambda n, rng: rng.normal(size=n),
    lambda n, rng: rng.normal(size=n) + 8 * rng.integers(3, size=n),
    lambda n, rng: rng.integers(2, size=n),
    lambda n, rng: rng.poisson(2, size=n),
    lambda n, rng: np.full(n, 3.3),
    lambda n, rng: np.arange(n),
    lambda n, rng: rng.standard_cauchy(n) ** 3,
    lambda n, rng: rng.exponential(size=n) * (rng.random(n) < 0.3),
    lambda n, rng: np.where(rng.random(n) < 0.02, 1e15, rng.random(n)),
    lambda n, rng: np.where(rng.random(n) < 0.1, np.nan, rng.random(n)),
    lambda n, rng: 1.7e9 + 1e-3 * rng.normal(size=n),
    lambda n, rng: np.arange(n) == 0,
]


def awkward_table(seed):
    rng = np.random.default_rng(seed)
    n, size = rng.choice([5, 6, 12, 40, 300, 1500]), rng.choice([1, 2, 2, 3, 6])
    X = np.column_stack([COLUMNS[k](n, rng) for k in rng.integers(len(COLUMNS), size=size)])
    X = X.astype(float)
    if size > 2 and rng.random() < 0.3:
        X[:, -1] = X[:, 0] - 2 * X[:, 1]
    if rng.random() < 0.2:
        X = X[rng.integers(max(n // 5, 2), size=n)]
    weights = [None, None, rng.lognormal(0, 4, n), 1000 * rng.integers(3, size=n)][rng.integers(4)]
    return X, weights, {"preset": rng.choice(["auto", "auto", "paper"]), "random_state": seed}


@pytest.mark.long
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.parametrize("kind", [LSLDGC, LSDRF, LSDDR])
def test_awkward_table(kind, seed):
    X, weights, settings = awkward_table(seed)
    model = kind(n_centers=12 if settings["preset"] == "paper" else None, **settings)
    method = "transform" if kind is LSDRF else "predict"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DlsddrWarning)
        try:
            model.fit(X, sample_weight=weights)
        except InputError as error:
            assert str(error).startswith(("Too few rows", "All rows are the same", "ridge_dim"))
            return
        answer = getattr(model, method)(X)
        assert_array_equal(getattr(from_record(*to_record(model)), method)(X), answer)
    missing = np.isnan(X).any(axis=1)
    if kind is LSLDGC:
        assert_array_equal(answer, model.labels_)
        assert set(answer) - {-1} == set(range(model.n_clusters_))
        assert (answer[missing] == -1).all()
        assert np.isfinite(model.cluster_centers_).all()
    elif kind is LSDRF:
        assert_array_equal(np.isnan(answer).any(axis=1), model.status(X) != 0)
    else:
        assert_array_equal(np.isfinite(answer).all(axis=1), ~missing)
