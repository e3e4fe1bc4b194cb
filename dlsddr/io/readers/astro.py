"""Read the tables of astronomy that are text: VOTable, IPAC and the journals' MRT."""

import re
import warnings

import pyarrow as pa

from dlsddr.io.readers.content import library, understood, whole
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import pick_table
from dlsddr.io.table.lazy import LazyTable, to_batch, whole_table

# Keywords, up to four lines between bars, and then a row that has none.
IPAC = re.compile(rb"(\s*\n|\\.*\n)*+(\|.*\|[ \t\r]*\n){1,4}(?!\||\s*[-+=]{3})")
MRT = re.compile(rb"(?is).*\nByte-by-byte Description of file")
VOTABLE = re.compile(rb"(?s)(\xef\xbb\xbf)?\s*(<[?!].*?)?<(\w+:)?VOTABLE")


def open_table(kind: str, astropy_format: str, file: File, request: Request) -> LazyTable:
    tables, data = library("astropy.table", file, kind), whole(file, kind)
    with understood(file, kind), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")  # of units and descriptions
        if astropy_format == "votable":
            found = list(library("astropy.io.votable", file, kind).parse(data).iter_tables())
            names = [t.name if t.name and t.name == request.variable else t.ID for t in found]
            table = found[pick_table(file.name, names, request.variable)].to_table(True)
        else:
            lines = data.read().decode(errors="replace").splitlines()
            table = tables.Table.read(lines, format=astropy_format, guess=False)
        batch = to_batch({name: column.data for name, column in table.columns.items()})
    return whole_table(file.name, pa.table(batch))
