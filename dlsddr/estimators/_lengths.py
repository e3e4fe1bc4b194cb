"""The parameters ``bandwidth`` and ``period``, whose entries may be durations such as "6h"."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dlsddr.errors import InputError


def seconds_of(value: Any) -> float | None:
    """Return those of a positive duration, and None for anything else."""
    has_unit = isinstance(value, str) and re.search(r"\d *[A-Za-z:]", value)
    if not (has_unit or isinstance(value, datetime.timedelta | np.timedelta64)):
        return None
    try:
        seconds = pd.Timedelta(re.sub(r"d\b", "D", value) if has_unit else value).total_seconds()
    except (ValueError, OverflowError):
        return None
    return seconds if seconds > 0 else None


def entries_of(value: Any) -> list[Any] | None:
    """Return None unless it is a sequence."""
    is_listed = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim)
    return list(value) if is_listed else None


def plain_lengths(value: Any) -> Any:
    """Return it as JSON can hold it."""
    if (entries := entries_of(value)) is not None:
        return list(map(plain_lengths, entries))
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    return np.asarray(value).tolist()


def in_seconds(settings: dict[str, Any], kinds: Sequence[Any] | None = None) -> dict[str, Any]:
    """Return the ``settings`` with numbers for durations. Those must be of the columns of times."""
    changed = {}
    for name in ("bandwidth", "period"):
        entries = entries_of(value := settings[name])
        for kind, entry in zip(kinds or (), entries or [value] * len(kinds or ()), strict=False):
            if entry is not None and (kind is None) != (seconds_of(entry) is None):
                raise InputError(
                    f"{name} has {entry!r} for a column of {'times' if kind else 'numbers'}: give "
                    'one entry for each column, and for dates and durations one such as "6h".'
                )
        numbers = [seconds_of(entry) or entry for entry in entries or [value]]
        changed[name] = numbers if entries else numbers[0] if entries is None else value
    return settings | changed
