"""The page of a result, in a real browser that can reach nothing."""

import shlex
import shutil
import sys

import browser
import clouds
import numpy as np
import pandas as pd
import pytest
import solids
from processes import ROOT

import dlsddr
from dlsddr import plot
from dlsddr.cli import main
from dlsddr.errors import InputError
from dlsddr.plot._page_data import page_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]
MARKUP = "</script><b>"
NAMES = [MARKUP, "{{script}} $(y)'", "z"]


@pytest.fixture(scope="module")
def chromium():
    if not browser.CHROMIUM:
        pytest.skip("There is no chromium on PATH.")
    with browser.chromium() as started:
        yield started


@pytest.fixture
def show(chromium, tmp_path):
    opened = []

    def show(result, *, is_framed=False):
        page, path = plot.explore(result), tmp_path / "map.html"
        path.write_text(page._repr_html_(), "utf-8") if is_framed else page.save(path)
        opened.append(browser.Map(chromium, path, is_framed=is_framed))
        return opened[-1]

    yield show
    for each in opened:
        each.page.close()
        assert each.faults == []


@pytest.fixture(scope="module")
def blobs(tmp_path_factory):
    """Forty blobs in a file, and their result."""
    folder = tmp_path_factory.mktemp("blobs")
    X = clouds.many_blobs(40, 900, 2, np.random.default_rng(0))[0] + np.array([4e5, 5e6])
    pd.DataFrame(X, columns=NAMES[:2]).to_csv(folder / "my rows.csv", index=False)
    return dlsddr.cluster(folder / "my rows.csv", folder / "out")


def first_column(page):
    return page["tbody td:first-child"].all_inner_texts()


def fly_to(page, line):
    page["tbody tr"].nth(line).click()
    page.page.wait_for_timeout(700)
    return page.drawn()


def run_shown_command(page, monkeypatch, folder):
    monkeypatch.chdir(folder)
    assert main([*shlex.split(page["#command"].inner_text())[1:], "--quiet"]) == 0
    return dlsddr.open_result(folder / "cut.zarr")


def test_a_map_of_clusters_zooms_points_sorts_flies_and_cuts(blobs, show, tmp_path, monkeypatch):
    page = show(blobs)
    assert page.drawn()[:2] == ("density", blobs.sizes["point"])
    assert 0.01 < (page.picture().min(axis=2) < 0.8).mean() < 0.5
    assert page["#x option"].all_inner_texts() == NAMES[:2]
    assert page["#ticks .x.name"].inner_text() == MARKUP and page["b"].count() == 0
    style, rows, _ = page.zoom(2)
    assert (style, rows < blobs.sizes["point"] / 2) == ("dots", True)

    page["th"].get_by_text("rows").click()
    page["th"].get_by_text("rows").click()
    assert first_column(page)[0] == "39"
    assert fly_to(page, 0)[1] < 2 * blobs["cluster_size"][39]
    tip = page.point_at(*page.middle())
    assert (tip["name"], tip["rows"]) == ("cluster 39", str(blobs["cluster_size"].values[39]))
    np.testing.assert_allclose([float(tip[n]) for n in NAMES[:2]], blobs["mode"][39], 0, 1e-3)
    assert float(tip["significance"]) > 3

    page["#slider"].fill("4")
    assert page["#summary"].inner_text().startswith("5 clusters")
    sizes = [int(text.replace(",", "")) for text in page["td:nth-child(2)"].all_inner_texts()]
    cut = run_shown_command(page, monkeypatch, tmp_path)
    np.testing.assert_allclose(sizes[::-1], cut["cluster_size"], rtol=0.002)


