"""Turn what an estimator has learnt into named arrays, and check such arrays on the way back.

Compiled code checks no bounds, so nothing read from a store reaches it unchecked.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.blur.ratios import BlurredRatios
from dlsddr.core.catalogue.footprint import Footprint
from dlsddr.core.fields.blurred import BlurredField
from dlsddr.core.fields.graph_clusters import GraphClusters
from dlsddr.core.fields.microclusters import MicroclusterField
from dlsddr.core.fields.mixture import GaussianSumField, MixtureField
from dlsddr.core.fields.paper import PaperField
from dlsddr.core.fields.paper_clusters import EndPoints, PaperClusters
from dlsddr.core.fields.ridges import Ridges
from dlsddr.core.fields.spline import SplineField, SplineRatios
from dlsddr.core.filaments.curves import Curves
from dlsddr.core.gaussians.boxes import LEAF
from dlsddr.core.gaussians.truncated import GaussianSum
from dlsddr.core.jit import Array, plain
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.modes.background import Background
from dlsddr.core.modes.clusters import Clusters
from dlsddr.core.modes.tree import Tree
from dlsddr.core.ratios.kernel_sums import Ratios
from dlsddr.core.ratios.log_density import KernelSum
from dlsddr.core.sample.cosine import chart_columns
from dlsddr.core.sample.geometry import Geometry, Space
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.sheets.meshes import Sheets
from dlsddr.core.spline.lattice import MOST_ROOTS, Lattice
from dlsddr.core.spline.octree import Spline
from dlsddr.errors import StoreError
from dlsddr.estimators._lengths import plain_lengths
from dlsddr.io.stored.names import KINDS, Record, layout
from dlsddr.io.table.times import TIMES
from dlsddr.legacy.flats import FlatsField
from dlsddr.legacy.piece_clusters import PieceClusters
from dlsddr.legacy.smooth_clusters import SmoothClusters

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Scaler, Geometry, Space, Reach, Tree, Background, Curves, Ridges, EndPoints, Footprint),
        *(Lattice, Spline, SplineField, SplineRatios, Mixture, MixtureField, KernelSum, Ratios),
        *(
            GaussianSum,
            GaussianSumField,
            PaperField,
            Clusters,
            PaperClusters,
            PieceClusters,
            SmoothClusters,
        ),
        *(MicroclusterField, GraphClusters, Sheets, BlurredField, BlurredRatios, FlatsField),
    )
}
# No fit has a higher derivative, and a damaged index must not start an endless recursion.
_HIGHEST_ORDER = 100
# No fit has a working coordinate so large, and a k-d tree finds no neighbour if a square overflows.
_FARTHEST_PLACE = 1e150


def to_record(estimator: Any) -> Record:
    """Return the attributes and the arrays that `dlsddr.load` rebuilds ``estimator`` from."""
    check_is_fitted(estimator)
    return complete_record(estimator, dict(_flatten(estimator._stored_name, estimator._state, "")))


def _flatten(part: str, values: dict[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    for attribute, stored, _, _ in layout(part):
        name, value = _join(prefix, stored), values.get(attribute)
        if isinstance(value, tuple):
            yield from _flatten(type(value).__name__, value._asdict(), name)  # type: ignore[attr-defined]
        elif value is not None:
            yield name, np.asarray(value)


def _join(prefix: str, stored: str) -> str:
    return f"{prefix}.{stored.strip('-?')}".strip(".")


def complete_record(estimator: Any, arrays: dict[str, Array]) -> Record:
    table = dict(estimator.cv_results_)
    derivatives, numbers = np.unique(table.get("derivative", []), return_inverse=True)
    table |= {"derivative": numbers} if table else {}
    arrays |= {f"cv_results.{name}": column for name, column in table.items()}
    params = {name: plain_lengths(value) for name, value in estimator.get_params().items()}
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
    return attrs | ({TIMES: dict(estimator._times)} if estimator._times else {}), arrays


def damaged(reason: str) -> StoreError:
    return StoreError(f"The stored model is damaged ({reason}); fit and save it again.")


class Decoder:
    """Reads arrays back, and holds them to one set of axis lengths."""

    def __init__(self, arrays: dict[str, Array]) -> None:
        self._arrays = arrays
        self._bounded: list[tuple[str, Array, str]] = []
        self._wholes: list[tuple[str, Any]] = []
        self.sizes = {"2": 2, "3": 3, "O": _HIGHEST_ORDER, "4": 4, "Z": MOST_ROOTS + 1}

    def array(self, name: str, axes: str, rule: str) -> Any:
        if (values := self._arrays.get(name)) is None:
            raise damaged(f"{name} is missing")
        lengths = zip(axes, values.shape, strict=False)
        if values.ndim != len(axes) or any(self.sizes.setdefault(a, n) != n for a, n in lengths):
            raise damaged(f"{name} has the wrong shape")
        if "<" in rule:
            self._bounded.append((name, values, rule))
            is_narrow = values.dtype == np.int32 or (values.dtype == np.int8 and rule == "<2")
            return plain(np.nan_to_num(values), values.dtype if is_narrow else np.int64)
        if rule != "any" and not np.isfinite(values).all():
            raise damaged(f"{name} is not finite")
        if rule == "positive" and not (values > 0).all():
            raise damaged(f"{name} is not positive")
        if rule == "place" and float(np.abs(values).max(initial=0)) > _FARTHEST_PLACE:
            raise damaged(f"{name} is out of range")
        is_single = rule == "single" or (rule == "either" and values.dtype == np.float32)
        return plain(values, np.float32 if is_single else np.float64) if axes else float(values)

    def values(self, part: str, prefix: str = "") -> dict[str, Any]:
        """Return the attributes of a part, less the optional ones that it lacks."""
        found = {}
        for attribute, stored, content, rule in layout(part):
            name = _join(prefix, stored)
            if "?" in stored and not any(f"{key}.".startswith(f"{name}.") for key in self._arrays):
                continue
            if content in KINDS:
                kinds = (
                    k for mark, k in KINDS[content].items() if f"{name}.{mark}" in self._arrays
                )
                if not (content := next(kinds, "")):
                    raise damaged(f"{name} is missing")
            if content in _CLASSES:
                found[attribute] = value = _CLASSES[content](**self.values(content, name))
                if hasattr(value, "is_whole"):
                    self._wholes.append((name, value))
            else:
                found[attribute] = self.array(name, content.strip("-"), rule)
        return found

    def cv_results(self, columns: list[str], derivatives: list[str]) -> dict[str, Array]:
        self.sizes["W"] = len(derivatives)
        for name in columns:
            self.array(f"cv_results.{name}", "T", "<W" if name == "derivative" else "any")
        self.finish()
        table = {name: self._arrays[f"cv_results.{name}"] for name in columns}
        return table and table | {"derivative": np.array(derivatives)[table["derivative"]]}

    def finish(self) -> None:
        """Check what only the whole model can tell."""
        sizes = self.sizes
        for name, values, rule in self._bounded:
            least = -1 if rule.startswith("-") else 0
            if values.dtype.kind != "i" or ((values < least) | (values >= sizes[rule[-1]])).any():
                raise damaged(f"{name} is out of range")
        for name, part in self._wholes:
            if not part.is_whole():
                raise damaged(f"the parts of {name} do not match")
        kept = sizes["R"]
        if not sizes.get("M", 0) <= kept <= sizes["D"] or sizes["S"] != kept + 1 or not kept:
            raise damaged("its numbers of columns disagree")
        cosine = int(self._arrays.get("model.frame.cosine", 0))
        inputs = sizes.get("X", sizes["D"])
        if (cosine or inputs, chart_columns(inputs) if cosine else inputs) != (inputs, sizes["D"]):
            raise damaged("its numbers of columns disagree")
        curved = [
            values.any()
            for name, values in self._arrays.items()
            if name.endswith(("curvature", ".turn"))
        ]
        has_geometry = any(".geometry." in name for name in self._arrays)
        if kept == sizes["D"] and any(name.endswith(".directions") for name in self._arrays):
            raise damaged("its directions do not match its columns")
        if (any(curved) and kept < 2) or (has_geometry and kept != sizes["D"]):
            raise damaged("its geometry does not match its columns")
        if "Q" in sizes:
            if (sizes["U"], sizes["B"]) != (kept * (kept + 1) // 2, 2 * -(-sizes["Q"] // LEAF) - 1):
                raise damaged("its Gaussians do not match their index")
        # A mixture needs a component, and the paper's model a centre.
        elif "model.field.sites" in self._arrays:
            if not sizes["Y"]:
                raise damaged("it has no microclusters")
        elif "L" not in sizes and not sizes["K" if "M" in sizes else "b"]:
            raise damaged("it has no kernels")
        if sizes.get("b") and sizes.get("M") == 0:
            raise damaged("its kernels see no column")
