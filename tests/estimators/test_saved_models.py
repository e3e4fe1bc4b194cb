import copy
import pickle
import pickletools

import numpy as np
import pandas as pd
import pytest
from clouds import blobs
from numpy.testing import assert_array_equal, assert_equal

import dlsddr
from dlsddr import LSDDR, LSDRF, LSLDGC
from dlsddr.errors import StoreError
from dlsddr.estimators.loading import from_record, to_record

pytestmark = pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")
X = pd.DataFrame(blobs(500, np.random.default_rng(0))[0], columns=["x", "y"])
MODELS = [
    kind(preset=preset, n_centers=30, random_state=0, **settings)
    for preset in ("auto", "paper")
    for kind, settings in [
        (LSDDR, {"index": (2, 1)}),
        (LSLDGC, {"n_bootstrap": 3}),
        (LSDRF, {"n_bootstrap": 3}),
    ]
]


LOCAL = [kind(random_state=0, n_bootstrap=2) for kind in (LSLDGC, LSDRF)]
MANY = pd.DataFrame(dlsddr.datasets.two_curves(26_000, random_state=0)[0], columns=["x", "y"])


@pytest.fixture(
    scope="module",
    params=MODELS + LOCAL,
    ids=lambda m: f"{type(m).__name__}-{m.preset}-{m.n_centers}",
)
def model(request):
    return request.param.fit(X if request.param.n_centers else MANY)


@pytest.mark.long
def test_a_saved_model_comes_back_whole(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    loaded = dlsddr.load(tmp_path / "model.zarr")
    method = "transform" if isinstance(model, LSDRF) else "predict"
    assert_array_equal(getattr(loaded, method)(X), getattr(model, method)(X))
    for name in vars(model).keys() - {"labels_", "status_", "_rows"}:
        assert_equal(getattr(loaded, name), getattr(model, name), name)


def test_every_missing_or_misshapen_array_is_refused(model):
    attrs, arrays = to_record(model)
    optional = {"bands", "curves.significance", "model.field.curvature", "background.floors"}
    optional |= {"background.quantiles"}
    for name, values in arrays.items():
        wrong = [values[None]]
        wrong += [np.insert(values, 0, 1, axis) for axis in range(values.ndim)]
        if name in ("curves.nodes", "curves.ends"):  # nothing else says how many there are
            del wrong[1]
        if name == "background.quantiles":
            wrong[2] = values[:, :0]
        for changed in wrong:
            with pytest.raises(StoreError, match="damaged"):
                from_record(attrs, arrays | {name: changed})
        if name not in optional:
            with pytest.raises(StoreError, match="damaged"):
                from_record(attrs, {key: arrays[key] for key in arrays if key != name})


def test_indices_out_of_range_are_refused(model):
    attrs, arrays = to_record(model)
    for name, values in arrays.items():
        for shift in (-1000, 1000, 0.5) if values.dtype.kind == "i" and values.size else ():
            if name != "cv_results.n_centers":
                with pytest.raises(StoreError, match="out of range"):
                    from_record(attrs, arrays | {name: values.astype(int) + shift})


@pytest.mark.parametrize(
    "change",
    [
        {"estimator": "os.system"},
        {"params": {"max_iter": -1}},
        {"params": 3},
        {"feature_names": ["x"]},
    ],
)
def test_a_wrong_description_is_refused(model, change):
    attrs, arrays = to_record(model)
    with pytest.raises(StoreError, match="damaged"):
        from_record(attrs | change, arrays)


def test_a_pickle_is_whole_and_names_no_private_module(model):
    data = pickle.dumps(model)
    words = {word for _, word, _ in pickletools.genops(data) if isinstance(word, str)}
    assert {word for word in words if "dlsddr" in word} == {f"dlsddr:{type(model).__name__}"}
    for twin in (pickle.loads(data), copy.deepcopy(model), copy.copy(model)):
        assert type(twin) is type(model)
        assert_equal(vars(twin), {k: v for k, v in vars(model).items() if k != "_rows"})


class Mine(LSLDGC):
    pass


def test_a_subclass_and_an_unfitted_estimator_pickle():
    assert pickle.loads(pickle.dumps(LSDRF(ridge_dim=2))).ridge_dim == 2
    twin = pickle.loads(pickle.dumps(Mine(random_state=0).fit(X)))
    assert (type(twin), twin.n_clusters_) == (Mine, 3)
