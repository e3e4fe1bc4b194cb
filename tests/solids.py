"""Bundles of curves and surfaces in space, with their truth."""

from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree, Voronoi
from scipy.spatial.transform import Rotation

TURN = 2 * np.pi


def _sagging(t, k):
    return np.c_[200 * t, 1.5 * k + 0 * t, -24 * t * (1 - t)]


def _twisted(t, k):
    angles = TURN * (2 * t + k / 3)
    return np.c_[100 * t, np.cos(angles), np.sin(angles)]


def _arcs(t, k):
    return (30 + 1.2 * k) * np.c_[np.cos(4 * t), np.sin(4 * t), 0 * t]


def _braid(t, k):
    angles = TURN * (1.5 * t + k / 3)
    return np.c_[120 * t, 1.5 * np.sin(angles), np.sin(2 * angles)]


def _fan(t, k):
    return np.c_[100 * t, (k - 1) * (1 + 8 * t**2), 5 * np.sin(3 * t)]


def _coil(t, k):
    return np.c_[10 * np.cos(12 * t), 10 * np.sin(12 * t), 15 * t + 1.2 * k]


def _waves(t, k):
    return np.c_[100 * t, 4 * np.sin(9 * t) + 1.3 * k]


#: The place of the k-th of three curves, for t from 0 to 1. The first two guided the design.
BUNDLES = {
    "sagging": _sagging,
    "twisted": _twisted,
    "arcs": _arcs,
    "braid": _braid,
    "fan": _fan,
    "coil": _coil,
    "waves": _waves,
}


def bundle(name, rows_each, rng, noise=0.04, background=0.0):
    """Return the rows of three curves, turned at random, and points along those."""
    curve = BUNDLES[name]
    X = np.vstack([curve(rng.random(rows_each), k) for k in range(3)])
    truth = np.vstack([curve(np.linspace(0, 1, 3000), k) for k in range(3)])
    turn = np.linalg.qr(rng.normal(size=(X.shape[1],) * 2))[0]
    return scattered(X, noise, background, 3.0, rng) @ turn, truth @ turn


def scattered(on, noise, background, margin, rng):
    """Add noise, and a share of ``background`` in a box with a ``margin``."""
    count = round(len(on) * background / (1 - background))
    others = rng.uniform(on.min(axis=0) - margin, on.max(axis=0) + margin, (count, on.shape[1]))
    return rng.permutation(np.vstack([on + noise * rng.normal(size=on.shape), others]))


def _sphere(u, v):
    ring = 2 * np.sqrt(v * (1 - v))
    return np.c_[ring * np.cos(TURN * u), ring * np.sin(TURN * u), 2 * v - 1]


def _square(u, v, tilt=0.0, lift=0.0):
    return np.c_[2 * u - 1, (2 * v - 1) * np.cos(tilt), (2 * v - 1) * np.sin(tilt) + lift]


def _washer(u, v):
    return (0.4 + 0.8 * v)[:, None] * np.c_[np.cos(TURN * u), np.sin(TURN * u), 0 * u]


def _torus(u, v):
    ring = 1 + 0.4 * np.cos(TURN * v)
    return np.c_[ring * np.cos(TURN * u), ring * np.sin(TURN * u), 0.4 * np.sin(TURN * v)]


def _moebius(u, v):
    ring, lift = 1 + 0.8 * (v - 0.5) * np.cos(np.pi * u), 0.8 * (v - 0.5) * np.sin(np.pi * u)
    return np.c_[ring * np.cos(TURN * u), ring * np.sin(TURN * u), lift]


def _roll(u, v):
    return np.c_[(0.4 + 0.8 * u) * np.cos(10 * u), (0.4 + 0.8 * u) * np.sin(10 * u), 1.5 * v]


def _side(axis, sign):
    return lambda u, v: np.roll(_square(u, v, lift=sign), axis, axis=1) * 0.7


