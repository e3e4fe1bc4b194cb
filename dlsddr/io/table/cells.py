"""Give the columns of a text table the types that change none of their values."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

# No leading zero or plus, and no more digits than the type keeps: those are identifiers.
_WHOLE = r"-?(0|[1-9][0-9]{0,17})"
_FRACTION = (
    r"-?(0|[1-9][0-9]{0,14})|-?(0|[1-9][0-9]*)?\.[0-9]*([eE][-+]?[0-9]+)?|-?[1-9][eE][-+][0-9]+"
)
_FORMS = {pa.int64(): f"^({_WHOLE})$", pa.float64(): f"^({_FRACTION}|[nN]a[nN]|-?inf)$"}


def lossless_schema(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> pa.Schema:
    fitting = [list(_FORMS) for _ in schema]
    for batch in batches:
        for kinds, column in zip(fitting, batch.columns, strict=True):
            kinds[:] = [kind for kind in kinds if _fits(_filled(column), kind)]
    return pa.schema(
        zip(schema.names, ([*kinds, pa.string()][0] for kinds in fitting), strict=True)
    )


def with_types(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    columns = zip(batch.columns, schema.types, strict=True)
    typed = [c if kind == pa.string() else _filled(c).cast(kind) for c, kind in columns]
    return pa.record_batch(typed, schema=schema)


def _filled(column: pa.Array) -> pa.Array:
    trimmed = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(trimmed, ""), None, trimmed)


def _fits(cells: pa.Array, kind: pa.DataType) -> bool:
    has_form = pc.all(pc.match_substring_regex(cells, _FORMS[kind]), min_count=0).as_py()
    return has_form and not pc.any(pc.is_in(cells, pa.array([".", "-."]))).as_py()
