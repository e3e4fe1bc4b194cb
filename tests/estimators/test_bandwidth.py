"""With a bandwidth, the answer is that of the rows blurred by a Gaussian."""

import clouds
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import i0e, i1e, logsumexp, softmax
from sklearn.metrics import adjusted_rand_score

import dlsddr
from dlsddr import LSDDR, LSDRF, LSLDGC
from dlsddr.cli import main
from dlsddr.core.sample.geometry import unit_vectors
from dlsddr.errors import DlsddrWarning, InputError


def offsets_to(X, points, bandwidth):
    offsets = (X - points[:, None]) / bandwidth
    return offsets, -(offsets**2).sum(axis=2) / 2


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_ratios_are_those_of_a_kernel_estimate_even_in_its_tails(size, rng):
    units = 10.0 ** np.arange(size)
    X, bandwidth = rng.normal(size=(2000, size)) * units + 5e6, 0.5 * units
    points = X[:40] + np.linspace(0, 6, 40)[:, None] * units
    offsets, logs = offsets_to(X, points, bandwidth)
    shares = softmax(logs, axis=1)
    gradient, hessian = (LSDDR(bandwidth=bandwidth, order=k).fit(X).predict(points) for k in (1, 2))
    wanted = np.einsum("nk,nka->na", shares, offsets)
    assert_allclose(gradient * bandwidth, wanted, atol=0.02, rtol=0.02)
    wanted = np.einsum("nk,nka,nkb->nab", shares, offsets, offsets) - np.eye(size)
    assert_allclose(hessian * np.outer(bandwidth, bandwidth), wanted, atol=0.05, rtol=0.04)


def test_the_density_is_a_kernel_estimate_of_all_rows_with_their_weights(rng):
    X, weights = clouds.blobs(120_000, rng)[0], rng.integers(1, 4, 120_000)
    model = LSLDGC(bandwidth=0.2, random_state=0)
    model.fit(da.from_array(X, (25_000, 2)), sample_weight=weights)
    wanted = logsumexp(offsets_to(X, X[:50], 0.2)[1], axis=1, b=weights)
    assert np.std(model.score_samples(X[:50]) - wanted) < 0.01


def test_a_blur_wraps_with_its_period_across_an_empty_seam():
    X = np.linspace(40, 320, 200)[:, None]
    points = np.array([[0.0], [350], [730]])
    offsets, logs = offsets_to(np.r_[X - 360, X, X + 360], points % 360, 25)
    wanted = (softmax(logs, axis=1) * offsets[..., 0]).sum(axis=1) / 25
    assert_allclose(LSDDR(bandwidth=25, period=360).fit(X).predict(points)[:, 0], wanted, atol=1e-3)


@pytest.mark.parametrize("latitude", [0, 60, -85])
def test_on_the_sphere_it_is_in_degrees_of_arc(latitude, rng):
    centres = np.array([[30.0, latitude], [100, 10], [-40, 20]])
    X = clouds.degrees(rng.normal(unit_vectors(centres).repeat(500, axis=0), np.radians(1)))
    model = LSDDR(bandwidth=2, geometry="sphere").fit(X)
    north = model.predict(centres + np.array([0, 2]))[:, 1]
    assert_allclose(north, -2 / (1**2 + 2**2), atol=0.04)


@pytest.mark.parametrize(("bandwidth", "count"), [(0.3, 2), (2, 1)])
def test_a_wide_blur_joins_two_lumps(bandwidth, count, rng):
    X = rng.normal(np.repeat([[0, 0], [3, 0]], 1000, axis=0), 0.4)
    assert LSLDGC(bandwidth=bandwidth, random_state=0).fit(X).n_clusters_ == count


@pytest.mark.parametrize("size", [1, 2, 6, 120])
def test_no_cluster_spans_a_gap_however_few_its_rows(size, rng):
    truth = np.repeat(np.arange(5), [300, 40, 3, 2, 1])
    X = rng.normal(10.0 * truth[:, None] * np.eye(size)[0], 0.3 / np.sqrt(size))
    with pytest.warns(DlsddrWarning, match="direction") if size > 100 else np.errstate():
        labels = LSLDGC(bandwidth=1, random_state=0).fit_predict(X)
    assert adjusted_rand_score(truth, labels) == 1


@pytest.mark.parametrize("size", [2, 3, 5])
@pytest.mark.parametrize(("bandwidth", "count"), [(3, 2), (20, 1)])
def test_between_directions_it_is_in_degrees(size, bandwidth, count, rng):
    angles = np.radians(np.repeat([0, 25], 300))
    X = rng.normal(np.pad(np.c_[np.cos(angles), np.sin(angles)], [(0, 0), (0, size - 2)]), 0.02)
    model = LSLDGC(bandwidth=bandwidth, metric="cosine", random_state=0)
    assert model.fit(X * rng.uniform(1, 9, (600, 1))).n_clusters_ == count


