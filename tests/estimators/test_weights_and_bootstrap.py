import dask.array as da
import numpy as np
import pytest
from clouds import BLOB_MEANS, blobs, noisy, ring
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2

from dlsddr import LSDDR, LSDRF, LSLDGC, datasets

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def pixels(side, reach=4.0):
    axis = np.linspace(-reach, reach, side)
    return np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)


@pytest.mark.long
@pytest.mark.parametrize("side", [30, 80, 400])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_an_intensity_image_gives_its_two_bumps(side, scale):
    grid, bumps = pixels(side), np.array([[-1.5, -1.0], [1.5, 1.0]])
    weights = scale * np.exp(-((grid[:, None] - bumps) ** 2).sum(axis=2) / 0.8) @ [1.0, 0.6]
    model = LSLDGC(random_state=0).fit(grid, sample_weight=weights)
    # The guide states this limit for bumps that are a few pixels wide.
    pixel = grid[1, 0] - grid[0, 0]
    assert_allclose(model.cluster_centers_, bumps, atol=0.7 * pixel if side == 30 else 0.08)


def test_an_intensity_image_gives_its_ring():
    grid = pixels(100, 2.0)
    weights = np.exp(-((np.linalg.norm(grid, axis=1) - 1) ** 2) / 0.03)
    model = LSDRF(random_state=0).fit(grid, sample_weight=weights)
    assert_allclose(model.filaments(grid, sample_weight=weights)["length"], [2 * np.pi], rtol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.parametrize(
    ("kind", "method"), [(LSDDR, "predict"), (LSLDGC, "predict"), (LSDRF, "transform")]
)
def test_whole_weights_equal_repeated_rows(kind, method, preset, rng):
    X, counts = blobs(600, rng)[0], rng.integers(0, 5, 600)
    weighted = kind(preset=preset, random_state=0).fit(X, sample_weight=counts)
    repeated = kind(preset=preset, random_state=0).fit(np.repeat(X, counts, axis=0))
    assert_array_equal(getattr(weighted, method)(X), getattr(repeated, method)(X))


def test_large_weights_on_scattered_rows_make_no_modes(rng):
    X, _ = blobs(3000, rng)
    luminosity = 1e10 * rng.lognormal(size=3000)
    assert LSLDGC(random_state=0).fit(X, sample_weight=luminosity).n_clusters_ == 3


def test_a_much_repeated_row_is_a_cluster(rng):
    X = np.vstack([blobs(3000, rng)[0], np.tile([4.0, 4.0], (500, 1))])
    model = LSLDGC(random_state=0).fit(X)
    assert model.n_clusters_ == 4
    assert_allclose(model.cluster_centers_[3], [4, 4], atol=0.2)


def test_lazy_weights_order_the_clusters(rng):
    X, truth = blobs(20_000, rng)
    weights = da.from_array(np.array([1.0, 1.0, 5.0])[truth], 3000)
    model = LSLDGC(sample_size=2000, random_state=0)
    model.fit(da.from_array(X, 7000), sample_weight=weights)
    assert_allclose(model.cluster_centers_, BLOB_MEANS[[2, 0, 1]], atol=0.1)


@pytest.mark.long
@pytest.mark.thorough
def test_regions_cover_the_true_modes():
    covered = []
    for seed in range(16):
        X, _ = blobs(600, np.random.default_rng(seed))
        model = LSLDGC(n_bootstrap=30, random_state=seed).fit(X)
        assert model.mode_frequencies_.min() > 0.9
        for mode, covariance in zip(model.cluster_centers_, model.mode_covariances_, strict=True):
            miss = min(mode - BLOB_MEANS, key=np.linalg.norm)
            covered.append(miss @ np.linalg.solve(covariance, miss) < chi2.ppf(0.9, 2))
    assert 0.8 <= np.mean(covered) <= 0.97


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper"])
@pytest.mark.thorough
def test_errors_are_about_the_spread_of_the_mode_over_fresh_draws(preset, rng):
    """They are in the input's units, and the manual says that they may be half as large again."""
    units, draws = np.array([1, 100]), [blobs(1000, rng)[0] for _ in range(20)]
    fits = [
        LSLDGC(n_bootstrap=12 * (k < 4), preset=preset, random_state=0).fit(X * units)
        for k, X in enumerate(draws)
    ]
    misses = [fit.cluster_centers_[0] / units - BLOB_MEANS[0] for fit in fits]
    errors = [fit.mode_errors_[0] / units for fit in fits[:4]]
    assert 0.7 < np.sqrt(np.mean(np.square(errors)) / np.mean(np.square(misses))) < 1.7


@pytest.mark.long
def test_a_marginal_mode_has_a_low_frequency():
    for gap in np.arange(3.0, 5.0, 0.05):  # the first gap at which the modes part
        rng = np.random.default_rng(0)
        x = rng.normal(size=(600, 1)) + gap * rng.integers(2, size=(600, 1))
        if LSLDGC(random_state=0).fit(x).n_clusters_ == 2:
            break
    assert 0.1 < LSLDGC(n_bootstrap=40, random_state=0).fit(x).mode_frequencies_.min() < 0.9


@pytest.mark.long
def test_bands_hold_the_true_ridge_and_shrink_with_rows(rng):
    widths, inside = [], []
    for n_rows in (1000, 1000, 1000, 9000):
        X = noisy(ring(n_rows, rng), 0.1, rng)
        curves = LSDRF(n_bootstrap=30, random_state=0).fit(X).filaments(X)
        miss = np.abs(np.linalg.norm(curves["vertices"], axis=1) - 0.995)
        widths.append(float(curves["band"].mean()))
        inside.append(np.mean(miss <= curves["band"].values))
    assert np.mean(inside) > 0.8
    assert widths[-1] < 0.6 * widths[0] < 0.03


def test_no_bootstrap_unless_asked():
    model = LSLDGC(n_bootstrap=5, random_state=0).fit(datasets.three_blobs(300, random_state=0)[0])
    assert hasattr(model, "mode_errors_")
    model.set_params(n_bootstrap=0).fit(datasets.three_blobs(300, random_state=0)[0])
    assert not hasattr(model, "mode_errors_")
