"""The picture of a model's gradient field, and of the paths that points take through it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.ndimage import binary_dilation

from dlsddr.core.sample.sampling import Sample
from dlsddr.engine.passes import draw_sample
from dlsddr.engine.run import stage
from dlsddr.errors import InputError
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.lsddr import LSDDR
from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.plot._bins import Raster, bin_rows
from dlsddr.plot._density import draw_density
from dlsddr.plot._marks import INK, RED, draw_filaments, draw_modes
from dlsddr.plot._models import read_rows, require_fitted
from dlsddr.plot._plane import Features, Plane, frame, new_axes

Slopes = Callable[[np.ndarray], np.ndarray]

_SAMPLE_ROWS = 20_000
_ARROWS_ACROSS, _PATHS_ACROSS = 26, 9
_PATH_COLOR = "#e8710a"


def gradient(
    model: LSLDGC | LSDRF | LSDDR,
    X: Any,
    *,
    features: Features = None,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the gradient of the log density as arrows, and the paths that some rows take.

    With more than two features, an arrow is the mean over the rows near it, which estimates the
    gradient for the two features alone. With one feature the gradient is a curve.

    Parameters
    ----------
    model : LSLDGC, LSDRF or LSDDR
        Fitted. An `LSDDR` must be of order 1, and has no paths.
    X : array-like of shape (n, D)
    features, sample_weight, ax
        As for `clusters`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from dlsddr import LSLDGC, datasets, plot
    >>> X, _ = datasets.three_blobs(600, random_state=0)
    >>> plot.gradient(LSLDGC(random_state=0).fit(X), X, features=(1, 0)).get_xlabel()
    'feature 1'
    """
    require_fitted(model, "gradient", LSLDGC, LSDRF, LSDDR)
    if isinstance(model, LSDDR) and (model.order != 1 or model.index is not None):
        raise InputError("This LSDDR does not estimate the gradient: fit one with order=1.")
    if Fitted(model).is_cosine:
        raise InputError('With metric="cosine" no columns hold the gradient: use plot.clusters.')
    slopes = model.predict if isinstance(model, LSDDR) else Fitted(model).gradient
    rows, plane = read_rows(model, X, sample_weight, features)
    with stage("plot"):
        sample = draw_sample(rows, _SAMPLE_ROWS, 0)
        if not sample.n_usable:
            raise InputError("Every row has a missing value or zero weight: check the columns.")
        (overview,) = bin_rows(rows, plane, Raster())
    ax = ax or new_axes(plane.inches)
    draw_density(ax, overview, plane, "#8fa9c4")
    if plane.is_line:
        _draw_curve(ax.twinx(), slopes, plane)
    else:
        _draw_arrows(ax, slopes, sample, plane)
        if not isinstance(model, LSDDR):
            _draw_paths(ax, model, sample, plane)
    if isinstance(model, LSLDGC):
        draw_modes(ax, Fitted(model).summary, plane)
    elif isinstance(model, LSDRF):
        draw_filaments(ax, Fitted(model).summary, plane)
    frame(ax, plane, "Gradient of the log density")
    return ax


def _cells(sample: Sample, plane: Plane, across: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows that are in view, and the cell of each in a square grid."""
    places = (sample.points[:, plane.columns] - plane.extent[:, 0]) / plane.spans
    rows = np.flatnonzero(((places >= 0) & (places < 1)).all(axis=1))
    return rows, (places[rows] * across).astype(int) @ [across, 1]


def _draw_curve(ax: Axes, slopes: Slopes, plane: Plane) -> None:
    places = np.linspace(plane.extent[0, 0], plane.extent[0, 1], 400)[:, None]
    ax.axhline(0, color="0.6", lw=0.8)
    ax.plot(places, slopes(places), color=RED)
    ax.set_ylabel("gradient", color=RED)


def _draw_arrows(ax: Axes, slopes: Slopes, sample: Sample, plane: Plane) -> None:
    rows, cells = _cells(sample, plane, _ARROWS_ACROSS)
    if not len(rows):
        return
    shape, counts = (_ARROWS_ACROSS, _ARROWS_ACROSS), sample.counts[rows]
    mass = np.bincount(cells, counts, _ARROWS_ACROSS**2)
    is_whole = len(plane.features) == 2
    shown = binary_dilation(mass.reshape(shape) > 0).ravel() if is_whole else mass > 0
    places = plane.extent[:, 0] + (np.argwhere(shown.reshape(shape)) + 0.5) / shape * plane.spans
    if is_whole:
        arrows = slopes(places[:, plane.columns])[:, plane.columns]
    else:
        each = slopes(sample.points[rows])[:, plane.columns] * counts[:, None]
        arrows = np.stack([np.bincount(cells, e, len(mass))[shown] for e in each.T], axis=1)
        arrows /= mass[shown, None]
    # Arrows cross the contours at right angles on the page, however the axes are stretched.
    units = np.full(2, np.sqrt(plane.spans.prod())) if plane.is_to_scale else plane.spans
    arrows = np.nan_to_num(arrows) * units
    lengths = np.hypot(*arrows.T)[:, None]
    # Lengths level off, or the steep tails would leave no room for the rest.
    arrows *= 0.95 * units / _ARROWS_ACROSS / (lengths + 0.5 * np.median(lengths) + 1e-300)
    ax.quiver(
        *places.T,
        *arrows.T,
        angles="xy",
        scale_units="xy",
        scale=1,
        pivot="middle",
        width=0.0026,
        headwidth=4,
        color=INK,
        alpha=0.65,
    )


def _draw_paths(ax: Axes, model: LSLDGC | LSDRF, sample: Sample, plane: Plane) -> None:
    rows, cells = _cells(sample, plane, _PATHS_ACROSS)
    if not len(rows):
        return
    starts = sample.points[rows[np.unique(cells, return_index=True)[1]]]
    paths = Fitted(model).paths(starts)[..., plane.columns]
    ax.add_collection(LineCollection(list(paths), colors=_PATH_COLOR, lw=1.1, label="paths"))
    ax.scatter(paths[:, 0, 0], paths[:, 0, 1], s=9, c=_PATH_COLOR, linewidths=0, zorder=3)