@pytest.mark.parametrize("size", [2, 4])
def test_the_ridge_of_a_blurred_ring_lies_where_theory_puts_it(size, rng):
    X = clouds.noisy(np.pad(clouds.ring(3000, rng), [(0, 0), (0, size - 2)]), 0.05, rng)
    variance = 0.05**2 + 0.2**2
    crest = brentq(lambda r: i1e(r / variance) / i0e(r / variance) - r, 0.5, 1)
    curves = LSDRF(bandwidth=0.2).fit(X).filaments(X)
    assert curves["closed"].values.tolist() == [True]
    assert np.linalg.norm(curves["vertices"], axis=1).mean() == pytest.approx(crest, abs=0.004)


def test_each_column_may_have_its_own_unit(rng):
    X, units = clouds.noisy(clouds.ring(1000, rng), 0.05, rng), np.array([1024, 1 / 64])
    scaled = LSDRF(bandwidth=0.1 * units).fit(X * units).transform(X * units)
    assert_allclose(scaled / units, LSDRF(bandwidth=0.1).fit(X).transform(X), atol=1e-6)


def test_no_curve_spans_a_gap(rng):
    X = np.vstack([clouds.segment((x, 0), (x + 60, 0), 600, rng) for x in (0, 70)])
    lengths = LSDRF(bandwidth=1).fit(X := clouds.noisy(X, 0.2, rng)).filaments(X)["length"]
    assert_allclose(lengths, [60, 60], rtol=0.06)


def test_a_plane_of_clumps_is_one_sheet(rng):
    X = clouds.noisy(rng.uniform(0, [8, 8, 0], (100, 3)).repeat(5, axis=0), 0.03, rng)
    sheets = LSDRF(ridge_dim=2, bandwidth=0.7).fit(X).sheets(X)
    assert sheets.sizes["sheet"] == 1 and 0.7 < sheets["area"].item() / 64 < 1.2
    assert np.abs(sheets["vertices"][:, 2]).quantile(0.9) < 0.1


def test_centres_bound_the_model_and_a_bootstrap_gives_errors(rng):
    X = rng.normal(size=(4000, 2))
    model = LSLDGC(bandwidth=1, n_centers=30, n_bootstrap=20, random_state=0).fit(X)
    assert model._state["model"].field.n_centers <= 30
    # The kernel's gradient has the variance 1 / 9, and its mean the slope 1 / 4.
    assert_allclose(model.mode_errors_, np.full((1, 2), 4 / 3 / 4000**0.5), rtol=0.4)


def test_what_a_bandwidth_overrides_is_told(rng):
    with pytest.warns(DlsddrWarning, match="standardize has no effect"):
        LSDRF(bandwidth=0.1, standardize=True).fit(clouds.ring(500, rng))
    with pytest.warns(DlsddrWarning, match="a sample of 2,500 rows"):
        LSDDR(bandwidth=1).fit(rng.normal(size=(2600, 40)))


@pytest.mark.parametrize("kind", [LSDDR, LSLDGC, LSDRF])
@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        *(({"bandwidth": h}, "above 0") for h in (0, -1, np.nan, "1", True, [1, None])),
        ({"bandwidth": [1, 1, 1]}, "one for each"),
        ({"bandwidth": 1, "preset": "paper"}, "leave out"),
        ({"bandwidth": [1, 2], "geometry": "sphere"}, "one number"),
        ({"bandwidth": 1e-20}, "input's units"),
    ],
)
def test_a_bad_bandwidth_is_refused(kind, settings, cure, rng):
    with pytest.raises(InputError, match=cure):
        kind(**settings).fit(rng.normal(size=(100, 2)))


@pytest.mark.parametrize(("job", "text"), [("cluster", "0.1,0.2"), ("ridge", "0.1")])
def test_the_command_takes_it_and_the_result_keeps_it(job, text, rng, tmp_path, capsys):
    np.save(tmp_path / "ring.npy", clouds.noisy(clouds.ring(1000, rng), 0.05, rng))
    command = [job, str(tmp_path / "ring.npy"), str(tmp_path / "out"), "--quiet", "--bandwidth"]
    assert main([*command, text]) == main([*command, text]) == 0
    assert np.ravel(dlsddr.load(tmp_path / "out").bandwidth).tolist() == [
        *map(float, text.split(","))
    ]
    assert main([*command, "0.3"]) != 0
    assert "bandwidth" in capsys.readouterr().err
