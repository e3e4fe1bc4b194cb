"""Close curves and sheets in three columns, against their truth.

Run as ``python -m benchmarks.solids DATA``, where DATA holds the folder ``solids``. The pictures go
to ``output/solid-*.png``.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import zarr
from scipy.spatial import KDTree

import dlsddr
from benchmarks.clumps import curves_of, mean_overlap
from benchmarks.common import OUTPUT, quiet, report
from benchmarks.maps import polylines, read
from dlsddr import LSDRF
from dlsddr.cli import main
from dlsddr.estimators.fitted import Fitted
from tests import clouds, measures, solids

XYZ = ["x", "y", "z"]
#: Rows and noise of the surfaces, and the rows of each curve in a bundle with its background.
SURFACE_SIZES, BUNDLE_SIZES = [(4000, 0.01), (20_000, 0.03)], [(500, 0.0), (1000, 0.2)]


def fit(X: np.ndarray, ridge_dim: int, picture: str = "") -> tuple[LSDRF, Any]:
    model = LSDRF(ridge_dim=ridge_dim, random_state=0).fit(X)
    if picture:
        OUTPUT.mkdir(exist_ok=True)
        dlsddr.plot.ridges(model, X).figure.savefig(OUTPUT / f"solid-{picture}.png", dpi=90)
        plt.close()
    return model, Fitted(model).summary


def scanned_curves(data: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """Yield a name, the rows, the true segments and the tolerance."""
    truths = read(data, "solids/wires_truth").groupby("scene")
    for name, rows in read(data, "solids/wires").groupby("scene"):
        truth = truths.get_group(name)
        yield f"wires-{name}", rows[XYZ].values, polylines(truth[XYZ].values, truth["wire"]), 0.15
    truths = read(data, "solids/neurons_truth").set_index("id").groupby("neuron")
    for name, rows in read(data, "solids/neurons").groupby("neuron"):
        tree = truths.get_group(name)
        ends = tree[tree["parent"] > 0]
        segments = np.stack([ends[XYZ], tree.loc[ends["parent"], XYZ]], axis=1)
        yield f"neuron-{name}", rows[XYZ].values, segments, 1.0


def score_scans(data: Path) -> pd.DataFrame:
    rows = {}
    for name, X, segments, tolerance in scanned_curves(data):
        curves = fit(X, 1, name)[1]
        scores = measures.strict_score(clouds.curve_segments(curves), segments, tolerance)
        twins = mean_overlap([curves_of(some, s) for s, some in measures.twins(X, 2)], tolerance)
        rows[name] = *scores, curves.sizes["filament"], twins
    return pd.DataFrame(rows, ["precision", "recall", "F1", "curves", "twins"]).T


def score_bundles(seeds: range) -> pd.DataFrame:
    rows = []
    for name, (count, background), seed in product(solids.BUNDLES, BUNDLE_SIZES, seeds):
        X, truth = solids.bundle(name, count, np.random.default_rng(seed), background=background)
        curves = fit(X, 1, f"{name}-{count}" * (seed == seeds[0]))[1]
        found, segments = curves.sizes["filament"], clouds.curve_segments(curves)
        score = measures.strict_score(segments, measures.chained(truth), 0.15)[2]
        rows.append({"kind": name, "rows": count, "F1": score, "three curves": found == 3})
    return pd.DataFrame(rows).groupby(["kind", "rows"], sort=False).mean().unstack(sort=False)


def score_surfaces(seeds: range) -> pd.DataFrame:
    rows = []
    for name, (count, noise), seed in product(solids.SURFACES, SURFACE_SIZES, seeds):
        X, truth = solids.surface(name, count, np.random.default_rng(seed), noise)
        sheets = fit(X, 2, f"{name}-{count}" * (seed == seeds[0]))[1]
        euler, wanted = (
            solids.euler_characteristic(sheets["faces"].values),
            solids.SURFACES[name][1],
        )
        area = sheets["area"].sum().item() / solids.areas(truth).sum()
        row = {"kind": name, "rows": count, "area": area, "within 5%": abs(area - 1) < 0.05}
        rows.append(row | {"topology": np.nan if wanted is None else float(euler == wanted)})
    return pd.DataFrame(rows).groupby(["kind", "rows"], sort=False).mean().unstack(sort=False)


def score_nulls(seeds: range) -> pd.DataFrame:
    """The share of uniform cubes with no sheet."""
    found = {
        f"{count:,} rows": np.mean(
            [
                not fit(np.random.default_rng(s).random((count, 3)), 2)[1].sizes["sheet"]
                for s in seeds
            ]
        )
        for count in (500, 5000, 50_000)
    }
    return pd.DataFrame(found, ["cube"])


def score_bunny(data: Path) -> pd.DataFrame:
    scan, rng = np.load(data / "solids/bunny.npz"), np.random.default_rng(0)
    upright = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])  # its second column is the height
    truth = scan["vertices"][scan["faces"]] @ upright
    X = clouds.noisy(scan["points"] @ upright, 1.0, rng)
    found = solids.mesh_triangles(fit(X, 2, "bunny")[1])
    twins = (Fitted(LSDRF(ridge_dim=2, random_state=s).fit(Y)) for s, Y in measures.twins(X, 2))
    shared = solids.match_surfaces(*(solids.mesh_triangles(t.summary) for t in twins), 1.0, 10**6)
    points, middles = solids.draw_on(found, 50_000, rng), truth.mean(axis=1)
    nearest = KDTree(middles).query(points)[1]
    normals = np.cross(*(truth[nearest, 1:] - truth[nearest, :1]).swapaxes(0, 1))
    gaps = np.abs(((points - middles[nearest]) * normals).sum(axis=1)) / np.linalg.norm(
        normals, axis=1
    )
    covered = solids.match_surfaces(found, truth, 1.0, 2_000_000)[1]
    row = {"median mm": np.median(gaps), "within 1 mm": covered, "twins": shared[2]}
    return pd.DataFrame(row, ["bunny"])


def local_pca(X: np.ndarray, k: int = 20) -> np.ndarray:
    near = X[KDTree(X).query(X, k)[1]]
    offsets = near - near.mean(axis=1, keepdims=True)
    normals = np.linalg.eigh(offsets.mT @ offsets)[1][:, :, 0]
    return X - normals * (offsets[:, 0] * normals).sum(axis=1, keepdims=True)


def score_roofs(data: Path) -> pd.DataFrame:
    """The distance in cm from where a row lands to the plane through its label's rows."""
    gaps = []
    for name, roof in read(data, "solids/roofs").groupby("roof"):
        X, labels = roof[XYZ].values, roof["label"].values
        landed = {
            "rows": X,
            "dlsddr": fit(X, 2, f"roof-{name}")[0].transform(X),
            "PCA": local_pca(X),
        }
        for own in (labels == label for label in set(labels) - {0}):
            normal, middle = np.linalg.eigh(np.cov(X[own].T))[1][:, 0], X[own].mean(axis=0)
            gaps.append(
                pd.DataFrame({k: abs((v[own] - middle) @ normal) for k, v in landed.items()})
            )
    return 100 * pd.concat(gaps).fillna(np.inf).median().to_frame("median cm").T


