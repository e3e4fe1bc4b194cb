"""Score an answer so that rows left unanswered still count."""

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import adjusted_rand_score

from benchmarks.paper.samples import Floats, Sample
from dlsddr import metrics

Scores = dict[str, float]


def clustering(labels: NDArray, sample: Sample) -> Scores:
    """An unlabelled row is a cluster of its own, so such rows cannot pass for one group."""
    answered = labels >= 0
    filled = np.where(answered, labels, -1 - np.arange(len(labels)))
    return {
        "ari": adjusted_rand_score(sample.truth, filled),
        "clusters": len(np.unique(labels[answered])),
        "answered": float(answered.mean()),
    }


def ridge_distance(ridge: Floats, sample: Sample) -> Scores:
    filled, answered = _unanswered_stay(ridge, sample)
    return {
        "error": metrics.ridge_error(filled, sample.truth),
        "two_way_error": metrics.two_way_ridge_error(filled, sample.truth),
        "answered": answered,
    }


def ridge_height(ridge: Floats, sample: Sample) -> Scores:
    """The paper gives no bandwidth for L, so take it at both of its rules."""
    filled, answered = _unanswered_stay(ridge, sample)
    return {
        "L_NR": metrics.held_out_log_density(filled, sample.truth),
        "L_LS": metrics.held_out_log_density(filled, sample.truth, bandwidth=sample.bandwidth),
        "answered": answered,
    }


def _unanswered_stay(ridge: Floats, sample: Sample) -> tuple[Floats, float]:
    """Leave unanswered rows where they started: dropping these hard ones would flatter."""
    answered = np.isfinite(ridge).all(axis=1)
    return np.where(answered[:, None], ridge, sample.points), float(answered.mean())
