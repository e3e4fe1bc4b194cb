"""The tree of a fitted `LSLDGC`, in the input's units."""

from dataclasses import dataclass

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.modes.tree import Tree, join
from dlsddr.core.sample.scaling import Scaler


@dataclass(frozen=True, repr=False, eq=False)
class ClusterTree:
    """Every peak of the density, and the higher one that it joins.

    After the highest come the significant peaks, from the widest and emptiest gap down, and then
    the rest by significance. So the first K are the modes of ``cut(n_clusters=K)``, and every
    peak's parent comes before it.

    Attributes
    ----------
    peak : array of shape (T, D)
    log_density : array of shape (T,)
        At the peak, as `LSLDGC.score_samples` gives it.
    parent : int array of shape (T,)
        The peak that it joins; -1 for the highest.
    pass_log_density : array of shape (T,)
        Where the two join; minus infinity for the highest.
    significance : array of shape (T,)
        In standard errors, how surely both sides stand above that pass; infinite for the highest.
    size : array of shape (T,)
        About how many rows, or what weight, climb to the peak itself.
    label : int array of shape (T,)
        The estimator's cluster that it is part of.
    least_significance : float
        The default cut keeps the peaks above this. It rises with the number of lesser peaks.

    Examples
    --------
    >>> from dlsddr import LSLDGC, datasets
    >>> tree = LSLDGC(random_state=0).fit(datasets.three_blobs(900, random_state=0)[0]).tree_
    >>> int((tree.significance > tree.least_significance).sum())
    3
    >>> tree.to_linkage().shape
    (2, 4)
    """

    peak: Array
    log_density: Array
    parent: Array
    pass_log_density: Array
    significance: Array
    size: Array
    label: Array
    least_significance: float

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClusterTree) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )

    def __len__(self) -> int:
        return len(self.parent)

    def __repr__(self) -> str:
        kept = np.count_nonzero(self.significance > self.least_significance)
        return f"<ClusterTree of {len(self):,} peaks, {kept:,} of them significant>"

    def to_linkage(self) -> Array:
        """Return the tree for `scipy.cluster.hierarchy`.

        Returns
        -------
        linkage : array of shape (T - 1, 4)
            Its leaves are the peaks. Its distances are the significances, sorted, so that SciPy's
            cuts at `least_significance` or at a number of clusters are the estimator's.
        """
        count, rows = len(self), []
        nodes, leaves = np.arange(count), np.ones(count)
        distances = np.sort(self.significance)[::-1]
        for peak in range(count - 1, 0, -1):
            parent = self.parent[peak]
            leaves[parent] += leaves[peak]
            rows.append([*sorted(nodes[[parent, peak]]), distances[peak], leaves[parent]])
            nodes[parent] = count + len(rows) - 1
        return np.array(rows, np.float64).reshape(-1, 4)


def publish_tree(tree: Tree, scaler: Scaler, labels: Array, unit: float) -> ClusterTree:
    """``labels`` (T,) are those of the peaks, and ``unit`` is the weight of one observation."""
    joins = join(tree.pairs[::-1], tree.sizes)
    order = np.r_[0, joins.lower[::-1]]
    return ClusterTree(
        scaler.leave(tree.peaks[order]),
        tree.heights[order],
        np.r_[-1, np.argsort(order)[joins.higher[::-1]]],
        np.r_[-np.inf, tree.saddles],
        np.r_[np.inf, tree.significance],
        unit * tree.sizes[order],
        labels[order],
        tree.least_significance,
    )
