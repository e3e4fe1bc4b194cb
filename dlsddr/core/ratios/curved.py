"""The ratios where columns wrap, or on the sphere."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.ratios.kernel_sums import ratios_of_block
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.scaling import Scaler

# In periods. Copies go on unchanged for the first of these, and have faded by the second.
_WHOLE, _FADED = 0.15, 0.4


def with_images(
    observed: Observations, space: Space, rng: np.random.Generator | None
) -> Observations:
    """Copy rows across each seam, so that the density goes on smoothly there.

    Further out, a sample with its ``rng`` gets fewer copies, and any other rows get lighter ones.
    """
    points, weights = observed.points, observed.weights
    for axis in np.flatnonzero(space.periods):
        place = (points[:, axis] - space.lows[axis]) / space.periods[axis]
        fade = ((_FADED - np.minimum(place, 1 - place)) / (_FADED - _WHOLE)).clip(0, 1)
        shares = np.sin(np.pi / 2 * fade) ** 2
        some = shares > (rng.random(len(place)) if rng else 0)
        images = points[some]
        images[:, axis] += space.periods[axis] * np.sign(0.5 - place[some])
        order = rng.permutation(len(points) + len(images)) if rng else slice(None)
        copied = (weights if rng else weights * shares)[some]
        points, weights = np.vstack([points, images])[order], np.r_[weights, copied][order]
    return replace(observed, points=points, weights=weights)


def ratios_on_sphere(
    scaler: Scaler,
    ratios: Callable[[Array], Array],
    indices: Array,
    wanted: int | tuple[int, ...],
    block: Array,
) -> dict[str, Array]:
    """Return the ``ratio`` of the order or the index ``wanted``, to the east and to the north.

    Second derivatives are taken along great circles.
    """
    assert scaler.geometry
    values = ratios_of_block(scaler, ratios, indices, 1, block)["ratio"]
    with np.errstate(invalid="ignore"):
        flat, compass = scaler.geometry.flatten(block), scaler.geometry.compass(block)
    curvature = scaler.space.curvature / scaler.scales[0] ** 2
    pull = (4 * curvature / (1 + curvature * (flat**2).sum(axis=1)))[:, None]
    stretch = pull * flat  # the gradient of the log of the areas' stretch
    gradient = values[:, :2] + stretch
    answer = np.einsum("nab,nb->na", compass, gradient)
    if values.shape[1] > 2:
        # The product rule for the stretch, and the flat coordinates' Christoffel symbols.
        mixed = (values[:, :2] + gradient / 2)[:, :, None] * stretch[:, None]
        hessian = (
            values[:, [[2, 3], [3, 4]]]
            + mixed
            + mixed.mT
            + stretch[:, :, None] * stretch[:, None] / 2
        )
        hessian += (pull - (gradient * stretch).sum(axis=1, keepdims=True) / 2)[..., None] * np.eye(
            2
        )
        answer = compass @ hessian @ compass.mT
    if isinstance(wanted, tuple):
        answer = answer[:, *np.repeat([0, 1], wanted)]
    return {"ratio": answer}
