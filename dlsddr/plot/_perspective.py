"""Draw sheets, and curves in three columns, in perspective."""

from typing import Any

import numpy as np
import xarray as xr
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from dlsddr.engine.passes import draw_sample
from dlsddr.engine.sweep import LazyRows, choose_block_rows
from dlsddr.io.stored.seams import curve_parts, whole_faces
from dlsddr.io.table.columns import is_depth
from dlsddr.plot._density import SLATE, cluster_colors
from dlsddr.plot._marks import INK, RED, describe_ridges
from dlsddr.plot._plane import MOST_STRETCH, PLAIN, axis_name, new_figure, set_title

_ROWS, _MOST_FACES = 10_000, 100_000
_ELEVATION = 25


def suits_perspective(tables: xr.Dataset) -> bool:
    return "faces" in tables or ("filament" in tables.sizes and tables.sizes["feature"] == 3)


def draw_in_perspective(tables: xr.Dataset, rows: LazyRows, ax: Any = None) -> Any:
    """Draw the first three features of the ridges in ``tables``, over a sample of the ``rows``."""
    ax = ax or new_figure((7.0, 6.0)).add_subplot(projection="3d", computed_zorder=False)
    points = draw_sample(rows.in_blocks(choose_block_rows(rows.points)), _ROWS, 0).points[:, :3]
    shown = np.vstack([tables["vertices"].values[:, :3], *_bulk(points)])
    low, high = (shown.min(axis=0), shown.max(axis=0)) if len(shown) else (np.zeros(3), np.ones(3))
    spans = np.maximum(high - low, 1e-6 * (high - low).max())
    # Ranges that are far apart may be in other units, or else one would all but vanish.
    is_to_scale = spans.max() <= MOST_STRETCH * spans.min()
    sides = spans / spans.max() if is_to_scale else (spans / np.median(spans)).clip(0.5, 1)
    inside = ((points >= low) & (points <= high)).all(axis=1)
    ax.scatter(
        *points[inside].T, s=1.5, c=SLATE, alpha=0.25, lw=0, depthshade=False, rasterized=True
    )
    if tables.sizes.get("sheet"):
        _draw_sheets(ax, tables, sides / spans)
    elif tables.sizes.get("filament"):
        lines = curve_parts(tables)[1]
        ax.add_collection3d(
            Line3DCollection(lines, colors=RED, lw=1.5 if len(lines) <= 30 else 0.7)
        )
        if len(lines) <= 100:
            junctions = tables["nodes"].values[tables["node_degree"].values > 2]
            ax.scatter(*junctions.T, s=14, c="white", edgecolors=INK, depthshade=False, zorder=5)
    for axis, name, start, span in zip("xyz", tables["feature"].values, low, spans, strict=False):
        getattr(ax, f"set_{axis}lim")(start, start + span)
        getattr(ax, f"set_{axis}label")(axis_name(str(name)), **PLAIN)
    if is_depth(str(tables["feature"].values[2])):
        ax.invert_zaxis()
    ax.set_box_aspect(sides, zoom=0.9)
    ax.view_init(_ELEVATION, _azimuth(shown * sides / spans))
    ax.locator_params(nbins=4)
    ax.tick_params(labelsize=8)
    count = tables.sizes["feature"]
    set_title(ax, describe_ridges(tables) + f" (3 of {count} features)" * (count > 3))
    return ax


def _bulk(points: np.ndarray) -> list[np.ndarray]:
    return [np.quantile(points, [0.03, 0.97], axis=0)] if len(points) else []


def _azimuth(points: np.ndarray) -> float:
    """Look at the long side, a little askew."""
    if len(points) < 3:
        return -60.0
    x, y = np.linalg.eigh(np.cov(points[:, :2].T))[1][:, 0]
    return float(np.degrees(np.arctan2(y, x)) % 180 - 155)


def _draw_sheets(ax: Any, tables: xr.Dataset, units: np.ndarray) -> None:
    vertices, faces = whole_faces(tables)
    vertices, owners = vertices[:, :3], tables["face_sheet"].values
    vertices, faces, kept = decimated(vertices * units, faces, _MOST_FACES)
    corners = vertices[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    # Both sides are lit, as an open sheet has no outside.
    light = np.abs(normals @ [0.35, -0.55, 0.76]) / (np.linalg.norm(normals, axis=1) + 1e-300)
    colors = cluster_colors(tables.sizes["sheet"])[owners[kept]] * (0.55 + 0.45 * light[:, None])
    colors += 0.25 * (1 - colors) * light[:, None] ** 4
    style = {"facecolors": colors, "edgecolors": colors, "linewidths": 0.15, "rasterized": True}
    ax.add_collection3d(Poly3DCollection(corners / units, zorder=3, **style))


def decimated(
    vertices: np.ndarray, faces: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge the vertices in each cell of a grid, until ``most`` faces are left; also say which."""
    kept, cell = np.arange(len(faces)), np.ptp(vertices, axis=0).max() / 1024
    while len(faces) > most:
        cell *= 1.4
        codes = ((vertices - vertices.min(axis=0))[:, :3] // cell).astype(np.int64) @ [
            1 << 20,
            1 << 10,
            1,
        ]
        _, merged, counts = np.unique(codes, return_inverse=True, return_counts=True)
        vertices = np.column_stack([np.bincount(merged, column) / counts for column in vertices.T])
        faces = merged[faces]
        is_whole = (faces != np.roll(faces, 1, axis=1)).all(axis=1)
        faces, kept = faces[is_whole], kept[is_whole]
    return vertices, faces, kept
