"""Today's code beside a release's, each in a process of its own: the cost of a row, and memory.

Run as ``python -m benchmarks.release [COMMIT]``, in a clone that has the commit.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import best_time, measure, quiet, report
from tests import clouds


def ridge_rows(make: Any) -> float:
    """Return the seconds of ``transform`` on a million rows in three columns."""
    from dlsddr import LSDRF

    X = make(np.random.default_rng(0))
    model = LSDRF(random_state=0).fit(X)
    model.transform(X[:1000])
    return best_time(lambda: model.transform(X), 2)


def circle() -> float:
    from dlsddr import datasets

    return ridge_rows(lambda _: datasets.noisy_curve("circle", 10**6, n_features=3, random_state=0))


def web() -> float:
    return ridge_rows(lambda rng: clouds.web(30, 10**6, 3, rng)[0])


def clumpy_fit() -> float:
    """Return the CPU seconds of a ridge's fit to two million rows in clumps."""
    from dlsddr import LSDRF

    X = clouds.clumpy_web(40, 2 * 10**6, 2, np.random.default_rng(0))[0]
    LSDRF(random_state=0).fit(X[:110_000])
    start = time.process_time()
    LSDRF(random_state=0).fit(X)
    return time.process_time() - start


def map_stage() -> float:
    """Return the seconds in which a job labels and writes its rows, from Zarr to Zarr."""
    import zarr

    from dlsddr import cluster
    from dlsddr.engine.sweep import LazyRows
    from dlsddr.jobs import runner

    X, times = clouds.many_blobs(10_000, 1000, 2, np.random.default_rng(0))[0], []

    def timed(stage: Any, *arguments: Any) -> Any:
        start, header = time.perf_counter(), stage(*arguments)
        times.append(time.perf_counter() - start)
        return header

    home = getattr(runner, "single", runner)  # releases keep the stage in different places
    name = "_map_and_finish" if home is runner else "map_and_finish"
    setattr(home, name, partial(timed, getattr(home, name)))
    if hasattr(home, "ResumableFit"):  # its count gives the answers that the map stage writes
        sweep = LazyRows.sweep
        LazyRows.sweep = lambda *a: timed(sweep, *a) if a[1] == "count" else sweep(*a)
    with tempfile.TemporaryDirectory() as folder:
        zarr.create_array(f"{folder}/in", data=X, chunks=(10**6, 2))
        cluster(X[:200_000], f"{folder}/warm")
        del X, times[:]
        cluster(f"{folder}/in", f"{folder}/out")
    return sum(times)


CASES = {
    "CPU of a fit to 2M clumpy rows": clumpy_fit,
    "1M rows onto a circle in 3 columns": circle,
    "1M rows onto a web in 3 columns": web,
    "the map stage of 10M rows in 10,000 blobs": map_stage,
}


def work(case: str, package: str, pipe: Any) -> None:
    sys.path.insert(0, package)
    import dlsddr

    assert Path(dlsddr.__file__).is_relative_to(package)
    quiet()
    pipe.send({})
    pipe.send({"s": CASES[case]()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="1fbcf3f")
    parser.add_argument("--first", type=int, help="run only so many of the cases")
    options, rows = parser.parse_args(), {}
    commit = options.commit
    # It is kept, with its compiled code, for the next run.
    older = Path("build", f"release-{commit}").resolve()
    if not older.exists():
        with tempfile.TemporaryFile() as archive:
            command = ["git", "archive", "--format=zip", commit, "dlsddr"]
            subprocess.run(command, stdout=archive, check=True)
            with zipfile.ZipFile(archive) as files:
                files.extractall(older)
    for case in list(CASES)[: options.first]:
        now, then = (measure(work, (case, str(root)), 900) for root in (Path.cwd(), older))
        rows[case] = now | {f"release {name}": value for name, value in then.items()}
    table = pd.DataFrame(rows).T
    report("release", table.assign(ratio=table["release s"] / table["s"]))


if __name__ == "__main__":
    main()
