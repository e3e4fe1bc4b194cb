"""Draw the pictures of the manual's page on the method.

Run as ``python -m benchmarks.principle``. They go to ``output/``, and belong in ``docs/images``.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.patches import Ellipse, Rectangle

from benchmarks.common import OUTPUT, quiet
from dlsddr import LSDRF, LSLDGC
from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.blur.widths import Widths, cells_at
from dlsddr.core.filaments import evidence, network, nodes, pruning
from dlsddr.core.gaussians.truncated import unpack
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.stream import Prepared
from dlsddr.engine.blur import steered_fit
from tests import clouds


def draw_curves() -> None:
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
    titles = "Rows in clumps", "All ridges of the blurred rows", "Those that pass the test"
    for ax, title in zip(axes, titles, strict=True):
        ax.plot(*X.T, ".", color="0.2" if ax is axes[0] else "0.75", ms=1.5, mew=0)
        ax.set(title=title, aspect=1, xticks=[], yticks=[])
    gains = links.gains / links.windows
    lines = LineCollection(found.places[links.pairs], array=gains, cmap="coolwarm", clim=(-2, 2))
    lines.set(zorder=3, linewidth=2)
    axes[1].add_collection(lines)
    figure.colorbar(lines, label="gain in one window", shrink=0.8)
    axes[2].add_collection(LineCollection(found.places[kept.pairs], color="firebrick", zorder=3))
    figure.savefig(OUTPUT / "principle.png", dpi=90)


def draw_ellipses(ax: plt.Axes, means: np.ndarray, precisions: np.ndarray) -> None:
    """Each reaches one standard deviation."""
    for mean, values, axes in zip(means, *np.linalg.eigh(precisions), strict=True):
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        ax.add_patch(Ellipse(mean, *2 / np.sqrt(values), angle=angle, fill=False, ec="firebrick"))


def draw_routes() -> None:
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, np.pi, 3000)
    arc = rng.normal(np.c_[np.cos(angles), np.sin(angles)], 0.05)
    X = np.r_[arc, rng.normal([0, 0.25], 0.15, (1000, 2)), rng.normal([0.6, -0.2], 0.02, (300, 2))]
    settings = {"standardize": False, "random_state": 0}
    estimators = LSLDGC(**settings), LSLDGC(n_centers=20, **settings), LSDRF(**settings)
    models = [estimator.fit(X)._state["model"] for estimator in estimators]
    titles = (
        "Lattice: a spline's blocks of 4 by 4 cells",
        "Kernel: a mixture's components",
        "Blur: some of its kernels",
    )
    figure, axes = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
    for ax, model, title in zip(axes, models, titles, strict=True):
        ax.plot(*model.scaler.enter(X).T, ".", color="0.6", ms=2, mew=0, zorder=0)
        low, high = model.scaler.enter(np.array([[-1.25, -0.45], [1.25, 1.25]]))
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        ax.set(title=title, aspect=1, xticks=[], yticks=[])
    spline = models[0].field.spline
    for level, (_, corners) in enumerate(spline.levels()):
        side = 4 * spline.lattice.cell(level)
        for corner in spline.lattice.origin + side * corners:
            axes[0].add_patch(Rectangle(corner, *side, fill=False, ec="firebrick", lw=0.5))
    mixture, kernels = models[1].field.base, models[2].field.gaussians
    draw_ellipses(axes[1], mixture.means, mixture.whiteners.mT @ mixture.whiteners)
    draw_ellipses(axes[2], *unpack(kernels, slice(None, None, len(kernels.weights) // 60)))
    figure.savefig(OUTPUT / "routes.png", dpi=90)


def draw_valleys() -> None:
    rng = np.random.default_rng(0)
    parts = [(-4, 0.5, 1500), (-1.8, 0.5, 700), (3, 0.5, 500), (4.4, 0.5, 400)]
    X = np.concatenate([rng.uniform(-8, 8, 800), *(rng.normal(*part) for part in parts)])[:, None]
    model = LSLDGC(cluster_all=False, random_state=0).fit(X)
    line, tree = np.linspace(-7.8, 7.8, 800)[:, None], model.tree_
    heights, labels = model.score_samples(line), model.predict(line)
    figure, ax = plt.subplots(figsize=(10, 3.6), layout="constrained")
    ax.plot(line, np.exp(heights), color="0.2")
    for label in range(-1, model.n_clusters_):
        colour, name = (f"C{label}", f"cluster {label}") if label >= 0 else ("0.85", "background")
        ax.fill_between(line[:, 0], np.exp(heights), where=labels == label, fc=colour, label=name)
    is_inside = model.predict(tree.peak) >= 0
    for peak in np.flatnonzero(is_inside)[1:]:
        top, saddle = np.exp([tree.log_density[peak], tree.pass_log_density[peak]])
        ax.plot([tree.peak[peak, 0]] * 2, [saddle, top], "_-", color="k", ms=14)
        text = f"z = {tree.significance[peak]:.1f}"
        ax.annotate(
            text, (tree.peak[peak, 0], top), (0, 6), textcoords="offset points", ha="center"
        )
    title = "Peaks above their saddles, each with the significance of that valley"
    ax.set(title=title, xticks=[], yticks=[], ylabel="density", ylim=(0, None))
    ax.legend(frameon=False)
    figure.savefig(OUTPUT / "valleys.png", dpi=90)


if __name__ == "__main__":
    quiet()
    OUTPUT.mkdir(exist_ok=True)
    draw_routes()
    draw_valleys()
    draw_curves()
