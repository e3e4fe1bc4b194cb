"""The compiled loops: against the NumPy oracle, SCMS and the machine's limit, and their cost.

Run as ``python -m benchmarks.kernels``.
"""

import argparse
import contextlib
import io
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks import peers
from benchmarks.common import best_time, quiet, report
from dlsddr import LSDRF, LSLDGC, datasets
from dlsddr.core.ascent import fixed_point
from dlsddr.core.ascent.mean_shift import EVERYWHERE
from dlsddr.core.fields.mixture import MixtureField
from dlsddr.core.mixture import em
from dlsddr.core.mixture.student import build_mixture
from dlsddr.core.modes.clusters import Outputs
from dlsddr.core.ratios.log_density import KernelSum, no_kernels
from tests import clouds, oracle


def as_arrays(model: LSLDGC | LSDRF) -> tuple[np.ndarray, ...]:
    """Return a model of the paper's preset as the oracle takes it."""
    field, size = model._state["model"].field.ratios, model.n_features_in_
    gradient = field.centers, field.widths[:size], field.beta[:size]
    hessian = field.widths[size:], field.alpha[size:], field.beta[size:]
    return gradient + hessian if isinstance(model, LSDRF) else gradient


def against_oracle() -> pd.DataFrame:
    """The same model, points and steps, on one core."""
    rows = {}
    for size in (2, 10):
        X = datasets.three_blobs(20_000, n_features=size, random_state=0)[0]
        model = LSLDGC(preset="paper", standardize=False, random_state=0).fit(X[:2000])
        for update in ("simultaneous", "coordinate"):
            rows[f"climb, {update}, D = {size}"] = race(
                model,
                X,
                oracle.climb,
                {"update": update},
                {"by_coordinate": update == "coordinate"},
            )
    for size in (2, 5):
        X = datasets.noisy_curve("circle", 10_000, n_features=size, random_state=0)
        model = LSDRF(preset="paper", random_state=0).fit(X[::10])
        ours = {"ridge_dim": 1, "settle": False}
        rows[f"project, D = {size}"] = race(model, X, oracle.project, {}, ours)
    return pd.DataFrame(rows).T


def race(
    model: LSLDGC | LSDRF, X: np.ndarray, reference: Callable, theirs: dict, ours: dict
) -> dict[str, float]:
    scaler, field = model._state["model"][:2]
    points = scaler.enter(X)

    def compiled() -> np.ndarray:
        return fixed_point.iterate(
            field.ratios, points, max_iter=200, reach=EVERYWHERE, **ours
        ).ends

    with threadpool_limits(1):
        start = time.perf_counter()
        expected = reference(points, *as_arrays(model), max_iter=200, **theirs).points
        slow, fast = time.perf_counter() - start, best_time(compiled)
    return {
        "oracle us": 1e6 * slow / len(X),
        "compiled us": 1e6 * fast / len(X),
        "ratio": slow / fast,
        "agree to 1e-3": np.mean(np.abs(compiled() - expected).max(axis=1) < 1e-3),
    }


def transform_rates() -> pd.DataFrame:
    """``LSDRF.transform`` for each point, on all cores, fitted to 4000 rows with 100 centres."""
    rows = {}
    for size in (2, 5):
        X = datasets.noisy_curve("circle", 4000, n_features=size, random_state=0)
        many = datasets.noisy_curve("circle", 200_000, n_features=size, random_state=1)
        models = {
            p: LSDRF(preset=p, n_centers=100, random_state=0).fit(X) for p in ("auto", "paper")
        }
        points, arrays = models["paper"]._state["model"].scaler.enter(X), as_arrays(models["paper"])
        slow = best_time(lambda: oracle.project(points, *arrays, max_iter=200), 1) / len(X)
        with contextlib.redirect_stdout(io.StringIO()):
            scms = min(
                best_time(lambda: run(X), 2) for run in (peers.sconce_scms, peers.crispy_scms)
            )
        for preset, model in models.items():
            for starts in (X, many):
                fast = best_time(lambda: model.transform(starts)) / len(starts)
                rows[f"{preset}, D = {size}, {len(starts):,} points"] = {
                    "us": 1e6 * fast,
                    "x oracle": slow / fast,
                    "x faster SCMS": scms / peers.SCMS_STARTS / fast,
                }
    return pd.DataFrame(rows).T


