"""Find the directions in which the data is not Gaussian; the kernels look only along those."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.mixture.em import Components
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.ratios.basis import Rows
from dlsddr.core.sample.observations import Observations

# Enough rows for the mean of a matrix of up to 100 columns.
_ROWS = 5000
# Set by trial on the ridge points of `benchmarks.accuracy`. Lower values give the kernels more
# directions, and so more noise.
# A direction is kept if the squared departure there exceeds the first, and the second times what
# fitting noise gives: one part in the rows for each parameter.
_LEAST_DEPARTURE, _NOISE_FACTOR = 0.05, 5
# In log length. Stretched kernels favour ridges along their axis, so a milder stretch is ignored.
_IGNORED_STRETCH = np.log(2)


class Subspace(NamedTuple):
    """Coordinates in which the pilot's components are roughly round."""

    forward: Array  # (M, D) takes points there
    gradients: Array  # (M, D) takes gradients there
    resolution: float  # the finest rounding step there; narrower kernels would trace its cells

    def rows(self, points: Array, weights: Array, gradient: Array) -> Rows:
        """Return rows as the kernels see them, with the ``gradient`` that the base explains."""
        return Rows(points @ self.forward.T, weights, gradient @ self.gradients.T)


def choose_subspace(
    observed: Observations,
    pilot: Components,
    single: Components,
    gradient: Callable[[Mixture, Array], Array],
) -> Subspace:
    """Keep the directions in which the ``pilot``'s gradient departs from a ``single`` kernel's."""
    rows, size = observed.take(slice(_ROWS)), len(pilot.shape)
    fine, coarse = (gradient(k.mixture, rows.points) for k in (pilot, single))
    whitener = single.mixture.whiteners[0]
    departure = (fine - coarse) @ np.linalg.inv(whitener)
    strengths, axes = np.linalg.eigh((departure.T * rows.weights) @ departure / rows.weights.sum())
    noise = len(pilot) * size / observed.weights.sum()
    telling = strengths > _LEAST_DEPARTURE + _NOISE_FACTOR * noise
    directions = axes[:, telling if telling.any() else slice(None)].T @ whitener
    seen = np.linalg.qr(directions.T)[0].T
    variances, turn = np.linalg.eigh(seen @ pilot.shape @ seen.T)
    logs = np.log(np.maximum(variances, 1e-14 * variances.max())) / 2
    logs -= logs.mean()
    spreads = np.exp(logs - logs.clip(-_IGNORED_STRETCH, _IGNORED_STRETCH))[:, None]
    seen, spreads = turn.T @ seen, spreads / spreads.max()
    step = np.linalg.svd(
        seen / spreads * np.sqrt(12 * observed.min_variance), compute_uv=False
    ).min()
    return Subspace(seen / spreads, seen * spreads, float(step))
