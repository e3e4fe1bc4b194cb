"""Curves and sheets as the Datasets that users see."""

from typing import Any

import numpy as np
import xarray as xr

from dlsddr.core.filaments.curves import Curves, curve_lengths
from dlsddr.core.jit import Array
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.sheets.meshes import Sheets, sheet_areas


def filament_dataset(
    curves: Curves, scaler: Scaler, features: Array, bands: Array | None
) -> xr.Dataset:
    """Describe ``curves`` in the input's units."""
    degrees = np.bincount(curves.ends[curves.ends >= 0], minlength=len(curves.nodes))
    tables = {
        "vertices": (
            ("vertex", "feature"),
            scaler.leave(curves.vertices),
            "in order along each curve",
        ),
        "vertex_filament": ("vertex", curves.owners.astype(np.int32), "the curve of each vertex"),
        "length": (
            "filament",
            curve_lengths(curves, scaler.space, scaler.units),
            "in the input's units",
        ),
        "closed": ("filament", curves.ends[:, 0] == curves.ends[:, 1], "whether it is a loop"),
        "filament_nodes": (
            ("filament", "side"),
            curves.ends.astype(np.int32),
            "the node at its first and last vertex; -1 for a free loop",
        ),
        "nodes": (("node", "feature"), scaler.leave(curves.nodes), "ends and junctions"),
        "node_degree": ("node", degrees.astype(np.int32), "1 at an end, 3 or more at a junction"),
    }
    if curves.significance is not None:
        tables["significance"] = "filament", curves.significance, "in standard errors"
    if bands is not None:
        tables["band"] = "vertex", bands, "radius that holds 90% of the bootstrap's ridges"
    return _dataset(tables, features)


def sheet_dataset(sheets: Sheets, scaler: Scaler, features: Array) -> xr.Dataset:
    """Describe ``sheets`` in the input's units."""
    tables = {
        "vertices": (("vertex", "feature"), scaler.leave(sheets.vertices), "on the ridge"),
        "faces": (("face", "corner"), sheets.faces.astype(np.int32), "the vertices of a triangle"),
        "face_sheet": ("face", sheets.owners.astype(np.int32), "the sheet of each face"),
        "area": ("sheet", sheet_areas(sheets, scaler.space, scaler.units), "in the input's units"),
        "significance": ("sheet", sheets.significance, "in standard errors"),
    }
    return _dataset(tables, features)


def _dataset(tables: dict[str, Any], features: Array) -> xr.Dataset:
    variables = {
        name: (dims, data, {"long_name": text}) for name, (dims, data, text) in tables.items()
    }
    return xr.Dataset(variables, {"feature": features})
