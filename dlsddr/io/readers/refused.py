"""Formats that are known and not read, each with its cure."""

import re

from dlsddr.errors import InputError
from dlsddr.io.storage.files import File

_IMAGE = "read its pixels, and pass them as an array"
# A line can match in one way only, or a run of blank ones would take exponential time.
_OBJ = (
    rb"((#|mtllib |[og] |usemtl ).*\n|[ \t\r]*\n)*+"
    rb"(v[nt]? +[-\d.].*\n|#.*\n|[ \t\r]*\n)*?(v[nt]|f) +-?\d"
)
_BY_START = {
    rb"MATLAB 5": ("a MATLAB file before version 7.3", "save it with -v7.3"),
    rb"CDF\x05": ("NetCDF with 64-bit data (CDF-5)", "convert it with nccopy -k nc4"),
    rb"\x0e\x03\x13\x01": ("HDF4", "convert it with h4toh5"),
    rb"GRIB.{3}[\x01\x02]": ("GRIB", "open it with xarray and cfgrib, and pass the Dataset"),
    rb"root\0": ("a ROOT file", "save the tree as Parquet, with uproot"),
    rb"SQLite format 3": ("an SQLite database or a GeoPackage", "export the table as Parquet"),
    rb"\0\0\x27\x0a": ("a shapefile", "convert it to GeoParquet, with ogr2ogr"),
    rb"ASTM-E57": ("an E57 scan", "convert it to LAS, with PDAL"),
    rb"(#.*\n|[A-Z]+ .*\n)+DATA binary": ("a binary PCD file", "save it as ASCII, or as PLY"),
    rb"ORC[\0-\x1f]|Obj\x01": ("ORC or Avro", "convert it to Parquet"),
    rb"\xd0\xcf\x11\xe0": ("an old spreadsheet or document", "save the table as CSV"),
    rb"RD[XAB][23]\n|X\n\0\0\0": ("saved by R", "write the table as CSV or Parquet"),
    rb"<stata_dta>|\$FL[23]@|\0{12}\xc2\xea": ("saved by Stata, SPSS or SAS", "export it as CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle", "save the table as Parquet"),
    rb"II[*+]\0|MM\0[*+]": ("a TIFF image", _IMAGE),
    rb"\x89PNG|\xff\xd8\xff": ("a PNG or JPEG image", _IMAGE),
    rb"%PDF-": ("a PDF document", "get the table as CSV"),
    _OBJ: ("an OBJ mesh", "save it as PLY"),
    rb"solid\b.*+\s++facet |C?OFF\s+\d+ \d+|# vtk Data": (
        "an STL, OFF or VTK mesh",
        "save it as PLY",
    ),
}


def refuse_if_known(file: File, head: bytes) -> None:
    for start, (kind, cure) in _BY_START.items():
        if re.match(start, head):
            raise InputError(f"{file.name} is {kind}, which dlsddr does not read: {cure}.")
