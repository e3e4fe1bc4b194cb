"""The features that a picture shows, and the axes that show them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from dlsddr.errors import InputError
from dlsddr.estimators.fitted import Fitted
from dlsddr.io.table.columns import find
from dlsddr.jobs.tally import Counter

Features = Sequence[str | int] | None

# Names come from the user's files, and must not be read as mathtext or TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# Ranges further apart than this are taken to have different units.
MOST_STRETCH = 3.5


class Plane(NamedTuple):
    """Two of the features, or the only one, or the view of a wide table."""

    columns: list[int]
    features: list[str]  # the names of all of them
    extent: np.ndarray  # (2, 2)
    is_view: bool = False

    @property
    def is_line(self) -> bool:
        return len(self.columns) == 1

    @property
    def spans(self) -> np.ndarray:
        return self.extent[:, 1] - self.extent[:, 0]

    @property
    def is_to_scale(self) -> bool:
        is_square = self.spans.max() <= MOST_STRETCH * self.spans.min()
        return self.is_view or (is_square and not self.is_line)

    @property
    def inches(self) -> tuple[float, float]:
        """The size of a figure that the picture fills."""
        if self.is_line:
            return 7.0, 4.0
        width, height = 5.6 * self.spans / self.spans.max() if self.is_to_scale else (5.6, 4.8)
        if width > 1.6 * height:
            width, height = 1.4 * width, 1.4 * height
        return max(width + 0.9, 4.5), height + 1.0


def choose_plane(model: Fitted, features: Features) -> Plane:
    names = list(model.features)
    columns = [0, 1][: len(names)]
    if features is not None:
        try:
            columns = find(features, names)
        except InputError as error:
            raise InputError(str(error).replace("`columns`", "`features`")) from None
        if len(columns) != min(2, len(names)):
            raise InputError(f"A picture has two axes: give two `features`, not {len(columns)}.")
    return Plane(columns, names, Counter.plane(model.extent[columns]))


def new_figure(inches: tuple[float, float]) -> Figure:
    layout = ConstrainedLayoutEngine(h_pad=0.1, w_pad=0.1, compress=True)
    return plt.figure(figsize=inches, dpi=150, layout=layout)


def new_axes(inches: tuple[float, float]) -> Axes:
    return new_figure(inches).add_subplot()


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize=11, **PLAIN)


def axis_name(feature: str) -> str:
    return f"feature {feature}" if feature.isdecimal() else feature


def frame(ax: Axes, plane: Plane, title: str) -> None:
    """Set the limits and the labels, once everything is drawn."""
    names = [axis_name(plane.features[column]) for column in plane.columns]
    ax.set_xlim(*plane.extent[0])
    ax.set_xlabel(names[0], **PLAIN)
    if not plane.is_line:
        ax.set_ylim(*plane.extent[1])
        ax.set_ylabel(names[1], **PLAIN)
        ax.set_aspect("equal" if plane.is_to_scale else "auto")
    if plane.is_view:
        ax.set(xlabel="", ylabel="", xticks=[], yticks=[])
        title += f" in {len(plane.features):,} features, each in a disc of its own"
    elif len(plane.features) > 2:
        title += f" (2 of {len(plane.features)} features)"
    set_title(ax, title)
    if not plane.is_view:
        ax.locator_params(nbins=6)
    ax.tick_params(color="0.6", labelsize=9)
    ax.spines[:].set_color("0.75")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
