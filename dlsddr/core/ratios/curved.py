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
    size, curvature = block.shape[1], scaler.space.curvature / scaler.scales[0] ** 2
    flat = flat * (is_curved := np.arange(size) < 2)
    pull = (4 * curvature / (1 + curvature * (flat**2).sum(axis=1)))[:, None]
    stretch = pull * flat  # the gradient of the log of the areas' stretch
    gradient = values[:, :size] + stretch
    answer = np.einsum("nab,nb->na", compass, gradient)
    if values.shape[1] > size:
        # The product rule for the stretch, and the flat coordinates' Christoffel symbols.
        mixed = (values[:, :size] + is_curved * gradient / 2)[:, :, None] * stretch[:, None]
        pairs = np.eye(size, dtype=int)[:, None] + np.eye(size, dtype=int)
        places = (pairs[:, :, None] == indices).all(axis=3).argmax(axis=2)
        hessian = values[:, places] + mixed + mixed.mT + stretch[:, :, None] * stretch[:, None] / 2
        diagonal = pull - (gradient * stretch).sum(axis=1, keepdims=True) / 2
        answer = compass @ (hessian + diagonal[..., None] * np.diag(is_curved)) @ compass.mT
    if isinstance(wanted, tuple):
        answer = answer[:, *np.repeat(np.arange(size), wanted)]
    return {"ratio": answer}
