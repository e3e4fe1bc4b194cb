"""Curves among rows that come in clumps, and whether they repeat."""

import clouds
import dask
import measures
import numpy as np
import pytest

from dlsddr import LSDRF
from dlsddr.errors import DlsddrWarning
from dlsddr.estimators.fitted import Fitted


def curves_of(X, seed=0, **settings):
    return clouds.curve_segments(Fitted(LSDRF(random_state=seed, **settings).fit(X)).summary)


def test_the_strict_score_does_not_pay_for_a_doubled_curve():
    line = np.array([[[0.0, 0], [30, 0]]])
    assert measures.strict_score(line + 0.1, line, 1) == (1, 1, 1)
    assert measures.strict_score(np.r_[line, line + 0.1], line, 1)[:2] == (0.5, 1)
    assert measures.overlap(line, line / 2, 0.1) == pytest.approx(2 / 3, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("bandwidth", "shared"), [(None, 0.95), (0.05, 0.98)])
@pytest.mark.thorough
def test_a_clumpy_web_is_found_and_repeats(bandwidth, shared, rng):
    X, truth = clouds.clumpy_web(20, 100_000, 2, rng)
    one, other = (curves_of(rows, s, bandwidth=bandwidth) for s, rows in measures.twins(X, 2))
    assert measures.strict_score(one, measures.chained(truth), 0.06)[2] > 0.85
    assert measures.overlap(one, other, 0.06) > shared


def test_no_seed_decides_a_curve(rng):
    X = clouds.web(5, 2000, 2, rng)[0]
    np.testing.assert_allclose(curves_of(X, 0), curves_of(rng.permutation(X), 1), atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 3])
def test_scattered_clumps_have_no_curve_and_a_warning_says_so(size, rng):
    X = clouds.clumped(rng.uniform(0, 4, (500, size)), 10_000, rng)
    with pytest.warns(DlsddrWarning, match="No curve stands out by 3 .* give a bandwidth"):
        assert not len(curves_of(X))


def test_the_warning_names_the_nearest_curve(rng):
    X = clouds.noisy(clouds.segment((100, 7), (104, 7), 500, rng), 0.01, rng)
    with pytest.warns(DlsddrWarning, match=r"nearest has \d+\.\d, at \(10\d\.\d+, (7\.0|6\.9)"):
        assert not len(curves_of(X, min_significance=100))


def test_the_folds_lengthen_the_kernels_of_sparse_lines_and_not_of_clumps(rng):
    lines = np.vstack([clouds.segment((0, y), (100, y), 500, rng) for y in (0, 2)])
    chosen = []
    for X in clouds.noisy(lines, 0.05, rng), clouds.clumped(clouds.ring(200, rng), 4000, rng):
        table = LSDRF(n_folds=3, random_state=0).fit(X).cv_results_
        assert table["penalty"].max() == 64 * table["penalty"].min() and "fold2_loss" in table
        chosen += table["penalty"][table["chosen"]].tolist()
    assert chosen[0] >= 8 and chosen[0] > chosen[1]


@pytest.mark.long
def test_a_lineage_in_ten_columns_is_one_network(rng):
    X, truth = clouds.lineage(rng)
    curves = LSDRF(random_state=0).fit(X).filaments(X)
    found = clouds.curve_segments(curves)
    assert measures.strict_score(found, measures.chained(truth), 1.5)[2] > 0.96
    assert sorted(curves["node_degree"].values) == [1, 1, 1, 1, 3, 3]


@pytest.mark.filterwarnings("error")
def test_many_cells_are_joined_and_only_a_wider_blur_is_warned_of(rng, monkeypatch):
    X, circle = clouds.noisy(clouds.ring(5000, rng), 0.05, rng), clouds.ring(2000, rng)

    def fitted():
        model = LSDRF(random_state=0).fit(X)
        radii = np.linalg.norm(model.transform(circle), axis=1)
        return model._state["model"].field, np.abs(radii - 1).mean()

    fine, _ = fitted()
    monkeypatch.setattr("dlsddr.estimators._blur._MANY_CELLS", 10)
    joined, error = fitted()
    assert joined.n_parts < fine.n_parts / 2 and error < 0.01
    assert joined.width == pytest.approx(fine.width, rel=0.01)
    with (
        dask.config.set({"dlsddr.model-bytes": 840 * (joined.n_parts - 2)}),
        pytest.warns(DlsddrWarning, match="raise dlsddr.model-bytes"),
    ):
        assert fitted()[0].width == pytest.approx(2 * fine.width, rel=0.01)
