"""Input checks that the baselines share."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import validate_data

from dlsddr.errors import InputError


def check_points(estimator: Any, X: ArrayLike, *, fitting: bool) -> NDArray[np.float64]:
    try:
        return validate_data(
            estimator, X, reset=fitting, dtype=np.float64, ensure_min_samples=2 if fitting else 1
        )
    except ValueError as error:
        raise InputError(str(error)) from None


def check_bandwidth(bandwidth: object, rules: tuple[str, ...]) -> None:
    is_rule = isinstance(bandwidth, str) and bandwidth in rules
    if not is_rule and not _is_positive(bandwidth):
        raise InputError(
            f"bandwidth is {bandwidth!r}: give a positive number or {' or '.join(rules)}."
        )


def check_stopping(max_iter: object, tol: object) -> None:
    if not isinstance(max_iter, Integral) or max_iter < 1:
        raise InputError(f"max_iter is {max_iter!r}: give an integer of 1 or more.")
    if not _is_positive(tol):
        raise InputError(f"tol is {tol!r}: give a positive number.")


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and 0 < float(value) < np.inf
