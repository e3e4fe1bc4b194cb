"""Filaments against true maps, beside a smoothed histogram's skeleton; and their twins.

Run as ``python -m benchmarks.maps DATA``, where DATA holds the folders ``maps``, ``spatial`` and
``angles``. The pictures go to ``output/map-*.png``.
"""

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from scipy.ndimage import gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from sklearn.metrics import adjusted_rand_score

from benchmarks.clumps import curves_of, mean_overlap
from benchmarks.common import OUTPUT, quiet, report
from dlsddr import LSDRF, LSLDGC
from dlsddr.core.sample.geometry import unit_vectors
from dlsddr.estimators.fitted import Fitted
from tests import clouds, measures

RADIUS = np.degrees(1)


class Map(NamedTuple):
    name: str
    points: np.ndarray
    truth: np.ndarray  # (m, 2, 2) segments
    tolerance: float
    least: int  # only truth with so many points within the tolerance must be found
    is_sphere: bool = False

    def embed(self, places: np.ndarray) -> np.ndarray:
        return RADIUS * unit_vectors(places) if self.is_sphere else places


def read(data: Path, name: str, columns: list[str] | None = None) -> pd.DataFrame:
    return pd.read_csv(next(data.glob(f"{name}.csv*")), usecols=columns)


def polylines(vertices: np.ndarray, owners: np.ndarray) -> np.ndarray:
    return np.stack([vertices[:-1], vertices[1:]], axis=1)[np.diff(owners) == 0]


def read_maps(data: Path) -> Iterator[Map]:
    for city in ("chicago", "berlin"):
        roads = read(data, f"maps/gps_{city}_truth").to_numpy()[:, :4].reshape(-1, 2, 2)
        yield Map(city, read(data, f"maps/gps_{city}", ["x", "y"]).to_numpy(), roads, 15, 5)
    quakes, faults = read(data, "spatial/socal_quakes"), read(data, "maps/socal_faults_truth")
    km = 111.2 * np.array([np.cos(np.radians(34)), 1])
    points, traces = (
        table[["longitude", "latitude"]].to_numpy() * km for table in (quakes, faults)
    )
    yield Map("california", points, polylines(traces, faults["line"].to_numpy()), 2, 200)
    segments = polylines(traces / km, faults["line"].to_numpy())
    yield Map("california-sphere", points / km, segments, 2 / km[1], 200, True)
    track = read(data, "maps/gd1_truth", ["phi1", "phi2"]).query("-70 <= phi1 <= -20").to_numpy()
    stars = read(data, "maps/gd1_stars", ["phi1", "phi2"]).to_numpy()
    yield Map("gd1", stars, polylines(track, np.zeros(len(track))), 0.5, 0)
    plates = read(data, "maps/world_plates_truth").iloc[:, :4].to_numpy().reshape(-1, 2, 2)
    yield Map("world", read(data, "maps/world_quakes_m55").to_numpy()[:, :2], plates, 1, 5, True)
    # Another tool's answer, and no truth.
    theirs = read(data, "maps/sdss_z005_disperse").to_numpy()
    galaxies = read(data, "spatial/sdss_galaxies_z005").to_numpy()[:, :2]
    yield Map("sdss", galaxies, polylines(theirs[:, :2], theirs[:, 2]), 1, 0, True)
    segments = polylines(theirs[:, :2], theirs[:, 2])
    inside = [(each[..., 0] > 120) & (each[..., 0] < 250) for each in (galaxies, segments)]
    yield Map("sdss-flat", *map(flattened, (galaxies[inside[0]], segments[inside[1].all(1)])), 1, 0)


def flattened(places: np.ndarray) -> np.ndarray:
    """The sinusoidal projection about the middle of the survey's main area."""
    longitude, latitude = np.moveaxis(places, -1, 0)
    return np.stack([(longitude - 185) * np.cos(np.radians(latitude)), latitude], axis=-1)


def agreement(found: np.ndarray, truth: KDTree, needed: np.ndarray, tolerance: float) -> np.ndarray:
    """Return precision, recall and F1."""
    if not len(found):
        return np.zeros(3)
    precision = np.mean(truth.query(found)[0] <= tolerance)
    recall = np.mean(KDTree(found, boxsize=truth.boxsize).query(needed)[0] <= tolerance)
    return np.array([precision, recall, 2 * precision * recall / (precision + recall + 1e-300)])


def skeletons(case: Map) -> Iterator[np.ndarray]:
    """Yield the skeleton's segments for 15 settings of the smoothing and the threshold."""
    from skimage.morphology import skeletonize

    step, (low, high) = case.tolerance / 2, np.quantile(case.points, [0, 1], axis=0)
    edges = [np.arange(a, b + step, step) for a, b in zip(low, high, strict=True)]
    counts = np.histogram2d(*case.points.T, edges)[0]
    for width, share in product((1, 2, 3), (0.02, 0.05, 0.15, 0.4, 0.85)):
        smooth = gaussian_filter(counts, width)
        # The threshold leaves out this share of the points.
        level = np.quantile(smooth, share, weights=counts, method="inverted_cdf")
        pixels = np.argwhere(skeletonize(smooth > level))
        index = KDTree(pixels)
        tree = minimum_spanning_tree(index.sparse_distance_matrix(index, 1.5).tocsr())
        yield low + step * (pixels[np.transpose(tree.nonzero())] + 0.5)


