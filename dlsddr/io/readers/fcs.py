"""Read cytometry's FCS with FlowIO: the channels as they are stored, with no compensation."""

import io
import re
from typing import Any

import numpy as np
import pyarrow as pa

from dlsddr.errors import InputError, warn
from dlsddr.io.readers.content import from_start, library, parts_of, understood, whole
from dlsddr.io.readers.records import ReadPart, record_table
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import pick_table
from dlsddr.io.table.columns import feature_names, listing
from dlsddr.io.table.lazy import LazyTable, to_batch, whole_table

_TYPES = {"F32": "f4", "D64": "f8"} | {f"I{8 * size}": f"u{size}" for size in (1, 2, 4, 8)}


def open_table(file: File, request: Request) -> LazyTable:
    """Open the only data set, or the one that ``variable`` numbers."""
    flowio, part = library("flowio", file, "FCS"), parts_of(file)
    with understood(file, "FCS"):
        sets = _data_sets(flowio, part)
        start, found = sets[pick_table(file.name, [None] * len(sets), request.variable)]
        text, names = found.text, feature_names(range(found.channel_count), found.pnn_labels)
        _warn_of_channels(file, text, names, request)
        numbers = range(1, len(names) + 1)
        kinds = [
            text.get(f"p{n}datatype", text["datatype"]).upper() + text[f"p{n}b"].strip()
            for n in numbers
        ]
        order = {"1,2,3,4": "<", "1,2": "<", "4,3,2,1": ">", "2,1": ">"}.get(
            text["byteord"].replace(" ", "")
        )
        if not order or set(kinds) - set(_TYPES) or text.get("mode", "L").upper() != "L":
            raise InputError(f"{file.name} is FCS in a rare layout: export it again as FCS 3.1.")
        if text["datatype"].upper() != "I" or any(kind[0] != "I" for kind in kinds):
            offset = start + (found.header["data_start"] or int(text["begindata"]))
            dtype = np.dtype(
                [(n, order + _TYPES[kind]) for n, kind in zip(names, kinds, strict=True)]
            )
            return record_table(file.name, part, offset, found.event_count, dtype)
        # Whole numbers may carry flags in their high bits.
        found = flowio.FlowData(whole(file, "FCS of whole numbers"), nextdata_offset=start)
        events = np.reshape(found.events, (-1, len(names))).astype(np.int64)
    return whole_table(file.name, pa.table(to_batch(dict(zip(names, events.T, strict=True)))))


def _data_sets(flowio: Any, part: ReadPart) -> list[tuple[int, Any]]:
    sets, start, step = [], 0, 1
    while step > 0:
        stream = io.BufferedReader(from_start(part))  # type: ignore[type-var]
        sets.append((start, flowio.FlowData(stream, only_text=True, nextdata_offset=start)))
        start += (step := int(sets[-1][1].text.get("nextdata", 0)))
    return sets


def _warn_of_channels(file: File, text: dict[str, str], names: list[str], request: Request) -> None:
    if not request.columns and (clocks := [n for n in names if n.lower() == "time"]):
        warn(f"{clocks[0]!r} of {file.name} is a feature too: leave it out of `columns`.")
    logs = [n for k, n in enumerate(names, 1) if re.match(r"[0. ]*[1-9]", text.get(f"p{k}e", "0"))]
    if logs:
        warn(
            f"{listing(logs)} of {file.name} stay on their logarithmic scale: $PnE is not applied."
        )
