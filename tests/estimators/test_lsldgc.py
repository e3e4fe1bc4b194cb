import clouds
import numpy as np
import pytest
from clouds import BLOB_MEANS, blobs
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari

from dlsddr import LSLDGC, datasets
from dlsddr.core.modes.clusters import Outputs
from dlsddr.errors import DlsddrWarning


def fit(X, **settings):
    return LSLDGC(random_state=0, **settings).fit(X)


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize("update", ["simultaneous", "coordinate"])
@pytest.mark.parametrize("n_features", [2, 5, 10])
def test_three_blobs(n_features, update, preset, rng):
    X, truth = blobs(3000, rng, n_features)
    # The paper leaves its artificial sets unscaled.
    model = fit(X, update=update, preset=preset, standardize=preset == "auto")
    assert ari(truth, model.labels_) >= 0.99


@pytest.mark.long
@pytest.mark.parametrize(("n_rows", "seed"), [(20_000, 0), (50_000, 1)])
@pytest.mark.parametrize("case", clouds.HARD_CASES)
def test_hard_cases_need_no_tuning(case, n_rows, seed):
    X, truth = case(n_rows, np.random.default_rng(seed))
    model = LSLDGC(random_state=seed).fit(X)
    assert model.n_clusters_ == truth.max() + 1
    assert ari(truth, model.labels_) >= 0.95
    assert (model.labels_ >= 0).mean() > 0.999


@pytest.mark.long
@pytest.mark.parametrize("step", [0.05, 0.35, 0.5])
def test_any_rounding_step(step, rng):
    X, truth = clouds.rounded_blobs(20_000, rng, step)
    model = fit(X)
    assert model.n_clusters_ == 3
    assert ari(truth, model.labels_) > 0.97


def test_counts_on_a_log_scale_are_one_cluster(rng):
    assert fit(np.log1p(rng.poisson(4, size=(20_000, 2)))).n_clusters_ == 1


@pytest.mark.long
@pytest.mark.parametrize("draw", ["random", "standard_exponential", "standard_cauchy"])
@pytest.mark.parametrize("n_features", [1, 3])
@pytest.mark.thorough
def test_one_mode_of_any_shape(draw, n_features, rng):
    counts = [fit(getattr(rng, draw)((5000, n_features))).n_clusters_ for _ in range(4)]
    # On a flat top, noise now and then digs a valley that passes for real.
    # The manual's limits say the same of a heavy tail's thin arm in three columns.
    is_thin = (draw, n_features) == ("standard_cauchy", 3)
    assert sum(counts) <= 4 + (draw == "random" or is_thin)


@pytest.mark.long
@pytest.mark.parametrize("wild", [-9999.0, 1e12, 1e200])
def test_wild_values_do_not_disturb_the_rest(wild, rng):
    X, truth = blobs(5000, rng, 3)
    X[:3, 1] = wild
    with pytest.warns(DlsddrWarning, match="3 lie outside the model's reach"):
        model = fit(X)
    assert model.n_clusters_ == 3
    assert ari(truth[3:], model.labels_[3:]) > 0.99


@pytest.mark.long
def test_units_offset_and_order_do_not_matter(rng):
    X, _ = blobs(6000, rng, 3)
    labels, order = fit(X).labels_, np.argsort(X[:, 0])
    assert ari(labels, fit(X * [1e-150, -3, 1e150]).labels_) > 0.99
    assert ari(labels, fit(X + 1e9).labels_) > 0.99
    assert_array_equal(labels[order], fit(X[order]).labels_)
    assert ari(labels[order], fit(X[order], sample_size=1000).labels_) > 0.99


def test_modes_are_in_the_inputs_units_and_in_order_of_size(rng):
    X, _ = clouds.redundant_columns(30_000, rng)
    model = fit(X * 100 + 5, sample_size=5000)
    modes = (model.cluster_centers_ - 5) / 100
    assert_allclose(modes[np.argsort(modes[:, 0]), :2], BLOB_MEANS[[1, 0, 2]], atol=0.04)
    assert_allclose(modes[:, 2:], np.c_[np.full(3, 7.3), modes[:, 0]], atol=1e-6)
    assert (np.diff(np.bincount(model.labels_)) <= 0).all()
    assert_array_equal(model.predict(model.cluster_centers_), [0, 1, 2])


