from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.catalogue.nearest import NearestFinder
from dlsddr.core.catalogue.orientation import azimuth_and_plunge, strike_and_dip
from dlsddr.core.catalogue.pieces import curve_pieces, mean_over, sheet_pieces
from dlsddr.core.sample.geometry import unit_vectors

SPHERE = Metric(np.array([360.0, 0]), is_sphere=True)
SHARES = np.linspace(0, 1, 201)


def walks(rng, count, size, step):
    """Return curves (count, 12, size) that may leave the unit box."""
    return rng.random((count, 1, size)) + step * rng.normal(size=(count, 12, size)).cumsum(axis=1)


def along(curves):
    """Return many points (curves, segments, shares, size) of each segment."""
    return curves[:, :-1, None] + SHARES[:, None] * np.diff(curves, axis=1)[:, :, None]


@pytest.mark.parametrize("periods", [(0, 0), (1, 1), (0, 1, 0), (1, 1, 1), (0, 0, 0, 0, 0)])
@pytest.mark.parametrize("count", [1, 6])
def test_curves_against_brute_force(periods, count, rng):
    periods = np.array(periods, float)
    curves, points = walks(rng, count, len(periods), 0.05), rng.uniform(-2, 3, (150, len(periods)))
    vertices = np.where(periods, curves % 1, curves).reshape(-1, len(periods))
    found = NearestFinder(curve_pieces(Metric(periods), vertices, np.arange(count).repeat(12)))(
        points
    )
    ways = along(curves).reshape(-1, len(periods)) - points[:, None]
    distances = np.linalg.norm(ways - periods * np.rint(ways), axis=2)
    assert_allclose(found["nearest_distance"], distances.min(axis=1), atol=2e-5)
    curve, segment, share = np.unravel_index(distances.argmin(axis=1), (count, 11, len(SHARES)))
    assert_array_equal(found["nearest_id"], curve)
    lengths = np.linalg.norm(np.diff(curves, axis=1), axis=2)
    positions = (lengths.cumsum(axis=1) - lengths * (1 - SHARES[:, None, None]))[
        share, curve, segment
    ]
    assert_allclose(found["position"], positions, atol=1e-3)


def test_the_sphere_against_brute_force(rng):
    curves = 3 * walks(rng, 8, 3, 0.03) - 1.5
    curves[0] += [0, 0, 1] - curves[0, 5]  # over the pole
    curves /= np.linalg.norm(curves, axis=2, keepdims=True)
    x, y, z = curves.reshape(-1, 3).T
    vertices = np.degrees(np.c_[np.arctan2(y, x), np.arcsin(z)])
    points = rng.uniform([0, -90], [360, 90], (200, 2))
    found = NearestFinder(curve_pieces(SPHERE, vertices, np.arange(8).repeat(12)))(points)
    fine = along(curves).reshape(-1, 3)
    arcs = np.degrees(np.arccos(unit_vectors(points) @ fine.T / np.linalg.norm(fine, axis=1)))
    step = np.degrees(np.linalg.norm(np.diff(curves, axis=1), axis=2).max()) / len(SHARES)
    excess = arcs.min(axis=1) ** 2 - found["nearest_distance"] ** 2  # from the search's own steps
    assert excess.min() > -1e-4 and excess.max() < step**2 / 4
    assert_array_equal(found["nearest_id"], arcs.argmin(axis=1) // (11 * len(SHARES)))


@pytest.mark.parametrize("period", [0.0, 1.0])
def test_triangles_against_brute_force(period, rng):
    corners, points = walks(rng, 40, 3, 0.05)[:, :3], rng.uniform(-1, 2, (60, 3))
    faces, metric = np.arange(120).reshape(40, 3), Metric(np.full(3, period))
    found = NearestFinder(sheet_pieces(metric, corners.reshape(-1, 3), faces, np.arange(40)))(
        points
    )
    shares = np.array([(a, b, 40 - a - b) for a, b in product(range(41), repeat=2) if a + b <= 40])
    ways = (shares / 40 @ corners).reshape(-1, 3) - points[:, None]
    distances = np.linalg.norm(ways - period * np.rint(ways), axis=2).min(axis=1)
    assert (found["nearest_distance"] <= distances + 1e-12).all()
    assert_allclose(found["nearest_distance"], distances, atol=3e-4)
    assert "position" not in found


def test_a_missing_row_or_no_curve_gives_no_answer():
    flat, points = Metric(np.zeros(2)), np.array([[np.nan, 0], [0.5, 1e9], [9, 0]])
    found = NearestFinder(curve_pieces(flat, np.array([[0.0, 0], [1, 0]]), np.zeros(2, int)))(
        points
    )
    assert found["nearest_id"].tolist() == [-1, 0, 0]
    assert_array_equal(found["nearest_distance"], [np.nan, 1e9, 8])
    assert found["vertex"][2] == -1  # It lies beyond the end.
    nothing = NearestFinder(curve_pieces(flat, np.empty((0, 2)), np.empty(0, int)))(points)
    assert nothing["nearest_id"].tolist() == [-1] * 3


@pytest.mark.parametrize(
    ("end", "up", "angles"),
    [
        ([1, 1], 1, (45, 0)),
        ([-1, 0], 1, (90, 0)),
        ([-1, 0, -1], 1, (270, 45)),
        ([-1, 0, -1], -1, (90, 45)),
    ],
)
def test_azimuth_and_plunge(end, up, angles):
    pieces = curve_pieces(Metric(np.zeros(len(end))), np.outer([0, 1.0], end), np.zeros(2, int))
    assert_allclose(np.ravel(azimuth_and_plunge(pieces, 1, up)), angles, atol=1e-9)


def test_an_azimuth_on_the_sphere_is_a_true_bearing():
    pieces = curve_pieces(SPHERE, np.array([[179.9, 59.95], [-179.9, 60.05]]), np.zeros(2, int))
    assert azimuth_and_plunge(pieces, 1)[0] == pytest.approx(45, abs=0.01)
    assert mean_over(pieces, np.array([1.0, 3]), 1) == pytest.approx(2)


@pytest.mark.parametrize("order", [[0, 1, 2], [0, 2, 1]])
def test_a_sheet_that_strikes_north_dips_east(order):
    corners = np.array([[0, 0, 0], [0, 1, 0], [3**0.5, 0, -1]])
    pieces = sheet_pieces(Metric(np.zeros(3)), corners, np.array([order]), np.zeros(1, int))
    strike, dip = strike_and_dip(pieces, 1)
    assert np.cos(np.radians(strike)) == pytest.approx(1) and dip == pytest.approx(30)
