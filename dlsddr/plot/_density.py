"""Draw an overview: as dots while the rows are few, and as a shaded image once they are many."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb, to_rgba_array
from scipy import ndimage

from dlsddr.plot._plane import Plane

SLATE = "#4d6f94"
_UNLABELLED = "#9a9a9a"
_FIRST_COLORS = (
    *("#2f6fba", "#ee7f1b", "#2e9e5b", "#d43d4f", "#8a5cc2", "#17a9bd"),
    *("#d9ab00", "#e069b3", "#8c5a3c", "#86b521", "#27408b", "#0b6e63"),
)
_MOST_DOTS = 20_000
# The shades span this ratio of densities.
_DYNAMIC_RANGE = 200
# An empty column beside one with this many filled bins is no accident.
_FULL_COLUMN = 8


def cluster_colors(n_clusters: int) -> np.ndarray:
    """Return RGB (n_clusters + 1, 3). The last row is grey, so that label -1 finds it."""
    rest = np.arange(max(n_clusters - len(_FIRST_COLORS), 0))
    # Steps of the golden angle never repeat a hue.
    hsv = np.c_[(0.85 + 0.381966 * rest) % 1, 0.8 - 0.25 * (rest % 2), 0.9 - 0.14 * (rest % 3)]
    named = to_rgba_array([*_FIRST_COLORS[:n_clusters], _UNLABELLED])[:, :3]
    return np.concatenate([named[:-1], hsv_to_rgb(hsv), named[-1:]])


def draw_density(
    ax: Axes, overview: xr.Dataset, plane: Plane, colors: np.ndarray | str = SLATE
) -> None:
    """Draw the bins in one colour, or in the row of ``colors`` that their label picks."""
    mass = overview["density"].values.astype(np.float64)
    if not mass.any():
        return
    table = to_rgba_array(colors)[:, :3]
    labels = overview["label"].values if "label" in overview else np.full(mass.shape, -1)
    if plane.is_line:
        _draw_profile(ax, mass.sum(axis=0), labels.max(axis=0), table, plane)
        return
    rows, columns = _lattice_lines(mass.T > 0), _lattice_lines(mass > 0)
    filled = mass[rows][:, columns]
    if np.count_nonzero(filled) <= _MOST_DOTS:
        _draw_dots(ax, mass, labels, table, plane)
    else:
        _draw_image(ax, filled, labels[rows][:, columns], table, plane, blur=1.2, opacity=1.0)


def filled_bins(mass: np.ndarray, plane: Plane) -> np.ndarray:
    """Return the centres (n, 2) of the bins that hold anything, in the order of ``mass > 0``."""
    return plane.extent[:, 0] + (np.argwhere(mass > 0)[:, ::-1] + 0.5) / len(mass) * plane.spans


def _nearest_filled(is_filled: np.ndarray) -> tuple[np.ndarray, ...]:
    found = ndimage.distance_transform_edt(~is_filled, return_distances=False, return_indices=True)
    return tuple(found)


def _lattice_lines(is_filled: np.ndarray) -> np.ndarray:
    """Say which column to show for each, so that rounded values and pixels leave no stripes."""
    counts, own = is_filled.sum(axis=0), np.arange(is_filled.shape[1])
    used = np.flatnonzero(counts)
    gaps = np.diff(used)[counts[used[:-1]] >= _FULL_COLUMN]
    if len(gaps) < 10 or np.mean(gaps > 1) < 0.1:
        return own
    (nearest,) = _nearest_filled(counts > 0)
    return np.where(np.abs(nearest - own) <= np.median(gaps) / 2 + 0.5, nearest, own)


def _tones(density: np.ndarray) -> np.ndarray:
    """Map densities to [0, 1] by the share of the mass that lies lower, so no spike rules."""
    ordered = np.sort(density, axis=None)
    shares = np.cumsum(ordered) / ordered.sum()
    # The shares alone would hide the tails.
    relative = np.minimum(density / ordered[np.searchsorted(shares, 0.6)], 1)
    tails = np.log1p(_DYNAMIC_RANGE * relative) / np.log1p(_DYNAMIC_RANGE)
    return 0.5 * tails + 0.5 * np.sqrt(shares[np.searchsorted(ordered, density)])


def _draw_image(
    ax: Axes,
    mass: np.ndarray,
    labels: np.ndarray,
    table: np.ndarray,
    plane: Plane,
    *,
    blur: float,
    opacity: float,
) -> None:
    tones = _tones(ndimage.gaussian_filter(mass, blur))[..., None]
    rgb = table[labels[_nearest_filled(mass > 0)]] * (1 - 0.3 * opacity * tones**4)
    ax.imshow(
        np.concatenate([rgb, opacity * tones], axis=2).clip(0, 1),
        extent=tuple(plane.extent.flat),
        origin="lower",
        aspect="auto",
        interpolation="bilinear",
    )


def _draw_dots(
    ax: Axes, mass: np.ndarray, labels: np.ndarray, table: np.ndarray, plane: Plane
) -> None:
    is_filled = mass > 0
    count = np.count_nonzero(is_filled)
    blur = np.clip(70 * count**-0.28, 3, 20)
    _draw_image(ax, mass, labels, table, plane, blur=blur, opacity=0.3)
    own = mass[is_filled]
    tones = _tones(ndimage.gaussian_filter(mass, blur / 2))[is_filled]
    x, y = filled_bins(mass, plane).T
    ax.scatter(
        x,
        y,
        s=np.clip(280 / np.sqrt(count), 2, 26) * np.clip(own / np.median(own), 0.1, 4) ** 0.5,
        c=np.c_[table[labels[is_filled]] * (1 - 0.2 * tones**4)[:, None], 0.5 + 0.4 * tones],
        linewidths=0,
        rasterized=True,
    )


def _draw_profile(
    ax: Axes, mass: np.ndarray, labels: np.ndarray, table: np.ndarray, plane: Plane
) -> None:
    """Draw one feature's histogram, smoothed more where its bins are sparse."""
    edges = np.linspace(plane.extent[0, 0], plane.extent[0, 1], len(mass) + 1)
    rows = mass.sum() / mass[mass > 0].min()
    blur = max(48 * rows**-0.2, 1.0, 0.6 * np.median(np.diff(np.flatnonzero(mass), prepend=0)))
    heights = ndimage.gaussian_filter1d(mass, blur) / mass.sum() / (edges[1] - edges[0])
    labels = labels[_nearest_filled(mass > 0)]
    for label in np.unique(labels):
        ax.stairs(heights * (labels == label), edges, fill=True, color=table[label], alpha=0.75)
    ax.set_ylim(0, 1.15 * heights.max())
    ax.set_ylabel("density")