def shortcut_agreement() -> pd.DataFrame:
    rows = {}
    for make in (datasets.three_blobs, datasets.two_curves, datasets.two_curves_and_blob):
        for size in (2, 10):
            X = make(10**6, n_features=size, random_state=0)[0]
            model = LSLDGC(random_state=0).fit(X)
            mapper = partial(model._state["model"].mapper, model._ascent_options())
            start = time.perf_counter()
            climbed = mapper(Outputs(shortcuts=False))(X)["label"]
            rows[f"{make.__name__}, D = {size}"] = {
                "speed-up": (time.perf_counter() - start)
                / best_time(lambda: mapper(Outputs())(X), 1),
                "rows in a million that differ": np.sum(climbed != model.labels_),
            }
    return pd.DataFrame(rows).T


def against_the_machine() -> pd.DataFrame:
    """Useful arithmetic a second in the busiest kernels, beside BLAS's on the same core."""
    rng, rows = np.random.default_rng(0), {}
    square = rng.random((1500, 1500))
    with threadpool_limits(1):
        peak = 2 * len(square) ** 3 / best_time(lambda: square @ square)

    def add(name: str, count: float, flops: float, work: Callable) -> None:
        seconds = best_time(work) / count
        rows[name] = {"ns each": 1e9 * seconds, "share of BLAS": flops / seconds / peak}

    # An exp or a log counts as 25 operations.
    for size in (2, 10, 30):
        points, shape = rng.normal(size=(20_000, size)), np.eye(size)
        kernels = em.Components(
            np.ones(20), 0.1 * points[:20], np.tile(shape, (20, 1, 1)), shape, 8.0
        )
        model, name = (
            MixtureField(kernels.mixture, no_kernels(size)),
            f"a row and a component, D = {size}",
        )
        add(
            f"height: {name}",
            4e5,
            size**2 + 4 * size + 55,
            lambda: model.log_density(points),
        )
        add(
            f"gradient: {name}",
            4e5,
            4 * size**2 + 8 * size + 60,
            lambda: model.gradient(points),
        )
    for size in (2, 5):
        points = rng.normal(size=(100_000, size))
        base = build_mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None], 8.0)
        sums = MixtureField(
            base, KernelSum(np.eye(size), points[:400].copy(), np.full(400, 2.0), np.ones(400))
        )
        add(
            f"gradient: a row and a centre, D = {size}",
            4e7,
            6 * size + 35,
            lambda: sums.gradient(points),
        )
    for size in (2, 3):
        X = clouds.web(100, 300_000, size, rng)[0]
        fitted = LSDRF(random_state=0).fit(X)._state["model"]
        points = fitted.scaler.enter(X)
        points = points[fitted.field.terms.order(points)]
        # Sums over four nodes, axis by axis, and the B-splines' own values.
        flops = 7 * {2: 18, 3: 82}[size] + 45 * size
        name = f"both derivatives: a row and a spline, D = {size}"
        add(name, len(X), flops, lambda: fitted.field.at(points, 2))
    return pd.DataFrame(rows).T


def cost_by_size() -> pd.DataFrame:
    """Fitting 100,000 rows and mapping them, against the features and against the centres."""
    cases = [(LSLDGC, size, None) for size in (2, 5, 10, 20, 50)]
    cases += [(LSDRF, size, None) for size in (2, 3, 5, 10)]
    cases += [(LSDRF, 2, count) for count in (25, 200, 400, 800)]
    rows = {}
    for kind, size, count in cases:
        if kind is LSLDGC:
            X = datasets.three_blobs(100_000, n_features=size, random_state=0)[0]
        else:
            X = datasets.noisy_curve("circle", 100_000, n_features=size, random_state=0)
        model = kind(n_centers=count, random_state=0)
        rows[f"{kind.__name__}, D = {size}" + (f", {count} centres" if count else "")] = {
            "fit s": best_time(lambda: model.fit(X), 1),
            "us per row, one core": best_time(lambda: model._row_mapper()(X), 1) * 10,
        }
    return pd.DataFrame(rows).T


TABLES = {
    "oracle": against_oracle,
    "transform": transform_rates,
    "shortcuts": shortcut_agreement,
    "machine": against_the_machine,
    "cost": cost_by_size,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES)
    quiet()
    for table in parser.parse_args().only or TABLES:
        report(f"kernels-{table}", TABLES[table]())
