"""Every row counts, and detail grows with the rows."""

import clouds
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import get_task_stream
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score as ari

from dlsddr import LSDRF, LSLDGC, DlsddrWarning, cluster, plot
from dlsddr.core.mixture import growth
from dlsddr.estimators.fitted import Fitted


def fit(X, sample_weight=None, kind=LSLDGC, **settings):
    return kind(random_state=0, **settings).fit(X, sample_weight=sample_weight)


def assert_found(model, truth):
    members = truth >= 0
    # A background has a few chance clumps.
    slack = 0.03 if members.all() else 0.06
    assert model.n_clusters_ == pytest.approx(truth.max() + 1, rel=slack)
    assert ari(truth[members], np.asarray(model.labels_)[members]) > 0.97


@pytest.mark.long
@pytest.mark.parametrize(
    ("count", "size", "background"),
    [
        (100, 1, 0),
        (1000, 2, 0),
        (200, 2, 0.3),
        (100, 3, 0.3),
        (120, 6, 0),
        pytest.param(120, 20, 0, marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_many_blobs(count, size, background, rng):
    X, truth = clouds.many_blobs(count, 300, size, rng, background)
    assert_found(fit(X), truth)


@pytest.mark.long
def test_scales_a_thousandfold_apart(rng):
    X, truth = clouds.two_scales(150, 300, rng)
    assert_found(fit(X), truth)


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 5])
def test_a_speck_that_the_sample_misses(size, rng):
    X, truth = clouds.speck(5 * 10**6, size, rng)
    assert_array_equal(fit(X).labels_, truth)


def test_a_sample_size_bounds_the_rows(rng):
    X, _ = clouds.speck(2 * 10**6, 2, rng)
    assert fit(X, sample_size=30_000).n_clusters_ == 1


@pytest.mark.long
def test_more_rows_of_one_gaussian_need_no_larger_model(rng):
    models = [fit(rng.normal(size=(n, 2))) for n in (50_000, 5 * 10**6)]
    assert [model.n_clusters_ for model in models] == [1, 1]
    assert models[1].cv_results_["n_centers"].max() < 2000


@pytest.mark.long
@pytest.mark.parametrize("draw", ["random", "standard_exponential", "standard_cauchy"])
@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.filterwarnings("ignore:Of 40,000 points")
def test_one_mode_of_any_shape(draw, size, rng):
    model = fit(getattr(rng, draw)((40_000, size)))
    assert model.n_clusters_ == 1
    assert np.mean(model.labels_ == 0) > 0.995


def test_repeats_and_rounding_make_no_modes(rng):
    X, truth = clouds.blobs(40_000, rng)
    for rows, labels in [(np.repeat(X, 5, axis=0), np.repeat(truth, 5)), (X.round(1), truth)]:
        assert_found(fit(rows), labels)


@pytest.mark.long
def test_wild_and_missing_rows_are_flagged(rng):
    X, truth = clouds.blobs(40_000, rng)
    X[:4, 0] = -9999, 1e7, 1e200, np.nan
    with pytest.warns(DlsddrWarning, match="3 lie outside the model's reach; 1 have a missing"):
        model = fit(X)
    assert ari(truth[4:], model.labels_[4:]) > 0.99
    assert_array_equal(model.labels_[:4], -1)


@pytest.mark.long
def test_weights_shape_the_density(rng):
    X = rng.uniform(-3, 3, (300_000, 2))
    weights = np.exp(-((X[:, None] - clouds.BLOB_MEANS) ** 2).sum(axis=2) / 0.2) @ [3, 2, 1]
    assert_allclose(fit(X, 1e-5 * weights).cluster_centers_, clouds.BLOB_MEANS, atol=0.05)


@pytest.mark.long
def test_depth_and_least_size(rng):
    x = rng.normal(size=(200_000, 1)) + rng.choice([-2.0, 2.0], (200_000, 1))
    # Smoothing fills a valley a little.
    assert np.sort(fit(x).mode_depths_) == pytest.approx([2 - np.log(2), np.inf], rel=0.1)
    X, _ = clouds.far_blob(50_000, rng, share=0.02)
    assert [fit(X, min_cluster_size=size).n_clusters_ for size in (900, 1100, 0.03)] == [4, 3, 3]


@pytest.mark.slow
@pytest.mark.thorough
def test_the_bootstrap_gives_errors_of_the_right_size(rng):
    models = [fit(clouds.blobs(30_000, rng)[0], n_bootstrap=12 * (k == 0)) for k in range(12)]
    spread = np.std([model.cluster_centers_[0] for model in models], axis=0).mean()
    assert (models[0].mode_frequencies_ == 1).all()
    assert 0.5 < models[0].mode_errors_[0].mean() / spread < 2.5


@pytest.mark.long
@pytest.mark.parametrize(("kind", "size"), [(LSLDGC, 2), (LSDRF, 2), (LSLDGC, 5)])
def test_any_chunks_and_any_cluster_give_the_same_model(kind, size, client, rng, monkeypatch):
    monkeypatch.setattr("dlsddr.estimators._preparation._SAMPLE_ROWS", 20_000)
    X = clouds.web(5, 40_000, 2, rng)[0] if size == 2 else clouds.blobs(40_000, rng, size)[0]
    weights = rng.uniform(0.5, 2, len(X))
    with get_task_stream(client) as stream:
        found = fit(da.from_array(X, (7001, 1)), da.from_array(weights, 9000), kind)
    with dask.config.set(scheduler="sync"):
        expected = fit(X, weights, kind)
    for name, values in Fitted(expected).summary.items():
        assert_allclose(
            Fitted(found).summary[name], values, atol=1e-9 * (size > 2), rtol=1e-9 * (size > 2)
        )
    names = {dask.utils.key_split(task["key"]).removeprefix("dlsddr-") for task in stream.data}
    fitting = "solve" if kind is LSLDGC else "try-width"
    assert names >= ({"bin", "merge-bin", fitting} if size == 2 else {"share", "split"})
    assert "score-fold" in names
    assert names >= ({"climb-sites", "saddles"} if kind is LSLDGC else {"find-nodes", "links"})


def test_a_limit_that_stops_the_refinement_is_said(rng):
    X, _ = clouds.many_blobs(1000, 300, 2, rng)
    with (
        dask.config.set({"dlsddr.model-bytes": "10kB"}),
        pytest.warns(DlsddrWarning, match="raise dlsddr.model-bytes"),
    ):
        fit(X)


def test_passes_that_run_out_are_not_blamed_on_the_models_size(monkeypatch, rng):
    monkeypatch.setattr(growth, "MAX_COMPONENTS", 20)
    monkeypatch.setattr(growth.grow_mixture, "__defaults__", (20, 2, None))
    monkeypatch.setattr("dlsddr.engine.splitting._MOST_ROUNDS", 0)
    with pytest.warns(DlsddrWarning, match="passes over the rows") as caught:
        fit(clouds.many_blobs(30, 300, 4, rng)[0])
    assert not [each for each in caught if "model-bytes" in str(each.message)]


def test_a_full_mixture_goes_on_splitting(monkeypatch, rng):
    monkeypatch.setattr(growth, "MAX_COMPONENTS", 20)
    monkeypatch.setattr(growth.grow_mixture, "__defaults__", (20, 2, None))
    X, truth = clouds.many_blobs(30, 300, 4, rng)
    assert_found(fit(X), truth)


@pytest.mark.long
@pytest.mark.parametrize(
    ("cells", "n_rows", "size", "bend", "least"),
    [
        (55, 110_000, 2, 0, 0.97),
        (30, 60_000, 2, 0.1, 0.95),
        pytest.param(11, 110_000, 3, 0, 0.85, marks=pytest.mark.slow),
    ],
)
@pytest.mark.thorough
def test_webs(cells, n_rows, size, bend, least, rng):
    X, truth = clouds.web(cells, n_rows, size, rng, bend)
    assert clouds.match_curves(Fitted(fit(X, kind=LSDRF)).summary, truth, 0.03)[2] > least


@pytest.mark.long
@pytest.mark.thorough
def test_a_ring_is_one_loop_on_its_true_ridge(rng):
    X = clouds.noisy(clouds.ring(200_000, rng), 0.1, rng)
    model = fit(X, kind=LSDRF, n_bootstrap=3)
    curves = model.filaments(X)
    assert curves["closed"].values.tolist() == [True]
    assert curves["length"].item() == pytest.approx(2 * np.pi, rel=0.02)
    assert curves["filament_size"].item() > 0.99 * len(X)
    assert 0 < curves["band"].mean() < 0.01
    near = X[:2000] * (1 + 1 / np.linalg.norm(X[:2000], axis=1))[:, None] / 2
    assert np.abs(np.linalg.norm(model.transform(near), axis=1) - 0.995).mean() < 0.004


@pytest.mark.long
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.thorough
def test_an_even_box_has_no_filament(size, rng):
    X = rng.random((40_000, size))
    assert fit(X, kind=LSDRF).filaments(X[:100]).sizes["filament"] == 0


@pytest.mark.long
def test_a_job_and_its_pictures(tmp_path, rng):
    X, truth = clouds.many_blobs(100, 300, 2, rng)
    for _ in range(2):  # the second run verifies the first
        result = cluster(X, tmp_path / "out")
    assert ari(truth, result["label"]) > 0.99
    assert (np.diff(result["cluster_size"]) <= 0).all()
    model = fit(X)
    assert plot.cross_validation(model).get_ylabel() == "penalty"
    assert plot.gradient(model, X).get_title("left") == "Gradient of the log density"
