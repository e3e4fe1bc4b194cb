"""Models and results of every released format open whole, and give the answers they gave."""

import json
import shutil
from operator import attrgetter

import numpy as np
import pytest
import xarray as xr
from fixtures import kinds
from numpy.testing import assert_allclose, assert_array_equal
from processes import ROOT

import dlsddr
from dlsddr.cli import main
from dlsddr.io.stored.names import FORMAT_VERSION


@pytest.fixture(scope="module", params=range(1, FORMAT_VERSION + 1))
def released(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(ROOT / f"tests/fixtures/format-{request.param}.zip", folder)
    return folder, json.loads((folder / "answers.json").read_text())


@pytest.mark.long
@pytest.mark.parametrize("preset", ["auto", "paper", "local"])
@pytest.mark.parametrize("kind", ["LSDDR", "LSLDGC", "LSDRF"])
def test_models(kind, preset, released):
    folder, answers = released
    if preset == "local" and f"{kind}-local" not in answers["models"]:
        pytest.skip("There is no such model in this format.")
    model, then = dlsddr.load(folder / f"{kind}-{preset}"), answers["models"][f"{kind}-{preset}"]
    assert then["params"].items() <= model.get_params().items()
    assert_allclose(getattr(model, then["method"])(then["points"]), then["answer"], atol=1e-3)
    assert model.feature_names_in_.tolist() == then["learnt"].pop("feature_names_in_")
    for name, value in then["learnt"].items():
        assert_allclose(attrgetter(name)(model), value, err_msg=name)
    assert np.isfinite(model.cv_results_["width" if preset == "local" else "loss"]).all()


@pytest.mark.long
@pytest.mark.parametrize("job", ["cluster", "ridge"])
def test_results(job, released):
    folder, answers = released
    for result in (dlsddr.open_result(folder / job), xr.open_zarr(folder / job)):
        for name, values in answers["results"][job].items():
            assert_array_equal(result[name].values.tolist(), values, name)
    assert dlsddr.load(folder / job).n_features_in_ == 2
    assert main(["info", str(folder / job)]) == 0
    assert main(["plot", str(folder / job), str(folder / f"{job}.png")]) == 0


@pytest.fixture(scope="module", params=range(2, FORMAT_VERSION + 1))
def every_kind(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(f"format-{request.param}-kinds")
    shutil.unpack_archive(ROOT / f"tests/fixtures/format-{request.param}-kinds.zip", folder)
    return folder


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")
@pytest.mark.parametrize("name", kinds.inputs(np.random.default_rng(0)))
def test_every_kind_of_model_answers_as_it_did(name, every_kind, tmp_path):
    if kinds.SINCE.get(name, 2) > int(every_kind.name.split("-")[1]):
        pytest.skip("There is no such model in this format.")
    then = dict(np.load(every_kind / f"{name}.npz"))
    points = then.pop("points")
    dlsddr.load(every_kind / name).save(tmp_path / "again")
    for path in every_kind / name, tmp_path / "again":
        now = kinds.answers(dlsddr.load(path), points)
        for key, values in then.items():
            # Processors round a spline's single precision differently, and its terms may cancel.
            usual = np.median(np.abs(np.nan_to_num(1.0 * values))) if values.size else 0
            assert_allclose(now[key], values, rtol=1e-5, atol=max(1e-4, 1e-6 * usual), err_msg=key)
