"""What the fuzzer has found, and that its targets still pass on their seeds."""

import io

import numpy as np
import pytest
import targets

import dlsddr
from dlsddr import InputError, StoreError
from dlsddr.estimators.loading import from_record, to_record

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.long
@pytest.mark.parametrize("name", ["text", "npy", "fits"])
def test_the_seeds_pass(name, tmp_path):
    check, seeds = targets.TARGETS[name]
    for seed in seeds(tmp_path):
        check(seed, tmp_path)


@pytest.mark.timeout(30)
def test_many_blank_lines_after_what_might_be_a_mesh(tmp_path):
    values, _ = targets.read(b"v 4 5\n" + b"\n" * 200 + b"w 2 3\n", tmp_path)
    assert values.tolist() == [[4, 5], [2, 3]]


@pytest.mark.parametrize(
    ("right", "wrong"),
    [(b"Y\3", b"Y\0"), (b"<f8", b"|,1"), (b"'a'", b"'\xd4'"), (b"(3,), ", b"(-3,),")],
)
def test_a_damaged_npy_header(right, wrong, tmp_path):
    np.lib.format.write_array(stream := io.BytesIO(), np.ones(3, [("a", "<f8")]), (3, 0))
    with pytest.raises(InputError, match="damaged"):
        targets.read(stream.getvalue().replace(right, wrong), tmp_path)


@pytest.mark.parametrize(("right", "wrong"), [(b" 16", b" 12"), (b"  5", b"5.0"), (b"  5", b" -5")])
def test_fits_rows_of_a_wrong_width_or_number(right, wrong, tmp_path):
    from astropy.table import Table

    Table(np.ones((5, 2))).write(stream := io.BytesIO(), format="fits")
    with pytest.raises(InputError, match="NAXIS1"):
        targets.read(
            stream.getvalue().replace(right + b" / length", wrong + b" / length"), tmp_path
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("estimator", "name", "value"),
    [
        (dlsddr.LSLDGC(), "model.peak_labels", 0),
        (dlsddr.LSLDGC(n_centers=20), "model.field.base.whiteners", 1e-300),
        (dlsddr.LSDDR(bandwidth=0.5), "ratios.precisions", -1),
        (dlsddr.LSLDGC(), "cv_derivatives", 0),
        (dlsddr.LSLDGC(), "tree.sizes", -1),
        (dlsddr.LSLDGC(n_centers=20), "model.field.base.whiteners", 255),
        (dlsddr.LSDDR(bandwidth=0.5), "ratios.means", 1e300),
        (dlsddr.LSDDR(bandwidth=0.5, period=[3, None]), "ratios.space.lows", 1e300),
        (dlsddr.LSLDGC(geometry="sphere"), "model.frame.geometry.periods", 1e300),
    ],
)
def test_a_forged_model(estimator, name, value):
    attrs, arrays = to_record(estimator.fit(dlsddr.datasets.three_blobs(600, random_state=0)[0]))
    if name in attrs:
        attrs[name] = "x"
    else:
        arrays[name] = np.full_like(arrays[name], value)
    with pytest.raises(StoreError, match="damaged"):
        from_record(attrs, arrays)


@pytest.mark.long
@pytest.mark.parametrize(("dimension", "name"), [(1, "curves.vertices"), (2, "sheets.vertices")])
def test_forged_vertices_whose_squares_overflow(dimension, name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, dimension + 1))
    X = X / np.linalg.norm(X, axis=1, keepdims=True) + rng.normal(0, 0.02, X.shape)
    attrs, arrays = to_record(dlsddr.LSDRF(ridge_dim=dimension, random_state=0).fit(X))
    with pytest.raises(StoreError, match=f"{name} is out of range"):
        from_record(attrs, arrays | {name: np.full_like(arrays[name], 1e300)})


@pytest.mark.long
def test_a_forged_cluster_without_a_microcluster():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2400, 200)) + rng.normal(size=(60, 200)).repeat(40, axis=0)
    attrs, arrays = to_record(dlsddr.LSLDGC(random_state=0).fit(X))
    assert "model.field.sites" in arrays
    with pytest.raises(StoreError, match="do not match"):
        from_record(attrs, arrays | {"model.part_peaks": 0 * arrays["model.part_peaks"]})


@pytest.mark.long
def test_a_forged_scale_does_not_hang_the_search_for_a_curve(tmp_path):
    targets.check_model(bytes.fromhex("6470a0ca997970a0ca99"), tmp_path)


@pytest.mark.long
def test_a_model_opens_whose_period_is_tiny_beside_its_scale():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random(1500), rng.normal(0, 1e18, 1500)]
    model = dlsddr.LSDRF(period=[1, None], random_state=0).fit(X)
    opened = from_record(*to_record(model))
    np.testing.assert_array_equal(opened.transform(X[:50]), model.transform(X[:50]))
