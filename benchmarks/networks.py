"""Filaments on generated networks of six kinds, on which no default was set.

Run as ``python -m benchmarks.networks``. The pictures go to ``output/networks.png``.
"""

import argparse
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from benchmarks.common import OUTPUT, quiet, report
from dlsddr import LSDRF
from tests import clouds, measures

# Rows, their noise across the curves, and if each is a clump. Each network spans about a unit.
SIZES = [(1000, 0.008, False), (10_000, 0.003, False), (10_000, 0.012, False), (1000, 0.008, True)]
BACKGROUND, TOLERANCE = 0.25, 0.02


def joined(*paths: np.ndarray) -> np.ndarray:
    return np.vstack([np.stack([path[:-1], path[1:]], axis=1) for path in paths])


def river(rng: np.random.Generator) -> np.ndarray:
    """A tree that forks three times, into ever shorter branches."""
    segments, tips = [], [(np.array([0.5, 0.0]), np.pi / 2)]
    for length in 0.35 * 0.75 ** np.arange(4):
        ends = [(start + length * np.array([np.cos(a), np.sin(a)]), a) for start, a in tips]
        segments += [(start, end) for (start, _), (end, _) in zip(tips, ends, strict=True)]
        tips = [(end, a + side * rng.uniform(0.3, 0.7)) for end, a in ends for side in (1, -1)]
    return np.array(segments)


def sticks(rng: np.random.Generator) -> np.ndarray:
    """Straight fibres that cross at any angle."""
    middles, angles = rng.uniform(0.2, 0.8, (8, 1, 2)), rng.uniform(0, np.pi, 8)
    return middles + np.c_[np.cos(angles), np.sin(angles)][:, None] * [[-0.35], [0.35]]


def galaxy(rng: np.random.Generator) -> np.ndarray:
    """Three logarithmic spirals."""
    arms = np.exp(np.linspace(-2.5, -0.6, 200) * (1 + 1j * rng.uniform(2, 3)))
    turned = (arms * np.exp(2j * np.pi * k / 3) for k in range(3))
    return joined(*(np.c_[arm.real, arm.imag] for arm in turned))


def streets(rng: np.random.Generator) -> np.ndarray:
    """An uneven grid that lies askew."""
    places = (np.arange(4) + rng.uniform(0.2, 0.8, (2, 4))) / 4
    lines = [[x, x + 1j] for x in places[0]] + [[1j * y, 1 + 1j * y] for y in places[1]]
    lines = np.array(lines) * np.exp(1j * rng.uniform(0, np.pi))
    return np.stack([lines.real, lines.imag], axis=2)


def polymers(rng: np.random.Generator) -> np.ndarray:
    """Three worm-like chains in three columns."""
    ways = rng.normal(size=(3, 100, 3))
    for k in range(1, 100):
        ways[:, k - 1] /= np.linalg.norm(ways[:, k - 1], axis=1, keepdims=True)
        ways[:, k] = ways[:, k - 1] + 0.15 * ways[:, k]
    return joined(*(rng.random((3, 1, 3)) + np.cumsum(0.012 * ways[:, :-1], axis=1)))


def scaffold(rng: np.random.Generator) -> np.ndarray:
    """The edges of a turned tetrahedron."""
    corners = 0.35 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    return (corners @ np.linalg.qr(rng.normal(size=(3, 3)))[0])[np.transpose(np.triu_indices(4, 1))]


KINDS = [river, sticks, galaxy, streets, polymers, scaffold]


def draw(truth: np.ndarray, n_rows: int, noise: float, rng: np.random.Generator) -> np.ndarray:
    X = rng.normal(rng.choice(truth, n_rows), noise)
    count = round(BACKGROUND * n_rows)
    X[:count] = rng.uniform(truth.min(axis=0) - 0.1, truth.max(axis=0) + 0.1, X[:count].shape)
    return X


def score_networks(seeds: range) -> pd.DataFrame:
    """The mean F1 of the curves' length within the tolerance."""
    rows, (figure, axes) = [], plt.subplots(4, 6, figsize=(24, 16), layout="constrained")
    for ((n_rows, noise, is_clumped), kind), ax in zip(
        product(SIZES, KINDS), axes.flat, strict=True
    ):
        for seed in seeds:
            truth = kind(rng := np.random.default_rng(seed))
            X = draw(clouds.along(truth, 2e-4), n_rows, noise, rng)
            X = clouds.clumped(X, 20 * n_rows, rng) if is_clumped else X
            curves = LSDRF(random_state=0).fit(X).filaments(X)
            score = measures.strict_score(clouds.curve_segments(curves), truth, TOLERANCE)[2]
            size = f"{n_rows:,}{' clumps' * is_clumped}, {noise}"
            rows.append({"kind": kind.__name__, "size": size, "F1": score})
        ax.plot(*X[:, :2].T, ".", color="0.6", ms=1)
        ax.add_collection(LineCollection(clouds.curve_segments(curves)[..., :2], color="r"))
        ax.set(title=f"{kind.__name__}: {score:.2f}", aspect=1)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "networks.png", dpi=70)
    return pd.DataFrame(rows).pivot_table("F1", "kind", "size", sort=False, margins=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    first = parser.parse_args().first_seed
    quiet()
    report("networks", score_networks(range(first, first + 3)))
