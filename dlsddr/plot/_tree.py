"""The picture of the tree of peaks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dlsddr.errors import InputError
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.plot._density import cluster_colors
from dlsddr.plot._marks import INK, RED
from dlsddr.plot._models import require_fitted
from dlsddr.plot._plane import counted, new_axes, set_title

_MOST_PEAKS, _MOST_NAMED = 400, 40


def tree(model: LSLDGC, *, ax: Axes | None = None) -> Axes:
    """Draw how the peaks join, with lines at the default cut and at the most stable levels.

    Branches have the colours of the model's clusters. At most the 400 most distinct are drawn.

    Parameters
    ----------
    model : LSLDGC
        Fitted.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from dlsddr import LSLDGC, datasets, plot
    >>> X, _ = datasets.three_blobs(900, random_state=0)
    >>> plot.tree(LSLDGC(random_state=0).fit(X)).get_title("left")
    '3 peaks, 3 clusters'
    """
    require_fitted(model, "tree", LSLDGC)
    if not hasattr(model, "tree_"):
        raise InputError("This model has no tree: fit it again, with the default preset.")
    whole, count = model.tree_, min(len(model.tree_), _MOST_PEAKS)
    parents, labels = whole.parent[:count], whole.label[:count]
    heights = np.sort(whole.significance)[::-1]  # as in `to_linkage`
    order = [0]
    for peak in range(1, count):  # a less distinct branch lies closer to its parent
        order.insert(order.index(parents[peak]) + 1, peak)
    places, top = np.argsort(order), 1.5 * max(heights[1:].max(initial=0), whole.least_significance)
    branches = [
        [
            (places[k], 0),
            (places[k], min(heights[k], top)),
            (places[max(parents[k], 0)], min(heights[k], top)),
        ]
        for k in range(count)
    ]
    palette = cluster_colors(model.n_clusters_)
    colors = [palette[label] if label >= 0 else "0.7" for label in labels]

    ax = ax or new_axes((7.5, 4.6))
    ax.add_collection(LineCollection(branches, colors=colors, lw=2 if count < 100 else 0.8))
    ax.axhline(whole.least_significance, color=RED, ls="--", lw=1, label="default cut")
    for rank, level in enumerate(model.levels_[model.levels_ > 1][:3]):
        height = np.sqrt(heights[level - 1] * max([*heights[level:][:1], whole.least_significance]))
        style = {"color": INK, "alpha": 1 - 0.3 * rank}
        ax.axhline(height, ls=":", lw=1, **style)  # type: ignore[arg-type]
        ax.annotate(f"level {level:,}", (-0.6, height), va="bottom", fontsize=8, **style)  # type: ignore[arg-type]
    ax.set_yscale("symlog", linthresh=4, linscale=1.2)
    ax.set(xlim=(-0.7, count - 0.3), ylim=(0, top), xlabel="cluster", ylabel="significance, sorted")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_yticks([tick for tick in (0, 1, 2, 3, 4, 10, 30, 100, 300, 1000) if tick < top])
    named, first = (part[:_MOST_NAMED] for part in np.unique(labels[order], return_index=True))
    ax.set_xticks(first[named >= 0], named[named >= 0], color=INK, fontsize=8)
    ax.legend(loc="upper right", frameon=False)
    set_title(ax, f"{counted(len(whole), 'peak')}, {counted(model.n_clusters_, 'cluster')}")
    return ax
