"""Add vertices to curves where the ridge bends away from their chords."""

import numpy as np

from dlsddr.core.ascent.field import AscentOptions, Fit
from dlsddr.core.ascent.status import Status
from dlsddr.core.filaments.curves import Curves, segments_of
from dlsddr.core.jit import Array

# As shares of a chord's length, chosen on rings. A ridge that is further from its middle is another
# one, and one that is nearer is not worth a vertex.
_MOST_SAG, _LEAST_SAG = 0.3, 0.02


def sags_of(fit: Fit, middles: Array, ways: Array, options: AscentOptions) -> tuple[Array, Array]:
    """Return the way from the middle of each chord to its ridge, or none, and if it has arrived."""
    ascent = fit.field.move(middles, options, fit.reach)
    sags = ascent.ends - middles
    is_own = np.linalg.norm(sags, axis=1) < _MOST_SAG * np.linalg.norm(ways, axis=1)
    return sags * is_own[:, None], is_own & (ascent.status == Status.CONVERGED)


def follow_bends(fit: Fit, curves: Curves, options: AscentOptions) -> Curves:
    starts, ways = segments_of(curves, fit.space)
    middles = curves.vertices[starts] + ways / 2
    sags, is_bent = sags_of(fit, middles, ways, options)
    is_bent &= np.linalg.norm(sags, axis=1) > _LEAST_SAG * np.linalg.norm(ways, axis=1)
    after = starts[is_bent]
    return curves._replace(
        vertices=np.insert(curves.vertices, after + 1, fit.space.wrap(middles + sags)[is_bent], 0),
        owners=np.insert(curves.owners, after + 1, curves.owners[after]),
        radii=np.insert(curves.radii, after + 1, curves.radii[after]),
    )
