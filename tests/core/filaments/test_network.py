"""Nodes, their test and their pruning, on ridges and graphs whose answer is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.blur.cells import Cells
from dlsddr.core.fields.blurred import blurred_fit
from dlsddr.core.filaments import evidence
from dlsddr.core.filaments.bends import follow_bends
from dlsddr.core.filaments.curves import Curves
from dlsddr.core.filaments.evidence import Links, Pruned, Spanned, Threshold
from dlsddr.core.filaments.gaps import chance_gaps
from dlsddr.core.filaments.network import as_curves, neighbour_table, shoulders, span
from dlsddr.core.filaments.nodes import Nodes, find_neighbours, find_nodes, nearby_pairs
from dlsddr.core.filaments.pruning import prune
from dlsddr.core.sample.geometry import flat_space

SPACE = flat_space(2)


def blurred(places, weight):
    """Return the fit of so many rows at each place, blurred by a width of 1."""
    ones = np.ones(len(places))
    cells = Cells(None, weight * ones, np.array(places, float), None, ones)
    return blurred_fit(SPACE, cells, ones[:, None, None] * np.eye(2))


def line(count, step=1.0):
    return np.c_[step * np.arange(count), np.zeros(count)]


def nodes_of(fit):
    nodes = find_nodes(fit, fit.sites.places + np.array([0, 0.5]), AscentOptions(200, 1))
    return evidence.with_clumping(fit, nodes, find_neighbours(nodes, SPACE))


def even_nodes(places, rows=1.0):
    """Return nodes of width 1, with so many ``rows`` in each unit of length."""
    ones = np.ones(len(places))
    volumes = np.log(rows * np.sqrt(4 * np.pi)) * ones
    return Nodes(np.array(places, float), ones, ones, 0 * ones, ones, ones, volumes, 0 * ones, ones)


def chain(first, last):
    return np.c_[first:last, first + 1 : last + 1]


def pruned(places, pairs, gains, least=3):
    order = np.lexsort(pairs.T[::-1])
    links = Links(pairs[order], np.array(gains, float)[order], np.ones(len(pairs)))
    found = prune(even_nodes(places, 100), links, SPACE, Threshold(least))
    return dict(
        zip(map(tuple, found.pairs.tolist()), found.significance, strict=True)
    ), found.assessment


def test_nodes_lie_on_a_line_with_its_width_and_its_rows():
    nodes = nodes_of(blurred(line(800, 0.5), 2))
    inner = np.abs(nodes.places[:, 0] - 200) < 100
    assert_allclose(nodes.places[inner, 1], 0, atol=5e-3)
    assert_allclose(nodes.widths[inner], 1, rtol=0.03)
    gaps = np.diff(np.sort(nodes.places[inner, 0]))
    assert nodes.radii.min() <= gaps.min() <= np.median(gaps) < 2 * nodes.radii.max()
    # A Gaussian kernel has the variance of a count over the root of 4 pi widths.
    variance = 1 / (4 * np.sqrt(4 * np.pi)) + 1 / evidence._MOST_ROWS
    assert_allclose(np.exp(nodes.heights + nodes.volumes)[inner], 1 / variance, rtol=0.05)


def test_more_rows_in_the_same_clumps_are_no_more_evidence():
    fits = (blurred(line(50, 4), weight) for weight in (100, 10_000))
    few, many = (np.median((n := nodes_of(fit)).heights + n.volumes) for fit in fits)
    assert many == pytest.approx(few, abs=0.01)


def test_a_contrast_has_unit_variance_between_poisson_counts(rng):
    one, other = np.log(rng.poisson(50, (2, 20_000)))
    assert evidence.contrast(one, other, np.zeros(1)).std() == pytest.approx(1, abs=0.03)


def test_a_link_along_a_ridge_gains_and_one_across_a_valley_loses():
    fit = blurred(np.r_[line(40), line(40) + np.array([0, 6])], 10)
    nodes, pairs = even_nodes([[20, 0], [21, 0], [20, 6]], 10), np.array([[0, 1], [0, 2]])
    nodes = nodes._replace(heights=fit.field.at(nodes.places).height, volumes=np.full(3, 2.2))
    lowest = evidence.lowest_between(fit, nodes, pairs, 0, 1)
    along, across = evidence.measure_links(fit, nodes, Spanned(pairs, lowest, lowest), 0, 1).gains
    assert along > 2 and across < -9


@pytest.mark.parametrize(("radius", "n_links"), [(1.5, 11), (4, 12)])
def test_only_a_large_loop_is_closed(radius, n_links):
    angles = np.pi / 6 * np.arange(12)
    nodes = even_nodes(radius * np.c_[np.cos(angles), np.sin(angles)])
    pairs = nearby_pairs(nodes, find_neighbours(nodes, SPACE))
    pairs = span(SPACE, nodes, pairs, np.zeros(len(pairs))).pairs
    assert len(pairs) == n_links and set(np.diff(pairs).ravel()) <= {1, 11}
    curves = as_curves(nodes, Pruned(pairs, np.full(n_links, 5.0), None), SPACE, np.ones(2))
    assert (curves.ends[0, 0] < 0) == (n_links == 12)
    assert_allclose(curves.significance, [5])


def test_a_valley_has_shoulders_and_a_step_has_none():
    assert shoulders(np.array([5.0, 3, 0, 1, 4]), chain(0, 4)).tolist() == [4, 4, 4, 4]
    assert shoulders(np.array([5.0, 5, 1, 1, 1]), chain(0, 4)).tolist() == [5, 1, 1, 1]


@pytest.mark.parametrize(("loss", "is_bridged"), [(2, True), (4, False)])
def test_a_faint_stretch_stays_only_if_it_costs_less_than_two_ends(loss, is_bridged):
    gains = [-1] * 3 + [5] * 20 + [-loss] * 3 + [5] * 20 + [-1] * 3
    kept, _ = pruned(line(50), chain(0, 49), gains)
    wanted = np.r_[chain(3, 23), chain(23, 26)[: 3 * is_bridged], chain(26, 46)]
    assert set(kept) == set(map(tuple, wanted.tolist()))


@pytest.mark.parametrize(("gain", "least", "stays"), [(1, 3, False), (4, 3, True), (4, 6, False)])
def test_a_side_branch_must_pass_the_threshold(gain, least, stays):
    places = np.r_[line(60), line(4)[:, ::-1] + np.array([30, 1])]
    pairs = np.r_[chain(0, 59), [[30, 60]], chain(60, 63)]
    kept, _ = pruned(places, pairs, [5] * 59 + [gain] * 4, least)
    assert len(kept) == 59 + 4 * stays


def test_the_verdict_names_the_threshold_at_which_a_curve_stays():
    graph = line(30), chain(0, 29), [1.2] * 29
    kept, assessment = pruned(*graph)
    assert not kept and 0 < assessment.significance < 3
    assert len(pruned(*graph, 0.99 * assessment.significance)[0]) == 29
    assert not pruned(*graph, 1.01 * assessment.significance)[0]


@pytest.mark.parametrize("which", range(4))
def test_each_network_stays_up_to_its_own_significance(which):
    places = np.vstack([line(50) + np.array([0, 100 * k]) for k in range(4)])
    pairs = np.vstack([chain(50 * k, 50 * k + 49) for k in range(4)])
    graph, link = (places, pairs, np.repeat([1.0, 1.3, 1.35, 2.5], 49)), tuple(pairs[49 * which])
    significance = pruned(*graph, 1)[0][link]
    assert link in pruned(*graph, 0.99 * significance)[0]
    assert link not in pruned(*graph, 1.01 * significance)[0]


@pytest.mark.parametrize(("rows", "offset", "count"), [(1, 0, 1), (10, 0, 0), (1, 8, 0)])
def test_ends_are_joined_if_they_face_each_other_and_few_rows_are_missing(rows, offset, count):
    nodes = even_nodes(np.r_[line(20), line(20) + np.array([26, offset])], rows)
    found = chance_gaps(nodes, SPACE, neighbour_table(40, np.r_[chain(0, 19), chain(20, 39)]), 9)
    assert found.pairs.tolist() == [[19, 20]] * count
    assert_allclose(found.gains, [-7] * count)


def test_a_chord_gets_a_vertex_where_the_ridge_bends():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    ring = 20 * np.c_[np.cos(angles), np.sin(angles)]
    chord = Curves(ring[[0, 10]], np.zeros(2, int), np.ones(2), np.array([[0, 1]]), ring[[0, 10]])
    bent = follow_bends(blurred(ring, 1), chord, AscentOptions(50, 1)).vertices
    assert_allclose(bent, ring[[0, 5, 10]], atol=0.04)
