"""Copy or add a few neighbouring values with one vector instruction.

Numba vectorises only long loops, and the rows of a brick have three to seven values. Positions
count along the flattened arrays, which must be contiguous and of single precision.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from dlsddr.core.jit import Array


def copy_run(count: int, source: Array, start: int, target: Array, at: int) -> None:
    """Copy ``count`` values, which in compiled code must be a constant."""
    target.flat[at : at + count] = source.flat[start : start + count]


def add_run(count: int, source: Array, start: int, target: Array, at: int) -> None:
    """Add ``count`` values to the ``target``, likewise."""
    target.flat[at : at + count] += source.flat[start : start + count]


def _compile_as_vector(function: Callable[..., None], *, adds: bool) -> None:
    @intrinsic(prefer_literal=True)
    def instruction(_: Any, count: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
        is_plain = (
            array.dtype == types.float32 and array.is_c_contig for array in (source, target)
        )
        if not (isinstance(count, types.IntegerLiteral) and all(is_plain)):
            return None
        vector = ir.VectorType(ir.FloatType(), count.literal_value)

        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            def pointer(k: int) -> Any:
                array = context.make_array(signature.args[k])(context, builder, given[k])
                return builder.bitcast(builder.gep(array.data, [given[k + 1]]), vector.as_pointer())

            values, out = builder.load(pointer(1), align=4), pointer(3)
            values = builder.fadd(values, builder.load(out, align=4)) if adds else values
            builder.store(values, out, align=4)

        return types.void(count, source, types.intp, target, types.intp), generate

    @overload(function, prefer_literal=True, inline="always")
    def compiled(count, source, start, target, at):  # type: ignore[no-untyped-def]
        return lambda count, source, start, target, at: instruction(
            count, source, start, target, at
        )


_compile_as_vector(copy_run, adds=False)
_compile_as_vector(add_run, adds=True)
