"""Read the vertices of a PLY file, with plyfile."""

import io
import re

import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.readers.content import cut_short, head, library, parts_of, understood, whole
from dlsddr.io.readers.records import record_table
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.lazy import LazyTable, to_batch, whole_table

_HEADER = re.compile(rb"(?s).*?\bend_header(\r\n|\n|\r)")
_ELEMENT = re.compile(rb"(?m)^(element\s+\S+\s+)(\d+)")


def open_table(file: File, request: Request) -> LazyTable:
    plyfile = library("plyfile", file, "PLY")
    if not (header := _HEADER.match(head(file))):
        raise InputError(f"{file.name} is PLY whose header has no end: save it again.")
    with understood(file, "PLY"):
        outline = plyfile.PlyData.read(io.BytesIO(_ELEMENT.sub(rb"\g<1>0", header[0])))
        if "vertex" not in outline:
            raise InputError(f"{file.name} is PLY with no vertices: give a point cloud or a mesh.")
        dtype = outline["vertex"].dtype(outline.byte_order)
        axes = [name for name in dtype.names if name.lower() in ("x", "y", "z")]
        if not outline.text and outline.elements[0].name == "vertex" and not dtype.hasobject:
            rows = int(_ELEMENT.findall(header[0])[0][1])
            return record_table(file.name, parts_of(file), header.end(), rows, dtype, axes)
        data = whole(file, "PLY in text or with lists")
        if sum(int(count) for _, count in _ELEMENT.findall(header[0])) > len(data.getbuffer()):
            raise cut_short(file.name)
        vertices = plyfile.PlyData.read(data)["vertex"]
    return whole_table(file.name, pa.table(to_batch({n: vertices[n] for n in dtype.names})), axes)
