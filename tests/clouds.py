"""Point clouds with known answers."""

import numpy as np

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