def test_a_map_of_curves_drops_the_faint_as_its_command_does(show, tmp_path, monkeypatch, rng):
    parts = [clouds.ring(4000, rng), clouds.segment([3, -1], [3, 1], 70, rng)]
    np.save(tmp_path / "in.npy", clouds.noisy(np.vstack(parts), 0.05, rng))
    page = show(dlsddr.ridge(tmp_path / "in.npy", tmp_path / "out", random_state=3, max_iter=99))
    fly_to(page, 1)
    x, y = page.middle()
    red = np.flatnonzero(np.abs(page.picture()[int(y)] - [0.84, 0.15, 0.24]).max(axis=1) < 0.1)
    tip = page.point_at(int(red[np.abs(red - x).argmin()]), y)
    assert (tip["name"], round(float(tip["length"])), round(float(tip["feature 0"]))) == (
        "filament 1",
        2,
        3,
    )
    for stop in range(0, 80, 5):
        page["#slider"].fill(str(stop))
        if len(first_column(page)) < 2:
            break
    assert first_column(page) == ["0"]
    assert "--seed=3" in page["#command"].inner_text()
    assert run_shown_command(page, monkeypatch, tmp_path).sizes["filament"] == 1


def test_a_sheet_turns_in_space_inside_a_notebooks_frame(show, tmp_path, rng):
    X = pd.DataFrame(solids.surface("ellipsoid", 6000, rng)[0], columns=NAMES)
    page = show(dlsddr.ridge(X, tmp_path / "out", ridge_dim=2), is_framed=True)
    assert page["#z"].input_value() == "2"
    assert page.point_at(*page.middle())["name"] == "sheet 0"
    before = page.picture()
    page.drag(120)
    assert (np.abs(page.picture() - before).max(axis=2) > 0.1).mean() > 0.01
    page["#z"].select_option(label="none")
    page.drawn()
    assert page["#ticks .name"].all_inner_texts() == NAMES[:2]


def test_a_result_of_the_first_release_gets_a_page(show, tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1.zip", tmp_path)
    results = [path for path in sorted(tmp_path.iterdir()) if (path / "overview").exists()]
    assert all(page_data(dlsddr.open_result(path)).arrays["rows"].size for path in results)
    page = show(results[0])
    assert page.drawn()[1] > 100 and first_column(page)[0] == "0"


def test_a_wide_table_opens_on_its_view(tmp_path, rng):
    result = dlsddr.cluster(clouds.topics(30, 1200, 110, rng)[0], tmp_path / "out")
    facts, arrays = page_data(result)
    assert facts["axes"][:3] == ["view 1", "view 2", "feature 0"]
    np.testing.assert_allclose(
        np.sort(arrays["rows"][0] + facts["origins"][0]), np.sort(result["view"][:, 0]), atol=1e-6
    )


def test_no_curve_streaks_across_a_seam(tmp_path, rng):
    result = dlsddr.ridge(clouds.great_circle(1500, rng), tmp_path / "out", geometry="sphere")
    arrays = page_data(result).arrays
    steps = np.delete(np.diff(arrays["vertices"][0]), arrays["starts"][1:-1] - 1)
    assert np.ptp(arrays["vertices"][0]) == pytest.approx(360)
    assert np.abs(steps).max() <= 90


@pytest.mark.parametrize(
    ("job", "shape", "settings"),
    [
        (dlsddr.cluster, (300, 1), {}),
        (dlsddr.cluster, (300, 2), {"cluster_all": False}),
        (dlsddr.ridge, (300, 3), {"ridge_dim": 2}),
    ],
)
def test_one_column_or_nothing_found_still_draws(job, shape, settings, show, tmp_path, rng):
    assert show(job(rng.random(shape), tmp_path / "out", **settings)).drawn()[:2] == ("dots", 300)


def test_the_command_writes_the_page_and_never_over_the_input(tmp_path, rng, capsys):
    np.savetxt(source := tmp_path / "in.html", clouds.blobs(300, rng)[0])
    given, out = source.read_bytes(), str(tmp_path / "out")
    page = plot.explore(dlsddr.cluster(source, out))
    assert main(["plot", out, str(tmp_path / "map.HTML")]) == 0
    page.save(tmp_path / "same.html")
    assert (tmp_path / "map.HTML").read_bytes() == (tmp_path / "same.html").read_bytes()
    assert main(["plot", out, str(source)]) == 1
    assert source.read_bytes() == given
    with pytest.raises(InputError, match=r"must end in \.html"):
        page.save(tmp_path / "map.png")


def test_the_missing_library_is_named(blobs, monkeypatch):
    plot._explore._library.cache_clear()
    monkeypatch.setitem(sys.modules, "pydeck", None)
    with pytest.raises(InputError, match=r"pydeck.*'explore' extra"):
        plot.explore(blobs)
