"""What each estimator parameter may be."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np

from dlsddr.errors import InputError
from dlsddr.estimators._lengths import entries_of, seconds_of

#: A limit of time and memory, as the solve is cubic in them.
MAX_CENTERS = 2000
Rule = tuple[Callable[[Any], bool], str]


def _is_whole(value: Any, low: int, high: float = np.inf) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high


def _whole(low: int, high: float = np.inf) -> Rule:
    bound = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
    return lambda value: _is_whole(value, low, high), f"a whole number {bound}"


def _one_of(*options: str) -> Rule:
    return lambda value: isinstance(value, str) and value in options, " or ".join(
        map(repr, options)
    )


def _or_none(rule: Rule) -> Rule:
    return lambda value: value is None or rule[0](value), f"None or {rule[1]}"


def _is_index(value: Any) -> bool:
    listed = isinstance(value, tuple | list | np.ndarray) and np.ndim(value) == 1
    return listed and all(_is_whole(order, 0) for order in value) and sum(value) > 0


def _is_size(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def _is_from_zero(value: Any) -> bool:
    return _is_size(value) or (isinstance(value, Real) and value in (0, np.inf))


def _is_length(value: Any) -> bool:
    return seconds_of(value) is not None or (
        _is_size(value) and np.asarray(value).dtype.kind != "m"
    )


def _is_period(value: Any) -> bool:
    if (entries := entries_of(value)) is None:
        return _is_length(value)
    return all(length is None or _is_length(length) for length in entries)


def _is_bandwidth(value: Any) -> bool:
    return (
        _is_length(value)
        if (entries := entries_of(value)) is None
        else all(map(_is_length, entries))
    )


def _is_seed(value: Any) -> bool:
    return isinstance(value, np.random.RandomState | np.random.Generator) or _is_whole(value, 0)


_FLAG: Rule = lambda value: isinstance(value, bool | np.bool_), "True or False"
_RULES: dict[str, Rule] = {
    "bandwidth": _or_none((_is_bandwidth, "a length above 0, or one for each column")),
    "cluster_all": _FLAG,
    "fold_average": _one_of("mean", "median"),
    "geometry": _or_none(_one_of("sphere")),
    "index": _or_none((_is_index, "one order of derivative for each column, such as (2, 1)")),
    "max_iter": _whole(1, 10**6),
    "metric": _one_of("euclidean", "cosine"),
    "min_cluster_size": _or_none((_is_size, "a number of rows, or a share of them below 1")),
    "min_significance": (_is_from_zero, "a number of standard errors, from 0"),
    "min_depth": _or_none((_is_from_zero, "a number from 0")),
    "n_clusters": _or_none(_whole(1)),
    "n_bootstrap": (lambda value: _is_whole(value, 0) and value != 1, "0, or at least 2"),
    "n_centers": _or_none(_whole(1, MAX_CENTERS)),
    "n_folds": _whole(2, 100),
    "nonnegative": _FLAG,
    "order": (lambda value: _is_whole(value, 1, 2), "1 or 2 (use index for higher derivatives)"),
    "period": _or_none((_is_period, "a length, or for each column a length or None")),
    "preset": _one_of("auto", "paper"),
    "random_state": _or_none((_is_seed, "a whole number from 0, or a NumPy generator")),
    "ridge_dim": _whole(1),
    "sample_size": _or_none(_whole(10)),
    "standardize": _FLAG,
    "update": _one_of("simultaneous", "coordinate"),
}


def check_settings(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        allows, expected = _RULES.get(name, (lambda value: True, ""))
        if not allows(value):
            raise InputError(f"{name} must be {expected}, not {value!r}.")


def draw_seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**63))
