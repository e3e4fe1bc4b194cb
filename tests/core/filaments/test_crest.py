"""Nodes and links on ridges whose place and width are known."""

import numpy as np
import pytest

from dlsddr.core.fields.spline import spline_fit
from dlsddr.core.filaments import crest
from dlsddr.core.filaments.network import REACH, build_network
from dlsddr.core.filaments.scale import choose_scale
from dlsddr.core.sample.geometry import flat_space
from tests import clouds, splines


def nodes_and_links(fit, seeds):
    nodes = crest.thin_nodes(crest.find_nodes(fit, seeds, 200), fit.space)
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
    kept = crest.out_of_shadow(crest.Nodes(places, np.ones(4), heights, np.ones(4)), flat_space(2))
    assert kept.places.tolist() == [[0, 0], [2, 0], [9, 9]]


def test_a_clean_ring_is_one_curve_at_the_finest_scale():
    X = clouds.SMEARED["ring"].draw(20_000, np.random.default_rng(0))
    cell, curves = choose_scale(spline_fit(splines.fit(X), flat_space(2)), trace)
    assert (cell, len(curves.significance)) == (0, 1)
