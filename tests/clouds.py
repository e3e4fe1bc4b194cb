"""Point clouds with known answers."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree, Voronoi
from scipy.spatial.distance import cdist

BLOB_MEANS = np.array([[0.0, 1.0], [-1.0, -1.0], [1.0, -1.0]])


def blobs(n, rng, n_features=2):
    labels = rng.choice(3, n, p=[0.4, 0.3, 0.3])
    plane = BLOB_MEANS[labels] + np.sqrt(0.1) * rng.normal(size=(n, 2))
    return np.hstack([plane, 0.1 * rng.normal(size=(n, n_features - 2))]), labels


def grid_of_blobs(n, rng, side=6):
    labels = rng.integers(side**2, size=n)
    return np.column_stack(np.divmod(labels, side)) + 0.15 * rng.normal(size=(n, 2)), labels


def far_blob(n, rng, share=0.003):
    X, labels = blobs(n, rng)
    few = int(share * n)
    X[:few], labels[:few] = 8 + 0.3 * rng.normal(size=(few, 2)), 3
    return X, labels


def rounded_blobs(n, rng, step=0.2):
    X, labels = blobs(n, rng)
    return (X / step).round() * step, labels


def uniform_column(n, rng):
    X, labels = blobs(n, rng)
    return np.column_stack([X, rng.random(n)]), labels


def heavy_tails(n, rng):
    # Far enough apart for the best possible rule to pass an ARI of 0.95.
    labels = rng.integers(3, size=n)
    tails = rng.normal(size=(n, 2)) / np.sqrt(rng.chisquare(2, (n, 1)) / 2)
    return 8 * BLOB_MEANS[labels] + tails, labels


def noise_columns(n, rng):
    X, labels = blobs(n, rng)
    return np.hstack([X, rng.normal(size=(n, 8))]), labels


def redundant_columns(n, rng):
    X, labels = blobs(n, rng)
    return np.column_stack([X, np.full(n, 7.3), X[:, 0]]), labels


def one_gaussian(n, rng):
    return rng.normal(size=(n, 2)) @ [[1, 0.5], [0, 2]], np.zeros(n, int)


HARD_CASES = [
    grid_of_blobs,
    far_blob,
    rounded_blobs,
    uniform_column,
    heavy_tails,
    noise_columns,
    redundant_columns,
    one_gaussian,
]


def ring(n, rng, radius=1.0):
    angles = rng.uniform(0, 2 * np.pi, n)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def segment(start, end, n, rng):
    return start + rng.random((n, 1)) * np.subtract(end, start)


def noisy(points, noise, rng):
    return points + noise * rng.normal(size=points.shape)


def scattered_blobs(count, size, rng):
    """Return the centres, widths and relative sizes of blobs in distinct cells of a unit grid."""
    side = int(np.ceil((1.6 * count) ** (1 / size)))
    cells = np.column_stack(np.unravel_index(rng.permutation(side**size)[:count], [side] * size))
    centres = cells + rng.uniform(0.35, 0.65, cells.shape)
    return centres, rng.uniform(0.03, 0.08, count), rng.uniform(0.3, 1.7, count)


def draw_blobs(blobs, n, rng, background=0.0):
    """Rows of the even ``background``, a share of all, have the label -1."""
    centres, widths, sizes = blobs
    labels = rng.choice(len(sizes), n, p=sizes / sizes.sum())
    X = centres[labels] + widths[labels, None] * rng.normal(size=(n, centres.shape[1]))
    stray = rng.random(n) < background
    X[stray], labels[stray] = np.ceil(centres.max()) * rng.random(X[stray].shape), -1
    return X, labels


def many_blobs(count, rows_each, size, rng, background=0.0):
    n = round(count * rows_each / (1 - background))
    return draw_blobs(scattered_blobs(count, size, rng), n, rng, background)


def two_scales(count, rows_each, rng):
    (large, first), (small, second) = (many_blobs(count, rows_each, 2, rng) for _ in range(2))
    return np.vstack([large, small / 1000 - 5]), np.r_[first, second + count]


def speck(n, size, rng):
    """One Gaussian, and far from it a tight cluster of 200 rows."""
    X, labels = rng.normal(size=(n, size)), np.zeros(n, int)
    few = rng.choice(n, 200, replace=False)
    X[few], labels[few] = 30 + 0.01 * X[few], 1
    return X, labels


def web(cells, n, size, rng, bend=0.0, background=0.3):
    """Return rows near the edges of a Voronoi foam, in a ``background``, and points along those.

    The noise is 0.03 of a cell. With ``bend``, space is warped by that much, so the edges curve.
    """
    side = cells ** (1 / size)
    foam = Voronoi(rng.uniform(-1.5, side + 1.5, (round((side + 3) ** size), size)))
    pairs = np.vstack([np.c_[face, np.roll(face, 1)] for face in foam.ridge_vertices])
    edges = foam.vertices[np.unique(np.sort(pairs[pairs.min(axis=1) >= 0], axis=1), axis=0)]
    edges = edges[(np.abs(edges - side / 2) < side / 2).all(axis=(1, 2))]
    shares = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1) * rng.uniform(0.4, 1.6, len(edges))
    starts, ends = edges[
        rng.choice(len(edges), round((1 - background) * n), p=shares / shares.sum())
    ].swapaxes(0, 1)
    on, truth = starts + rng.random((len(starts), 1)) * (ends - starts), along(edges, 0.01)
    on, truth = (points + bend * np.sin(4 * np.roll(points, 1, axis=1)) for points in (on, truth))
    X = np.vstack([noisy(on, 0.03, rng), rng.uniform(0, side, (n - len(on), size))])
    return rng.permutation(X), truth


def clumped(parents, n_rows, rng):
    """Return rows in clumps within clumps, of very unequal sizes, around the ``parents``."""
    for count, spread in ((n_rows // 5, 0.01), (n_rows, 0.002)):
        sizes = (0.2 + rng.pareto(1.5, len(parents))).clip(max=200)
        parents = noisy(rng.choice(parents, count, p=sizes / sizes.sum()), spread, rng)
    return parents


def clumpy_web(cells, n, size, rng):
    parents, truth = web(cells, n // 20, size, rng, background=0.15)
    return clumped(parents, n, rng), truth


def wide_ring(rng):
    """Return rows along a circle in six columns, and points of that circle."""
    angles, padding = np.linspace(0, 2 * np.pi, 400), ((0, 0), (0, 4))
    truth = np.pad(np.c_[np.cos(angles), np.sin(angles)], padding)
    return noisy(np.pad(ring(20_000, rng), padding), 0.03, rng), truth


def lineage(rng):
    """Return rows along a tree that forks twice in ten columns, and points of that tree."""
    axes, t = np.linalg.qr(rng.normal(size=(10, 10)))[0], np.linspace(0, 1, 200)[:, None]
    branches, tips = [], [np.zeros(10)]
    for k, parent in enumerate([0, 1, 1, 2, 2]):
        branches.append(tips[parent] + 15 * t * axes[k] + 6 * t * (1 - t) * axes[5 + k])
        tips.append(branches[-1][-1])
    return rng.normal(rng.choice(truth := np.vstack(branches), 3000)), truth


def along(segments, step):
    """Return points about ``step`` apart on straight ``segments`` (m, 2, D)."""
    ways = segments[:, 1] - segments[:, 0]
    counts = np.rint(np.linalg.norm(ways, axis=1) / step).clip(1).astype(int)
    shares = np.concatenate([[], *((np.arange(count) + 0.5) / count for count in counts)])
    return np.repeat(segments[:, 0], counts, axis=0) + shares[:, None] * np.repeat(
        ways, counts, axis=0
    )


def curve_segments(curves):
    vertices, inside = curves["vertices"].values, np.diff(curves["vertex_filament"].values) == 0
    return np.stack([vertices[:-1][inside], vertices[1:][inside]], axis=1)


def match_curves(curves, truth, tolerance, needed=None):
    """Return precision, recall and F1 of filaments, of which only ``needed`` must be found."""
    found = along(curve_segments(curves), tolerance / 3)
    if not len(found):
        return 0.0, 0.0, 0.0
    precision = np.mean(KDTree(truth).query(found)[0] <= tolerance)
    recall = np.mean(KDTree(found).query(truth if needed is None else needed)[0] <= tolerance)
    return precision, recall, 2 * precision * recall / (precision + recall + 1e-300)


ONE_CLUSTER = {
    "box": lambda n, rng: rng.random((n, 2)),
    "disc": lambda n, rng: ring(n, rng) * np.sqrt(rng.random((n, 1))),
    "ring": lambda n, rng: noisy(ring(n, rng), 0.05, rng),
    "skewed": lambda n, rng: rng.lognormal(size=(n, 2)),
}


def degrees(vectors):
    """Return the longitude and latitude of ``vectors`` (n, 3)."""
    x, y, z = vectors.T
    return np.degrees(np.c_[np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def great_circle(n, rng, noise=2.0):
    """Through both poles, with ``noise`` in degrees."""
    return degrees(noisy(np.insert(ring(n, rng), 1, 0, axis=1), np.radians(noise), rng))


def topic_centres(count, n_features, rng):
    """Return the centres of topics, and their shares, which fall as one over the rank."""
    centres, shares = rng.normal(size=(count + 1, n_features)), 1 / np.arange(1, count + 1)
    return (centres[1:] + 0.7 * centres[0]).astype("f4"), shares / shares.sum()


def draw_topics(topics, n_rows, rng, noise=1.2):
    """Unit vectors in single precision, as a model of sentences gives."""
    centres, shares = topics
    labels = rng.choice(len(shares), n_rows, p=shares)
    X = centres[labels] + noise * rng.standard_normal((n_rows, centres.shape[1]), "f4")
    return X / np.linalg.norm(X, axis=1, keepdims=True), labels


def topics(count, n_rows, n_features, rng):
    return draw_topics(topic_centres(count, n_features, rng), n_rows, rng)


def falling_gaussian(n_rows, n_features, rng, power=0.5):
    """One Gaussian, turned at random, whose k-th standard deviation is k to the -``power``."""
    turn = np.linalg.qr(rng.normal(size=(n_features, n_features)))[0]
    shape = np.arange(1, n_features + 1)[:, None] ** -float(power) * turn
    return rng.standard_normal((n_rows, n_features), "f4") @ shape.astype("f4")


def winding_figures(count, n_rows, n_features, rng, dim=2, noise=0.05):
    """Squares of ``dim`` dimensions, each bent through all columns by random cosines."""
    labels, places = rng.integers(0, count, n_rows), rng.random((n_rows, dim))
    waves, phases = 4 * rng.normal(size=(count, dim, n_features)), rng.random((count, n_features))
    X = np.cos(np.einsum("na,nab->nb", places, waves[labels]) + 2 * np.pi * phases[labels])
    return X + noise * rng.normal(size=X.shape), labels


def sparse_counts(count, n_rows, n_features, rng):
    """Log counts of genes in cells of ``count`` types, which differ in a twentieth of the genes."""
    shape, labels = (count, n_features), rng.integers(0, count, n_rows)
    changes = (rng.random(shape) < 0.06) * rng.normal(0, 1.5, shape)
    rates = np.exp(rng.normal(-1.5, 1.2, n_features) + changes)[labels]
    return np.log1p(rng.poisson(rates * rng.gamma(3, 1 / 3, rates.shape))).astype("f4"), labels


def plane(n_rows, n_features, rng, n_directions=15, spread=3.0, noise=0.7):
    """Twelve groups on a slanted plane, with noise in every column."""
    basis = np.linalg.qr(rng.normal(size=(n_features, n_directions)))[0].T
    places, labels = spread * rng.normal(size=(12, n_directions)), rng.integers(0, 12, n_rows)
    X = (places[labels] + rng.normal(size=(n_rows, n_directions))) @ basis
    return X + noise * rng.standard_normal((n_rows, n_features), np.float32), labels


def touching_blobs(n, size, rng):
    """Fifteen unit Gaussians of uneven weight, as little as 3.2 apart, in two of the columns."""
    means = np.empty((0, 2))
    while len(means) < 15:
        tried = rng.uniform(0, 17, (1, 2))
        if (np.linalg.norm(means - tried, axis=1) > 3.2).all():
            means = np.r_[means, tried]
    labels = rng.choice(15, n, p=rng.dirichlet(np.full(15, 3)))
    return np.pad(means, [(0, 0), (0, size - 2)])[labels] + rng.normal(size=(n, size)), labels


class Smeared(NamedTuple):
    """Many equal Gaussians along a curve, so that the gradient has a closed form."""

    means: np.ndarray
    width: float
    masses: np.ndarray

    def draw(self, n, rng):
        return rng.normal(rng.choice(self.means, n, p=self.masses / self.masses.sum()), self.width)

    def error(self, estimate, rng):
        """Return the relative root mean square error of an ``estimate`` of the log's gradient."""
        X = self.draw(4000, rng)
        pulls = self.masses * np.exp(-cdist(X, self.means, "sqeuclidean") / (2 * self.width**2))
        exact = (pulls @ self.means / pulls.sum(axis=1, keepdims=True) - X) / self.width**2
        return np.linalg.norm(estimate(X) - exact) / np.linalg.norm(exact)


