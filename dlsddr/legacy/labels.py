"""How formats 1 and 2 give rows their background and their membership."""

from typing import Any

import numpy as np
from scipy.special import expit

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Answers, Outputs
from dlsddr.legacy.inland import Inland, inland_heights


def answer(
    model: Any, options: AscentOptions, outputs: Outputs, inland: Inland | None, points: Array
) -> Answers:
    """Return the ``label`` and ``status`` of finite working ``points``, and if asked more."""
    labels, status = model.label(points, options, outputs.shortcuts)
    found = {"label": labels, "status": status}
    if not outputs.with_membership and outputs.limits is None:
        return found
    some = np.flatnonzero(labels >= 0)
    heights, is_inland = inland_heights(inland, points[some])
    rest = some[~is_inland]
    heights[~is_inland] = model.field.log_density(points[rest])
    if outputs.limits is not None:
        sunk = some[heights < outputs.limits[labels[some]]]
        labels[sunk], status[sunk] = -1, Status.BACKGROUND
    if outputs.with_membership:
        shares = (labels >= 0).astype(np.float32)
        shares[rest] *= model.shares(points[rest], labels[rest].clip(0)).clip(0, 1)
        shares[some] *= expit(heights - outputs.floor)
        found["membership"] = shares
    return found
