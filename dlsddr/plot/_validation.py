"""The picture of what cross-validation tried."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from dlsddr.errors import InputError
from dlsddr.estimators.lsddr import LSDDR
from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.io.table.columns import listing
from dlsddr.plot._density import SLATE
from dlsddr.plot._marks import RED
from dlsddr.plot._models import require_fitted
from dlsddr.plot._plane import new_axes, set_title


def cross_validation(
    model: LSLDGC | LSDRF | LSDDR, *, derivative: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the held-out loss for each kernel width and penalty, with a star on the choice.

    If no kernels were chosen, because the mixture alone predicts best, the title says so.
    A spline has one column of penalties. A local model of format 2 shows its pieces by width.

    Parameters
    ----------
    model : LSLDGC, LSDRF or LSDDR
        Fitted.
    derivative : str, optional
        Which search to show: a value of ``model.cv_results_["derivative"]``, such as ``"0,1"``.
        By default the first one whose choice the model uses.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from dlsddr import LSLDGC, datasets, plot
    >>> X, _ = datasets.three_blobs(300, random_state=0)
    >>> model = LSLDGC(preset="paper", random_state=0).fit(X)
    >>> plot.cross_validation(model, derivative="0,1").get_title("left")
    'Cross-validation: derivative 0,1'
    """
    require_fitted(model, "cross_validation", LSLDGC, LSDRF, LSDDR)
    everything = pd.DataFrame(model.cv_results_)
    if everything.empty:
        raise InputError("This model was fitted without cross-validation: there is none to draw.")
    names, used = everything["derivative"], everything["chosen"].to_numpy(bool)
    if derivative is None:
        derivative = names[used].iloc[0] if used.any() else names.iloc[-1]
    if derivative == "local" and (names == derivative).all():
        return _draw_widths(ax or new_axes((6.8, 4.6)), everything)
    trials = everything[names == derivative]
    if trials.empty:
        raise InputError(f"No {derivative=} was searched: choose from {listing(names.unique())}.")
    surface = trials.pivot_table("loss", "penalty", ["n_centers", "width"], "min", dropna=True)

    ax = ax or new_axes((6.8, 4.6))
    _draw_surface(ax, surface)
    if derivative == "spline":
        ax.set_xlabel(f"the usual cell, with {trials['n_centers'].iloc[0]:,} coefficients")
    if derivative == "blur":
        ax.set(xlabel="the usual width", ylabel="the most variance along, for each unit across")
    chosen = trials[trials["chosen"].astype(bool)]
    for row in chosen.itertuples():
        column = surface.columns.get_loc((row.n_centers, row.width))
        ax.scatter(column, row.penalty, 220, RED, marker="*", edgecolors="white", label="chosen")
    title = f"Cross-validation: {'derivative ' if derivative[0].isdigit() else ''}{derivative}"
    if not used.any():
        title += "\nNone chosen: the mixture alone predicts best"
    elif chosen.empty:
        title += "\nNone chosen: another search gave the model"
    set_title(ax, title)
    return ax


def _draw_widths(ax: Axes, octaves: pd.DataFrame) -> Axes:
    ax.bar(octaves["width"], octaves["n_centers"], 0.6 * octaves["width"], color=SLATE)
    ax.set(xlabel="width", ylabel="pieces", xscale="log", yscale="log")
    set_title(ax, "Cross-validation: the widths that it chose, place by place")
    return ax


def _draw_surface(ax: Axes, surface: pd.DataFrame) -> None:
    """Draw losses by penalty (the rows) and by number of centres and width (the columns)."""
    losses = np.ma.masked_invalid(surface.to_numpy())
    # Losses differ little near the best and hugely far from it.
    excess = losses - losses.min()
    above = excess[excess > 0].compressed()
    low, high = np.quantile(above, [0.03, 0.95]) if len(above) else (1.0, 1.0)
    low = max(min(low, high / 10), high / 1e4)
    logs = np.log(surface.index.to_numpy())
    half = (logs[1] - logs[0]) / 2
    mesh = ax.pcolormesh(
        np.arange(surface.shape[1] + 1) - 0.5,
        np.exp(np.r_[logs - half, logs[-1] + half]),
        np.ma.maximum(excess, low),
        norm=LogNorm(low, high),
        cmap="YlGnBu",
    )
    ax.figure.colorbar(mesh, ax=ax, label="held-out loss above the best", extend="both")
    counts, widths = (surface.columns.get_level_values(level) for level in range(2))
    for boundary in np.flatnonzero(np.diff(counts)):
        ax.axvline(boundary + 0.5, color="white", lw=3)
    ticks = [f"{width:.2g}" for width in widths]
    label = f"kernel width, with {counts[0]} centres"
    if counts.nunique() > 1:
        ticks = [f"{tick}\n{count}" for tick, count in zip(ticks, counts, strict=True)]
        label = "kernel width, and number of centres"
    ax.set_xticks(range(len(ticks)), ticks)
    ax.set(xlabel=label, ylabel="penalty", yscale="log")
    ax.tick_params(labelsize=9)