#: Maps of the unit square, and the sheets' Euler characteristic, if they do not meet. The first
#: three guided the design.
SURFACES = {
    "sphere": ([_sphere], 2),
    "crossing": ([_square, lambda u, v: _square(u, v, tilt=np.pi / 2)], None),
    "washer": ([_washer], 0),
    "torus": ([_torus], 0),
    "ellipsoid": ([lambda u, v: _sphere(u, v) * [1.5, 1, 0.6]], 2),
    "tube": ([lambda u, v: np.c_[0.6 * np.cos(TURN * u), 0.6 * np.sin(TURN * u), 2.5 * v]], 0),
    "saddle": ([lambda u, v: _square(u, v, lift=2.4 * (u - 0.5) * (v - 0.5))], 1),
    "moebius": ([_moebius], 0),
    "roll": ([_roll], 1),
    "layers": ([_square, lambda u, v: _square(u, v, lift=0.25)], 2),
    "oblique": ([_square, lambda u, v: _square(u, v, tilt=np.pi / 3)], None),
    "box": ([_side(axis, sign) for axis in range(3) for sign in (-1, 1)], None),
}


def triangles_of(name, side=100):
    """Return fine triangles (m, 3, 3) that make up a surface."""
    u, v = np.meshgrid(*[np.linspace(0, 1, side + 1)] * 2)
    found = []
    for patch in SURFACES[name][0]:
        grid = patch(u.ravel(), v.ravel()).reshape(side + 1, side + 1, 3)
        for corner in (grid[:-1, :-1], grid[1:, 1:]):
            found.append(np.stack([corner, grid[1:, :-1], grid[:-1, 1:]], axis=2).reshape(-1, 3, 3))
    return np.vstack(found)


def areas(triangles):
    legs = triangles[:, 1:] - triangles[:, :1]
    return np.linalg.norm(np.cross(legs[:, 0], legs[:, 1]), axis=1) / 2


def draw_on(triangles, n, rng, weights=1.0):
    shares = areas(triangles) * weights
    chosen = triangles[rng.choice(len(triangles), n, p=shares / shares.sum())]
    return np.einsum("nc,nca->na", rng.dirichlet([1, 1, 1], n), chosen)


def surface(name, n, rng, noise=0.03, background=0.2):
    """Return ``n`` rows on and around a surface, turned at random, and its triangles."""
    triangles, turn = triangles_of(name), Rotation.random(rng=rng).as_matrix()
    on = draw_on(triangles, round(n * (1 - background)), rng)
    return scattered(on, noise, background, 0.3, rng) @ turn, triangles @ turn


def foam_walls(cells, n, rng, noise=0.02, background=0.2):
    """Return rows on the walls of a Voronoi foam with cells of unit size, and their triangles."""
    side = cells ** (1 / 3)
    foam = Voronoi(rng.uniform(-1.5, side + 1.5, (round((side + 3) ** 3), 3)))
    walls = [foam.vertices[wall] for wall in foam.ridge_vertices if min(wall) >= 0]
    walls = [wall for wall in walls if (np.abs(wall - side / 2) < side / 2).all()]
    triangles = np.array([[wall[0], *pair] for wall in walls for pair in pairwise(wall[1:])])
    on = draw_on(triangles, round(n * (1 - background)), rng)
    return scattered(on, noise, background, 0.0, rng), triangles


def mesh_triangles(sheets):
    return sheets["vertices"].values[sheets["faces"].values]


def match_surfaces(found, truth, tolerance, count=100_000):
    """Return precision, recall and F1 of triangles, by points that are drawn on them."""
    if not len(found):
        return 0.0, 0.0, 0.0
    rng = np.random.default_rng(0)
    ours, theirs = draw_on(found, count, rng), draw_on(truth, count, rng)
    precision, recall = (
        np.mean(KDTree(known).query(asked[:20_000])[0] <= tolerance)
        for known, asked in ((theirs, ours), (ours, theirs))
    )
    return precision, recall, 2 * precision * recall / (precision + recall + 1e-300)


def count_edges(faces):
    """Return how many faces each edge has, and how often it is run through in one direction."""
    directed = np.c_[faces.ravel(), np.roll(faces, -1, axis=1).ravel()]
    return (
        np.unique(pairs, axis=0, return_counts=True)[1] for pairs in (np.sort(directed), directed)
    )


def euler_characteristic(faces):
    return len(np.unique(faces)) - len(next(count_edges(faces))) + len(faces)
