"""Write sheets and curves for viewers, as PLY, VTK and GraphML."""

import re
import shutil
import tempfile
from collections.abc import Callable
from typing import IO

import numpy as np
import xarray as xr

from dlsddr.errors import InputError, optional_import
from dlsddr.io.stored.seams import curve_parts, split_by_curve, whole_faces
from dlsddr.io.stored.tables import free_name

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _write_ply(tables: xr.Dataset, stream: IO[bytes]) -> None:
    plyfile = optional_import("plyfile", "Writing PLY")
    vertices, corners = whole_faces(tables)
    faces = np.empty(len(corners), [("vertex_indices", "<i4", 3), ("sheet", "<i4")])
    faces["vertex_indices"], faces["sheet"] = corners, tables["face_sheet"].values
    elements = {
        "vertex": np.rec.fromarrays(vertices.T, [(axis, "<f8") for axis in "xyz"]),
        "face": faces,
    }
    plyfile.PlyData([plyfile.PlyElement.describe(v, k) for k, v in elements.items()]).write(stream)


def _write_vtk(tables: xr.Dataset, stream: IO[bytes]) -> None:
    meshio = optional_import("meshio", "Writing VTK")
    if "faces" in tables:
        kind, names, owners = "triangle", ("sheet", "area"), tables["face_sheet"].values
        points, cells = whole_faces(tables)
    else:
        kind, names, (owners, parts) = "line", ("filament", "length"), curve_parts(tables)
        points, stops = np.vstack(parts), np.cumsum([len(part) for part in parts])
        cells = np.delete(np.arange(len(points)), stops - 1)[:, None] + [0, 1]
        owners = np.repeat(owners, np.diff(stops, prepend=0) - 1)
    data = {
        name: [tables[name].values[owners]] for name in (names[1], "significance") if name in tables
    }
    points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    mesh = meshio.Mesh(points, [(kind, cells)], cell_data={names[0]: [np.int32(owners)], **data})
    with tempfile.TemporaryDirectory() as folder:  # meshio writes only to a local path
        meshio.write(f"{folder}/mesh.vtk", mesh, "vtk42")  # the version that most viewers read
        with open(f"{folder}/mesh.vtk", "rb") as written:
            shutil.copyfileobj(written, stream)


def _write_graphml(tables: xr.Dataset, stream: IO[bytes]) -> None:
    networkx = optional_import("networkx", "Writing GraphML")
    features = [_NOT_XML.sub("\ufffd", str(name)) for name in tables["feature"].values]
    curves = split_by_curve(tables, tables["vertices"].values)
    names = {"length": "length", "size": "filament_size", "significance": "significance"}
    names["group"] = "filament_group"
    columns = {key: tables[name].values.tolist() for key, name in names.items() if name in tables}
    graph, places = networkx.MultiGraph(), tables["nodes"].values.tolist()
    shape = "LINESTRING" + {3: " Z", 4: " ZM"}.get(len(features), "")
    for number, ends in enumerate(tables["filament_nodes"].values.tolist()):
        if ends[0] < 0:  # a free loop gets a node of its own
            ends, places = [len(places)] * 2, [*places, curves[number][0].tolist()]
        line = ", ".join(" ".join(map(repr, vertex)) for vertex in curves[number].tolist())
        own = {key: values[number] for key, values in columns.items()}
        graph.add_edge(*ends, key=number, filament=number, geometry=f"{shape} ({line})", **own)
    for node, place in enumerate(places):
        graph.nodes[node].update(zip(features, place, strict=True))
        graph.nodes[node][free_name("degree", features)] = graph.degree[node]
    networkx.write_graphml(graph, stream)


#: For each suffix: what it can hold, in how many columns, and its writer.
FORMATS: dict[str, tuple[list[str], float, Callable[[xr.Dataset, IO[bytes]], None]]] = {
    ".ply": (["sheet"], 3, _write_ply),
    ".vtk": (["sheet", "filament"], 3, _write_vtk),
    ".graphml": (["filament"], np.inf, _write_graphml),
}


def write_mesh(result: xr.Dataset, suffix: str, stream: IO[bytes]) -> None:
    kinds, most, write = FORMATS[suffix]
    tables = result.drop_dims("point").compute(scheduler="synchronous")
    if not (held := [kind for kind in kinds if kind in tables.sizes]):
        jobs = " or ".join(f"the {kind}s of ridge --dim {1 + (kind == 'sheet')}" for kind in kinds)
        raise InputError(f"A {suffix} file holds {jobs}, and this result has none.")
    if not tables.sizes[held[0]]:
        raise InputError(f"There is nothing to export, as no {held[0]} was found in these points.")
    if (count := tables.sizes["feature"]) > most:
        raise InputError(f"A {suffix} file holds 3 coordinates, not {count}: choose three columns.")
    write(tables, stream)
