"""What a page shows of a result: its kept rows, and its clusters, curves or sheets."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from dlsddr.core.sample.geometry import fit_periods
from dlsddr.errors import InputError
from dlsddr.io.storage.paths import last_name
from dlsddr.io.stored.objects import object_columns
from dlsddr.io.stored.result import read_kept_rows, read_overview, read_parameters, store_behind
from dlsddr.io.stored.seams import ranges_of, whole_faces, wrap
from dlsddr.io.table.columns import is_depth
from dlsddr.io.table.times import TIMES
from dlsddr.plot._cuts import cut_commands, find_cuts
from dlsddr.plot._density import cluster_colors, filled_bins
from dlsddr.plot._perspective import decimated
from dlsddr.plot._plane import MOST_STRETCH, Plane, axis_name
from dlsddr.plot._shown import as_shown, row_bytes, take_rows

_MOST_FACES = 200_000
# With columns of the input, the rows are cut down to about this, and so the page to under 30 MB.
_MOST_ROW_BYTES = 18e6
_TYPICAL_ROWS = 3
_MOST_SWEEP = 10  # degrees of longitude, in a step that is drawn straight
_NOUNS = {"cluster", "filament", "sheet"}


class PageData(NamedTuple):
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]  # places (axes, n) are from each axis's origin


def page_data(
    result: xr.Dataset, shown: Callable[[np.ndarray], pa.Table] | None = None
) -> PageData:
    """``shown`` gives columns of the input at the rows that it is asked for."""
    store, header = store_behind(result), result.attrs["dlsddr"]
    parameters, first = read_parameters(store), 2 * ("view" in result)
    tables = result.drop_dims("point").compute(scheduler="synchronous")
    axes = ["view 1", "view 2"][:first] + list(map(axis_name, header["features"]))
    if (rows := (kept := read_kept_rows(store))) is None:
        rows = _from_overview(
            read_overview(store), min(len(axes), 3 if "vertices" in tables else 2)
        )
    axes, noun = axes[: (size := rows.sizes["axis"])], next(iter(_NOUNS & tables.sizes.keys()), "")
    periods, starts = (np.r_[np.zeros(first), part][:size] for part in ranges_of(tables))
    lows = _seams(rows["place"].values, periods, starts)
    arrays, columns = _rows(result, rows, shown)
    arrays["rows"] = wrap(arrays["rows"], periods, lows)

    count, fields = tables.sizes.get(noun, 0), {}
    if count:
        arrays |= {"cluster": _clusters, "filament": _curves, "sheet": _sheets}[noun](tables)
        arrays["vertices"] = _moved_into(
            arrays["vertices"][:, :size], arrays.get("owner"), periods, lows
        )
        fields = _fields(tables, arrays)
    cuts = find_cuts(store, tables, noun)
    arrays |= {"cutNumbers": cuts.numbers.astype(int), "cutSignificance": cuts.significance}
    arrays["colors"] = (255 * cluster_colors(max(count, 60))).astype(int) @ [1, 256, 65536]
    placed = {
        name: arrays[name][:, :size] for name in ("rows", "vertices", "junctions") if name in arrays
    }
    if size == 1:
        spread = np.random.default_rng(0).uniform(-1, 1, len(arrays["rows"]))
        placed = {k: np.c_[v, spread if k == "rows" else 0 * v] for k, v in placed.items()}
        axes, periods, starts = (
            [*axes, "(spread out at random)"],
            np.r_[periods, 0],
            np.r_[starts, 0],
        )
    low, high = _extent(placed["rows"], placed.get("vertices"))
    arrays |= {name: (values - (low + high) / 2).T for name, values in placed.items()}
    is_sphere, times = tables.attrs.get("geometry") == "sphere", tables.attrs.get(TIMES, {})
    kinds = [None] * first + [times.get(name) for name in header["features"]] + [None]
    facts = {
        "title": last_name(header["source"]),
        "rowCount": header["rows"],
        "isWeighted": header["weights"] is not None,
        "hasUnevenRows": header["weights"] is not None or kept is None,
        # A ridge is found with one scale on all columns, unless they are standardized.
        "isToScale": header["job"] == "ridge" and not (parameters["standardize"] or times),
        "isSphere": is_sphere,
        "isEarth": is_sphere and bool(re.match(r"(?i)(decimal)?(lon|lng)", header["features"][0])),
        "arcs": [1, 1, *tables.attrs.get("arcs", [])] if is_sphere else None,
        "isCosine": parameters.get("metric") == "cosine",
        "firstFeature": first,
        "featureEnd": size,
        "noun": noun,
        "axes": axes,
        "isDepth": list(map(is_depth, axes)),
        "times": [kind and kind.partition(":")[0] + " UTC" * (":" in kind) for kind in kinds],
        "periods": periods.tolist(),
        "periodStarts": starts.tolist(),
        "opensInSpace": noun == "sheet" or (noun == "filament" and len(header["features"]) == 3),
        "origins": ((low + high) / 2).tolist(),
        "spans": (high - low).tolist(),
        "mostStretch": MOST_STRETCH,
        "fields": fields,
        "shown": columns,
        "hasTypicalRows": "outlier_score" in result and "number" in rows,
        "groups": list(map(str, tables["group"].values)) if "group" in tables else None,
        "by": header.get("by"),
        "levels": cuts.levels,
        "stableLevels": tables["levels"].values.tolist() if "levels" in tables else [],
        "commands": cut_commands(store, header, cuts.levels),
    }
    return PageData(facts, arrays)


def _rows(
    result: xr.Dataset, rows: xr.Dataset, shown: Callable[[np.ndarray], pa.Table] | None
) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
    """They come object by object, as they then compress better; a cluster's most typical first."""
    members, keys, columns = rows["member"].values, np.zeros(rows.sizes["row"]), []
    if "number" in rows and "outlier_score" in result and len(members):
        numbers = rows["number"].values
        keys = take_rows(result["outlier_score"].data, numbers)
        keys[np.isin(numbers, result["cluster_typical_row"].values)] = -1
    order, arrays = np.lexsort((keys, members)), {}
    if shown and len(members):
        if "number" not in rows:
            raise InputError(
                "A result of this age does not know its rows' numbers: run its job again."
            )
        table = shown(rows["number"].values)
        # The kept rows are in random order, so any leading part of them is a sample too.
        stays = np.cumsum(row_bytes(table) + 4 * rows.sizes["axis"] + 5) < _MOST_ROW_BYTES
        ranks = np.arange(len(order)) - members[order].searchsorted(members[order])
        order = order[stays[order] | ((ranks < _TYPICAL_ROWS) & (members[order] < 1000))]
        for k, own in enumerate(map(as_shown, table.column_names, table.take(order).columns)):
            columns.append({"name": own.name, "values": own.values, "isOrdered": own.is_ordered})
            arrays[f"shown{k}"] = own.codes
    arrays |= {
        name: rows[name].values[order] for name in ("member", "weight", "group") if name in rows
    }
    if "number" in rows:
        arrays["numberHigh"], arrays["numberLow"] = np.divmod(rows["number"].values[order], 2**30)
    return arrays | {"rows": rows["place"].values[order]}, columns


