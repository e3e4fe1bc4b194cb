"""Turn what an estimator has learnt into named arrays, and check such arrays on the way back.

Compiled code checks no bounds, so nothing read from a store reaches it unchecked.
"""

from typing import Any, get_type_hints

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dlsddr.core.ascent import Reach
from dlsddr.core.clusters import Clusters
from dlsddr.core.curves import Curves
from dlsddr.core.field import Field
from dlsddr.core.frame import Frame
from dlsddr.core.jit import Array, plain
from dlsddr.core.mixture import Mixture
from dlsddr.core.peaks import Peaks
from dlsddr.core.potential import Potential
from dlsddr.core.ratios import Ratios
from dlsddr.core.ridges import Ridges
from dlsddr.errors import StoreError

Record = tuple[dict[str, Any], dict[str, Array]]

# Each array's axes, and its rule. An axis is a number, or a letter that must mean one length
# throughout a model: D columns, R of them kept (S is one more), K base kernels, b centres seen
# in M directions, P derivatives, E peaks, C clusters, V vertices, F filaments, N nodes.
# A rule "<X" means whole numbers below X from 0, and "-<X" from -1. By default, values are finite.
_LAYOUTS: dict[type, dict[str, str]] = {
    Frame: {"origin": "D", "scales": "D positive", "kept": "R <D", "expansion": "SD"},
    Mixture: {"log_peaks": "K", "means": "KR", "whiteners": "KRR", "dof": " positive"},
    Potential: {"lens": "MR", "centers": "bM", "widths": "b positive", "coefficients": "b"},
    Ratios: {
        "centers": "bR",
        "indices": "PR <O",
        "widths": "P positive",
        "alpha": "Pb",
        "beta": "Pb",
    },
    Reach: {"lowest_start": " any", "farthest_start": " any", "farthest_end": " any"},
    Peaks: {"places": "ER", "metrics": "ERR"},
    Clusters: {
        "peak_labels": "E <C",
        "core_limits": "K",
        "core_labels": "K -<C",
        "modes": "CR",
        "depths": "C any",
    },
    Ridges: {},
    Curves: {"vertices": "VR", "owners": "V <F", "radii": "V", "ends": "F2 -<N", "nodes": "NR"},
}
_HIGHEST_ORDER = 100


def to_record(estimator: Any) -> Record:
    """Return the attributes and the arrays that `dlsddr.load` rebuilds ``estimator`` from."""
    check_is_fitted(estimator)
    arrays: dict[str, Array] = {}
    for name, value in estimator._state.items():
        _flatten(name, value, arrays)
    table = dict(estimator.cv_results_)
    derivatives, table["derivative"] = np.unique(table["derivative"], return_inverse=True)
    arrays |= {f"cv_results.{name}": column for name, column in table.items()}
    params = {name: np.asarray(value).tolist() for name, value in estimator.get_params().items()}
    if not isinstance(params["random_state"], int):  # a generator has done its work
        params["random_state"] = None
    names = getattr(estimator, "feature_names_in_", None)
    attrs = {
        "estimator": estimator._stored_name,
        "params": params,
        "feature_names": None if names is None else list(names),
        "cv_columns": list(table),
        "cv_derivatives": derivatives.tolist(),
    }
    return attrs, arrays


def _flatten(name: str, value: Any, arrays: dict[str, Array]) -> None:
    if isinstance(value, tuple):
        for field, part in value._asdict().items():  # type: ignore[attr-defined]
            _flatten(f"{name}.{field}", part, arrays)
    else:
        arrays[name] = np.asarray(value)


def damaged(reason: str) -> StoreError:
    return StoreError(f"The stored model is damaged ({reason}); fit and save it again.")


class Decoder:
    """Reads arrays back, and holds them to one set of axis lengths."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self._arrays = arrays
        self._bounded: list[tuple[str, Array, str]] = []
        self.sizes = {"2": 2, "O": _HIGHEST_ORDER}

    def has(self, name: str) -> bool:
        return name in self._arrays

    def array(self, name: str, layout: str) -> Any:
        axes, _, rule = layout.partition(" ")
        if (values := self._arrays.get(name)) is None:
            raise damaged(f"{name} is missing")
        lengths = zip(axes, values.shape, strict=False)
        if values.ndim != len(axes) or any(self.sizes.setdefault(a, n) != n for a, n in lengths):
            raise damaged(f"{name} has the wrong shape")
        if "<" in rule:
            self._bounded.append((name, values, rule))
            return plain(np.nan_to_num(values), np.int64)
        if rule != "any" and not np.isfinite(values).all():
            raise damaged(f"{name} is not finite")
        if rule == "positive" and not (values > 0).all():
            raise damaged(f"{name} is not positive")
        return plain(values) if axes else float(values)

    def part(self, name: str, kind: Any) -> Any:
        if kind == Field:
            kind = Ratios if self.has(f"{name}.beta") else Potential
        layouts = _LAYOUTS[kind]
        return kind(
            *(
                self.array(f"{name}.{field}", layouts[field])
                if field in layouts
                else self.part(f"{name}.{field}", hint)
                for field, hint in get_type_hints(kind).items()
            )
        )

    def cv_results(self, columns: list[str], derivatives: list[str]) -> dict[str, Array]:
        self.sizes["W"] = len(derivatives)
        for name in columns:
            self.array(f"cv_results.{name}", "T <W" if name == "derivative" else "T any")
        self.finish()
        table = {name: self._arrays[f"cv_results.{name}"] for name in columns}
        return table | {"derivative": np.array(derivatives)[table["derivative"]]}

    def finish(self) -> None:
        """Check what only the whole model can tell."""
        sizes = self.sizes
        for name, values, rule in self._bounded:
            least = -1 if rule.startswith("-") else 0
            if values.dtype.kind != "i" or ((values < least) | (values >= sizes[rule[-1]])).any():
                raise damaged(f"{name} is out of range")
        kept = sizes["R"]
        if not sizes.get("M", 0) <= kept <= sizes["D"] or sizes["S"] != kept + 1 or not kept:
            raise damaged("its numbers of columns disagree")
        # The default model needs a base kernel, and the paper's a centre.
        if not sizes["K" if "M" in sizes else "b"] or (
            "M" in sizes and sizes["b"] and not sizes["M"]
        ):
            raise damaged("it has no kernels")
