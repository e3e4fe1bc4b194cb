"""A hash table from 64-bit keys to their places in an array."""

import numpy as np

from dlsddr.core.jit import Array, compiled, inlined

_ODD, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


@inlined
def mix(state: int, value: int) -> int:
    """Fold ``value`` into the hash ``state``."""
    bits = (np.uint64(state) ^ np.uint64(value)) * _ODD
    bits = (bits ^ (bits >> _HALF)) * _ODD
    return np.int64(bits ^ (bits >> _HALF))  # type: ignore[return-value]


@inlined
def slot_of(table: Array, keys: Array, key: int) -> int:
    """Return the slot that holds the place of ``key`` in ``keys``, or else a free one, with -1."""
    last = len(table) - 1
    slot = np.int64((np.uint64(key) * _ODD) >> _HALF) & last
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & last
    return slot  # type: ignore[return-value]


@compiled
def make_table(keys: Array) -> Array:
    """Index the ``keys``: of equal ones, the last."""
    table = np.full(4 << int(np.log2(len(keys) + 1)), -1, np.int32)
    for place in range(len(keys)):
        table[slot_of(table, keys, keys[place])] = place
    return table


def find_keys(keys: Array, wanted: Array) -> Array:
    """Return the place of each of ``wanted`` among distinct ``keys``, or their number if none."""
    return _find(make_table(keys), keys, wanted)


@compiled
def _find(table: Array, keys: Array, wanted: Array) -> Array:
    found = np.empty(len(wanted), np.int64)
    for k in range(len(wanted)):
        place = table[slot_of(table, keys, wanted[k])]
        found[k] = place if place >= 0 else len(keys)
    return found
