"""Read HDF5 that is not laid out as NetCDF: nested, compound, in several files, AnnData, MATLAB."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from dlsddr.errors import InputError, warn
from dlsddr.io.readers import netcdf
from dlsddr.io.readers.content import library, understood
from dlsddr.io.readers.request import Opened, Request, refuse_unused
from dlsddr.io.readers.tables import read_tables
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import no_such_variable
from dlsddr.io.table.columns import check_width, feature_names, listing
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch

_POSITIONS = ("coordinates", "position", "positions", "pos", "xyz", "points")
_AXES = {"x", "y", "z"}


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    h5py = library("h5py", file, "HDF5")
    with understood(file, "HDF5"), file.seekable() as stream, h5py.File(stream) as root:
        yield root


def read(files: Sequence[File], request: Request) -> Opened:
    variable, found = request.variable and request.variable.strip("/"), {}
    for file in files:
        with _opened(file) as root:
            if len(files) == 1 and _is_flat(root, variable):
                break
            found[file.name] = _tables_in(root)
            header = root["Header"].attrs if "Header" in root else {}
            if file is files[0] and np.max(count := header.get("NumFilesPerSnapshot", 1)) > len(
                files
            ):
                warn(f"The snapshot has {np.max(count)} files: give a pattern that matches all.")
    if not found:
        return netcdf.read(files, request, classic=False)
    refuse_unused("arrays that are read as NetCDF", feature_dim=request.feature_dim)
    path = _pick(sorted({path for paths in found.values() for path in paths}), variable, files[0])
    # A snapshot's file lacks the group of a kind of particle if it holds none.
    lacking = [name for name, paths in found.items() if path not in paths]
    if lacking and not path.startswith("PartType"):
        raise InputError(f"{lacking[0]} has no {path!r}: give files that all have it.")
    return read_tables([_table(file, path) for file in files if file.name not in lacking], request)


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "dtype") and bool(getattr(node, "shape", None))


def _is_numbers(node: Any, *ndims: int) -> bool:
    return _is_dataset(node) and node.dtype.kind in "biuf" and (not ndims or node.ndim in ndims)


def _is_sparse(node: Any) -> bool:
    return hasattr(node, "keys") and {"data", "indices", "indptr"} <= node.keys()


def _is_flat(root: Any, variable: str | None) -> bool:
    """Whether the points are plain arrays of one group, as xarray reads them."""
    if root.userblock_size or "obs" in root:
        return False
    return _is_numbers(root.get(variable)) if variable else any(map(_is_numbers, root.values()))


def _columns_of(group: Any, rows: int | None = None) -> dict[str, Any]:
    """Return a group's arrays of one dimension, if they have so many rows, or all as many."""
    columns = {
        name: node
        for name, node in group.items()
        if _is_dataset(node)
        and node.ndim == 1
        and not node.dtype.names
        and rows in (None, len(node))
    }
    return columns if len({len(node) for node in columns.values()}) == 1 else {}


def _tables_in(root: Any) -> list[str]:
    paths = []

    def visit(path: str, node: Any) -> None:
        if _is_dataset(node):
            is_table = _is_numbers(node, 2) or (node.ndim == 1 and node.dtype.names)
        else:
            columns = _columns_of(node).values() if hasattr(node, "items") else ()
            is_table = _is_sparse(node) or any(map(_is_numbers, columns))
        paths.extend([path] if is_table and not path.startswith("#") else [])

    visit("/", root)
    root.visititems(visit)
    return paths


def _pick(paths: list[str], variable: str | None, file: File) -> str:
    leaves = {path: path.rpartition("/")[2] for path in paths}
    if variable:
        fitting = [variable] if variable in paths else [p for p in paths if leaves[p] == variable]
    else:
        fitting = [path for path in paths if leaves[path].lower() in _POSITIONS] or paths
    if len(fitting) == 1:
        return fitting[0]
    if not paths:
        raise InputError(f"{file.name} is HDF5 that holds no table or array of numbers.")
    if variable:
        raise no_such_variable(variable, paths)
    raise InputError(
        f"{file.name} holds several tables: choose the `variable` from {listing(paths)}."
    )


def _table(file: File, path: str) -> LazyTable:
    """A matrix has the arrays beside it as further columns, for weights and to be joined."""
    with _opened(file) as root:
        node, own, beside = root[path], [], {}
        if _is_sparse(node) or _is_numbers(node, 2):
            rows, width = _shape(file, root, node)
            check_width(width, f"{path!r} of {file.name}")
            own = [str(i) for i in range(width)]
            if "var" in root and (path == "X" or path.startswith("layers/")):
                genes = root["var"].get(root["var"].attrs.get("_index", "_index"))
                own = own if genes is None else feature_names(range(width), genes.asstr()[:])
            beside = _columns_of(root.get("obs", node.parent), rows)
        elif _is_dataset(node):
            rows = len(node)
        else:
            beside = _columns_of(node)
            rows = len(next(iter(beside.values())))
        paths = {name: column.name for name, column in beside.items() if name not in own}
        names = own + list(paths) or list(node.dtype.names)
    read = partial(_read, file, path, {name: i for i, name in enumerate(own)}, paths)
    axes = [name for name in names if name.lower() in _AXES] if paths else []
    default = own or (axes if len(axes) > 1 else [])
    return ranged_table(file.name, read(0, 0, names).schema, rows, read, 8 * len(names), default)


def _shape(file: File, root: Any, node: Any) -> tuple[int, int]:
    if not _is_sparse(node):
        return node.shape[:: 1 if _is_by_rows(root, node) else -1]
    if "csc" in str(node.attrs.get("encoding-type", "")) or "shape" not in node.attrs:
        raise InputError(
            f"{node.name!r} of {file.name} is a sparse matrix that is not stored by rows: "
            "save it as CSR, or choose an embedding as the `variable`."
        )
    return tuple(map(int, node.attrs["shape"]))  # type: ignore[return-value]


def _read(
    file: File,
    path: str,
    own: dict[str, int],
    paths: dict[str, str],
    start: int,
    stop: int,
    names: Sequence[str],
) -> pa.RecordBatch:
    with _opened(file) as root:
        node, columns = (
            root[path],
            {name: root[paths[name]][start:stop] for name in names if name in paths},
        )
        if len(columns) == len(names):
            return to_batch(columns)
        if _is_sparse(node):
            edges = node["indptr"][start : stop + 1]
            parts = (node[key][edges[0] : edges[-1]] for key in ("data", "indices"))
            matrix = scipy.sparse.csr_array((*parts, edges - edges[0]), (stop - start, len(own)))
            matrix.check_format()
            rows = matrix.toarray()
        else:
            rows = node[start:stop] if _is_by_rows(root, node) else node[:, start:stop].T
    return to_batch(
        {n: columns[n] if n in paths else rows[:, own[n]] if own else rows[n] for n in names}
    )


def _is_by_rows(root: Any, node: Any) -> bool:
    """MATLAB, whose files begin with a block of their own, stores a matrix by columns."""
    return node.ndim == 1 or not root.userblock_size
