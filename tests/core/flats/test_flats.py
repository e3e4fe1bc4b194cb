"""Flats on lines and planes whose place, direction and rows are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from dlsddr.core.fields.spline import SplineField
from dlsddr.core.flats.claims import claimed_shares, index_gaussians, make_claims
from dlsddr.core.flats.contrast import EDGES, REACH, measure_contrasts
from dlsddr.core.flats.crests import nearest_crests, spread_along
from dlsddr.core.flats.curves import has_close_curves, link_flats
from dlsddr.core.flats.need import needed_flats
from dlsddr.core.flats.search import find_flats, refit_flats
from dlsddr.core.flats.tiles import Rows, cut_tiles
from dlsddr.core.flats.windows import Tile, discover
from dlsddr.core.modes.tree import connect
from dlsddr.core.pieces.pieces import Gaussians
from dlsddr.core.sample.geometry import Space, flat_space
from tests import clouds, splines

SPACE = flat_space(3)


def tile_of(X, dim=1, space=None):
    return Tile.of(X, np.ones(len(X)), space or flat_space(X.shape[1]), dim)


def search(X, dim=1, space=None):
    return find_flats(tile_of(X, dim, space), len(X), 1.0, 0)


def on_axes(n, dim, rng, size=3):
    """Rows on the unit segment or square, far closer to it than to each other."""
    X = rng.normal(0, 0.1 / n ** (1 / dim), (n, size))
    X[:, :dim] = rng.random((n, dim))
    return X


@pytest.mark.parametrize("dim", [1, 2])
def test_counts_and_rise_are_those_of_a_plain_reading(dim, rng):
    rows = np.r_[
        rng.uniform(-0.6, 0.6, (300, 3)), rng.normal(0, [0.4, 0.4 * dim - 0.38, 0.02], (150, 3))
    ]
    rows[:, 1] *= dim - 1 or 1
    rise, edge, inside, flank, room, _ = measure_contrasts(
        rows[None], np.ones((1, 450)), np.zeros((1, 3)), np.eye(3)[None], dim
    )[:, 0]
    along, across = (np.linalg.norm(part, axis=1) for part in np.split(rows, [dim], axis=1))
    assert inside == ((along < REACH) & (across < EDGES[int(edge)])).sum()
    share = 1 / (1 + room)  # of the rows on it and on the flank, were they even
    lost = inside * np.log(inside / share) + flank * np.log(flank / (1 - share))
    assert rise == pytest.approx(np.sqrt(2 * (lost - (inside + flank) * np.log(inside + flank))))


@pytest.mark.parametrize(("dim", "size"), [(1, 2), (1, 3), (2, 3)])
def test_flats_cover_a_thin_figure_and_claim_its_rows_alone(dim, size, rng):
    on, others = on_axes(600, dim, rng, size), rng.uniform(-1, 2, (200, size))
    tile, space = tile_of(np.r_[on, others], dim), flat_space(size)
    flats = find_flats(tile, 800, 1.0, 0)
    assert np.median(np.abs(flats.frames[:, :dim, dim:])) < 0.02
    claims = make_claims(tile, flats, space, 1.0)
    odds = index_gaussians(claims.odds, space)
    assert claimed_shares(odds, on).mean() > 0.99
    assert claimed_shares(odds, others).mean() < 0.05
    assert claims.density.weights.sum() == pytest.approx(600, abs=10)


def test_empty_flanks_are_the_best_evidence(rng):
    flats, _ = discover(tile_of(on_axes(200, 1, rng)), np.array([[0.5, 0, 0]]), 48)
    assert flats.significance.item() > 8


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.random((3000, 2)),
        lambda rng: np.argwhere(np.ones((40, 40))) @ [[0.8, 0.6], [-0.6, 0.8]],
        lambda rng: on_axes(3000, 2, rng),
        lambda rng: np.repeat(rng.random((40, 2)), 12, axis=0) + rng.normal(0, 0.001, (480, 2)),
        lambda rng: clouds.noisy(clouds.ring(6000, rng), 0.1, rng),
    ],
    ids=["noise", "a turned grid", "a sheet", "clumps", "a thick curve"],
)
def test_there_are_no_lines_in(make, rng):
    assert not len(search(make(rng)).centres)


def test_a_line_goes_on_across_a_period(rng):
    space = Space(np.zeros(2), np.array([1.0, 0]), 0.0)
    X = on_axes(400, 1, rng, 2)
    claims = make_claims(tile_of(X, 1, space), search(X, 1, space), space, 1.0)
    field = SplineField(splines.fit(rng.random((100, 2)), space).spline, 0.0)
    field = field._replace(flats=index_gaussians(claims.density, space))
    seam, usual = field.log_density(np.array([[0.0, 0], [0.5, 0]]))
    assert seam == pytest.approx(usual, abs=0.8)


def test_a_refit_moves_the_same_flats_onto_other_rows(rng):
    X = on_axes(400, 1, rng)
    flats = search(X)
    moved = refit_flats(tile_of(X + np.array([0, 5e-4, 0])), flats)
    assert np.median(moved.centres[:, 1] - flats.centres[:, 1]) == pytest.approx(5e-4, rel=0.2)
    assert_allclose(moved.half_widths, flats.half_widths)


def test_tiles_share_the_distinct_rows_evenly_whatever_the_blocks(rng):
    X = rng.random((400, 3))
    once = cut_tiles(2, Rows(X, np.full(400, 2.0)))
    twice = cut_tiles(2, Rows(X[::-1], np.ones(400)), Rows(X, np.ones(400)))
    assert [len(tile.points) for tile in once] == [100] * 4
    for one, two in zip(once, twice, strict=True):
        assert_allclose(np.c_[*one], np.c_[*two])


NEEDLE = Gaussians(np.array([50.0]), np.array([[0.2, 0, 0]]), np.diag([0.09, 0.01, 0.01])[None])


def test_a_field_with_flats_is_the_sum_of_its_parts_with_the_right_derivatives(rng):
    smooth = SplineField(splines.fit(rng.normal(size=(2000, 3))).spline, 0.0)
    field = smooth._replace(flats=index_gaussians(NEEDLE, SPACE))
    points = rng.normal([0.2, 0, 0], [0.3, 0.1, 0.1], (50, 3)).clip(-0.2, 0.2)
    own = 50 * multivariate_normal(NEEDLE.means[0], NEEDLE.covariances[0]).pdf(points)
    found, total = field.at(points, 2), own + np.exp(smooth.log_density(points))
    assert_allclose(np.exp(found.height), total, rtol=0.02)
    assert_allclose(field.flats_share(points), own / total, atol=0.02)
    assert_allclose(found.gradient, clouds.slope(field.log_density, points), atol=0.05)
    for axis in range(3):
        slopes = clouds.slope(lambda X, axis=axis: field.gradient(X)[:, axis], points)
        assert_allclose(found.hessian[:, axis], slopes, atol=0.5)


def test_starts_lie_on_the_crest_and_the_way_there_ends_with_the_flat():
    needle = index_gaussians(NEEDLE, SPACE)
    assert_allclose(spread_along(needle, 1)[:, 1:], 0, atol=1e-12)
    ways = nearest_crests(needle, np.array([[0.3, 2, -1], [5, 0, 0]]), 1)
    assert_allclose(ways, [[0, -2, 1], [0.8 - 5, 0, 0]], atol=1e-9)


def test_only_curves_side_by_side_are_close(rng):
    one = on_axes(200, 1, rng, 2)
    beside = rng.permutation(np.r_[one, on_axes(200, 1, rng, 2) + np.array([0, 0.03])])
    found = [has_close_curves(flat_space(2), X) for X in (beside, one, rng.random((400, 2)))]
    assert found == [True, False, False]


def test_flats_are_linked_along_an_arc_but_not_across():
    angles, radii = np.tile([0, 0.25, 0.5], 2), np.repeat([1, 1.1], 3)
    outward = np.c_[np.cos(angles), np.sin(angles)]
    across = outward[:, :, None] * outward[:, None]
    covariances = 0.05**2 * (np.eye(2) - across) + 0.002**2 * across
    gaussians = Gaussians(np.ones(6), radii[:, None] * outward, covariances)
    flats = index_gaussians(gaussians, flat_space(2))
    groups = connect(link_flats(flats)[0], 6)
    assert (
        len(set(groups)) == len(set(zip(groups, np.hypot(*flats.means).round(3), strict=True))) == 2
    )


@pytest.mark.parametrize(("noise", "share"), [(0.0005, 1), (0.03, 0)])
def test_flats_are_needed_only_where_a_spline_would_blur(noise, share, rng):
    tile = tile_of(clouds.noisy(clouds.ring(400, rng), noise, rng))
    flats = find_flats(tile, 400, 1.0, 0)
    kept = needed_flats(tile, flats, np.zeros(2))
    assert len(kept.centres) / len(flats.centres) == pytest.approx(share, abs=0.2)


def test_a_row_of_tied_values_is_no_flat(rng):
    tile = tile_of(on_axes(600, 1, rng, 2))
    flats = find_flats(tile, 600, 1.0, 0)
    along, across = (needed_flats(tile, flats, 0.05 * steps) for steps in np.eye(2))
    assert len(along.centres) > 0 == len(across.centres)
