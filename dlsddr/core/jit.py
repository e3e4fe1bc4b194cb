"""Compile options, and an ``exp`` and a ``log`` that the compiler can vectorise."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from dlsddr.core.cache import cached

Array = NDArray[Any]

#: Points that a compiled function handles side by side; inner loops run over them.
LANES = 128


def _if_known(**options: Any) -> dict[str, Any]:
    """Keep those of Numba's private options that it still has. They only save time."""
    with suppress(ImportError, AttributeError):
        from numba.core.cpu import CPUTargetOptions

        return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
    return {}


# No "nnan" or "ninf": tests for NaN must keep working.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
} | _if_known(no_cfunc_wrapper=True)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile ``function`` on first use, and cache it wherever there is a writable place.

    Each optimises anew all that it calls, so large ones are chained in Python, not nested.
    """
    return cached(function, **_OPTIONS, **options)


def compiled_no_alloc(function: Callable[..., Any]) -> Any:
    """Compile a compiled function that makes no array, and so need not count references to any."""
    return compiled(function, **_if_known(_nrt=False))


def subroutine(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function only where compiled functions call it, which takes half as long."""
    return register_jitable(**_OPTIONS, **options)(function)


def subroutine_no_alloc(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a subroutine that makes no array."""
    return subroutine(function, **_if_known(_nrt=False), **options)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a subroutine so short that a call would cost as much as its work."""
    return subroutine_no_alloc(function, **_if_known(forceinline=True))


def plain(values: Any, dtype: Any = np.float64) -> Array:
    """Give the one array layout that compiled functions are compiled for."""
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
    bits = np.float64(power + (_INTEGER_SHIFT + 1023)).view(np.uint64) << _MANTISSA
    return (even + r * odd) * np.uint64(bits).view(np.float64)


@subroutine_no_alloc
def log(x: float) -> float:
    """Return the natural logarithm of a positive normal ``x``, within 1e-12."""
    bits = np.float64(x).view(np.uint64) + _TO_ONE_BITS
    power = np.uint64((bits >> _MANTISSA) | _INTEGER_SHIFT_BITS).view(np.float64)
    # floor() stops the compiler from folding the huge shift into the sum below.
    power = np.floor(power - (_INTEGER_SHIFT + 1023))
    mantissa = np.uint64((bits & _MANTISSA_MASK) + _ROOT_HALF_BITS).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    series = 2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13))))))
    return power * _LN2 + s * series


@inlined
def highest_bit(x: int) -> int:
    """Return the place of the highest set bit of ``x``, from 1 to 2 ** 53 or a power of two."""
    return (np.float64(x).view(np.int64) >> 52) - 1023  # type: ignore[return-value]


F32 = np.float32
_SINGLE_SHIFT = F32(2**23 + 127)


@inlined
def split_exp2(x: Any) -> tuple[Any, Any]:
    """Return (s, t) in single precision such that 2 to the ``x`` is ``s + s t``, for ``x <= 0``.

    Near 0, s is 1 and t keeps its relative precision, as ``expm1`` does.
    """
    x = x if x > F32(-80) else F32(-80)  # lower values would lead to slow subnormal products
    power = np.floor(x + F32(0.5))
    r = x - power
    tail = F32(_LN2**4 / 24) + r * (F32(_LN2**5 / 120) + r * F32(_LN2**6 / 720))
    rest = r * (F32(_LN2) + r * (F32(_LN2**2 / 2) + r * (F32(_LN2**3 / 6) + r * tail)))
    return np.int32(F32(power + _SINGLE_SHIFT).view(np.int32) << np.int32(23)).view(F32), rest
