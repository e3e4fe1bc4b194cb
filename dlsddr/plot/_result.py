"""The picture of a job's result, from its store alone."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dlsddr.engine.run import compute
from dlsddr.engine.sweep import LazyRows
from dlsddr.io.storage.stores import Options, Target
from dlsddr.io.stored.result import open_result, read_kept_rows, read_overview, store_behind
from dlsddr.plot._bins import Raster, bin_rows
from dlsddr.plot._density import cluster_colors
from dlsddr.plot._marks import draw_clusters, draw_ridges
from dlsddr.plot._perspective import draw_in_perspective, suits_perspective
from dlsddr.plot._plane import PLAIN, Plane, new_axes, new_figure, set_title
from dlsddr.plot._profiles import draw_profiles

_MOST_PIXELS_ACROSS = 1500


def result(store_or_dataset: Target | xr.Dataset, *, storage_options: Options = None) -> Figure:
    """Draw the result of `dlsddr.cluster` or `dlsddr.ridge`, without its input.

    The picture shows the first two features, or a wide table's view. Sheets, and curves in three
    columns, are in perspective. Clusters of gridded input also get an image of their labels
    on the grid, and others of over three features a heat map of their medians.

    Parameters
    ----------
    store_or_dataset : path, URL, Zarr store or xarray.Dataset
        A finished result. The Dataset that a job returns stands for its whole store.
    storage_options : dict, optional
        For the file system of a URL.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import dlsddr, zarr
    >>> X, _ = dlsddr.datasets.three_blobs(600, random_state=0)
    >>> found = dlsddr.cluster(X, zarr.storage.MemoryStore())
    >>> dlsddr.plot.result(found).axes[0].get_title("left")
    '3 clusters'
    """
    store = store_or_dataset
    if isinstance(store, xr.Dataset):
        store = store_behind(store)
    rows = open_result(store, storage_options=storage_options, on_grid=False)
    header, overview = rows.attrs["dlsddr"], read_overview(store, storage_options)
    features = header["features"]
    plane = Plane([0, 1][: len(features)], features, overview["extent"].values, "view" in rows)
    tables = rows.drop_dims("point").compute()

    if suits_perspective(tables):
        ax = draw_in_perspective(tables, LazyRows(rows["ridge"].data))
    elif header["job"] == "ridge":
        (landed,) = bin_rows(LazyRows(rows["ridge"].data), plane, Raster())
        ax = new_axes(plane.inches)
        draw_ridges(ax, overview, landed, tables, plane)
    elif sum(size > 1 for size in (header["grid"] or {}).get("shape", ())) < 2:
        has_profiles = len(features) > 3 and tables.sizes["cluster"]
        if has_profiles and (kept := read_kept_rows(store_behind(rows))) is not None:
            ax, right = new_figure((12.5, 6)).subplots(1, 2, width_ratios=[1.1, 1])
            draw_profiles(right, tables, kept, 2 * plane.is_view)
        else:
            ax = new_axes(plane.inches)
        draw_clusters(ax, overview, tables, plane)
    else:
        image, place = _read_image(open_result(store, storage_options=storage_options)["label"])
        ratios = [np.clip(image.shape[1] / image.shape[0], 0.6, 1.8), 1]
        left, ax = new_figure((4.2 * sum(ratios) + 1.4, 5.2)).subplots(1, 2, width_ratios=ratios)
        _draw_labels(left, image, place, tables.sizes["cluster"])
        draw_clusters(ax, overview, tables, plane)
    assert isinstance(ax.figure, Figure)
    return ax.figure


def _read_image(labels: xr.DataArray) -> tuple[xr.DataArray, str]:
    """Load a bounded image of the last two dimensions, from the middle of any others."""
    labels = labels.squeeze()
    middles = {dim: labels.sizes[dim] // 2 for dim in labels.dims[:-2]}
    image = labels.isel(middles)
    step = math.ceil(max(image.shape) / _MOST_PIXELS_ACROSS)
    for dim in image.dims:
        if not _is_regular(image[dim].values):
            image = image.assign_coords({dim: np.arange(image.sizes[dim])})
        image = image.assign_coords({dim: image[dim].values})
        image = image.isel({dim: slice(None, None, min(step, image.sizes[dim] - 1))})
    place = "".join(f", {dim} at position {index}" for dim, index in middles.items())
    return image.copy(data=compute(image.data, stage="plot")[0]), place


def _is_regular(values: np.ndarray) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    steps = np.diff(values.astype(np.float64))
    return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.01, atol=0))


def _draw_labels(ax: Axes, image: xr.DataArray, place: str, n_clusters: int) -> None:
    y, x = (image[dim].values.astype(np.float64) for dim in image.dims)
    dy, dx = y[1] - y[0], x[1] - x[0]
    ax.imshow(
        cluster_colors(n_clusters)[image.values],
        extent=(x[0] - dx / 2, x[-1] + dx / 2, y[-1] + dy / 2, y[0] - dy / 2),
        aspect=abs(dx / dy) if max(image.shape) < 4 * min(image.shape) else "auto",
    )
    # Pixel rows count down from the top, as in a photograph. Other coordinates rise, as on a map.
    if dy > 0 and not (y[0] == 0 and image[image.dims[0]].dtype.kind in "iu"):
        ax.invert_yaxis()
    ax.set_ylabel(str(image.dims[0]), **PLAIN)
    ax.set_xlabel(str(image.dims[1]), **PLAIN)
    ax.tick_params(color="0.6", labelsize=9)
    set_title(ax, f"Labels{place}")
