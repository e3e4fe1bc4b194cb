"""Endless scenes of far-apart figures, each of which is one lump or evenly filled.

A figure takes the number of rows, the columns and a generator. It gives points within about 1 of
the origin, in as many columns as it needs.
"""

import numpy as np
from sklearn.metrics import adjusted_rand_score

TURN = 2 * np.pi


def _on_circle(angles):
    return np.c_[np.cos(angles), np.sin(angles)]


def _on_sphere(n, size, rng):
    points = rng.normal(size=(n, min(size, 3)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _along(corners, n, rng):
    """Spread rows evenly along the line through ``corners``."""
    passed = np.r_[0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1))]
    places = rng.uniform(0, passed[-1], n)
    return np.column_stack([np.interp(places, passed, column) for column in np.transpose(corners)])


def _filling(is_inside, n, size, rng):
    kept = np.empty((0, size))
    while len(kept) < n:
        points = rng.uniform(-1, 1, (2 * n, size))
        kept = np.r_[kept, points[is_inside(*points.T)]]
    return kept[:n]


_T = np.linspace(-1, 1, 2000)


def _banana(n, size, rng):
    along = rng.normal(0, 0.3, n)
    return np.c_[along, along**2 - 0.3 + rng.normal(0, 0.05, n)]


def _cross(n, size, rng):
    return rng.uniform(-1, 1, (n, 1)) * np.eye(2)[rng.integers(2, size=n)]


def _helix(n, size, rng):
    if size == 2:
        return _along(np.c_[_T, 0.4 * np.sin(5 * _T)], n, rng)
    return _along(np.c_[0.6 * _on_circle(TURN * _T), _T], n, rng)


def _roll(n, size, rng):
    flat = _along(np.c_[0.45 * np.sin(4.5 * _T), 0.8 * _T], n, rng)
    return flat if size == 2 else np.c_[flat, rng.uniform(-0.5, 0.5, n)]


def _cap(n, size, rng):
    points = _on_sphere(n, size, rng)
    return np.c_[np.abs(points[:, 0]) - 0.5, points[:, 1:]]


def _tube(n, size, rng):
    if size == 2:
        return _filling(lambda x, y: np.abs(np.hypot(x, y) - 0.75) < 0.2, n, 2, rng)
    return np.c_[0.5 * _on_circle(rng.uniform(0, TURN, n)), rng.uniform(-0.8, 0.8, n)]


def _student(n, size, rng):
    return 0.04 * rng.normal(size=(n, size)) / np.sqrt(rng.chisquare(4, (n, 1)) / 4)


#: Kinds that the method was designed with.
KNOWN = {
    "blob": lambda n, size, rng: rng.normal(0, rng.uniform(0.05, 0.25, size), (n, size)),
    "skewed": lambda n, size, rng: 0.07 * rng.standard_gamma(3, (n, size)) - 0.3,
    "box": lambda n, size, rng: (
        (2 * rng.random((n, 3)) - 1)[:, :size] * rng.uniform(0.2, 0.6, 3)[:size]
    ),
    "segment": lambda n, size, rng: 2 * rng.random((n, 1)) - 1,
    "arc": lambda n, size, rng: _on_circle(rng.uniform(2, 5) * rng.random(n)),
    "ring": lambda n, size, rng: _on_circle(TURN * rng.random(n)),
    "shell": _on_sphere,
    "cross": _cross,
    "triangle": lambda n, size, rng: _filling(lambda x, y: np.abs(x) < (y + 0.8) / 2, n, 2, rng),
    "laplace": lambda n, size, rng: rng.laplace(0, 0.08, (n, size)),
    "banana": _banana,
    "helix": _helix,
    "frame": lambda n, size, rng: _along(0.7 * _on_circle(TURN / 4 * np.arange(5)), n, rng),
    "disc": lambda n, size, rng: _filling(lambda x, y: np.hypot(x, y) < 1, n, 2, rng),
    "hook": lambda n, size, rng: _along([[-0.8, 0.8], [-0.8, -0.6], [0.6, -0.6], [0.6, 0]], n, rng),
}

