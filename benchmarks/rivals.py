"""Other ways to cluster, each with no argument that depends on the answer."""

import random
from collections.abc import Callable

import numpy as np
from sklearn.cluster import HDBSCAN
from sklearn.decomposition import PCA
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph

NEIGHBOURS = 15
_MOST_AXES = 50


def hdbscan(X: np.ndarray) -> np.ndarray:
    return HDBSCAN(copy=True).fit_predict(X)


def plscan(X: np.ndarray) -> np.ndarray:
    from fast_plscan import PLSCAN

    return PLSCAN().fit_predict(np.ascontiguousarray(X))


def isosplit(X: np.ndarray) -> np.ndarray:
    from isosplit6 import isosplit6

    if X.shape[1] > _MOST_AXES:  # or it may never end
        X = PCA(_MOST_AXES, random_state=0).fit_transform(X)
    # It fails on equal rows, and on columns that depend on each other.
    return isosplit6(X + 1e-6 * X.std() * np.random.default_rng(0).normal(size=X.shape)).astype(int)


def gaussian_mixture(X: np.ndarray) -> np.ndarray:
    """Try ever more components, until the BIC has not fallen for three tries."""
    fits: list[tuple[float, GaussianMixture]] = []
    for count in np.unique(np.geomspace(1, min(128, len(X) // 5), 26).round().astype(int)):
        model = GaussianMixture(count, reg_covar=1e-4, random_state=0).fit(X)
        fits.append((model.bic(X), model))
        if np.argmin([bic for bic, _ in fits]) < len(fits) - 3:
            break
    return min(fits, key=lambda fit: fit[0])[1].predict(X)


def leiden(X: np.ndarray) -> np.ndarray:
    import igraph

    random.seed(0)
    edges = np.column_stack(kneighbors_graph(X, NEIGHBOURS).nonzero())
    graph = igraph.Graph(len(X), edges.tolist()).simplify()
    return np.array(graph.community_leiden("modularity").membership)


def tomato(X: np.ndarray) -> np.ndarray:
    """Cut the prominences at their widest gap, as its authors read their diagram."""
    from gudhi.clustering.tomato import Tomato

    model = Tomato(k=NEIGHBOURS, density_type="logDTM").fit(
        X + 1e-9 * np.random.default_rng(0).normal(size=X.shape)
    )
    prominences = np.r_[0, np.sort(np.subtract(*model.diagram_.T))]
    if len(prominences) > 1:
        widest = np.diff(prominences).argmax()
        model.merge_threshold_ = prominences[widest : widest + 2].mean()
    return model.labels_


RIVALS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "HDBSCAN": hdbscan,
    "PLSCAN": plscan,
    "isosplit6": isosplit,
    "mixture": gaussian_mixture,
    "Leiden": leiden,
    "ToMATo": tomato,
}
