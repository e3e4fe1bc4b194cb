"""Draw modes and filaments over the density, from the tables of a model or a result."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patheffects import withStroke

from dlsddr.io.stored.seams import curve_parts
from dlsddr.io.table.times import TIMES, as_text
from dlsddr.plot._density import cluster_colors, draw_density, filled_bins
from dlsddr.plot._plane import Plane, counted, frame

INK = "#1c2430"
RED = "#d7263d"
_AMBER, _PINK = "#f29e1f", "#fbc9cf"
_MOST_NUMBERED = 60
# More markers than this would hide what they mark.
_MOST_MARKED = 400
# Of the picture's side, the least distance between markers and between labels.
_MARKER_ROOM, _LABEL_ROOM = 0.012, 0.04
# Ridge points in more bins than this are left out, or they would hide the rows.
_CLEAR_BINS = 4000


def with_room(places: np.ndarray, plane: Plane, room: float) -> list[int]:
    """Return which of ``places`` (n, 2), in turn, lie clear of those taken before."""
    sides = plane.spans.max() if plane.is_to_scale else plane.spans
    scaled, kept = places / (sides * room), []  # type: ignore[var-annotated]
    for k, place in enumerate(scaled):
        if not (np.linalg.norm(scaled[kept] - place, axis=1) < 1).any():
            kept.append(k)
    return kept


def draw_clusters(ax: Axes, overview: xr.Dataset, tables: xr.Dataset, plane: Plane) -> None:
    count = tables.sizes["cluster"]
    draw_density(ax, overview, plane, cluster_colors(count))
    draw_modes(ax, tables, plane)
    frame(ax, plane, counted(count, "cluster"))
    _suit_units(ax, tables, plane)


def _suit_units(ax: Axes, tables: xr.Dataset, plane: Plane) -> None:
    """A region of the sphere has its true shape in the middle, and a time is written as one."""
    if tables.attrs.get("geometry") == "sphere" and plane.columns == [0, 1] and plane.spans[1] < 90:
        stretch = 1 / max(np.cos(np.radians(plane.extent[1].mean())), 0.1)
        ax.set_aspect(stretch if plane.is_to_scale else "auto")
    for axis, column in zip((ax.xaxis, ax.yaxis), plane.columns, strict=False):
        if not plane.is_view and (kind := tables.attrs.get(TIMES, {}).get(plane.features[column])):
            axis.set_major_formatter(partial(_time_tick, kind))


def _time_tick(kind: str, seconds: float, _: int) -> str:
    return as_text(seconds, kind, 0).replace(" ", "\n")


def draw_modes(ax: Axes, tables: xr.Dataset, plane: Plane) -> None:
    modes = tables["mode_view" if plane.is_view else "mode"].values[:, plane.columns]
    if plane.is_line:
        ax.vlines(modes[:, 0], 0, 0.93, INK, ":", lw=1, transform=ax.get_xaxis_transform())
        modes = np.c_[modes, np.full(len(modes), np.dot([0.07, 0.93], ax.get_ylim()))]
    shown = with_room(modes, plane, _MARKER_ROOM) if len(modes) <= _MOST_MARKED else []
    x, y = modes[shown].T
    if "mode_error" in tables and not plane.is_view:
        errors = tables["mode_error"].values[shown][:, plane.columns].T
        if tables.attrs.get("geometry") == "sphere":  # from degrees of arc to those of longitude
            errors[plane.columns.index(0)] /= np.cos(
                np.radians(tables["mode"].values[shown, 1])
            ).clip(0.01)
        bars = dict(zip(("xerr", "yerr"), errors, strict=False))
        ax.errorbar(x, y, fmt="none", ecolor=INK, elinewidth=1, zorder=4, **bars)
    size = 30 if len(modes) <= _MOST_NUMBERED else 12
    ax.scatter(x, y, s=size, c="white", edgecolors=INK, linewidths=1.2, zorder=5, label="modes")
    for label in with_room(modes[: _MOST_NUMBERED * bool(len(shown))], plane, _LABEL_ROOM):
        ax.annotate(
            str(label),
            modes[label],
            (4, 4),
            textcoords="offset points",
            color=INK,
            fontsize=9 if len(modes) <= 20 else 7,
            fontweight="bold",
            path_effects=[withStroke(linewidth=2.2, foreground="white")],
            zorder=6,
        )


def draw_ridges(
    ax: Axes, overview: xr.Dataset, landed: xr.Dataset, tables: xr.Dataset, plane: Plane
) -> None:
    """Draw the rows, the places ``landed`` on the ridge, and any curves in ``tables``."""
    draw_density(ax, overview, plane)
    mass = landed["density"].values
    if "filament" not in tables.sizes:
        draw_density(ax, landed, plane, RED)
        ax.scatter([], [], s=6, c=RED, label="rows moved onto the ridge")
    else:
        if 0 < np.count_nonzero(mass) <= _CLEAR_BINS:
            own = mass[mass > 0]
            x, y = filled_bins(mass, plane).T
            ax.scatter(
                x,
                y,
                s=2.5,
                c=_AMBER,
                alpha=np.clip(own / np.median(own), 0.02, 0.9),
                linewidths=0,
                rasterized=True,
            )
            ax.scatter([], [], s=6, c=_AMBER, label="ridge points")
        draw_filaments(ax, tables, plane)
    frame(ax, plane, describe_ridges(tables))
    _suit_units(ax, tables, plane)
    if ax.get_legend_handles_labels()[0]:
        # The best place is searched slowly among many dots, and would hide some anyway.
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.2,
            ncols=4,
            frameon=False,
            fontsize=8.5,
            handlelength=1.3,
            handletextpad=0.5,
            columnspacing=1.4,
        )


def describe_ridges(tables: xr.Dataset) -> str:
    for noun in {"filament", "sheet"} & set(tables.sizes):
        count, junctions = tables.sizes[noun], int(np.sum(tables.get("node_degree", 0) > 2))
        title = counted(count, noun) if count else f"No {noun}s"
        return title + f", {counted(junctions, 'junction')}" * bool(junctions)
    return "Ridge surface"


def draw_filaments(ax: Axes, tables: xr.Dataset, plane: Plane) -> None:
    if not tables.sizes.get("filament"):
        return
    lines = [part[:, plane.columns] for part in curve_parts(tables)[1]]
    are_few = tables.sizes["filament"] <= 30
    width = 1.7 if are_few else 0.8
    if "band" in tables:
        parts = curve_parts(tables, np.nan_to_num(tables["band"].values))[1]
        outlines = [_outline(p[:, plane.columns], p[:, -1]) for p in parts if len(p) > 1]
        ax.add_collection(
            PolyCollection(outlines, facecolors=_PINK, alpha=0.9, lw=0, zorder=3, label="90% band")
        )
        width = 1.0
    elif are_few:
        ax.add_collection(LineCollection(lines, colors="white", lw=width + 1.2, zorder=3))
    ax.add_collection(
        LineCollection(lines, colors=RED, lw=width, capstyle="round", zorder=4, label="filaments")
    )
    junctions = tables["nodes"].values[tables["node_degree"].values > 2][:, plane.columns]
    if 0 < len(junctions) <= _MOST_MARKED:
        x, y = junctions[with_room(junctions, plane, _MARKER_ROOM)].T
        size, edge = (20, 1.5) if are_few else (4, 0.5)
        ax.scatter(x, y, s=size, c="white", edgecolors=INK, lw=edge, zorder=5, label="junctions")


def _outline(curve: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return the polygon that lies ``radii`` to either side of ``curve`` (n, 2)."""
    tangents = np.gradient(curve, axis=0)
    lengths = np.hypot(*tangents.T)
    offsets = tangents[:, ::-1] * [-1, 1] * (radii / np.where(lengths > 0, lengths, 1))[:, None]
    return np.concatenate([curve + offsets, (curve - offsets)[::-1]])
