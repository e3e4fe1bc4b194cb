"""Surveys that see only a part of their box, or less and less of it; and rows on the globe."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from dlsddr.core.sample.geometry import angles_of, unit_vectors


def stripes(rng):
    """A main area with holes, and three stripes."""
    holes = KDTree(rng.uniform([0, 20], [100, 60], (25, 2)))
    return [100, 60], lambda X: ((X[:, 1] > 20) | (X[:, 1] % 7 < 2.5)) & (holes.query(X)[0] > 2)


def radial_fall(rng):
    """An octant in which the chance of a row falls tenfold."""
    return [40, 40, 40], lambda X: 0.1 ** (r := np.linalg.norm(X, axis=1) / 40) * (r < 1)


def tiles(rng):
    """Fields of three depths, and some that are missing."""
    depths = rng.choice([0, 0.3, 0.6, 1], (8, 5))
    return [80, 50], lambda X: depths[*(X // 10).astype(int).clip(0, [7, 4]).T]


def cross(rng):
    """Two narrow bands on the diagonals."""
    return [70, 70], lambda X: np.abs(np.abs(X[:, 0] - 35) - np.abs(X[:, 1] - 35)) < 3


def cone(rng):
    """A wedge of space, with an exponential fall."""

    def chance(X):
        return np.exp(-X[:, 0] / 30) * (np.hypot(*(X[:, 1:] - 15).T) < X[:, 0] / 4)

    return [60, 30, 30], chance


def fans(rng):
    """Two slices from the observer, whose chance rises and then falls with the distance."""

    def chance(X):
        x, y = (X - [40, 25]).T
        r = np.hypot(x, y) / 12
        return r * np.exp(1 - r) * (np.abs(y) < 0.6 * np.abs(x)) * (r < 3.3)

    return [80, 50], chance


def annulus(rng):
    """A narrow ring."""
    return [70, 70], lambda X: np.abs(np.linalg.norm(X - 35, axis=1) - 31) < 4


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (stripes, radial_fall, tiles, cross, cone, fans, annulus)
}


def seen(rows, chance, rng):
    return rows[rng.random(len(rows)) < chance(rows)]


def even(count, sides, chance, rng):
    """Return about so many rows."""
    share = np.mean(chance(rng.uniform(0, sides, (10_000, len(sides)))))
    return seen(rng.uniform(0, sides, (round(count / share), len(sides))), chance, rng)


def about(place, spread, count, rng):
    """Return longitudes and latitudes in a blob of so many degrees."""
    return angles_of(unit_vectors(place) + np.radians(spread) * rng.normal(size=(count, 3)))


def turned(rows, rng):
    vectors = Rotation.random(random_state=rng).apply(unit_vectors(rows[:, :2]))
    return np.c_[angles_of(vectors), rows[:, 2:]]
