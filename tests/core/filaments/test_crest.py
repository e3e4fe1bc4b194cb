"""Nodes and links on ridges whose place and width are known."""

import numpy as np
import pytest

from dlsddr.core.ascent.field import Motion
from dlsddr.core.fields.spline import spline_fit
from dlsddr.core.filaments import crest
from dlsddr.core.filaments.bends import follow_bends
from dlsddr.core.filaments.curves import Curves
from dlsddr.core.filaments.network import REACH, build_network
from dlsddr.core.filaments.scale import choose_scale
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.observations import Observations
from tests import clouds, splines


def nodes_and_links(fit, seeds):
    nodes = crest.thin_nodes(crest.find_nodes(fit, seeds, Motion(200, 1)), fit.space)
    return nodes, crest.measure_links(fit, nodes, crest.nearby_pairs(nodes, fit.space, REACH), 0, 1)


def trace(fit):
    return build_network(*nodes_and_links(fit, fit.sites.places), fit.space, np.ones(2), 3)


def test_nodes_lie_on_the_long_axis_of_a_gaussian_about_its_width_apart():
    fit, rows = splines.exact_fit([[0, 0]], [[1, 0.01]], [5000])
    nodes, links = nodes_and_links(fit, rows.points)
    np.testing.assert_allclose(nodes.places[:, 1], 0, atol=1e-3)
    np.testing.assert_allclose(nodes.widths, 0.1, rtol=1e-3)
    gaps = np.diff(np.sort(nodes.places[:, 0]))
    assert nodes.radii.min() <= gaps.min() <= np.median(gaps) < 2 * nodes.radii.max()
    assert links.dips.max() < 1e-6
    assert links.slants.max() < 1e-3


def test_scores_grow_as_the_root_of_the_rows():
    fits = (splines.exact_fit([[0, 0]], [[1, 0.01]], [count]) for count in (1000, 9000))
    few, many = (nodes_and_links(fit, rows.points)[1].scores.max() for fit, rows in fits)
    assert many / few == pytest.approx(3, rel=0.05)


def test_a_node_at_the_foot_of_a_far_higher_one_goes():
    places, heights = np.array([[0.0, 0], [0, 2], [2, 0], [9, 9]]), np.array([5.0, 1, 4.5, 1])
    kept = crest.out_of_shadow(
        crest.Nodes(places, np.ones(4), heights, *np.ones((2, 4))), flat_space(2)
    )
    assert kept.places.tolist() == [[0, 0], [2, 0], [9, 9]]


def scale_of(X):
    rows = Observations(X, np.ones(len(X)), np.zeros(2))
    return choose_scale(spline_fit(splines.fit(X), flat_space(2)), trace, rows)


def test_a_solid_bar_is_smoothed_until_it_has_a_middle_and_a_square_is_not(rng):
    cell, curves = scale_of(rng.uniform([-2, -0.1], [2, 0.1], (40_000, 2)))
    assert (cell > 0, len(curves.significance)) == (True, 1)
    assert np.abs(curves.vertices[:, 1]).max() < 0.04
    cell, curves = scale_of(rng.uniform(-1, 1, (5000, 2)))
    assert (cell, len(curves.significance)) == (0, 0)


def test_a_chord_gets_a_vertex_where_the_ridge_bends(rng):
    fit = spline_fit(splines.fit(clouds.noisy(clouds.ring(20_000, rng), 0.1, rng)), flat_space(2))
    ends = np.array([[1, 0], [np.cos(0.8), np.sin(0.8)]])
    chord = Curves(ends, np.zeros(2, int), np.ones(2), np.array([[0, 1]]), ends)
    bent = follow_bends(fit, chord, Motion(50, 1)).vertices
    np.testing.assert_allclose(bent, [ends[0], [np.cos(0.4), np.sin(0.4)], ends[1]], atol=0.02)


def test_a_clean_ring_is_one_curve_at_the_finest_scale():
    X = clouds.SMEARED["ring"].draw(20_000, np.random.default_rng(0))
    cell, curves = scale_of(X)
    assert (cell, len(curves.significance)) == (0, 1)
