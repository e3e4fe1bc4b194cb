import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dlsddr import datasets
from dlsddr.errors import InputError

MIXTURES = [datasets.three_blobs, datasets.two_curves, datasets.two_curves_and_blob]
CURVES = ["circle", "spiral", "sine", "parabola"]


@pytest.mark.parametrize("make", MIXTURES)
@pytest.mark.parametrize("chunks", [7001, (16_384, 2), ((5, 39_000, 995), -1)])
def test_chunking_does_not_change_a_mixture(make, chunks):
    eager = make(40_000, n_features=3, random_state=1)
    lazy = make(40_000, n_features=3, random_state=1, chunks=chunks)
    assert lazy[0].chunks[0] == lazy[1].chunks[0]
    for expected, found in zip(eager, lazy, strict=True):
        assert_array_equal(found.compute(), expected, strict=True)


@pytest.mark.parametrize("name", CURVES)
def test_a_noisy_curve_is_the_curve_plus_noise_whatever_the_chunks(name):
    X = datasets.noisy_curve(name, 40_000, n_features=3, random_state=1)
    lazy = datasets.noisy_curve(name, 40_000, n_features=3, random_state=1, chunks=9000)
    assert_array_equal(lazy.compute(), X)
    noise = X - datasets.curve(name, 40_000, n_features=3)
    assert_allclose(noise.T @ noise / len(X), 0.15**2 * np.eye(3), atol=6e-4)


def test_the_last_of_ten_billion_rows_are_reached_alone():
    X, labels = datasets.three_blobs(10**10, random_state=0, chunks=10**6)
    tail, labels = X[-3000:].compute(), labels[-3000:].compute()
    assert_allclose(tail[labels == 0].mean(axis=0), [0, 1], atol=0.05)


def test_seeds_differ_and_pages_do_not_repeat():
    first, second = (datasets.three_blobs(40_000, random_state=s, chunks=9000)[0] for s in (0, 1))
    assert first.name != second.name
    assert len(np.unique([first.compute(), second.compute()])) == 160_000


def test_three_blobs_have_the_stated_moments():
    X, labels = datasets.three_blobs(60_000, n_features=3, random_state=0)
    assert_allclose(np.bincount(labels) / len(X), [0.4, 0.3, 0.3], atol=0.01)
    for label, mean in enumerate([(0, 1, 0), (-1, -1, 0), (1, -1, 0)]):
        assert_allclose(X[labels == label].mean(axis=0), mean, atol=0.01)
        assert_allclose(X[labels == label].var(axis=0), [0.1, 0.1, 0.01], rtol=0.05)


def test_arcs_and_blob_lie_where_stated():
    X, labels = datasets.two_curves_and_blob(60_000, random_state=0)
    height = np.exp(-((0.15 * np.pi) ** 2) / 2)
    for label, mean in enumerate([(0, height), (1, -height), (0, 0)]):
        assert_allclose(X[labels == label].mean(axis=0), mean, atol=0.015)
    assert_allclose(np.linalg.norm(X[labels == 0], axis=1).std(), 0.1, rtol=0.03)
    assert_allclose(X[labels == 2].std(axis=0), 0.1, rtol=0.03)


def test_circle_and_spiral_follow_their_formulas():
    assert_allclose(datasets.curve("circle", 4), [[1, 0], [0, 1], [-1, 0], [0, -1]], atol=1e-12)
    assert_allclose(datasets.curve("spiral", 2), [[0, np.pi / 8], [0, -7 * np.pi / 8]], atol=1e-12)


@pytest.mark.parametrize(
    "bad",
    [
        {"n_samples": 0},
        {"n_samples": 1e3},
        {"n_features": 1},
        {"noise": -1},
        {"chunks": 0},
        {"chunks": "many"},
        {"random_state": -1},
    ],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        datasets.noisy_curve(**{"name": "circle", "n_samples": 10, **bad})


def test_an_unknown_curve_lists_the_known():
    with pytest.raises(InputError, match="circle, spiral"):
        datasets.curve("square")
