"""Draw how a curve is told from chance, for the manual.

Run as ``python -m benchmarks.principle``. The picture goes to ``output/principle.png``.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

from benchmarks.common import OUTPUT, quiet
from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.blur.widths import Widths, cells_at
from dlsddr.core.filaments import evidence, network, nodes, pruning
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.stream import Prepared
from dlsddr.engine.blur import steered_fit
from tests import clouds


def main() -> None:
    rng, space = np.random.default_rng(0), flat_space(2)
    X = clouds.clumpy_web(10, 30_000, 2, rng)[0]
    rows = Prepared(X, np.ones(len(X)), np.zeros(len(X), int))
    fit = steered_fit(space, cells_at(Widths.even(0.045), space, rows, 1.2), np.zeros(2), 1, 2)
    found = nodes.find_nodes(fit, fit.sites.places, AscentOptions(200, 1))
    found = evidence.with_clumping(fit, found, near := nodes.find_neighbours(found, space))
    pairs = nodes.nearby_pairs(found, near)
    spanned = network.span(space, found, pairs, evidence.lowest_between(fit, found, pairs, 0, 1))
    links = evidence.measure_links(fit, found, spanned, 0, 1)
    kept = pruning.prune(found, links, space, evidence.Threshold(3))

    figure, axes = plt.subplots(1, 3, figsize=(13, 4.4), layout="constrained", sharex=True)
    titles = "Rows in clumps", "All ridges of the blurred rows", "Those that pay for their ends"
    for ax, title in zip(axes, titles, strict=True):
        ax.plot(*X.T, ".", color="0.2" if ax is axes[0] else "0.75", ms=1.5, mew=0)
        ax.set(title=title, aspect=1, xticks=[], yticks=[])
    gains = links.gains / links.windows
    lines = LineCollection(found.places[links.pairs], array=gains, cmap="coolwarm", clim=(-2, 2))
    lines.set(zorder=3, linewidth=2)
    axes[1].add_collection(lines)
    figure.colorbar(lines, label="gain in one window", shrink=0.8)
    axes[2].add_collection(LineCollection(found.places[kept.pairs], color="firebrick", zorder=3))
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "principle.png", dpi=90)


if __name__ == "__main__":
    quiet()
    main()