def _from_overview(overview: xr.Dataset, n_axes: int) -> xr.Dataset:
    """Take the filled bins of an older result for its rows. They have only two features."""
    mass = overview["density"].values
    places = filled_bins(mass, Plane([], [], overview["extent"].values))
    places = np.c_[places, np.full(len(places), np.nan)][:, :n_axes]
    labels = overview["label"].values if "label" in overview else np.full(mass.shape, -1)
    tables = {"member": ("row", labels[mass > 0]), "weight": ("row", mass[mass > 0])}
    return xr.Dataset({"place": (("row", "axis"), places), **tables})


def _seams(rows: np.ndarray, periods: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return where each period is cut: in the rows' widest gap, if they leave one."""
    some = rows[:100_000][np.isfinite(rows[:100_000]).all(axis=1)]
    if not (periods.any() and len(some)):
        return starts
    found = fit_periods(some, periods)
    # In the turn that has most rows as they are, so that ticks fall on round values.
    middle = np.median(some, axis=0)
    seams = middle - np.mod(middle - found.seams, np.where(periods, periods, 1))
    return np.where(found.crossed, starts, seams)


def _moved_into(
    vertices: np.ndarray, owners: np.ndarray | None, periods: np.ndarray, lows: np.ndarray
) -> np.ndarray:
    """Move each object by whole periods, until its middle is within them."""
    if owners is None:
        return wrap(vertices, periods, lows)
    sums = np.zeros((owners.max() + 2, len(periods)))
    np.add.at(sums, owners + 1, vertices)
    middles = sums / np.bincount(owners + 1).clip(1)[:, None]
    return vertices + (wrap(middles, periods, lows) - middles)[owners + 1]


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


def _fields(tables: xr.Dataset, arrays: dict[str, np.ndarray]) -> dict[str, list[str] | None]:
    """Add the columns of `describe` to the ``arrays``. Return the words of those that are text."""
    own, fields = object_columns(tables), dict[str, list[str] | None]()
    if "peak_label" in tables and "cluster_significance" not in tables:  # as format 3 has it
        known, peaks = np.unique(tables["peak_label"].values, return_index=True)
        own["significance"] = tables["peak_significance"].values[peaks[known >= 0]]
    for name, values in list(own.items())[1:]:
        if name.startswith("mode_") or name == "typical_row" or pd.isna(values).all():
            continue  # The vertices have the modes, and the rows the typical ones.
        fields[name] = None
        if name in ("group", "change"):
            words = pd.Index(
                tables["group"].values.tolist() if name == "group" else np.unique(values)
            )
            fields[name], values = list(map(str, words)), words.get_indexer(values)
        arrays[f"field_{name}"] = values.astype(float) if name == "size" else values
    return fields


def _clusters(tables: xr.Dataset) -> dict[str, np.ndarray]:
    modes = tables["mode"].values
    return {
        "vertices": np.c_[tables["mode_view"].values, modes] if "mode_view" in tables else modes
    }


def _curves(tables: xr.Dataset) -> dict[str, np.ndarray]:
    """Each runs on across the edge of a period."""
    vertices, owners = tables["vertices"].values, tables["vertex_filament"].values
    periods, steps = ranges_of(tables)[0], np.diff(vertices, axis=0, prepend=vertices[:1])
    is_junction, ends = (
        np.r_[tables["node_degree"].values > 2, False],
        tables["filament_nodes"].values,
    )
    vertices = vertices + np.cumsum(wrap(steps, periods, -periods / 2) - steps, axis=0)
    origins = np.arange(len(vertices))
    if tables.attrs.get("geometry") == "sphere":
        vertices, origins = _along_arcs(vertices, owners)
    found = {"widths": np.nan_to_num(tables["width"].values[origins])} if "width" in tables else {}
    owners = owners[origins]
    return found | {
        "vertices": vertices,
        "owner": owners,
        "starts": owners.searchsorted(np.arange(len(ends) + 1)),
        "junctions": tables["nodes"].values[is_junction[:-1]],
        "ends": np.where(is_junction[ends], np.cumsum(is_junction)[ends] - 1, -1),
    }


def _along_arcs(vertices: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add vertices on the great circle of each step that sweeps many longitudes, as beside a pole.

    Also return the given vertex that each follows.
    """
    steps = np.diff(vertices, axis=0, append=vertices[-1:])
    sweeps = np.abs(steps[:, 0]) * (np.diff(owners, append=-1) == 0)
    counts = np.ceil(sweeps / _MOST_SWEEP).clip(1).astype(int)
    origins = np.arange(len(vertices)).repeat(counts)
    shares = (np.arange(len(origins)) - origins.searchsorted(origins)) / counts[origins]
    found, is_new = vertices[origins] + shares[:, None] * steps[origins], shares > 0
    own, share = origins[is_new], shares[is_new]
    first, last = np.tan(np.radians(vertices[[own, own + 1], 1]))
    sweep = np.radians(sweeps[own])
    height = first * np.sin((1 - share) * sweep) + last * np.sin(share * sweep)
    found[is_new, 1] = np.degrees(np.arctan2(height, np.sin(sweep)))
    return found, origins


def _sheets(tables: xr.Dataset) -> dict[str, np.ndarray]:
    periods, starts = ranges_of(tables)
    lows = _seams(tables["vertices"].values, periods, starts)
    moved = tables["vertices"].copy(data=wrap(tables["vertices"].values, periods, lows))
    vertices, faces = whole_faces(tables.assign(vertices=moved))
    units = np.ptp(vertices, axis=0).clip(1e-300)
    vertices, faces, kept = decimated(vertices / units, faces, _MOST_FACES)
    owners, face_owners = np.full(len(vertices), -1), tables["face_sheet"].values[kept]
    owners[faces] = face_owners[:, None]
    return {"vertices": vertices * units, "owner": owners, "faces": faces, "faceOwner": face_owners}
