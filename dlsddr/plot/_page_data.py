"""What a page shows of a result: its kept rows, and its clusters, curves or sheets."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dlsddr.io.storage.paths import last_name
from dlsddr.io.stored.result import read_kept_rows, read_overview, read_parameters, store_behind
from dlsddr.io.stored.seams import curve_parts, ranges_of, whole_faces, wrap
from dlsddr.io.table.columns import is_depth
from dlsddr.plot._command import cut_command
from dlsddr.plot._density import cluster_colors, filled_bins
from dlsddr.plot._perspective import decimated
from dlsddr.plot._plane import MOST_STRETCH, Plane, axis_name

_MOST_FACES = 200_000


class PageData(NamedTuple):
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]  # places (axes, n) are from each axis's origin


def page_data(result: xr.Dataset) -> PageData:
    store, header = store_behind(result), result.attrs["dlsddr"]
    parameters = read_parameters(store)
    tables = result.drop_dims("point").compute(scheduler="synchronous")
    axes = ["view 1", "view 2"] * ("view" in result) + list(map(axis_name, header["features"]))
    if (rows := (kept := read_kept_rows(store))) is None:
        rows = _from_overview(
            read_overview(store), min(len(axes), 3 if "vertices" in tables else 2)
        )
    axes, places = axes[: rows.sizes["axis"]], rows["place"].values
    if "view" not in result:
        places = wrap(places, *(part[: len(axes)] for part in ranges_of(tables)))
    noun = next((noun for noun in ("cluster", "filament", "sheet") if noun in tables.sizes), "")
    count = tables.sizes.get(noun, 0)
    arrays = (
        {"cluster": _clusters, "filament": _curves, "sheet": _sheets}[noun](tables) if count else {}
    )
    # Rows of one cluster lie close, so side by side they compress better.
    order = np.argsort(rows["member"].values, kind="stable")
    arrays |= {name: rows[name].values[order] for name in ("member", "weight")}
    arrays |= {
        "rows": places[order],
        "colors": (255 * cluster_colors(count)).astype(int) @ [1, 256, 65536],
    }
    placed = {
        k: arrays[k][:, : len(axes)] for k in ("rows", "vertices", "junctions") if k in arrays
    }
    if len(axes) == 1:
        spread = np.random.default_rng(0).uniform(-1, 1, len(places))
        placed = {k: np.c_[v, spread if k == "rows" else 0 * v] for k, v in placed.items()}
        axes.append("(spread out at random)")
    low, high = _extent(placed["rows"], placed.get("vertices"))
    arrays |= {name: (values - (low + high) / 2).T for name, values in placed.items()}
    facts = {
        "title": last_name(header["source"]),
        "rowCount": header["rows"],
        "isWeighted": header["weights"] is not None,
        "hasUnevenRows": header["weights"] is not None or kept is None,
        # A ridge is found with one scale on all columns, unless they are standardized.
        "isToScale": header["job"] == "ridge" and not parameters["standardize"],
        "featureEnd": rows.sizes["axis"],
        "noun": noun,
        "axes": axes,
        "isDepth": list(map(is_depth, axes)),
        "firstFeature": 2 * ("view" in result),
        "opensInSpace": noun == "sheet" or (noun == "filament" and len(header["features"]) == 3),
        "origins": ((low + high) / 2).tolist(),
        "spans": (high - low).tolist(),
        "mostStretch": MOST_STRETCH,
        "levels": tables["levels"].values.tolist() if "levels" in tables else [],
    }
    facts |= {
        "least": parameters.get("min_significance", 3),
        "command": cut_command(store, header, parameters),
    }
    return PageData(facts, arrays)


def _from_overview(overview: xr.Dataset, n_axes: int) -> xr.Dataset:
    """Take the filled bins of an older result for its rows. They have only two features."""
    mass = overview["density"].values
    places = filled_bins(mass, Plane([], [], overview["extent"].values))
    places = np.c_[places, np.full(len(places), np.nan)][:, :n_axes]
    labels = overview["label"].values if "label" in overview else np.full(mass.shape, -1)
    tables = {"member": ("row", labels[mass > 0]), "weight": ("row", mass[mass > 0])}
    return xr.Dataset({"place": (("row", "axis"), places), **tables})


def _extent(rows: np.ndarray, vertices: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the range of each axis, less the far outliers among the rows."""
    bounds = []
    for axis, column in enumerate(rows[:: len(rows) // 100_000 + 1].T):
        if len(shown := column[np.isfinite(column)]):
            low, high = np.quantile(shown, [0.002, 0.998])
            shown = shown[np.abs(shown - (low + high) / 2) <= 0.75 * (high - low)]
        shown = np.r_[shown, [] if vertices is None else vertices[:, axis]]
        low, high = (shown.min(), shown.max()) if len(shown) else (0, 0)
        bounds.append((low, high) if high > low else (low - 0.5, low + 0.5))
    return tuple(np.transpose(bounds))  # type: ignore[return-value]


def _clusters(tables: xr.Dataset) -> dict[str, np.ndarray]:
    modes = tables["mode"].values
    found = {
        "vertices": np.c_[tables["mode_view"].values, modes] if "mode_view" in tables else modes
    }
    found["size"] = tables["cluster_size"].values.astype(float)
    if "peak_label" not in tables:
        return found
    # A cluster's first peak is its mode. At any level up to that rank it is part of its parent.
    labels, parents = tables["peak_label"].values, tables["peak_parent"].values.clip(0)
    known, ranks = np.unique(labels, return_index=True)
    ranks = ranks[known >= 0]
    above = parents[ranks]
    while (is_unlabelled := (labels[above] < 0) & (above > 0)).any():
        above[is_unlabelled] = parents[above[is_unlabelled]]
    significance = tables["peak_significance"].values[ranks]
    return found | {"rank": ranks, "parent": labels[above], "significance": significance}


def _measures(tables: xr.Dataset, size: str, measure: str) -> dict[str, np.ndarray]:
    names = {"size": size, "measure": measure, "significance": "significance"}
    return {key: tables[name].values.astype(float) for key, name in names.items() if name in tables}


def _curves(tables: xr.Dataset) -> dict[str, np.ndarray]:
    owners, parts = curve_parts(tables)
    lengths, ends = list(map(len, parts)), tables["filament_nodes"].values
    is_junction = np.r_[tables["node_degree"].values > 2, False]
    return _measures(tables, "filament_size", "length") | {
        "vertices": np.vstack(parts),
        "owner": np.repeat(owners, lengths),
        "starts": np.cumsum([0, *lengths]),
        "junctions": tables["nodes"].values[is_junction[:-1]],
        "ends": np.where(is_junction[ends], np.cumsum(is_junction)[ends] - 1, -1),
    }


def _sheets(tables: xr.Dataset) -> dict[str, np.ndarray]:
    vertices, faces = whole_faces(tables)
    units = np.ptp(vertices, axis=0).clip(1e-300)
    vertices, faces, kept = decimated(vertices / units, faces, _MOST_FACES)
    owners, face_owners = np.full(len(vertices), -1), tables["face_sheet"].values[kept]
    owners[faces] = face_owners[:, None]
    mesh = {"vertices": vertices * units, "owner": owners, "faces": faces, "faceOwner": face_owners}
    return _measures(tables, "sheet_size", "area") | mesh
