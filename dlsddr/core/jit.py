"""Compile options, and an ``exp`` and a ``log`` that the compiler can vectorise."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from dlsddr.core.cache import cache_folder, take_turns

Array = NDArray[Any]

#: Values that `add_products` takes at once.
VECTOR = 8
#: Points that a kernel handles side by side; inner loops run over them.
LANES = 128

# No "nnan" or "ninf": tests for NaN must keep working.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile ``function`` on first use, and cache it wherever there is a writable place."""
    folder, theirs = cache_folder(function.__module__), numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
    try:
        return take_turns(numba.njit(cache=bool(folder), **_OPTIONS, **options)(function), folder)
    finally:
        numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]


def inner(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function only where kernels call it, which takes half as long."""
    return register_jitable(**_OPTIONS, **options)(function)


def lean(function: Callable[..., Any], **options: Any) -> Any:
    """Compile an inner function that makes no array, and so need not count references to any."""
    return inner(function, _nrt=False, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a lean function so short that a call would cost as much as its work."""
    return lean(function, forceinline=True)


def plain(values: Any, dtype: Any = np.float64) -> Array:
    """Give the one array layout that kernels are compiled for."""
    return np.require(values, dtype, ["C", "W", "E"])


def plain_parts(model: Any) -> Any:
    """Apply `plain` throughout a named tuple: unpickled arrays are often read-only."""
    if isinstance(model, tuple):
        return type(model)(*map(plain_parts, model))
    return plain(model, model.dtype) if isinstance(model, np.ndarray) else float(model)


def take(parts: Any, which: Any) -> Any:
    """Index every array of a named tuple along its first axis."""
    return (
        type(parts)(*(take(p, which) for p in parts)) if isinstance(parts, tuple) else parts[which]
    )


def concatenate(parts: Sequence[Any]) -> Any:
    """Join named tuples of arrays, part by part."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(concatenate, zip(*parts, strict=True)))
    return np.concatenate(parts)


def _bit_cast(result: Any) -> Any:
    def typer(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(result))

        return result(value), generate

    return intrinsic(typer)


_bits = _bit_cast(numba.uint64)
_float = _bit_cast(numba.float64)
_single = _bit_cast(numba.float32)
_single_bits = _bit_cast(numba.int32)

_LN2 = math.log(2)
_MANTISSA = np.uint64(52)
_INTEGER_SHIFT = 2.0**52  # adding it leaves a small whole number in the low bits
_INTEGER_SHIFT_BITS = np.float64(_INTEGER_SHIFT).view(np.uint64)
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.uint64)
_TO_ONE_BITS = np.float64(1).view(np.uint64) - _ROOT_HALF_BITS
_MANTISSA_MASK = np.uint64(2**52 - 1)


@inlined
def exp(x: float) -> float:
    """Return e to the ``x``, within 1e-11 relative, for ``x`` below 700."""
    x = x if x > -700.0 else -700.0
    power = np.floor(x * (1 / _LN2) + 0.5)
    r = x - power * _LN2
    r2 = r * r
    even = 1 + r2 * (1 / 2 + r2 * (1 / 24 + r2 * (1 / 720 + r2 * (1 / 40320))))
    odd = 1 + r2 * (1 / 6 + r2 * (1 / 120 + r2 * (1 / 5040 + r2 * (1 / 362880))))
    return (even + r * odd) * _float(_bits(power + (_INTEGER_SHIFT + 1023)) << _MANTISSA)


@lean
def log(x: float) -> float:
    """Return the natural logarithm of a positive normal ``x``, within 1e-12."""
    bits = _bits(x) + _TO_ONE_BITS
    power = _float((bits >> _MANTISSA) | _INTEGER_SHIFT_BITS)
    # floor() stops the compiler from folding the huge shift into the sum below.
    power = np.floor(power - (_INTEGER_SHIFT + 1023))
    mantissa = _float((bits & _MANTISSA_MASK) + _ROOT_HALF_BITS)
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    series = 2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13))))))
    return power * _LN2 + s * series


@inlined
def highest_bit(x: int) -> int:
    """Return the place of the highest set bit of ``x``, from 1 to 2 ** 53."""
    return np.int64(_bits(np.float64(x)) >> _MANTISSA) - 1023  # type: ignore[return-value]


@intrinsic
def lowest_bit(context: Any, value: Any) -> Any:
    """Return the place of the lowest set bit of a whole number that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.Constant(ir.IntType(1), 0))

    return value(value), generate


@intrinsic
def add_products(
    context: Any, out: Any, at: Any, first: Any, i: Any, second: Any, j: Any, scale: Any
) -> Any:
    """Add ``scale * first * second`` to ``out``, for `VECTOR` values from the flat places given.

    The arrays are contiguous float64. The compiler does not vectorise so short a loop by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), VECTOR)

        def pointer(k: int) -> Any:
            data = context.make_array(signature.args[k])(context, builder, arguments[k]).data
            return builder.bitcast(builder.gep(data, [arguments[k + 1]]), vector.as_pointer())

        target, product = pointer(0), ir.Constant(vector, None)
        for lane in range(VECTOR):
            product = builder.insert_element(product, arguments[6], ir.IntType(32)(lane))
        for k in (2, 4):
            product = builder.fmul(product, builder.load(pointer(k), align=8), flags=["contract"])
        total = builder.fadd(builder.load(target, align=8), product, flags=["contract"])
        builder.store(total, target, align=8)

    return numba.void(out, at, first, i, second, j, scale), generate


F32 = np.float32
_SINGLE_SHIFT = F32(2**23 + 127)


@kernel
def split_exp2(x: Any) -> tuple[Any, Any]:
    """Return (s, t) in single precision such that 2 to the ``x`` is ``s + s t``, for ``x <= 0``.

    Near 0, s is 1 and t keeps its relative precision, as ``expm1`` does.
    """
    x = x if x > F32(-80) else F32(-80)  # lower values would lead to slow subnormal products
    power = np.floor(x + F32(0.5))
    r = x - power
    tail = F32(_LN2**4 / 24) + r * (F32(_LN2**5 / 120) + r * F32(_LN2**6 / 720))
    rest = r * (F32(_LN2) + r * (F32(_LN2**2 / 2) + r * (F32(_LN2**3 / 6) + r * tail)))
    return _single(np.int32(_single_bits(power + _SINGLE_SHIFT) << np.int32(23))), rest
