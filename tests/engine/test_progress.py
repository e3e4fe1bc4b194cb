import io
import sys
import threading

import dask
import nbformat
import pytest
from nbclient import NotebookClient
from processes import ROOT, wait_until
from threadpoolctl import threadpool_info

from dlsddr.engine import progress
from dlsddr.engine.run import compute, stage

one = dask.delayed(abs)(-1)


class Screen(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def by_default():
    with dask.config.set({"dlsddr.progress": None}):
        yield


@pytest.fixture
def shown(monkeypatch):
    monkeypatch.setattr(progress.LogLines, "interval", 0.02)
    with dask.config.set({"dlsddr.progress": True}):
        yield


def test_short_work_is_silent(capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 3600)
    assert compute(one, 2, stage="sample") == (1, 2)
    assert capsys.readouterr() == ("", "")


def test_long_work_shows_unless_switched_off(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with dask.config.set({"dlsddr.progress": False}), stage("hidden"):
        compute(one, stage="hidden")
    with stage("search"):
        wait_until(log.getvalue)
    assert [line.partition(",")[0] for line in log.getvalue().splitlines()] == [
        "search: working",
        "search: done",
    ]


def test_a_terminal_gets_one_line_for_a_whole_stage(shown, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Screen())
    with stage("search"):
        for _ in range(3):
            compute(one, stage="round")
        wait_until(lambda: "working after 3 tasks" in screen.getvalue())
    assert screen.getvalue().count("\n") == 1
    assert screen.getvalue().split("\r")[-1].startswith(f"search     [{'#' * 24}] done")


def test_a_cluster_is_counted_while_it_works_and_knows_the_stage(client, shown, monkeypatch):
    from distributed import Event

    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    waiting = dask.delayed(lambda _: Event("counted").wait(120))(one)
    thread = threading.Thread(target=compute, args=(one, waiting), kwargs={"stage": "moments"})
    thread.start()
    try:
        wait_until(lambda: "moments: 1 of " in log.getvalue())
    finally:
        Event("counted").set()
        thread.join()
    spans = client.cluster.scheduler.extensions["spans"].spans.values()
    assert ("dlsddr", "moments") in [span.name for span in spans]


@pytest.mark.parametrize("place", ["threads", "client"])
def test_a_failed_task_raises(place, request, shown, capsys):
    if place == "client":
        request.getfixturevalue("client")
    with pytest.raises(ZeroDivisionError):
        compute(one / 0, stage="map")
    assert "map: stopped" in capsys.readouterr().err


def test_blas_has_one_thread_within_a_compute_only():
    before = threadpool_info()
    (inside,) = compute(dask.delayed(threadpool_info)(), stage="sample")
    assert {pool["num_threads"] for pool in inside if pool["user_api"] == "blas"} == {1}
    assert threadpool_info() == before


@pytest.mark.long
def test_a_notebook_gets_one_updating_display():
    code = """
import dask
from dlsddr.engine.run import compute
with dask.config.set({"dlsddr.progress": True}):
    compute(dask.delayed(abs)(-1), stage="<modes>")
"""
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
    NotebookClient(notebook, timeout=120, resources={"metadata": {"path": ROOT}}).execute()
    (output,) = notebook.cells[0].outputs
    assert "&lt;modes&gt;" in output["data"]["text/html"]
    assert '<progress value="1.000"' in output["data"]["text/html"]
