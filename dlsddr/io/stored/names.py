"""Every name under which an array is stored, and the way from each format version to the next.

The stored names are promises. The names of the code, to their left, may change.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Record = tuple[dict[str, Any], dict[str, np.ndarray]]

FORMAT_VERSION = 4
#: For each older version, the function that turns its record of a model into the next version's.
MIGRATIONS: dict[int, Callable[[Record], Record]] = {
    1: lambda record: record,  # format 2 only adds arrays
    2: lambda record: record,  # format 3 only adds kinds of part
    3: lambda record: record,  # and so does format 4
}

# A result: its groups, its per-row arrays, and the variable and dimension of their counts.
MODEL_PATH, PROGRESS_PATH, OVERVIEW_PATH, GRID_PATH = "model", "progress", "overview", "grid"
SCRATCH_PATH = "unfinished-work"
KEPT_PATH = f"{OVERVIEW_PATH}/rows"
ROW_NAMES = {name: name for name in ("label", "status", "membership", "ridge", "distance")}
ROW_NAMES |= {
    "outlier_score": "outlier_score",
    "view": "view",
    "filament": "filament_id",
    "sheet": "sheet_id",
    "nearest_id": "nearest_id",
    "nearest_distance": "nearest_distance",
    "position": "position",
}
SIZE_NAMES = {"label": ("cluster_size", "cluster"), "filament_id": ("filament_size", "filament")}
SIZE_NAMES["sheet_id"] = "sheet_size", "sheet"
WIDTH_NAMES = {"filament": "width", "sheet": "thickness"}

# A model: for each part, "attribute: stored name [content [rule]]". The content is another part,
# or an array's axes. An axis is a number, or a letter that means one length throughout a model:
# D columns, R of them kept (S is one more), K base kernels, b centres seen in M directions,
# P derivatives, E peaks, C clusters, V vertices, F filaments, N nodes, Q Gaussians with U entries
# in a triangle and B boxes, A peaks in a tree with J saddles and I owners, L bricks with H halves
# and G nodes of their own, Y parts of a field, at most Z - 1 roots on an axis, X columns of the
# input where a chart may have fewer, s sheets with v vertices and f faces, q quantiles,
# r randoms of p columns that are embedded in e; "-" is no axis.
# A rule "<X" means whole numbers below X from 0, and "-<X" from -1. By default values are finite,
# "single" ones stay in single precision, "either" ones in their own, and a "place" can be squared.
# A stored name that ends in "?" may be absent, and "-" adds nothing to the names below it.
PARTS = {
    "LSDDR": """extent: extent D2, scaler: frame Scaler, ratios: ratios AnyRatios,
        base: base? Mixture""",
    "LSLDGC": """extent: extent X2, model: model Clustering, n_iter: n_iter -,
        frequencies: frequencies? C, covariances: covariances? CXX any, tree: tree? Tree,
        background: background? Background, unit: unit? - positive, limits: limits? C any,
        footprint: footprint? Footprint""",
    "Tree": """peaks: peaks AR, heights: heights A any, sizes: sizes A, pairs: pairs J2 <A,
        saddles: passes J any, significance: significance J,
        least_significance: least_significance -, owners: owners I -<A,
        gaps: gaps? J""",
    "Background": """floor: floor - any, masses: masses A, expected: expected A, floors: floors? A,
        quantiles: quantiles? Aq single""",
    "LSDRF": """extent: extent D2, model: model Ridges, n_iter: n_iter -, curves: curves Curves,
        bands: bands? V any, sheets: sheets? Sheets, footprint: footprint? Footprint""",
    "Footprint": """periods: periods p, sphere: sphere -, origin: origin e,
        scales: scales e positive, places: places re single, radii: radii r single""",
    "Clusters": """scaler: frame Scaler, field: field Density, reach: reach Reach,
        part_peaks: part_peaks Y -<I, peak_labels: peak_labels I <C,
        modes: modes CR, depths: depths C any""",
    "GraphClusters": """scaler: frame Scaler, field: field MicroclusterField, reach: reach Reach,
        part_peaks: part_peaks Y <I, peak_labels: peak_labels I <C,
        modes: modes CR, depths: depths C any""",
    "PaperClusters": """scaler: frame Scaler, field: field PaperField, reach: reach Reach,
        peaks: peaks EndPoints, peak_labels: peak_labels E <C, modes: modes CR,
        depths: depths C any""",
    # The next two are of formats 1 and 2 only.
    "SmoothClusters": """scaler: frame Scaler, field: field MixtureField, reach: reach Reach,
        peaks: peaks EndPoints, peak_labels: peak_labels E <C, core_limits: core_limits K,
        core_labels: core_labels K -<C, modes: modes CR, depths: depths C any""",
    "PieceClusters": """scaler: frame Scaler, field: field GaussianSumField,
        piece_labels: piece_labels Q -<C,
        stray_distance: stray_distance - positive, cores: cores Mixture, core_limits: core_limits K,
        core_labels: core_labels K <C, modes: modes CR, depths: depths C any""",
    "Ridges": "scaler: frame Scaler, field: field Field, reach: reach Reach",
    "Scaler": """origin: origin D, scales: scales D positive, kept: kept R <D,
        expansion: expansion SD, geometry: geometry? Geometry, directions: directions? DR either,
        cosine: cosine? - positive""",
    "Geometry": """periods: periods D, starts: starts D, seams: seams D, crossed: crossed D,
        turn: turn? 33""",
    "Space": "lows: lows R, periods: periods R, curvature: curvature -",
    "SplineField": "spline: - Spline, curvature: curvature -",
    # The next is of format 3 only.
    "FlatsField": "spline: - Spline, curvature: curvature -, flats: flats GaussianSum",
    "Spline": """lattice: lattice Lattice, halves: halves LH <2,
        corrections: corrections LG single""",
    "Lattice": "origin: origin R, sides: sides R positive, roots: roots R <Z, wraps: wraps R <2",
    "SplineRatios": "field: - SplineField, indices: indices PR <4",
    "MixtureField": "base: base Mixture, kernels: - KernelSum, curvature: curvature? -",
    "MicroclusterField": """means: sites YR single, weights: weights Y positive,
        variance: variance - positive, left_out: left_out? -""",
    "PaperField": "ratios: - Ratios",
    "GaussianSumField": "gaussians: - GaussianSum, kernels: kernels? KernelSum",
    "BlurredField": "gaussians: cells GaussianSum, width: blur - positive",
    "BlurredRatios": "gaussians: - GaussianSum, indices: indices PR <O",
    "GaussianSum": """weights: weights Q positive, log_peaks: log_peaks Q, means: means RQ place,
        precisions: precisions UQ, boxes: boxes B2R, cutoff: cutoff - positive,
        space: space Space""",
    "KernelSum": """projection: lens MR, centers: centers bM, widths: widths b positive,
        coefficients: coefficients b""",
    "Mixture": """log_peaks: log_peaks K, means: means KR, whiteners: whiteners KRR,
        dof: dof - positive""",
    "Ratios": """centers: centers bR, indices: indices PR <O, widths: widths P positive,
        alpha: alpha Pb, beta: beta Pb""",
    "Reach": """lowest_start: lowest_start - any, farthest_start: farthest_start - any,
        farthest_end: farthest_end - any""",
    "EndPoints": "places: places ER, metrics: metrics ERR",
    "Curves": """vertices: vertices VR place, owners: owners V <F, radii: radii V,
        ends: ends F2 -<N, nodes: nodes NR place, significance: significance? F""",
    "Sheets": """vertices: vertices vR place, faces: faces f3 <v, owners: owners f <s,
        significance: significance s""",
}
_DENSITIES = {"flats.boxes": "FlatsField", "halves": "SplineField"}
_DENSITIES |= {"coefficients": "MixtureField", "blur": "BlurredField", "boxes": "GaussianSumField"}
#: Parts that come in several kinds, and an array that marks each; the first that is there counts.
KINDS = {
    "Density": _DENSITIES,
    "Field": _DENSITIES | {"beta": "PaperField"},
    "AnyRatios": {"halves": "SplineRatios", "beta": "Ratios", "boxes": "BlurredRatios"},
    "Clustering": {
        "field.sites": "GraphClusters",
        "part_peaks": "Clusters",
        "field.beta": "PaperClusters",
        "piece_labels": "PieceClusters",
        "peak_labels": "SmoothClusters",
    },
}


def layout(part: str) -> list[list[str]]:
    """Return the attribute, the stored name, the content and the rule of each entry of a part."""
    return [[*entry.replace(":", "").split(), ""][:4] for entry in PARTS[part].split(",")]


def migrate(record: Record, version: int) -> Record:
    """Bring the record of a model from ``version`` to today's."""
    for step in range(version, FORMAT_VERSION):
        record = MIGRATIONS[step](record)
    return record
