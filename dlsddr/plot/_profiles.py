"""The clusters' medians of each feature, as a heat map."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from dlsddr.core.catalogue.statistics import bin_column, statistics_of
from dlsddr.io.stored.seams import ranges_of, wrap
from dlsddr.plot._density import cluster_colors
from dlsddr.plot._plane import PLAIN, axis_name, set_title

_MOST_CLUSTERS, _MOST_FEATURES, _LONGEST_NAME = 40, 48, 24
# In standard deviations, where the colours end.
_RANGE = 2.5


def draw_profiles(ax: Axes, tables: xr.Dataset, kept: xr.Dataset, first: int) -> None:
    """Draw those of the ``kept`` rows, whose features start at the axis ``first``."""
    places = kept["place"].values[:, first : first + _MOST_FEATURES]
    labels, weights = kept["member"].values, kept["weight"].values.astype(float)
    count, size = min(tables.sizes["cluster"], _MOST_CLUSTERS), places.shape[1]
    periods, starts = (part[:size] for part in ranges_of(tables))
    places = wrap(places, periods, starts)
    middles = np.average(places, 0, weights)
    spreads = np.sqrt(np.average((places - middles) ** 2, 0, weights))

    rows = np.flatnonzero((labels >= 0) & (labels < count))
    rows = rows[np.argsort(labels[rows], kind="stable")]
    own, stops = labels[rows], labels[rows].searchsorted(np.arange(count + 1))
    modes = tables["mode"].values[own, :size]
    unrolled = modes + wrap(places[rows] - modes, periods, -periods / 2)
    totals = np.bincount(own, weights[rows], count) + 1e-300
    medians = [statistics_of(bin_column(stops, x, weights[rows], totals))[1] for x in unrolled.T]
    scores = (wrap(np.transpose(medians), periods, starts) - middles) / (spreads + 1e-300)

    image = ax.imshow(scores, "RdBu_r", vmin=-_RANGE, vmax=_RANGE, aspect="auto")
    bar = ax.figure.colorbar(image, ax=ax, shrink=0.7, aspect=30, pad=0.02)
    bar.set_label("standard deviations from the mean of all rows", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    names = [axis_name(str(name))[:_LONGEST_NAME] for name in tables["feature"].values[:size]]
    ax.set_xticks(range(size), names, rotation=90, fontsize=8 if size < 30 else 6, **PLAIN)
    ax.set_yticks(range(count), map(str, range(count)), fontsize=8 if count < 25 else 6)
    for label, color in zip(ax.get_yticklabels(), cluster_colors(count), strict=False):
        label.set(color=color, fontweight="bold")
    ax.set_ylabel("cluster")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    title = "Medians" + f" of the {count} largest" * (count < tables.sizes["cluster"])
    set_title(ax, title + f", first {size} features" * (size < tables.sizes["feature"]))
