"""Against the oracle, NumPy and finite differences."""

import numpy as np
from numpy.testing import assert_allclose

from dlsddr.core import jit


def test_exp_and_log_match_numpy(rng):
    values = np.r_[rng.uniform(-690, 690, 500), rng.normal(size=500), 0]
    assert_allclose([jit.exp(x) for x in values], np.exp(values), rtol=2e-11)
    assert_allclose([jit.log(x) for x in np.exp(values)], values, atol=1e-12)
