"""What is found in a survey's footprint, with its randoms: in even rows, and of a planted web.

Run as ``python -m benchmarks.surveys``. It also draws the webs, into the output folder.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from benchmarks.common import OUTPUT, quiet, report
from dlsddr import LSDRF, LSLDGC
from dlsddr.estimators.fitted import Fitted
from tests import clouds, measures, surveys


def nothing(options: argparse.Namespace) -> pd.DataFrame:
    """The share of the draws that have no curve, and no cluster."""
    rows = {}
    for name in options.kinds:
        found, rng = [], np.random.default_rng(options.seed)
        for _ in range(options.draws):
            survey = surveys.KINDS[name](rng)
            X, R = (
                surveys.even(n, *survey, rng) for n in (options.rows, options.ratio * options.rows)
            )
            curves = Fitted(LSDRF(random_state=0).fit(X, randoms=R)).summary
            clusters = LSLDGC(cluster_all=False, random_state=0).fit(X, randoms=R)
            found.append((curves.sizes["filament"], clusters.n_clusters_))
        rows[name] = dict(
            zip(("no curve", "no cluster"), np.mean(np.equal(found, 0), 0), strict=True)
        )
    return pd.DataFrame(rows).T


def webs(options: argparse.Namespace) -> pd.DataFrame:
    """The strict F1 where the survey sees, within 0.06 of a cell."""
    rows = {}
    figure, axes = plt.subplots(
        1, len(options.kinds), figsize=(7 * len(options.kinds), 6), squeeze=False
    )
    for name, ax in zip(options.kinds, axes[0], strict=True):
        rng = np.random.default_rng(options.seed)
        sides, chance = surveys.KINDS[name](rng)
        size, cells = len(sides), 100 if len(sides) == 2 else 27
        cell = max(sides) / cells ** (1 / size)
        whole, truth = (cell * part for part in clouds.web(cells, 40_000 * size, size, rng))
        whole = whole[((whole > 0) & (whole < sides)).all(axis=1)]
        X = surveys.seen(whole, chance, rng)
        R = surveys.even(options.ratio * len(X), sides, chance, rng)

        def in_sight(segments: np.ndarray) -> np.ndarray:
            middles = segments.mean(axis=1)
            return segments[(chance(middles) > 0) & ((middles > 0) & (middles < sides)).all(axis=1)]

        rows[name] = {}
        for case, (points, randoms) in {
            "unmasked": (whole, None),
            "without randoms": (X, None),
            "with": (X, R),
        }.items():
            model = LSDRF(random_state=0).fit(points, randoms=randoms)
            found = clouds.curve_segments(Fitted(model).summary)
            own = in_sight(found) if case == "unmasked" else found
            rows[name][case] = measures.strict_score(
                own, in_sight(measures.chained(truth)), 0.06 * cell
            )[2]
        ax.plot(*X[:, :2].T, ",", color="0.6")
        ax.add_collection(LineCollection(found[..., :2], color="r", lw=0.8))
        ax.set(title=name, aspect=1)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "surveys.png", dpi=80, bbox_inches="tight")
    return pd.DataFrame(rows).T


TABLES = {"nothing": nothing, "webs": webs}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--kinds", nargs="+", choices=surveys.KINDS, default=list(surveys.KINDS))
    parser.add_argument("--rows", type=int, default=22_000)
    parser.add_argument("--ratio", type=int, default=10, help="of the randoms to the rows")
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    quiet()
    for table in arguments.only:
        report(f"surveys-{table}", TABLES[table](arguments))
