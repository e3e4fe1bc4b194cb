"""Give the columns of a text table the types that change none of their values."""

from collections.abc import Iterable
from decimal import Context, Decimal

import pyarrow as pa
import pyarrow.compute as pc

# No leading zero or plus, and no more digits than the type keeps: those are identifiers.
_WHOLE = r"-?(0|[1-9][0-9]{0,17})"
_FRACTION = (
    r"-?(0|[1-9][0-9]{0,14})|-?(0|[1-9][0-9]*)?\.[0-9]*([eE][-+]?[0-9]+)?|-?[1-9][eE][-+][0-9]+"
)
_FORMS = {pa.int64(): f"^({_WHOLE})$", pa.float64(): f"^({_FRACTION}|[nN]a[nN]|-?inf)$"}


def lossless_schema(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> pa.Schema:
    fitting = {name: list(_FORMS) for name in schema.names}
    decimals: dict[str, set[int]] = {name: set() for name in schema.names}
    padded = set()
    for batch in batches:
        for name in batch.schema.names:
            cells = _filled(batch[name])
            fitting[name] = [kind for kind in fitting[name] if _fits(cells, kind)]
            if fitting[name] == [pa.float64()]:
                tails = pc.struct_field(pc.extract_regex(cells, r"\.(?P<t>\d*)$"), "t").drop_null()
                decimals[name] |= set(pc.unique(pc.utf8_length(tails)).to_pylist())
                padded |= (
                    {name} if pc.any(pc.match_substring_regex(tails, ".0$")).as_py() else set()
                )
    # Zeros at the end are padding if all cells have as many decimals. Else 1.10 is not 1.1.
    fitting |= {name: [] for name in padded if len(decimals[name]) > 1}
    return pa.schema((name, [*kinds, pa.string()][0]) for name, kinds in fitting.items())


def with_types(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    columns = zip(batch.columns, schema.types, strict=True)
    typed = [c if kind == pa.string() else _filled(c).cast(kind) for c, kind in columns]
    return pa.record_batch(typed, schema=schema)


def _filled(column: pa.Array) -> pa.Array:
    trimmed = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(trimmed, ""), None, trimmed)


def _fits(cells: pa.Array, kind: pa.DataType) -> bool:
    has_form = pc.all(pc.match_substring_regex(cells, _FORMS[kind]), min_count=0).as_py()
    if not has_form or pc.any(pc.is_in(cells, pa.array([".", "-."]))).as_py():
        return False
    if kind == pa.int64():
        return True
    # Up to 15 digits always come back. More do if they are the double's own, in full or in short.
    long = cells.filter(pc.match_substring_regex(cells, r"[0-9.]{17}|[eE][-+]?[0-9]{3}"))
    long = long.filter(pc.not_equal(long, long.cast(kind).cast(pa.string())))
    return all(map(_is_double, long.to_pylist()))


def _is_double(text: str) -> bool:
    exact = Decimal(text)
    digits = len(exact.normalize(Context(prec=len(text))).as_tuple().digits)
    return exact in (Decimal(repr(float(text))), Decimal(f"{float(text):.{digits - 1}e}"))
