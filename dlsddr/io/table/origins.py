"""Where each row of a folder came from: its file, and the ``key=value`` folders above that."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dlsddr.io.table.cells import lossless_schema, with_types
from dlsddr.io.table.lazy import LazyTable, Part

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def with_origins(table: LazyTable, paths: Mapping[str, str]) -> LazyTable:
    """Add ``source_file`` and each key. ``paths`` are those within the folder, by file name."""
    files = [paths[name] for name, _ in table.file_rows] or [*paths.values()]
    folders = [dict(_keys_of(path)) for path in files]
    keys = dict.fromkeys(key for own in folders for key in own)
    # Some writers keep the key in the files too.
    keys = {key: None for key in keys if key not in table.schema.names}
    columns = [pa.array([own.get(key) for own in folders], pa.string()) for key in keys]
    origins = pa.record_batch(columns, list(keys))
    if keys and not table.is_text:
        origins = with_types(origins, lossless_schema(origins.schema, [origins]))
    name = "source_file"
    while name in (*table.schema.names, *keys):
        name = f"dlsddr_{name}"
    origins = pa.record_batch([pa.array(files), *origins.columns], [name, *keys])
    stops = np.cumsum([count() for _, count in table.file_rows] or [0])

    def cut(most: int) -> list[Part]:
        parts = table.cut(most)  # None spans two files.
        starts = np.cumsum([0, *(part.rows for part in parts)])
        own = stops.searchsorted(starts, "right").clip(max=len(files) - 1).tolist()
        return [
            Part(part.rows, partial(_batches, part, origins.take([k])))
            for part, k in zip(parts, own, strict=False)
        ]

    schema = pa.schema([*table.schema, *origins.schema], table.schema.metadata)
    return table._replace(schema=schema, cut=cut, added=tuple(origins.schema.names))


def _keys_of(path: str) -> Iterator[tuple[str, str | None]]:
    for folder in path.split("/")[:-1]:
        key, equals, value = folder.partition("=")
        if key and equals:
            yield unquote(key), None if value == _NO_VALUE else unquote(value)


def _batches(part: Part, origin: pa.RecordBatch, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    added = [name for name in names if name in origin.schema.names]
    own = [name for name in names if name not in added]
    for batch in part.batches(own) if own else [pa.record_batch({"": pa.nulls(part.rows)})]:
        for name in added:
            batch = batch.append_column(name, pa.repeat(origin[name][0], len(batch)))
        yield batch if own else batch.select(added)
