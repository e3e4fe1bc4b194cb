"""A job that is stopped in its fit goes on from there, and maps each row once."""

import shutil
import signal
from collections import Counter

import dask
import numpy as np
import pytest
import zarr
from clouds import grid_of_blobs, noisy, ring, topics
from processes import Child, wait_until
from results import assert_same_store, files

from dlsddr import LSLDGC, cluster, load, ridge
from dlsddr.core.modes.clusters import Clusters
from dlsddr.engine import graph
from dlsddr.errors import InputError
from dlsddr.io.stored.names import SCRATCH_PATH

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")

X = grid_of_blobs(110_000, np.random.default_rng(0), side=3)[0]
JOBS = {
    "lattice": (cluster, X, {}),
    "kernels": (cluster, np.c_[X, np.random.default_rng(1).normal(size=X.shape)], {}),
    "bootstrap": (cluster, X[:2000], {"n_bootstrap": 2, "cluster_all": False}),
    "graph": (cluster, topics(30, 1500, 120, np.random.default_rng(0))[0], {"sample_size": 1000}),
    "ridge": (
        ridge,
        noisy(ring(600, np.random.default_rng(0)), 0.005, np.random.default_rng(1)),
        {},
    ),
}


class Stages(list):
    """The graphs that have run. The job is interrupted before any beyond the ``most``."""

    most = np.inf


@pytest.fixture
def stages(monkeypatch):
    seen, run = Stages(), graph.run_tasks

    def run_or_stop(tasks, keys, stage):
        if len(seen) >= seen.most:
            raise KeyboardInterrupt
        seen.append(stage)
        return run(tasks, keys, stage)

    monkeypatch.setattr(graph, "run_tasks", run_or_stop)
    monkeypatch.setattr("dlsddr.jobs.fitting._FEWEST_ROWS", 0)
    return seen


def stop_after(count, stages, job, *arguments, **options):
    stages.clear()
    stages.most = count
    with pytest.raises(KeyboardInterrupt):
        job(*arguments, **options)
    stages.most = np.inf


@pytest.mark.long
@pytest.mark.parametrize("case", JOBS)
def test_no_finished_stage_runs_again_and_the_bytes_are_the_same(case, stages, tmp_path):
    job, points, options = JOBS[case]
    job(points, tmp_path / "whole", **options)
    every, out = stages[1:], tmp_path / "out"
    assert stages[0] == "check" and len(every) >= 4
    for stage in every[:-1]:  # each run checks its input, and gets one stage further
        stop_after(2, stages, job, points, out, **options)
        assert stages == ["check", stage]
    job(points, out, **options)
    assert_same_store(files(out), files(tmp_path / "whole"))
    assert not (out / SCRATCH_PATH).exists()


@pytest.mark.long
@pytest.mark.parametrize("change", ["value", "setting", "damage"])
def test_work_that_does_not_apply_is_done_again(change, stages, tmp_path):
    points, options, out = X[:3000].copy(), {}, tmp_path / "out"
    stop_after(4, stages, cluster, points, out)
    points[5, 0] += change == "value"
    options |= {"random_state": 1} if change == "setting" else {}
    for path in out.glob(f"{SCRATCH_PATH}/*/*") if change == "damage" else ():
        path.write_bytes(path.read_bytes()[:-30])
    stages.clear()
    cluster(points, out, **options)
    assert "sample" in stages
    cluster(points, tmp_path / "whole", **options)
    assert_same_store(files(out), files(tmp_path / "whole"))


def test_bad_input_leaves_nothing_and_an_earlier_result_whole(stages, tmp_path):
    with pytest.raises(InputError, match="All rows are the same"):
        cluster(0 * X[:500], out := tmp_path / "out")
    assert not out.exists()
    cluster(X[:500], out)
    before = files(out)
    with pytest.raises(InputError, match="All rows are the same"):
        cluster(0 * X[:500], out, overwrite=True)
    assert files(out) == before


@pytest.mark.long
@pytest.mark.parametrize("case", ["lattice", "graph"])
def test_a_job_maps_each_row_once_and_numbers_its_clusters_by_size(case, stages, tmp_path):
    _, points, options = JOBS[case]
    counts, kind = Counter(), type(LSLDGC(random_state=0, **options).fit(points)._state["model"])
    locate = kind._locate

    def counting(self, options, outputs, rows, *more):
        counts["rows"] += len(rows)
        return locate(self, options, outputs, rows, *more)

    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="sync"):
        patch.setattr(kind, "_locate", counting)
        result = cluster(points, tmp_path / "out", **options)
    assert issubclass(kind, Clusters) and "count" in stages
    assert counts["rows"] == len(points)
    assert (np.diff(result["cluster_size"]) <= 0).all()
    applied = cluster(points, tmp_path / "applied", model=load(tmp_path / "out"))
    for name in {"label", "status", "membership", "outlier_score", "view"} & {*result}:
        np.testing.assert_array_equal(result[name], applied[name])


@pytest.mark.long
def test_rows_whose_kept_answers_are_lost_are_mapped_again(stages, tmp_path):
    cluster(X, tmp_path / "whole")
    stop_after(len(stages) - 1, stages, cluster, X, out := tmp_path / "out")
    next(out.glob(f"{SCRATCH_PATH}/*/block-3")).unlink()
    cluster(X, out)
    assert_same_store(files(out), files(tmp_path / "whole"))


@pytest.mark.slow
def test_sigkill_in_the_fit(tmp_path):
    source, out = tmp_path / "in.zarr", tmp_path / "out"
    zarr.create_array(source, data=grid_of_blobs(300_000, np.random.default_rng(0))[0])
    with Child(["dlsddr", "cluster", source, out]) as job:
        wait_until(lambda: any(out.glob(f"{SCRATCH_PATH}/*/*-select")), job)
    assert job.returncode == -signal.SIGKILL and not (out / "model").exists()
    with Child(["dlsddr", "cluster", source, out, "--workers=1", "--dashboard-address=0"]) as job:
        job.succeeds()
        assert "Resuming the fit" in job.output
    resumed = files(out)
    shutil.rmtree(out)
    cluster(source, out)
    assert_same_store(resumed, files(out))
