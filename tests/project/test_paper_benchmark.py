"""The command that redraws the paper's experiments, on made-up files and tiny cases."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.paper import samples, scores
from benchmarks.paper.__main__ import main
from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.samples import Case, Sample


@pytest.fixture
def folder(tmp_path: Path) -> Path:
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [40, 80])
    noise = rng.normal(size=(120, 2))
    tables = {
        "labelled/banknote.csv": {
            "a": noise[:, 0] + 12 * labels,
            "b": noise[:, 1] + 12 * labels,
            "label": labels,
        },
        "spatial/new_madrid.csv": {
            "longitude": rng.uniform(-90, -89.5, 120),
            "latitude": 36.4 + 0.02 * noise[:, 0] + 2 * (labels == 0),
        },
        "spatial/shapley.csv": {
            "RA": 200 + noise[:, 0],
            "Dec": -30 + noise[:, 1],
            "V": rng.uniform(2000, 5000, 120) + 20000 * (labels == 0),
        },
    }
    for name, columns in tables.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
    return tmp_path


@pytest.fixture
def tiny_cases(monkeypatch: pytest.MonkeyPatch) -> None:
    for name, experiment in EXPERIMENTS.items():
        case = experiment.cases[0]._replace(n_features=2, n_rows=60, n_centers=15)
        monkeypatch.setitem(EXPERIMENTS, name, experiment._replace(cases=[case]))


@pytest.mark.long
@pytest.mark.usefixtures("tiny_cases")
def test_the_command_writes_everything_and_repeats_nothing(folder: Path) -> None:
    output = folder / "output"
    common = [str(folder), "--output", str(output)]
    main([*common, "--draws", "1"])
    assert {path.stem for path in output.glob("*.md")} == set(EXPERIMENTS)
    assert {path.stem for path in output.glob("*.png")} == {"clusters", "centres", "ridges"}
    assert "*0.165 (0.059)*" in (output / "table1.md").read_text()

    log = output / "table1.jsonl"
    first = log.read_text()
    main([*common, "--draws", "2", "--experiments", "table1"])
    assert log.read_text().startswith(first)
    results = pd.read_json(log, lines=True)
    assert results.groupby("method")["draw"].apply(list).tolist() == [[0, 1]] * 7
    assert (results.query("method == 'KM'")["ari"] == 1).all()


def test_a_missing_file_is_named(tmp_path: Path, capsys: pytest.CaptureFixture[str]) -> None:
    with pytest.raises(SystemExit):
        main([str(tmp_path), "--output", str(tmp_path), "--experiments", "table2"])
    assert "new_madrid.csv" in capsys.readouterr().err


def test_classes_are_drawn_equally(folder: Path) -> None:
    sample = samples.labelled(Case("banknote", 2, 60), folder, np.random.default_rng(0))
    assert np.bincount(sample.truth).tolist() == [30, 30]
    np.testing.assert_allclose(sample.points.std(axis=0), 1)


@pytest.mark.parametrize("case", [Case("Madrid 1", 2, 30), Case("Shapley 2", 3, 30)])
def test_a_region_holds_only_its_own_rows(folder: Path, case: Case) -> None:
    sample = samples.region(case, folder, np.random.default_rng(0))
    assert sample.points.shape == (30, case.n_features)
    assert len(sample.truth) == 80


def test_unanswered_rows_count_against_a_method() -> None:
    points = np.array([[0.0, 1.0]] * 4)
    labelled = scores.clustering(np.array([0, 0, -1, -1]), Sample(points, np.array([0, 0, 1, 1])))
    assert labelled["ari"] < 1
    assert labelled["answered"] == 0.5
    ridge = np.array([[0.0, 0.0]] * 3 + [[np.nan, np.nan]])
    moved = scores.ridge_distance(ridge, Sample(points, np.zeros((1, 2))))
    assert (moved["error"], moved["answered"]) == (0.25, 0.75)
