"""What was written against a release keeps working: calls, flags, pickles and repeated commands."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from fixtures import release
from numpy.testing import assert_allclose
from processes import ROOT
from results import files

import dlsddr
from dlsddr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")
ARCHIVES = sorted((ROOT / "tests/fixtures").glob("release-*.zip"))
# A sample of 100,000 rows gave wrong answers on larger input; now every row counts.
NEW_DEFAULTS = {name: ["sample_size"] for name in ("LSLDGC", "LSDRF", "LSDDR")}


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.stem)
def then(request, tmp_path, monkeypatch):
    shutil.unpack_archive(request.param, tmp_path)
    monkeypatch.chdir(tmp_path)
    return json.loads(Path("surface.json").read_text())


def test_every_name_and_parameter_stays(then):
    now = release.python_surface()
    for name, old in then["python"].items():
        by_place = [entry for entry in old if entry[1].startswith("POSITIONAL")]
        assert now[name][: len(by_place)] == by_place, name
        lost = [entry[0] for entry in old if entry not in now[name]]
        assert lost in ([], NEW_DEFAULTS.get(name)), name
        assert {tuple(entry[:2]) for entry in old} <= {tuple(entry[:2]) for entry in now[name]}
        added = (entry for entry in now[name] if entry not in old)
        assert all(default is not None or "VAR_" in kind for _, kind, default in added), name


def test_every_flag_stays(then):
    now = release.command_surface()
    for flag, (parameter, count, choices) in then["flags"].items():
        assert now[flag][:2] == [parameter, count], flag
        assert set(choices) <= set(now[flag][2]), flag


@pytest.mark.long
def test_every_fitted_attribute_stays(then):
    for kind, names in then["attributes"].items():
        settings = {} if kind == "LSDDR" else {"n_bootstrap": 2}
        model = getattr(dlsddr, kind)(random_state=0, **settings).fit(np.load("blobs.npy"))
        assert [name for name in names if not hasattr(model, name)] == []


def test_pickles_open(then):
    for model, method, X, answer in pickle.loads(Path("models.pickle").read_bytes()):
        assert_allclose(getattr(model, method)(X), answer, atol=1e-3)
        assert all(hasattr(model, name) for name in then["attributes"][type(model).__name__])


@pytest.fixture(params=[False, True], ids=["as they are", "with a new parameter"])
def estimators(request, monkeypatch):
    for kind in (dlsddr.LSLDGC, dlsddr.LSDRF) if request.param else ():
        old = kind.get_params
        monkeypatch.setattr(kind, "get_params", lambda self, old=old: old(self) | {"novel": 1})


def interrupt(result):
    """Put a whole result back to where it stood before its last block."""
    metadata = json.loads((result / "zarr.json").read_text())
    del metadata["consolidated_metadata"], metadata["attributes"]["dlsddr"]["status_counts"]
    metadata["attributes"]["dlsddr"]["complete"] = False
    (result / "zarr.json").write_text(json.dumps(metadata))
    shutil.rmtree(result / "overview")
    for path in ("progress/done/c/1", "status/c/1"):
        (result / path).unlink()


@pytest.mark.long
@pytest.mark.parametrize("name", release.COMMANDS)
def test_a_repeated_command_verifies_or_resumes(name, then, estimators):
    command, result = then["commands"][name].format(name).split(), Path(name)
    before, expected = files(result), xr.open_zarr(result).load()
    assert main(command) == 0
    assert files(result) == before
    interrupt(result)
    assert main(["info", name]) == 3
    assert main(command) == 0
    found = xr.open_zarr(result)
    xr.testing.assert_allclose(found[list(expected)], expected, atol=1e-3)
    assert files(result / "model") == {k[6:]: v for k, v in before.items() if k[:6] == "model/"}
    assert main([*command, "--max-iter", "7"]) == 1
