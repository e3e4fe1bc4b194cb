"""Vector instructions against plain slices."""

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numpy.testing import assert_array_equal

from dlsddr.core.vectors import add_run, copy_run


def shuffle(source, target):
    copy_run(7, source, 1, target, 2)
    add_run(3, source, 9, target, 8)


def test_compiled_runs_touch_only_their_own_values():
    source, expected = np.arange(12, dtype="f4"), [-1, -1, 1, 2, 3, 4, 5, 6, 16, 9, 10, -1]
    compiled = numba.njit(shuffle)
    for run in (shuffle, compiled):
        run(source, target := np.full((3, 4), -1, "f4"))
        assert_array_equal(target.ravel(), expected)
    for unfit in (source.astype("f8"), source[::-1]):
        with pytest.raises(TypingError):
            compiled(unfit, target)