#: Kinds that had no part in the design.
SET_ASIDE = {
    "spiral": lambda n, size, rng: _along((0.6 + 0.4 * _T)[:, None] * _on_circle(5 * _T), n, rng),
    "eight": lambda n, size, rng: _along(
        np.c_[np.sin(np.pi * _T), 0.5 * np.sin(TURN * _T)], n, rng
    ),
    "ell": lambda n, size, rng: 0.7 * _filling(lambda x, y: np.minimum(x, y) < -0.3, n, 2, rng),
    "crescent": lambda n, size, rng: _filling(
        lambda x, y: (np.hypot(x, y) < 0.9) & (np.hypot(x - 0.5, y) > 0.7), n, 2, rng
    ),
    "star": lambda n, size, rng: (
        rng.random((n, 1)) * _on_circle(TURN / 5 * rng.integers(5, size=n))
    ),
    "roll": _roll,
    "cap": _cap,
    "tube": _tube,
    "student": _student,
}


def figure(make, n, size, noise, rng):
    """Draw one figure in ``size`` columns, with Gaussian ``noise``, turned at random."""
    flat = make(n, size, rng)
    points = rng.normal(0, noise, (n, size))
    points[:, : flat.shape[1]] += flat
    return points @ np.linalg.qr(rng.normal(size=(size, size)))[0]


def scene(seed, kinds=KNOWN, most_rows=20_000):
    """Return the rows of one to five figures, their labels, and the figures' names."""
    rng = np.random.default_rng([seed, len(kinds)])
    size, count = rng.choice([2, 2, 3, 3, 5, 8]), rng.integers(1, 6)
    names, parts = rng.choice(list(kinds), count).tolist(), []
    for name, cell in zip(names, rng.permutation(9), strict=False):
        n, noise = np.exp(rng.uniform(np.log([300, 3e-4]), np.log([most_rows, 0.1])))
        parts.append(rng.uniform(0.4, 1) * figure(kinds[name], int(n), size, noise, rng))
        parts[-1][:, :2] += [5 * (cell // 3), 5 * (cell % 3)]
    labels = np.repeat(np.arange(count), list(map(len, parts)))
    order = rng.permutation(len(labels))
    return np.vstack(parts)[order], labels[order], names


def _spirals(t, k, count):
    radii = 0.25 + 0.75 * np.sqrt(t)
    return radii[:, None] * _on_circle(8 * radii + TURN * k / count)


def _frames(t, k, _):
    ring = _on_circle(TURN * t)
    return (1 - 0.2 * k)[:, None] * ring / np.abs(ring).max(axis=1, keepdims=True)


#: Curve k of a count, at places t from 0 to 1.
BUNDLES = {
    "spirals": _spirals,
    "rings": lambda t, k, _: (1 - 0.2 * k)[:, None] * _on_circle(TURN * t),
    "lines": lambda t, k, _: np.c_[2 * t, 0.15 * k + 0.5 * t],
    "waves": lambda t, k, _: np.c_[2 * t, 0.2 * k + 0.2 * np.sin(8 * t)],
    "wires": lambda t, k, _: np.c_[3 * t, 0.12 * k + t, 0.8 * (t - 0.5) ** 2],
    "helices": lambda t, k, count: np.c_[0.2 * _on_circle(9 * t + TURN * k / count), 2 * t],
}
BUNDLES_SET_ASIDE = {
    "frames": _frames,
    "fan": lambda t, k, _: (0.6 + 1.5 * t)[:, None] * _on_circle(0.2 * k),
    "saddles": lambda t, k, _: np.c_[_on_circle(TURN * t), 0.3 * np.cos(2 * TURN * t) + 0.25 * k],
    "chevrons": lambda t, k, _: np.c_[2 * t, 1.5 * np.abs(t - 0.5) + 0.25 * k],
}


def bundle(curve, n, rng):
    """Return two to four thin curves side by side, of ``n`` rows each, and their labels."""
    count = rng.integers(2, 5)
    labels = np.arange(n * count) % count
    points = curve(rng.random(len(labels)), labels, count)
    points = rng.normal(points, np.exp(rng.uniform(*np.log([0.001, 0.012]))))
    return points @ np.linalg.qr(rng.normal(size=[points.shape[1]] * 2))[0], labels


def is_right(truth, labels):
    """Tell whether a scene has its number of clusters, and an ARI above 0.98."""
    return bool(labels.max() == truth.max() and adjusted_rand_score(truth, labels) > 0.98)
