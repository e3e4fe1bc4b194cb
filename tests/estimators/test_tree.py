"""Clusters of any shape, the tree and its cuts, background, and what each row is told."""

import pickle

import cases
import clouds
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.cluster.hierarchy import fcluster, is_monotonic, is_valid_linkage
from scipy.special import expit
from scipy.stats import norm
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score as ari

import dlsddr
from dlsddr import LSDRF, LSLDGC, DlsddrWarning, InputError, plot
from dlsddr.cli import main

pytestmark = pytest.mark.filterwarnings(
    "ignore:A shallow mode", "ignore:The data is worth", "ignore:Of .* points"
)


def fit(X, seed=0, **settings):
    return LSLDGC(random_state=seed, **settings).fit(X)


@pytest.mark.long
@pytest.mark.parametrize("case", cases.CLUSTER_CASES)
@pytest.mark.thorough
def test_what_users_report(case):
    right = 0
    for seed in range(10):
        X, truth = case(np.random.default_rng(seed))
        labels = fit(X, seed).labels_
        right += ari(truth, labels) == 1 and labels.min() == 0
    assert right >= 9


@pytest.mark.long
@pytest.mark.parametrize("n_rows", [300, 3000, pytest.param(300_000, marks=pytest.mark.slow)])
def test_circles_and_moons(n_rows):
    settings = {"noise": 0.05, "random_state": 0}
    for X, truth in make_circles(n_rows, factor=0.5, **settings), make_moons(n_rows, **settings):
        assert ari(truth, fit(X).labels_) > 0.99


@pytest.mark.long
@pytest.mark.parametrize("shape", clouds.ONE_CLUSTER)
def test_one_shape_is_one_cluster(shape, rng):
    assert sum(fit(clouds.ONE_CLUSTER[shape](2000, rng)).n_clusters_ == 1 for _ in range(6)) >= 5


@pytest.mark.long
@pytest.mark.parametrize("scale", [1, 30])
def test_families_and_their_members(scale, rng):
    X, truth = cases.families(rng, scale)
    model = fit(X)
    coarse = model.cut(n_clusters=3)
    assert (model.n_clusters_, coarse.n_clusters_, coarse.n_clusters) == (12, 3, 3)
    assert ari(truth, model.labels_) > 0.99
    assert ari(truth // 4, coarse.labels_) == 1
    assert (np.diff(np.bincount(coarse.labels_)) <= 0).all()
    assert_array_equal(coarse.labels_, fit(X, n_clusters=3).labels_)
    assert_array_equal(coarse.cut().labels_, model.labels_)
    assert_array_equal(coarse.predict(coarse.cluster_centers_), [0, 1, 2])
    deep = model.cut(min_depth=np.sort(model.mode_depths_)[-4] - 1e-6)
    assert_allclose(np.sort(deep.mode_depths_), np.sort(model.mode_depths_)[-4:])


def test_the_tree_is_scipys(rng):
    model = fit(cases.families(rng)[0])
    tree, linkage = model.tree_, model.tree_.to_linkage()
    assert is_valid_linkage(linkage) and is_monotonic(linkage)
    assert ari(tree.label, fcluster(linkage, tree.least_significance, "distance")) == 1
    assert ari(model.cut(n_clusters=3).tree_.label, fcluster(linkage, 3, "maxclust")) == 1
    assert_allclose(tree.log_density, model.score_samples(tree.peak))
    assert tree.size.sum() == pytest.approx(len(model.labels_))
    assert {*map(tuple, tree.peak[:3])} == {*map(tuple, model.cut(n_clusters=3).cluster_centers_)}
    ax = plot.tree(model)
    assert ax.lines[0].get_ydata()[0] == tree.least_significance
    assert sorted(model.levels_[:2]) == [3, 12]
    assert [text.get_text() for text in ax.texts] == [f"level {k}" for k in model.levels_[:3]]
    above = [(linkage[:, 2] > line.get_ydata()[0]).sum() + 1 for line in ax.lines[1:]]
    assert_array_equal(above, model.levels_[:3])


@pytest.mark.long
def test_asking_for_what_is_not_there(rng):
    X, _ = clouds.blobs(900, rng)
    with pytest.warns(DlsddrWarning, match="only 3 peak"):
        assert fit(X, n_clusters=7).n_clusters_ == 3
    for wrong in ({"n_clusters": 0}, {"min_depth": -1}, {"n_clusters": 2, "min_depth": 1}):
        with pytest.raises(InputError, match=next(iter(wrong))):
            fit(X).cut(**wrong)
    paper = fit(X, preset="paper", n_clusters=2)
    assert paper.n_clusters_ == 2 and not hasattr(paper, "score_samples")
    for ask in (paper.cut, lambda: paper.membership(X)):
        with pytest.raises(InputError, match="default preset"):
            ask()
    with pytest.raises(InputError, match="needs a density"):
        fit(X, preset="paper", cluster_all=False)


@pytest.mark.long
@pytest.mark.parametrize(("count", "rows_each", "size"), [(9, 40, 2), (150, 300, 2), (5, 200, 5)])
def test_background(count, rows_each, size, rng):
    X, truth = clouds.many_blobs(count, rows_each, size, rng, background=0.4)
    model = fit(X, cluster_all=False)
    assert model.n_clusters_ == pytest.approx(count, rel=0.12)
    assert np.mean((model.labels_ < 0) == (truth < 0)) > 0.88
    assert_array_equal(model.status_ == 5, model.labels_ < 0)
    assert_array_equal(model.membership(X) == 0, model.labels_ < 0)
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.labels_)
    assert np.mean(model.cut(n_clusters=2).labels_ < 0) == pytest.approx(0.4, abs=0.12)


