"""Read HDF5 that is not laid out as NetCDF: nested, compound, in several files, AnnData, MATLAB."""

import posixpath
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from dlsddr.errors import InputError, warn
from dlsddr.io.readers import netcdf
from dlsddr.io.readers.content import raw_head
from dlsddr.io.readers.hdf5_links import Members, members_of, opened
from dlsddr.io.readers.request import Opened, Request, refuse_unused
from dlsddr.io.readers.tables import read_tables
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import no_such_variable
from dlsddr.io.table.columns import MAX_COLUMNS, check_width, feature_names, listing
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch

_POSITIONS = ("coordinates", "position", "positions", "pos", "xyz", "points")
#: HDF5's signature follows a user's block, whose size is a power of two.
MARK = b"(?s)(%b)?\\x89HDF" % b"|".join(b".{%d}" % 2**power for power in range(9, 16))
# Attributes by which an array is NetCDF's, or is packed as it packs them.
_CF = {"DIMENSION_LIST", "scale_factor", "add_offset", "_FillValue", "missing_value"}
_AXES = {"x", "y", "z"}


def read(files: Sequence[File], request: Request) -> Opened:
    variable, found, unreadable = request.variable and request.variable.strip("/"), {}, {}
    for file in files:
        with opened(file) as root:
            members = members_of(file, root)
            unreadable[file.name] = Members({}, members.unreadable)
            members.require(variable or "")
            if file is files[0]:
                group = _group_for_xarray(file, root, members, variable, len(files) > 1)
                if group is not None:
                    members.require_all_in(group)  # as xarray takes them all
                    break
                header = root["Header"].attrs if "Header" in root else {}
                if (count := np.max(header.get("NumFilesPerSnapshot", 1))) > len(files):
                    warn(f"The snapshot has {count} files: give a pattern that matches all.")
            found[file.name] = _tables_in(root, members)
    if group is not None:
        return netcdf.read(files, request, group)
    refuse_unused("arrays that are read as NetCDF", feature_dim=request.feature_dim)
    path = _pick(sorted({path for paths in found.values() for path in paths}), variable, files[0])
    for own in unreadable.values():
        own.require(path)
    # A snapshot's file lacks the group of a kind of particle if it holds none.
    lacking = [name for name, paths in found.items() if path not in paths]
    if lacking and not path.startswith("PartType"):
        raise InputError(f"{lacking[0]} has no {path!r}: give files that all have it.")
    kept = [file for file in files if file.name not in lacking]
    return read_tables([_table(file, path, unreadable[file.name]) for file in kept], request)


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "dtype") and bool(getattr(node, "shape", None))


def _is_numbers(node: Any, *ndims: int) -> bool:
    return _is_dataset(node) and node.dtype.kind in "biuf" and (not ndims or node.ndim in ndims)


def _is_sparse(node: Any) -> bool:
    return hasattr(node, "keys") and {"data", "indices", "indptr"} <= node.keys()


def _is_anndata(root: Any) -> bool:
    return "obs" in root and not _is_numbers(root["obs"])


def _group_for_xarray(
    file: File, root: Any, members: Members, variable: str | None, is_many: bool
) -> str | None:
    """Return the group that holds the points, if they are NetCDF's or plain arrays at the top."""
    if _is_anndata(root) or _is_matlab(file):
        return None
    arrays = {path: node for path, node in members.nodes.items() if _is_numbers(node)}
    if "_NCProperties" not in root.attrs and not any(_CF & set(a.attrs) for a in arrays.values()):
        is_flat = variable in arrays if variable else any("/" not in path for path in arrays)
        return (variable or "").rpartition("/")[0] if is_flat and not is_many else None
    if variable in arrays:
        return variable.rpartition("/")[0]
    named = [path for path in arrays if path.rpartition("/")[2] == variable]
    data = [path for path, node in arrays.items() if node.attrs.get("CLASS") != b"DIMENSION_SCALE"]
    groups = sorted({path.rpartition("/")[0] for path in named or data})
    return (
        ""
        if not groups or (not groups[0] and variable not in groups)
        else _pick(groups, None if named else variable, file)
    )


def _column(node: Any, rows: slice) -> Any:
    """Read an array, or one of AnnData's categorical or nullable ones."""
    if hasattr(node, "dtype") and "categories" not in node.attrs:
        return node[rows]
    if hasattr(node, "dtype"):  # as AnnData wrote them before 0.8
        codes, words = node[rows], node.file[node.attrs["categories"]]
    elif "codes" in node:
        codes, words = node["codes"][rows], node["categories"]
    else:
        return np.ma.array(node["values"][rows], mask=node["mask"][rows])
    return pa.DictionaryArray.from_arrays(
        pa.array(codes.astype(np.int32), mask=codes < 0),
        to_batch({"": _column(words, slice(None))})[0],
    )


def _length(node: Any) -> int | None:
    """Return the rows of a column, and None for anything else."""
    if hasattr(node, "keys"):
        node = node.get("codes") if "categories" in node else "mask" in node and node.get("values")
    return len(node) if _is_dataset(node) and node.ndim == 1 and not node.dtype.names else None


def _children(group: Any, path: str, members: Members) -> dict[str, Any]:
    names = [
        name for name in group if posixpath.join(path.strip("/"), name) not in members.unreadable
    ]
    return {name: group.get(name) for name in names}


def _columns_of(children: dict[str, Any], rows: int | None = None) -> dict[str, Any]:
    """Return a group's columns, if they have so many rows, or all as many."""
    columns = {
        k: node for k, node in children.items() if _length(node) and rows in (None, _length(node))
    }
    return columns if len(set(map(_length, columns.values()))) == 1 else {}