_T = np.arange(600) * 2 * np.pi / 600
SMEARED = {
    "ring": Smeared(np.c_[np.cos(_T), np.sin(_T)], 0.15, np.ones(600)),
    "uneven wave": Smeared(np.c_[_T, np.sin(2 * _T)], 0.2, 1.2 + np.cos(1.3 * _T)),
    "figure of eight": Smeared(np.c_[np.sin(_T), np.sin(2 * _T) / 2], 0.08, 2 + np.sin(3 * _T)),
    "helix": Smeared(np.c_[np.cos(2 * _T), np.sin(2 * _T), _T / 2], 0.25, np.ones(600)),
    "trefoil": Smeared(
        np.c_[np.sin(_T) + 2 * np.sin(2 * _T), np.cos(_T) - 2 * np.cos(2 * _T), np.sin(3 * _T)],
        0.35,
        2 + np.cos(_T),
    ),
}


def slope(function, X, step=1e-4):
    """Differentiate by central differences."""
    steps = step * np.eye(X.shape[1])
    return np.column_stack([function(X + h) - function(X - h) for h in steps]) / (2 * step)


def slanted_lines(rng, slope=0.5):
    """Return four thin lines side by side, of 100 rows each, and their labels."""
    along, labels = rng.random(400), np.arange(400) % 4
    return np.c_[along, rng.normal(0.06 * labels + slope * along, 1e-3)], labels
