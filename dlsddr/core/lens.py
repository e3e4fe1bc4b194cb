"""Find the directions in which the data is not Gaussian; the kernels look only along those."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.basis import Rows
from dlsddr.core.em import Kernels
from dlsddr.core.evidence import Evidence
from dlsddr.core.jit import Array
from dlsddr.core.mixture import Mixture
from dlsddr.core.potential import bare, derivatives

_ROWS = 5000
_IGNORED_STRETCH = np.log(2)


class Lens(NamedTuple):
    """Coordinates in which the pilot's kernels are roughly round."""

    forward: Array  # (M, D) takes points there
    gradients: Array  # (M, D) takes gradients there
    resolution: float  # the finest rounding step there; narrower kernels would trace its cells

    def rows(self, evidence: Evidence, base: Mixture) -> Rows:
        """Return the rows as the kernels see them, with the gradient that ``base`` explains."""
        (gradient,) = derivatives(bare(base), evidence.points, "gradient")
        return Rows(evidence.points @ self.forward.T, evidence.weights, gradient @ self.gradients.T)


def choose_lens(evidence: Evidence, pilot: Kernels, single: Kernels) -> Lens:
    """Keep the directions in which the ``pilot``'s gradient departs from a ``single`` kernel's."""
    rows, size = evidence.take(slice(_ROWS)), len(pilot.shape)
    fine, coarse = (
        derivatives(bare(k.mixture), rows.points, "gradient")[0] for k in (pilot, single)
    )
    whitener = single.mixture.whiteners[0]
    departure = (fine - coarse) @ np.linalg.inv(whitener)
    strengths, axes = np.linalg.eigh((departure.T * rows.weights) @ departure / rows.weights.sum())
    # Fitting noise alone gives about one part in the rows for each parameter along a direction.
    telling = strengths > 0.05 + 5 * len(pilot) * size / evidence.weights.sum()
    directions = axes[:, telling if telling.any() else slice(None)].T @ whitener
    seen = np.linalg.qr(directions.T)[0].T
    variances, turn = np.linalg.eigh(seen @ pilot.shape @ seen.T)
    # Stretched kernels favour ridges along their axis, so a mild stretch is not followed.
    logs = np.log(np.maximum(variances, 1e-14 * variances.max())) / 2
    logs -= logs.mean()
    spreads = np.exp(logs - logs.clip(-_IGNORED_STRETCH, _IGNORED_STRETCH))[:, None]
    seen, spreads = turn.T @ seen, spreads / spreads.max()
    step = np.linalg.svd(seen / spreads * np.sqrt(12 * evidence.floor), compute_uv=False).min()
    return Lens(seen / spreads, seen * spreads, float(step))