def _tables_in(root: Any, members: Members) -> list[str]:
    """What cannot be read counts too, so that nothing else is taken in its place."""

    def is_table(path: str, node: Any) -> bool:
        if _is_dataset(node):
            return bool(_is_numbers(node, 2) or (node.ndim == 1 and node.dtype.names))
        children = _children(node, path, members) if hasattr(node, "items") else {}
        columns = _columns_of(children).values()
        return _is_sparse(node) or (any(map(_is_numbers, columns)) and not _length(node))

    nodes = {"/": root} | members.nodes
    paths = [path for path, node in nodes.items() if is_table(path, node)]
    return [path for path in [*paths, *members.unreadable] if not path.startswith("#")]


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


def _table(file: File, path: str, members: Members) -> LazyTable:
    """A matrix has the arrays beside it as further columns, for weights and to be joined."""
    with opened(file) as root:
        node, own, is_matlab = root[path], [], _is_matlab(file)
        # Not a node's own `name` or `parent`, which behind a link are those in another file.
        folder, row_bytes = "obs" if _is_anndata(root) else posixpath.dirname(path) or "/", 0
        if _is_sparse(node) or _is_numbers(node, 2):
            rows, width = _shape(file, node)[:: -1 if is_matlab else 1]
            if width > 100 * MAX_COLUMNS:  # too many even to name
                check_width(width, f"{path!r} of {file.name}")
            own = _genes(root, width) if path.partition("/")[0] in ("X", "layers") else []
            own = own or [str(i) for i in range(width)]
            row_bytes = 12 * len(node["data"]) // max(rows, 1) if _is_sparse(node) else 8 * width
        elif _is_dataset(node):
            rows, folder = len(node), path
        else:
            members.require_all_in(path)
            rows, folder = _length(next(iter(_columns_of(node).values()))) or 0, path
        vectors, is_compound = set(), _is_dataset(node)
        if _is_dataset(holder := root[folder]):  # a compound dataset, whose fields are its columns
            paths = dict.fromkeys(holder.dtype.names, folder) if len(holder) == rows else {}
        else:
            children = _children(holder, folder, members)
            wide = {k: a for k, a in children.items() if _is_numbers(a, 2) and a != node}
            vectors = {k for k, a in wide.items() if len(a) == rows and not is_matlab}
            names = [*_columns_of(children, rows), *sorted(vectors)]
            paths = {name: posixpath.join("/", folder, name) for name in names}
    own_places = {name: i for i, name in enumerate(own)}
    paths = {name: place for name, place in paths.items() if name not in own_places}
    read = partial(_read, file, path, is_matlab, own_places, paths)
    axes = [name for name in paths if name.lower() in _AXES and not is_compound]
    default = own or (axes if len(axes) > 1 else [])
    table = ranged_table(file.name, rows, read, own + list(paths), row_bytes, default)
    return table._replace(unwanted=frozenset(vectors))


def _genes(root: Any, width: int) -> list[str]:
    if (genes := root.get("var")) is None:
        return []
    if _is_dataset(genes):  # as AnnData wrote them before 0.7
        names = genes[genes.dtype.names[0]]
    elif (index := genes.get(genes.attrs.get("_index", "_index"))) is not None:
        names = _column(index, slice(None))
    else:
        return []
    return feature_names(range(width), to_batch({"": names})[0].to_pylist())


def _shape(file: File, node: Any) -> tuple[int, int]:
    if not _is_sparse(node):
        return node.shape
    attrs = {key.removeprefix("h5sparse_"): value for key, value in node.attrs.items()}
    if "csc" in str(attrs.get("encoding-type", attrs.get("format"))) or "shape" not in attrs:
        raise InputError(
            f"{node.name!r} of {file.name} is a sparse matrix that is not stored by rows: "
            "save it as CSR, or choose an embedding as the `variable`."
        )
    return tuple(map(int, attrs["shape"]))  # type: ignore[return-value]


def _read(
    file: File,
    path: str,
    is_matlab: bool,
    own: dict[str, int],
    paths: dict[str, str],
    start: int,
    stop: int,
    names: Sequence[str],
) -> pa.RecordBatch:
    rows, wanted = slice(start, stop), [name for name in names if name in own]
    with opened(file) as root:
        node, places = root[path], [own[name] for name in wanted]
        stored = {
            place: _column(root[place], rows) for place in {paths.get(n) for n in names} - {None}
        }
        if wanted and _is_sparse(node):
            edges = node["indptr"][start : stop + 1]
            parts = (node[key][edges[0] : edges[-1]] for key in ("data", "indices"))
            matrix = scipy.sparse.csr_array((*parts, edges - edges[0]), (stop - start, len(own)))
            matrix.check_format()
            stored |= zip(wanted, matrix[:, places].toarray().T, strict=True)
        elif wanted:
            stored |= zip(
                wanted, (node[:, rows] if is_matlab else node[rows].T)[places], strict=True
            )
    found = {name: stored[paths.get(name, name)] for name in names}
    is_record = {k for k, v in found.items() if getattr(getattr(v, "dtype", None), "names", None)}
    return to_batch({k: v[k] if k in is_record else v for k, v in found.items()})


def _is_matlab(file: File) -> bool:
    """MATLAB stores a matrix by columns."""
    return raw_head(file, 6) == b"MATLAB" or file.path.lower().endswith(".mat")