def largest_network(curves: Any) -> float:
    """Return the share of the length that the largest connected network holds."""
    if not curves.sizes["filament"]:
        return 0.0
    ends, lengths = curves["filament_nodes"].values, curves["length"].values
    count = curves.sizes["node"] + len(ends)
    ends = np.where(ends < 0, count - 1 - np.arange(len(ends))[:, None], ends)  # free loops
    _, parts = connected_components(coo_array((np.ones(len(ends)), ends.T), (count, count)))
    return np.bincount(parts[ends[:, 0]], lengths).max() / lengths.sum()


def count_steady(case: Map, curves: Any, others: list[np.ndarray]) -> int:
    """Count the 20 longest ``curves`` that lie at least half on each of the ``others``."""
    vertices, owners = case.embed(curves["vertices"].values), curves["vertex_filament"].values
    shares = []
    for segments in others:
        near = KDTree(measures.evenly(case.embed(segments), case.tolerance / 3))
        is_near = near.query(vertices)[0] <= case.tolerance
        shares.append(np.bincount(owners, is_near) / np.bincount(owners))
    return int(np.sum(np.min(shares, axis=0)[np.argsort(-curves["length"].values)[:20]] >= 0.5))


def score_maps(data: Path, with_peer: bool) -> pd.DataFrame:
    """The scores are the mean of three twins'. Their bandwidth is the tolerance."""
    rows = {}
    for case in read_maps(data):
        geometry, tolerance = "sphere" if case.is_sphere else None, case.tolerance
        judge = case.embed(case.truth), tolerance, case.embed(case.points), case.least
        twins = list(measures.twins(case.points))
        found = [Fitted(LSDRF(geometry=geometry, random_state=s).fit(X)).summary for s, X in twins]
        chosen = [clouds.curve_segments(curves) for curves in found]
        given = [curves_of(X, s, geometry=geometry, bandwidth=tolerance) for s, X in twins]
        scores = np.mean([measures.strict_score(case.embed(c), *judge) for c in chosen], axis=0)
        row = dict(zip(("precision", "recall", "F1"), scores, strict=True))
        row |= {"curves": found[0].sizes["filament"], "largest network": largest_network(found[0])}
        for name, answers in {"twins": chosen, "with a bandwidth": given}.items():
            row[name] = mean_overlap([case.embed(each) for each in answers], tolerance)
        row["steady of the 20 longest"] = count_steady(case, found[0], chosen[1:])
        if with_peer:
            tried = (measures.strict_score(case.embed(s), *judge)[2] for s in skeletons(case))
            row["histogram F1"] = max(tried)
        draw(case, *chosen[:2])
        rows[case.name] = row
    return pd.DataFrame(rows).T


def draw(case: Map, one: np.ndarray, other: np.ndarray) -> None:
    """Draw two twins over each other, and over the truth."""
    low, high = np.quantile(case.points, [0.002, 0.998], axis=0)
    figure, ax = plt.subplots(figsize=(16, 12), layout="constrained")
    ax.plot(*case.points[:: len(case.points) // 150_000 + 1].T, ",", color="0.4")
    for segments, color, width in (case.truth, "lime", 0.6), (one, "r", 2.4), (other, "b", 1):
        if case.is_sphere and low[0] > 0:  # longitudes from 0 to 360
            segments = np.stack([segments[..., 0] % 360, segments[..., 1]], axis=-1)
        shown = np.ptp(segments[..., 0], axis=1) < 180 if case.is_sphere else ...
        ax.add_collection(LineCollection(segments[shown], color=color, lw=width, zorder=3))
    ax.set(title=case.name, xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect=1)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / f"map-{case.name}.png", dpi=90, bbox_inches="tight")
    plt.close(figure)


def score_invariance(data: Path) -> pd.DataFrame:
    """Turn the globe, or shift the periods, and compare the two answers."""
    rng, rows = np.random.default_rng(0), {}
    cases = [
        ("maps/world_quakes_m55", 2, 0, 1.0),
        ("angles/protein_angles", 2, 360, 3.0),
        ("maps/nbody_32", 3, 50_000, 500.0),
    ]
    for name, size, period, tolerance in cases:
        X, turn = read(data, name).iloc[:, :size].dropna().to_numpy(), Rotation.random(rng=rng)
        shift, maps = period * rng.random(size), []
        settings: dict[str, Any] = {"period": period} if period else {"geometry": "sphere"}
        moved = (X + shift) % period if period else clouds.degrees(turn.apply(unit_vectors(X)))
        for points, is_moved in ((X, False), (moved, True)):
            segments = clouds.curve_segments(
                Fitted(LSDRF(random_state=0, **settings).fit(points)).summary
            )
            if period:
                segments[:, 1] -= period * np.rint((segments[:, 1] - segments[:, 0]) / period)
                maps.append(
                    (clouds.along(segments, tolerance / 3) - is_moved * shift) % period % period
                )
            else:
                found = clouds.along(RADIUS * unit_vectors(segments), tolerance / 3)
                maps.append(turn.apply(found, inverse=True) if is_moved else found)
        labels = [LSLDGC(random_state=0, **settings).fit_predict(points) for points in (X, moved)]
        first = KDTree(maps[0], boxsize=period or None)
        rows[name.split("/")[1]] = {
            "clusters": labels[0].max() + 1,
            "ARI": adjusted_rand_score(*labels),
            "F1": agreement(maps[1], first, maps[0], tolerance)[2],
        }
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--alone", action="store_true", help="leave out the peer")
    parser.add_argument("--only", nargs="+", choices=("scores", "invariance"))
    options = parser.parse_args()
    tables = {
        "scores": lambda: score_maps(options.data, not options.alone),
        "invariance": lambda: score_invariance(options.data),
    }
    quiet()
    for table in options.only or tables:
        report(f"maps-{table}", tables[table]())
