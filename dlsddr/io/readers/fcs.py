"""Read cytometry's FCS with FlowIO: the channels as they are stored, with no compensation."""

import io

import numpy as np
import pyarrow as pa

from dlsddr.io.readers.content import library, parts_of, understood, whole
from dlsddr.io.readers.records import record_table
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.columns import feature_names
from dlsddr.io.table.lazy import LazyTable, to_batch, whole_table

_FLOATS = {"F": "f4", "D": "f8"}


def open_table(file: File, request: Request) -> LazyTable:
    flowio, part = library("flowio", file, "FCS"), parts_of(file)
    with understood(file, "FCS"):
        with file.seekable() as stream:
            found = flowio.FlowData(io.BufferedReader(stream), only_text=True)  # type: ignore[type-var]
        text, names = found.text, feature_names(range(found.channel_count), found.pnn_labels)
        if kind := _FLOATS.get(text["datatype"].upper()):
            order = "<" if text["byteord"].startswith("1") else ">"
            offset = found.header["data_start"] or int(text["begindata"])
            dtype = np.dtype([(name, order + kind) for name in names])
            return record_table(file.name, part, offset, found.event_count, dtype)
        # Whole numbers may differ in width, and carry flags in their high bits.
        events = flowio.FlowData(whole(file, "FCS of whole numbers")).as_array(preprocess=False)
    return whole_table(file.name, pa.table(to_batch(dict(zip(names, events.T, strict=True)))))
