"""Pictures of what a fitted model finds in some points."""

from typing import Any

from matplotlib.axes import Axes

from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError
from dlsddr.estimators.fitted import Fitted
from dlsddr.estimators.lsdrf import LSDRF
from dlsddr.estimators.lsldgc import LSLDGC
from dlsddr.plot._bins import Raster, bin_rows
from dlsddr.plot._marks import draw_clusters, draw_ridges
from dlsddr.plot._perspective import draw_in_perspective, suits_perspective
from dlsddr.plot._plane import Features, Plane, choose_plane, new_axes

# A ridge is thin, so far fewer rows than for a density will trace it.
_PROJECTED_ROWS = 200_000


def require_fitted(model: Any, picture: str, *kinds: type) -> None:
    if not isinstance(model, kinds):
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"plot.{picture} needs a fitted {wanted}, not {type(model).__name__}.")
    if not hasattr(model, "n_features_in_"):
        raise InputError("The model is not fitted: call its fit method first.")


def read_rows(model: Any, X: Any, sample_weight: Any, features: Features) -> tuple[LazyRows, Plane]:
    plane, rows = choose_plane(Fitted(model), features), Fitted(model).read(X, sample_weight)
    if not len(rows.points):
        raise InputError("X has no rows: give the points to draw.")
    return rows, plane


def clusters(
    model: LSLDGC,
    X: Any,
    *,
    features: Features = None,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw points in the colours of their clusters, with the modes numbered by label.

    Parameters
    ----------
    model : LSLDGC
        Fitted. After a bootstrap, bars show one standard error of each mode.
    X : array-like of shape (n, D)
        NumPy, pandas, Dask or xarray. Of more than about two million rows, that many are drawn.
    features : pair of str or int, optional
        The columns along x and y, by name or position. By default the first two, or for a wide
        table its view, in which each cluster has a disc.
    sample_weight : array-like of shape (n,), optional
        How many times each row counts.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from dlsddr import LSLDGC, datasets, plot
    >>> X, _ = datasets.three_blobs(600, random_state=0)
    >>> plot.clusters(LSLDGC(random_state=0).fit(X), X).get_title("left")
    '3 clusters'
    """
    require_fitted(model, "clusters", LSLDGC)
    rows, plane = read_rows(model, X, sample_weight, features)
    if features is None and (view := Fitted(model).view):
        plane = plane._replace(extent=view.extent, is_view=True)
    (overview,) = bin_rows(rows, plane, Raster(Fitted(model).mapper, model.n_clusters_))
    ax = ax or new_axes(plane.inches)
    draw_clusters(ax, overview, Fitted(model).summary, plane)
    return ax


def ridges(
    model: LSDRF,
    X: Any,
    *,
    features: Features = None,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the density of points, where they land on the ridge, and the filaments of the fit.

    Sheets, and curves in three columns, are in perspective, unless ``features`` or a flat ``ax``
    is given.

    Parameters
    ----------
    model : LSDRF
        Fitted. After a bootstrap, each filament has its 90% band.
    X : array-like of shape (n, D)
    features, sample_weight, ax
        As for `clusters`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from dlsddr import LSDRF, datasets, plot
    >>> X = datasets.noisy_curve("circle", 2000, random_state=0)
    >>> plot.ridges(LSDRF(random_state=0).fit(X), X).get_title("left")
    '1 filament'
    """
    require_fitted(model, "ridges", LSDRF)
    rows, plane = read_rows(model, X, sample_weight, features)
    tables = Fitted(model).summary
    if suits_perspective(tables) and features is None and (ax is None or ax.name == "3d"):
        return draw_in_perspective(tables, rows, ax)
    projected = Raster(Fitted(model).mapper, most_rows=_PROJECTED_ROWS)
    overview, landed = bin_rows(rows, plane, Raster(), projected)
    ax = ax or new_axes(plane.inches)
    draw_ridges(ax, overview, landed, tables, plane)
    return ax
