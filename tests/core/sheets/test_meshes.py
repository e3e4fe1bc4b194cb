"""The parts of meshing, on surfaces whose triangles are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull, Delaunay

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.filaments.evidence import Threshold
from dlsddr.core.filaments.nodes import Nodes, find_nodes, thin_nodes
from dlsddr.core.sample.geometry import Space, flat_space
from dlsddr.core.sheets import holes, meshes, topology
from dlsddr.core.sheets.rims import HALF, true_rims
from dlsddr.core.sheets.stars import Planes, find_planes, find_stars
from dlsddr.core.sheets.triangulation import triangulate
from dlsddr.core.sheets.trimming import build_sheets, measure_edges
from tests import solids, splines

SPACE = flat_space(3)


def as_set(faces):
    return set(map(tuple, np.sort(faces).tolist()))


def ball(count, rng):
    """Return evenly spread points on a sphere, and their hull's faces."""
    steps = np.arange(count) + 0.5
    places = solids.SURFACES["sphere"][0][0](steps * 0.618034, steps / count)
    places += rng.normal(0, 0.01, places.shape)
    places /= np.linalg.norm(places, axis=1, keepdims=True)
    return places, ConvexHull(places).simplices.astype(int)


def mesh(places, normals, radius):
    fit, ones = splines.exact_fit([[0, 0, 0]], [[1, 1, 1]], [10])[0], np.ones(len(places))
    nodes = Nodes(places, radius * ones, *[ones] * 7)
    tangents = np.linalg.qr(normals[:, :, None], mode="complete")[0].mT[:, 1:]
    planes = Planes(tangents, normals[:, None], SPACE.kd_tree(places))
    return triangulate(nodes, tangents, find_stars(fit, nodes, planes, 0, 1), SPACE)


def test_stars_in_one_plane_are_its_delaunay_triangles(rng):
    flat = rng.random((40, 2))
    faces = mesh(np.c_[flat, np.zeros(40)], np.tile([0.0, 0, 1], (40, 1)), 1e6)
    assert as_set(faces) == as_set(Delaunay(flat).simplices)


def test_stars_on_a_sphere_close_up_though_they_disagree(rng):
    places, hull = ball(600, rng)
    faces = mesh(places, places + rng.normal(0, 0.1, places.shape), 0.12)
    assert (next(solids.count_edges(faces)) == 2).all()
    assert len(faces) == len(hull)


def test_a_hole_is_closed_and_an_outer_rim_is_not(rng):
    places, hull = ball(300, rng)
    holed = hull[(places[hull, 2] < 0.9).all(axis=1)]
    assert (next(solids.count_edges(holes.close_holes(places, holed, SPACE))) == 2).all()
    cap = holes.without_pinches(hull[(places[hull, 2] > 0.5).all(axis=1)])
    assert as_set(holes.close_holes(places, cap, SPACE)) == as_set(cap)


def test_faces_that_share_only_a_vertex_are_dropped():
    faces = np.array([[0, 1, 2], [2, 3, 4], [5, 6, 7]])
    assert holes.without_pinches(faces).tolist() == [[5, 6, 7]]


def test_surfaces_are_told_apart_and_turned_alike(rng):
    hull = ball(100, rng)[1]
    owners, faces = topology.orient(rng.permuted(np.r_[hull, hull + 100], axis=1))
    assert np.bincount(owners).tolist() == [len(hull)] * 2
    assert list(solids.count_edges(faces))[1].max() == 1


def test_a_moebius_strip_disagrees_on_one_edge_alone():
    strip = (np.arange(9)[:, None] + np.arange(3)) % 9
    assert (list(solids.count_edges(topology.orient(strip)[1]))[1] > 1).sum() == 1


def test_subdividing_keeps_the_area_and_the_orientation(rng):
    places, hull = ball(50, rng)
    faces = topology.orient(hull)[1]
    edges, sides = topology.edges_of(faces)
    finer, vertices = (
        topology.subdivide(faces, 50 + sides),
        np.r_[places, places[edges].mean(axis=1)],
    )
    assert solids.areas(vertices[finer]).sum() == pytest.approx(ConvexHull(places).area)
    assert list(solids.count_edges(finer))[1].max() == 1


def test_areas_and_distances_are_in_the_inputs_units_and_wrap():
    space, units = Space(np.zeros(3), np.array([4.0, 0, 0]), 0.0), np.array([2.0, 3, 5])
    corners = np.array([[3.5, 0, 0], [0.5, 0, 0], [3.5, 1, 0]])
    sheets = meshes.Sheets(corners, np.array([[0, 1, 2]]), np.zeros(1, int), np.ones(1))
    assert_allclose(meshes.sheet_areas(sheets, space, units), [3])
    points = np.array([[0.1, 0.1, 0.2], [2, 0, 0]])
    index = meshes.index_faces(sheets, space)
    found = meshes.attach_to_sheets(sheets, index, points, points * [1, 1, 0], space, units)
    assert_allclose(found, [[0, -1], [1, np.nan]])


@pytest.fixture(scope="module")
def pancake():
    fit, rows = splines.exact_fit([[0, 0, 0]], [[1, 1, 0.0025]], [20_000])
    nodes = thin_nodes(find_nodes(fit, rows.points[:5000], AscentOptions(50, 2)), SPACE)
    planes = find_planes(fit, nodes)
    stars = find_stars(fit, nodes, planes, 0, 1)
    return fit, nodes, planes, stars, triangulate(nodes, planes.tangents, stars, SPACE)


def test_a_rim_moves_to_where_the_density_has_fallen_by_half(pancake):
    fit, nodes, planes, _, faces = pancake
    inner = holes.without_pinches(faces[(np.linalg.norm(nodes.places, axis=1) < 1)[faces].all(1)])
    top = np.full(len(nodes.radii), fit.field.log_density(np.zeros((1, 3)))[0])
    rim = true_rims(fit, nodes, planes.tangents, top, inner)[topology.rim_sides(inner)[:, 0]]
    assert_allclose(np.linalg.norm(rim, axis=1), np.sqrt(2 * HALF), atol=0.02)


def test_a_sheet_stays_if_it_is_as_significant_as_is_asked(pancake):
    fit, nodes, planes, stars, faces = pancake
    middles = measure_edges(
        AscentOptions(50, 2), 0.5, fit, nodes, planes, topology.edges_of(faces)[0], 0, 1
    )
    given = fit, nodes, planes, stars.plateaus, faces, middles, np.ones(3)
    sheets, assessment = build_sheets(*given, Threshold(1))
    assert len(sheets.faces) > 20
    assert_allclose(sheets.vertices[:, 2], 0, atol=1e-3)
    assert_allclose(sheets.significance, [assessment.significance])
    assert len(build_sheets(*given, Threshold(assessment.significance - 0.1))[0].faces)
    assert not len(build_sheets(*given, Threshold(assessment.significance + 0.1))[0].faces)
