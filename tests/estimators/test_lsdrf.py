import cases
import clouds
import numpy as np
import pytest
from clouds import noisy, ring, segment
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import i0e, i1e
from scipy.stats import special_ortho_group

from dlsddr import LSDRF, datasets, metrics
from dlsddr.errors import DlsddrWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")


def fit(X, **settings):
    return LSDRF(random_state=0, **settings).fit(X)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "n_features", "bound"),
    [("circle", 2, 0.015), ("circle", 10, 0.025), ("spiral", 5, 0.03)],
)
def test_curves_are_found_without_gaps(name, n_features, bound):
    X = datasets.noisy_curve(name, 4000, n_features=n_features, random_state=0)
    ridge = fit(X).transform(X)
    assert np.isfinite(ridge[:, 0]).mean() >= 0.95
    assert metrics.two_way_ridge_error(ridge, datasets.curve(name, n_features=n_features)) <= bound


def test_noise_directions_need_not_be_columns():
    turn = special_ortho_group.rvs(8, random_state=0)
    X = datasets.noisy_curve("circle", 4000, n_features=8, random_state=0) @ turn
    truth = datasets.curve("circle", n_features=8) @ turn
    assert metrics.two_way_ridge_error(fit(X).transform(X), truth) <= 0.025


def test_the_ridge_of_a_noisy_ring_lies_where_theory_puts_it(rng):
    # The density is exp(-r^2 / 2s^2) I0(r / s^2), whose crest lies inside the unit circle.
    noise = 0.3
    crest = brentq(lambda r: i1e(r / noise**2) / i0e(r / noise**2) - r, 0.5, 1)
    X = noisy(ring(60_000, rng), noise, rng)
    radii = np.linalg.norm(fit(X).transform(X[:5000]), axis=1)
    assert crest < 0.96
    assert np.nanmedian(radii) == pytest.approx(crest, abs=0.05 * noise)


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_the_ridge_of_a_gaussian_is_its_long_axis_in_the_inputs_units(preset, rng):
    turn, offset = special_ortho_group.rvs(2, random_state=1), np.array([4.9e6, 5e5])
    X = (rng.normal(size=(5000, 2)) * [30, 10]) @ turn + offset
    ridge = (fit(X, preset=preset).transform(X) - offset) @ turn.T
    assert np.nanmedian(np.abs(ridge[:, 1])) < 1
    assert np.nanstd(ridge[:, 0]) == pytest.approx(30, rel=0.1)


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_surface(preset, rng):
    directions = rng.normal(size=(5000, 3))
    X = noisy(directions / np.linalg.norm(directions, axis=1, keepdims=True), 0.1, rng)
    ridge = fit(X, ridge_dim=2, preset=preset).transform(X)
    assert np.isfinite(ridge[:, 0]).mean() > 0.95
    assert np.nanmean(np.abs(np.linalg.norm(ridge, axis=1) - 0.99)) < 0.015
    assert np.nanmedian(np.linalg.norm(ridge - X, axis=1)) < 0.09


def test_standardize_undoes_unequal_units(rng):
    X, units = noisy(ring(4000, rng), 0.1, rng), np.array([1000, 0.01])
    radii = np.linalg.norm(fit(X * units, standardize=True).transform(X * units) / units, axis=1)
    assert np.nanmean(np.abs(radii - 1)) < 0.012


def test_a_constant_column_and_wild_rows(rng):
    X = np.column_stack([noisy(ring(3000, rng), 0.1, rng), np.full(3000, 5.0)])
    X[:2, 0] = [-9999, 1e30]
    ridge = fit(X).transform(X)
    assert np.isnan(ridge[:2]).all()
    assert np.isfinite(ridge[:, 0]).mean() > 0.98
    assert np.nanmean(np.abs(np.linalg.norm(ridge[:, :2], axis=1) - 1)) < 0.012
    assert np.nanmax(np.abs(ridge[:, 2] - 5)) < 1e-6


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_points_without_an_answer_are_nan_and_counted(preset, rng):
    model = fit(noisy(ring(1000, rng), 0.1, rng), preset=preset)
    points = [[1.1, 0], [500, 500], [np.nan, 0], [1e300, 1e300]]
    with pytest.warns(DlsddrWarning, match="2 lie outside the model's reach; 1 have a missing"):
        assert np.isnan(model.transform(points)).all(axis=1).tolist() == [False, True, True, True]
    assert model.status(points).tolist() == [0, 2, 4, 2]


