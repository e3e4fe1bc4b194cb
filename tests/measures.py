"""Measures that more ink or a fixed seed cannot raise. Curves are straight segments (m, 2, D)."""

from itertools import combinations

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components, maximum_flow
from scipy.spatial import KDTree
from sklearn.metrics import adjusted_rand_score


def chained(points):
    """Return the segments between ``points`` that follow each other closely."""
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return np.stack([points[:-1], points[1:]], axis=1)[steps < 3 * np.median(steps)]


def evenly(segments, step):
    """Return one point for each ``step`` of the whole length."""
    passed = np.r_[0, np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).cumsum()]
    places = np.interp(np.arange(step / 2, passed[-1], step), passed, np.arange(len(passed)))
    own, shares = places.astype(int), (places % 1)[:, None]
    return segments[own, 0] * (1 - shares) + segments[own, 1] * shares


def strict_score(found, truth, tolerance, rows=None, least=0):
    """Return precision, recall and F1. Each stretch of the truth excuses one of its own length.

    Only truth with at ``least`` so many of the ``rows`` within the tolerance must be recalled.
    """
    found, truth = evenly(found, tolerance / 3), evenly(truth, tolerance / 3)
    if not len(found):
        return 0.0, 0.0, 0.0
    near = KDTree(found).sparse_distance_matrix(KDTree(truth), tolerance, output_type="ndarray")
    links = csr_array((np.ones(len(near)), (near["i"], near["j"])), (len(found), len(truth)))
    is_recalled = links.sum(axis=0) > 0
    if least:
        counts = KDTree(rows).query_ball_point(truth, tolerance, return_length=True)
        is_recalled = is_recalled[counts >= least]
    precision, recall = _matched(links) / len(found), is_recalled.mean()
    return precision, recall, 2 * precision * recall / (precision + recall + 1e-300)


def _matched(links):
    """Return the size of the largest matching, as a flow from the first node to the last."""
    source, sink = csr_array(np.ones((1, links.shape[0]))), csr_array(np.ones((links.shape[1], 1)))
    blocks = [[None] * 4 for _ in range(4)]
    blocks[0][1], blocks[1][2], blocks[2][3], blocks[3][0] = source, links, sink, csr_array((1, 1))
    graph = block_array(blocks, format="csr").astype(np.int32)
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return maximum_flow(graph, 0, graph.shape[0] - 1).flow_value


def count_networks(segments):
    """Return into how many parts the segments fall, if those that share an end hang together."""
    ends, pairs = np.unique(np.vstack(segments).round(9), axis=0, return_inverse=True)
    links = csr_array((np.ones(len(segments)), pairs.reshape(-1, 2).T), (len(ends),) * 2)
    return connected_components(links, directed=False)[0]


def overlap(one, other, tolerance):
    """Return the share of both answers' length that lies within the tolerance of the other."""
    points = evenly(one, tolerance / 3), evenly(other, tolerance / 3)
    if not min(map(len, points)):
        return 0.0
    gaps = [KDTree(theirs).query(own)[0] for own, theirs in (points, points[::-1])]
    return np.mean(np.concatenate(gaps) <= tolerance)


def twin_labels(X, cluster, count=3):
    """Return the labels (count, n) that ``cluster(rows, seed)`` gives each twin, -2 where dropped.

    Every other twin has its columns reversed.
    """
    labels = np.full((count, len(X)), -2)
    for seed, rows in twins(np.arange(len(X)), count):
        labels[seed, rows] = cluster(np.ascontiguousarray(X[rows, :: (-1) ** seed]), seed)
    return labels


def twin_agreement(labels):
    """Return the mean ARI of each two twins' ``labels``, on the rows that they share."""
    pairs = [np.array(pair) for pair in combinations(labels, 2)]
    return np.mean([adjusted_rand_score(*pair[:, (pair > -2).all(axis=0)]) for pair in pairs])


def twins(X, count=3):
    """Yield a seed, and the rows less a random 1%."""
    for seed in range(count):
        yield seed, X[np.random.default_rng(seed).random(len(X)) > 0.01]
