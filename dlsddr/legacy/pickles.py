"""What pickles need: a name that never moves, and the classes that the first release's name."""

import pkgutil
import sys
from collections import namedtuple
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

# The module of `dlsddr.core`, and the fields, which were the stored names too.
_RELEASED = {
    "ascent.Reach": "lowest_start farthest_start farthest_end",
    "clusters.Clusters": "frame field reach peaks peak_labels core_limits core_labels modes depths",
    "curves.Curves": "vertices owners radii ends nodes",
    "frame.Frame": "origin scales kept expansion",
    "mixture.Mixture": "log_peaks means whiteners dof",
    "peaks.Peaks": "places metrics",
    "potential.Potential": "base lens centers widths coefficients",
    "ratios.Ratios": "centers indices widths alpha beta",
    "ridges.Ridges": "frame field reach",
}


class PublicClass:
    """Stands for a class, and unpickles as whatever `dlsddr` then exports under its name."""

    def __init__(self, name: str) -> None:
        self._name = f"dlsddr:{name}"

    def __call__(self) -> Any:
        return pkgutil.resolve_name(self._name)()

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self._name,)


def offer_released_classes() -> None:
    """Put plain tuples where pickle will look for them, just after it has imported an estimator."""
    for place, fields in _RELEASED.items():
        home, _, name = f"dlsddr.core.{place}".rpartition(".")
        setattr(sys.modules.setdefault(home, ModuleType(home)), name, namedtuple(name, fields))


def released_arrays(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the arrays of format 1 from the state that the first release has pickled."""
    for name, value in values.items():
        if hasattr(value, "_asdict"):
            yield from released_arrays(value._asdict(), f"{prefix}{name}.")
        else:
            yield prefix + name, np.asarray(value)
