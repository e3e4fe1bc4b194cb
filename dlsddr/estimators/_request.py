"""What a fit is asked for: the estimator's settings, as its stages need them."""

from typing import Any, Literal, NamedTuple

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.scaling import Scaling
from dlsddr.core.spline.basis import MAX_FEATURES
from dlsddr.errors import InputError

Task = Literal["ratios", "modes", "ridges"]


class FitRequest(NamedTuple):
    """The last fields are the parameters of the same names, where the estimator has those."""

    task: Task
    n_features: int
    bandwidths: Array | None  # (D,) in the units in which the model gets them
    preset: str
    geometry: str | None
    period: Any
    n_centers: int | None
    standardize: bool
    sample_size: int | None
    metric: str = "euclidean"
    cluster_all: bool = True
    index: tuple[int, ...] | None = None  # type: ignore[assignment]

    @property
    def is_paper(self) -> bool:
        return self.preset == "paper"

    @property
    def blurs(self) -> bool:
        """Whether the settings alone make the model a kernel density estimate."""
        is_free = not self.is_paper and self.n_centers is None
        is_narrow = self.task == "ridges" and self.n_features <= MAX_FEATURES
        return self.bandwidths is not None or (is_free and is_narrow)

    @property
    def scaling(self) -> Scaling:
        return "columns" if self.standardize and self.metric != "cosine" else "common"


def make_request(task: Task, settings: dict[str, Any], n_features: int) -> FitRequest:
    given = {name: value for name, value in settings.items() if name in FitRequest._fields}
    if given.get("index") is not None:
        given["index"] = tuple(given["index"])
    return FitRequest(task, n_features, check_bandwidth(settings, n_features), **given)


def check_bandwidth(settings: dict[str, Any], n_features: int) -> Array | None:
    """Return the bandwidth of each column, in the units in which the model gets it."""
    if (bandwidth := settings["bandwidth"]) is None:
        return None
    if settings["preset"] == "paper":
        raise InputError(
            'preset="paper" chooses its own widths: leave out the preset or the bandwidth.'
        )
    if np.ndim(bandwidth) and len(bandwidth) != n_features:
        raise InputError(
            f"bandwidth has {len(bandwidth)} entries, but X has {n_features} feature(s): "
            "give one length for all, or one for each."
        )
    lengths, is_cosine = np.full(n_features, bandwidth, float), settings.get("metric") == "cosine"
    is_sphere = settings["geometry"] == "sphere"
    if is_sphere and n_features > 2 and (not np.ndim(bandwidth) or lengths[0] != lengths[1]):
        raise InputError(
            "On the sphere with further columns, give a bandwidth for each: the same degrees of "
            "arc for the first two, and then one in each other's unit, as in [0.1, 0.1, 11]."
        )
    if (is_cosine or (is_sphere and n_features == 2)) and np.ptp(lengths):
        raise InputError(
            "Between directions, a bandwidth is one angle in degrees of arc: give one number."
        )
    # In up to three columns directions are angles, and in more they are rows of length one.
    return np.radians(lengths) if is_cosine and n_features > 3 else lengths