@pytest.mark.long
@pytest.mark.parametrize("n_rows", [100, 3000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_pure_noise_has_no_cluster(size, n_rows, rng):
    model = fit(rng.random((n_rows, size)), cluster_all=False)
    assert model.cluster_centers_.shape == (0, size)
    assert (model.labels_ == -1).all()


def test_clean_blobs_have_next_to_no_background(rng):
    for X in rng.normal(size=(2000, 2)), clouds.blobs(2000, rng)[0], clouds.blobs(50_000, rng)[0]:
        assert np.mean(fit(X, cluster_all=False).labels_ < 0) < 0.035


@pytest.mark.parametrize("n_rows", [20_000, 100_000])
def test_density_and_membership_match_the_closed_forms(n_rows, rng):
    x = rng.normal(size=(n_rows, 1)) + rng.choice([-2.5, 2.5], (n_rows, 1))
    model, at = fit(x), np.linspace(-4, 4, 33)[:, None]
    assert (
        np.std(model.score_samples(at) - np.log(norm.pdf(at - 2.5) + norm.pdf(at + 2.5))[:, 0])
        < 0.07
    )
    # A site in the valley belongs whole to one side.
    at = at[np.abs(at[:, 0]) >= 0.5 * (n_rows > 25_000)]
    assert_allclose(model.membership(at), expit(5 * np.abs(at[:, 0])), atol=0.25)
    far, farther, missing = model.score_samples([[30], [1e300], [np.nan]])
    assert -np.inf < farther < far < model.score_samples([[5]]) and np.isnan(missing)


def test_ridges_score_their_samples_too(rng):
    model = LSDRF(bandwidth=0.1).fit(clouds.noisy(clouds.ring(3000, rng), 0.1, rng))
    on, off = model.score_samples([[1, 0], [1.2, 0]])
    assert on - off == pytest.approx(0.2**2 / (2 * (0.1**2 + 0.1**2)), abs=0.3)


def test_all_is_lazy_on_dask_input(rng):
    X = da.from_array(cases.families(rng)[0], (500, 2))
    model = fit(X)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        coarse = model.cut(n_clusters=3)
        answers = coarse.labels_, model.membership(X), model.score_samples(X)
    assert_array_equal(answers[0], coarse.predict(X.compute()))
    assert all(isinstance(answer, da.Array) for answer in answers)


@pytest.mark.long
def test_the_command_and_the_stored_result(tmp_path, rng, capsys):
    X, truth = cases.families(rng)
    X = np.vstack([X, rng.uniform(-10, 80, (300, 2))])
    source, fine, coarse, none = (str(tmp_path / name) for name in ("in.csv", "a", "b", "c"))
    pd.DataFrame(X, columns=["x", "y"]).to_csv(source, index=False)
    assert main(["cluster", source, fine, "--noise"]) == 0
    assert "noise  " in capsys.readouterr().out
    for _ in range(2):
        assert main(["cluster", source, coarse, "--model", fine, "--clusters", "3"]) == 0
    result, model = dlsddr.open_result(fine), dlsddr.load(fine)
    assert np.mean(result["status"][len(truth) :] == 5) > 0.7
    assert_allclose(result["membership"], model.membership(X), atol=1e-6)
    assert_array_equal(result["peak_parent"], model.tree_.parent)
    assert_array_equal(dlsddr.open_result(coarse)["label"], model.cut(n_clusters=3).predict(X))
    assert dlsddr.cluster(rng.random((500, 2)), none, cluster_all=False).sizes["cluster"] == 0
    assert main(["info", none]) == main(["plot", none, none + ".png"]) == 0