@pytest.mark.parametrize(("n_rows", "noise"), [(3000, 0.1), (12_000, 0.05)])
def test_a_ring_and_a_segment_are_two_curves(n_rows, noise, rng):
    X = np.vstack([ring(2 * n_rows // 3, rng), segment((2.5, -1), (2.5, 1), n_rows // 3, rng)])
    X = 100 * noisy(X, noise, rng)
    curves = fit(X).filaments(X)
    assert_allclose(curves["length"], [200 * np.pi, 200], rtol=0.17)
    assert curves["closed"].values.tolist() == [True, False]
    assert_allclose(curves["filament_size"], [2 * n_rows / 3, n_rows / 3], rtol=0.03)
    loop = curves["vertices"].values[curves["vertex_filament"] == 0]
    turns = np.diff(np.unwrap(np.arctan2(loop[:, 1], loop[:, 0])))
    assert_allclose(loop[0], loop[-1])
    assert abs(turns.sum()) == pytest.approx(np.abs(turns).sum())


@pytest.mark.parametrize("n_arms", [3, 4])
def test_arms_meet_in_one_junction(n_arms, rng):
    angles = 0.3 + 2 * np.pi * np.arange(n_arms) / n_arms
    arms = [segment((0, 0), (2 * np.cos(a), 2 * np.sin(a)), 1500, rng) for a in angles]
    X = noisy(np.vstack(arms), 0.1, rng)
    curves = fit(X).filaments(X)
    assert_allclose(curves["length"], [2] * n_arms, rtol=0.15)
    assert sorted(curves["node_degree"].values) == [1] * n_arms + [n_arms]
    junction = int(curves["node_degree"].argmax("node"))
    assert np.linalg.norm(curves["nodes"][junction]) < 0.25
    assert (curves["filament_nodes"] == junction).any("side").all()


def test_an_even_background_grows_no_filaments(rng):
    X = np.vstack([noisy(ring(3000, rng), 0.1, rng), rng.uniform(-2, 2, (1000, 2))])
    assert_allclose(fit(X).filaments(X)["length"], [2 * np.pi], rtol=0.05)


def test_curves_six_widths_apart_stay_apart(rng):
    ends = [((0, 0), (4, 0)), ((0, 0.6), (4, 0.6)), ((2, 1.3), (2, 3.3))]
    X = noisy(np.vstack([segment(*pair, 2000, rng) for pair in ends]), 0.1, rng)
    curves = fit(X).filaments(X)
    assert_allclose(curves["length"], [4, 4, 2], rtol=0.15)
    assert (curves["node_degree"] == 1).all()


def test_each_point_gets_its_filament_and_its_distance(rng):
    X = noisy(np.vstack([ring(3000, rng), ring(1000, rng, 0.5) + 3]), 0.05, rng)
    rows = fit(X)._row_mapper()(X)
    assert np.mean(rows["filament"] == np.repeat([0, 1], [3000, 1000])) > 0.99
    error = rows["distance"][:3000] - np.abs(np.linalg.norm(X[:3000], axis=1) - 1)
    assert np.nanmean(np.abs(error)) < 0.006


def test_filaments_need_curves(rng):
    X = rng.normal(size=(200, 3))
    with pytest.raises(InputError, match="ridge_dim=1"):
        fit(X, ridge_dim=2).filaments(X)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.RIDGE_CASES)
def test_one_curve_comes_whole(case):
    right = 0
    for seed in range(10):
        X, weights, length = case(np.random.default_rng(seed))
        model = LSDRF(random_state=seed).fit(X, sample_weight=weights)
        lengths = model.filaments(X, sample_weight=weights)["length"].values
        right += len(lengths) == 1 and abs(lengths[0] / length - 1) < 0.15
    assert right >= 9


@pytest.mark.parametrize(("n_rows", "noise"), [(1000, 5), (4000, 1)])
def test_lanes_ten_widths_apart_are_two_curves(n_rows, noise, rng):
    X = np.vstack([segment((0, y), (1000, y), n_rows, rng) for y in (0, 10 * noise)])
    X = noisy(X, noise, rng) @ special_ortho_group.rvs(2, random_state=0)
    assert_allclose(fit(X).filaments(X)["length"], [1000, 1000], rtol=0.1)


@pytest.mark.parametrize(("shape", "size"), [("box", 2), ("disc", 2), ("box", 3)])
def test_a_hard_edge_is_no_filament(shape, size, rng):
    X = rng.random((3000, size)) if shape == "box" else clouds.ONE_CLUSTER[shape](3000, rng)
    assert fit(X).filaments(X).sizes["filament"] == 0


def test_a_small_web_and_its_significance(rng):
    X, truth = clouds.web(10, 20_000, 2, rng)
    model = fit(X)
    curves = model.filaments(X)
    assert min(clouds.match_curves(curves, truth, 0.03)[:2]) > 0.95
    moves = np.linalg.norm(model.transform(curves["vertices"].values) - curves["vertices"], axis=1)
    assert np.nanmax(moves) < 1e-3
    least = curves["significance"].median().item()
    fewer = fit(X, min_significance=least).filaments(X)
    assert 0 < fewer["length"].sum() < 0.9 * curves["length"].sum()
    is_free = (fewer["node_degree"].values[fewer["filament_nodes"].values] == 1).any(axis=1)
    assert (fewer["significance"][is_free] > 0.9 * least).all()


def test_a_string_of_clumps_is_a_filament(rng):
    clumps, truth = clouds.web(10, 3000, 2, rng)
    X = noisy(np.repeat(clumps, rng.geometric(1 / 3, len(clumps)), axis=0), 0.003, rng)
    curves = fit(X).filaments(X)
    assert clouds.match_curves(curves, truth, 0.06)[2] > 0.8 and curves["length"].mean() > 0.5


def test_a_small_circle_is_no_polygon(rng):
    X = noisy(clouds.ring(400, rng), 0.05, rng)
    curves = fit(X).filaments(X)
    assert clouds.match_curves(curves, clouds.ring(5000, rng), 0.05)[2] > 0.97
