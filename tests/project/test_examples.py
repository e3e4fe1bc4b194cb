"""Run the examples as they are, each in an empty folder."""

import json
import os
import runpy
import sys

import clouds
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
import s3fs
import xarray as xr
from bucket import INPUT
from nbclient import NotebookClient
from processes import ROOT, Child
from results import SIZES

EXAMPLES = ROOT / "examples"

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]


@pytest.fixture(autouse=True)
def output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path / "output"
    plt.close("all")


def run(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def is_picture(file):
    return plt.imread(file)[..., :3].std() > 0.05


def test_the_demo(output):
    with Child([sys.executable, EXAMPLES / "demo.py"], cwd=output.parent) as demo:
        demo.succeeds()
        assert "Dashboard: http://127.0.0.1:" in demo.output
        assert "273,280 pixels" in demo.output
        # Dask gives a worker four seconds to exit after the work, which times the machine, not us.
        lines = [line for line in demo.output.splitlines() if "process still alive" not in line]
        assert "warning" not in "".join(lines).lower()
        assert demo.output.rstrip().endswith("open output/colours.html in a browser.")
    assert (output / "colours.html").stat().st_size > 10**6
    assert xr.open_zarr(output / "colours.zarr").sizes["cluster"] > 1
    assert xr.open_zarr(output / "ridge.zarr")["length"].values[0] == pytest.approx(15, rel=0.1)
    assert is_picture(output / "colours.png") and is_picture(output / "ridge.png")


def test_the_notebook(output, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(EXAMPLES / "dashboard.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=240).execute()
    shown = [item.get("data", {}) for cell in notebook.cells for item in cell.get("outputs", ())]
    assert sum("image/png" in data for data in shown) == 2
    assert any("Modes" in data.get("text/html", "") for data in shown)
    assert any(data.get("text/html", "").startswith("<iframe") for data in shown)
    assert xr.open_zarr(output / "notebook.zarr").sizes["cluster"] == 3


def test_the_segmentation(output):
    labels = run("segmentation.py")["labels"]
    assert dict(labels.sizes) == {"y": 427, "x": 640}
    petal, leaf = labels[120, 320], labels[200, 50]
    assert 0 <= petal != leaf >= 0
    assert is_picture(output / "segmentation.png")


def test_the_topics(output, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["topics.py"])
    found = run("topics.py")
    topic_of = {word: name for name, text in found["WORDS"].items() for word in text.split()}
    rows = found["rows"].assign(topic=lambda rows: rows["text"].str.split().str[0].map(topic_of))
    assert len(rows) == 3000 and len(rows.groupby(["label", "topic"])) == 6
    assert len(found["typical"]) == 18 and is_picture(output / "topics.png")


def test_the_tables(output):
    found = run("tables.py")
    assert found["groups"]["median_parallax"].tolist() == pytest.approx([7.2], abs=0.03)
    assert found["shares"].query("label == 2")["sample"].tolist() == ["ill"]
    assert found["faults"][["strike", "dip"]].values[0] == pytest.approx([90, 60], abs=2)
    assert is_picture(output / "cells.png") and (output / "fault.gpkg").exists()


def test_the_samples():
    found = run("samples.py")
    counts = found["colonies"].groupby("group").size()
    assert counts.to_dict() == {f"well-{count}.csv": count for count in (2, 3, 4)}
    today = found["today"].sort_values("mode_y")
    assert today["change"].tolist() == ["continued"] * 2 and today["stable_id"].iloc[1] == 2


def test_the_catalogue(output):
    run("filaments.py")
    features = json.loads((output / "faults.geojson").read_text())["features"]
    assert [f["geometry"]["type"] for f in features] == ["LineString"] * 5 + ["Point"]
    assert sum(f["properties"]["closed"] for f in features[:5]) == 1
    assert all(max(f["properties"]["band"]) > 0 for f in features[:5])
    assert is_picture(output / "filaments.png")


@pytest.mark.usefixtures("server")
def test_the_batch_job(monkeypatch, capsys):
    # The variable stays set, so that no fault of the example can send a request elsewhere.
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    monkeypatch.setattr(sys, "argv", ["", INPUT, "s3://bucket/job.zarr", "--endpoint", endpoint])
    run("s3_batch.py")
    assert f"Cluster sizes: {SIZES}" in capsys.readouterr().out
    with s3fs.S3FileSystem(skip_instance_cache=True).open("bucket/job.png") as file:
        assert is_picture(file)


def test_any_catalogue(output, monkeypatch, rng):
    places = clouds.noisy(clouds.ring(3000, rng), 0.1, rng) + np.array([-117, 34])
    np.savetxt("in.csv", places, delimiter=",", header="longitude,latitude", comments="")
    monkeypatch.setattr(sys, "argv", ["catalogue.py", "in.csv"])
    assert run("catalogue.py")["result"]["closed"].values.tolist() == [True]
    assert is_picture(output / "catalogue.png")