def score_parkfield(data: Path) -> pd.DataFrame:
    """The sheets' angle to the plane of all events, at each bandwidth in metres."""
    X, rows = read(data, "solids/faults_parkfield")[XYZ].values, {}
    for bandwidth in (250, 400, 500, 750, 1000, 1250, 1500):
        sheets = Fitted(LSDRF(ridge_dim=2, bandwidth=bandwidth).fit(X)).summary
        rows[f"{bandwidth} m"] = {"sheets": sheets.sizes["sheet"]}
        if sheets.sizes["sheet"]:
            ours, theirs = (np.linalg.eigh(np.cov(p.T))[1][:, 0] for p in (sheets["vertices"], X))
            rows[f"{bandwidth} m"]["degrees"] = np.degrees(np.arccos(abs(ours @ theirs)))
    return pd.DataFrame(rows).T


def score_foam(count: int) -> pd.DataFrame:
    """Jobs from Zarr to Zarr on the walls of 200 cells, on two workers of 2 GiB."""
    X, truth = solids.foam_walls(200, count, np.random.default_rng(0))
    row = {}
    with tempfile.TemporaryDirectory() as folder:
        zarr.create_array(source := f"{folder}/rows", data=X, chunks=(2**19, 3))
        for dim, name in ((1, "curves"), (2, "sheets")):
            fit(solids.surface("sphere", 2000, np.random.default_rng(0), 0.005)[0], dim)  # compiles
            start, flags = (
                time.perf_counter(),
                f"--dim {dim} --workers 2 --memory-limit 2GiB --quiet",
            )
            main(["ridge", source, f"{folder}/{name}", *flags.split()])
            row[f"{name} s"] = time.perf_counter() - start
        result = dlsddr.open_result(f"{folder}/sheets")
        scores = solids.match_surfaces(solids.mesh_triangles(result), truth, 0.03, 5_000_000)
        row |= dict(zip(("precision", "recall", "F1"), scores, strict=True)) | {
            "faces": result.sizes["face"]
        }
    return pd.DataFrame(row, [f"{count:,} rows"])


if __name__ == "__main__":
    tables = {
        "scans": lambda: score_scans(options.data),
        "bundles": lambda: score_bundles(seeds),
        "surfaces": lambda: score_surfaces(seeds),
        "nulls": lambda: score_nulls(range(options.seed, options.seed + 20)),
        "bunny": lambda: score_bunny(options.data),
        "roofs": lambda: score_roofs(options.data),
        "parkfield": lambda: score_parkfield(options.data),
        "foam": lambda: score_foam(options.rows),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--draws", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1000, help="of the first draw")
    parser.add_argument("--rows", type=int, default=5_000_000, help="of the foam")
    parser.add_argument("--only", nargs="+", choices=tables)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.draws)
    quiet()
    for table in options.only or tables:
        report(f"solids-{table}", tables[table]())
