"""Put the input's own columns, as Arrow and in their own types, beside the answers."""

from collections.abc import Iterator
from functools import partial

import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.storage.stores import explained
from dlsddr.io.stored.tables import free_name
from dlsddr.io.table.cells import lossless_schema, with_types
from dlsddr.io.table.lazy import LazyTable, conform, without_views

_PART_ROWS = 2**20


def batches_of(table: LazyTable, is_typed: bool) -> Iterator[pa.RecordBatch]:
    """Yield all columns, of one schema. If ``is_typed``, text that is numbers becomes those."""
    fields = [field.with_type(_writable(field.type)) for field in table.schema]
    schema = pa.schema(fields, table.schema.metadata)

    def batches() -> Iterator[pa.RecordBatch]:
        with explained(table.name):
            for part in table.cut(_PART_ROWS):
                yield from map(partial(conform, schema), filter(len, part.batches(schema.names)))

    if table.is_text and is_typed:
        return map(partial(with_types, schema=lossless_schema(schema, batches())), batches())
    return batches()


def _writable(kind: pa.DataType) -> pa.DataType:
    """Parquet has dictionaries of plain values only."""
    kind = without_views(kind)
    values = kind.value_type if pa.types.is_dictionary(kind) else kind
    return values if isinstance(values, pa.BaseExtensionType | pa.StructType) else kind


def beside(
    own: Iterator[pa.RecordBatch], answers: Iterator[pa.RecordBatch], n_last: int = 0
) -> Iterator[pa.RecordBatch]:
    """Join two streams of the same rows, however each is cut.

    The last ``n_last`` of the ``own`` columns stay last, as scripts may go by the others' places.
    """
    left, right = next(own, None), next(answers, None)
    while left is not None and right is not None:
        count, taken = min(len(left), len(right)), left.schema.names
        names = [free_name(name, taken) for name in right.schema.names]
        # GeoParquet's metadata still holds, unlike pandas's.
        metadata = {k: v for k, v in (left.schema.metadata or {}).items() if k == b"geo"}
        fields = [*left.schema, *map(pa.field, names, right.schema.types)]
        columns = left[:count].columns + right[:count].columns
        last = range(len(taken) - n_last, len(taken))
        order = sorted(range(len(fields)), key=last.__contains__)
        yield pa.record_batch(columns, schema=pa.schema(fields, metadata)).select(order)
        left, right = left[count:] or next(own, None), right[count:] or next(answers, None)
    if left is not None or right is not None:
        raise InputError("The input changed while it was being joined: run the export again.")