@pytest.mark.parametrize("n_rows", [24_000, 400_000])
def test_depth_matches_the_closed_form(n_rows, rng):
    x = rng.normal(size=(n_rows, 1)) + rng.choice([-2.0, 2.0], (n_rows, 1))
    depths = np.sort(fit(x).mode_depths_)
    assert depths[0] == pytest.approx(2 - np.log(2), abs=0.06 if n_rows < 25_000 else 0.12)
    assert depths[1] == np.inf


def test_more_rows_buy_finer_structure(rng):
    def pairs(n):
        return rng.normal(size=(n, 2)) + np.c_[rng.choice([0, 3.3, 20, 23.3], n), np.zeros(n)]

    assert [fit(pairs(n)).n_clusters_ for n in (60, 20_000)] == [2, 4]


def test_a_label_is_the_mode_climbed_to_not_the_nearest():
    X, truth = datasets.two_curves(20_000, random_state=0)
    model = fit(X)
    nearest = ((X[:, None] - model.cluster_centers_) ** 2).sum(axis=2).argmin(axis=1)
    assert ari(truth, model.labels_) > 0.99 > ari(truth, nearest)


@pytest.mark.long
@pytest.mark.parametrize("make", [datasets.two_curves_and_blob, datasets.three_blobs])
@pytest.mark.parametrize("n_features", [2, 6])
@pytest.mark.parametrize("n_rows", [10_000, 110_000])
@pytest.mark.thorough
def test_shortcuts_agree_with_the_full_climb(make, n_features, n_rows):
    model = fit(make(n_rows, n_features=n_features, random_state=0)[0])
    fresh = make(50_000, n_features=n_features, random_state=1)[0]
    climbed = model._state["model"].mapper(model._ascent_options(), Outputs(shortcuts=False))(
        fresh
    )["label"]
    assert np.mean(model.predict(fresh) == climbed) >= 0.999


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_min_cluster_size_in_rows_or_as_a_share(preset, rng):
    X, _ = clouds.far_blob(5000, rng, share=0.04)
    sizes = [200, 201, 0.03, 0.05, 5000]
    counts = [fit(X, min_cluster_size=size, preset=preset).n_clusters_ for size in sizes]
    assert counts == [4, 3, 4, 3, 1]


def test_min_cluster_size_counts_all_rows_not_the_sample(rng):
    X, _ = clouds.far_blob(50_000, rng, share=0.02)
    assert [fit(X, min_cluster_size=m, sample_size=5000).n_clusters_ for m in (500, 2000)] == [4, 3]


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_points_without_an_answer_are_flagged_and_counted(preset, rng):
    model = fit(blobs(2000, rng)[0], preset=preset)
    points = [[0, 1], [1e3, 1e3], [np.nan, 0], [0, -np.inf], [1e300, -1e300]]
    with pytest.warns(DlsddrWarning, match="2 lie outside the model's reach; 2 have a missing"):
        assert model.predict(points).tolist() == [0, -1, -1, -1, -1]
    assert model.status(points).tolist() == [0, 2, 4, 4, 2]


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_running_out_of_iterations_is_flagged(preset):
    X, _ = clouds.touching_blobs(5000, 2, np.random.default_rng(0))
    with pytest.warns(DlsddrWarning, match="ran out of iterations"):
        assert (fit(X, max_iter=1, preset=preset).status_ == 1).any()


def test_too_little_evidence_is_said(rng):
    with pytest.warns(DlsddrWarning, match="too little evidence"):
        fit(rng.normal(size=(20, 6)))


def test_nonnegative_coefficients(rng):
    X, truth = blobs(1000, rng)
    model = fit(X, preset="paper", update="coordinate", nonnegative=True)
    assert model._state["model"].field.ratios.beta.min() >= 0
    assert ari(truth, model.labels_) > 0.98
