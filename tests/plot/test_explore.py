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
from dlsddr.core.sample.geometry import unit_vectors
from dlsddr.errors import InputError
from dlsddr.plot._density import cluster_colors
from dlsddr.plot._page_data import page_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dlsddr.errors.DlsddrWarning")]
MARKUP = "</script><b>"
NAMES = [MARKUP, "{{script}} $(y)'", "z"]
INK = (28, 36, 48)


@pytest.fixture(scope="module")
def chromium():
    if not browser.CHROMIUM:
        pytest.skip("There is no chromium on PATH.")
    with browser.chromium() as started:
        yield started


@pytest.fixture
def show(chromium, tmp_path):
    opened = []

    def show(result, *, is_framed=False, join=None, show=None, **how):
        page, path = plot.explore(result, join=join, show=show), tmp_path / "map.html"
        path.write_text(page._repr_html_(), "utf-8") if is_framed else page.save(path)
        opened.append(browser.Map(chromium, path, is_framed=is_framed, **how))
        return opened[-1]

    yield show
    for each in opened:
        each.page.close()
        assert each.faults == []


@pytest.fixture(scope="module")
def blobs(tmp_path_factory):
    """Forty blobs in a file, and their result."""
    folder = tmp_path_factory.mktemp("blobs")
    X = clouds.many_blobs(40, 1800, 2, np.random.default_rng(0))[0] + np.array([4e5, 5e6])
    table = pd.DataFrame(X, columns=NAMES[:2]).assign(title=[f"<b>{k}!" for k in range(len(X))])
    table.assign(side=np.where(X[:, 0] < np.median(X[:, 0]), "west", "east")).to_csv(
        folder / "my rows.csv", index=False
    )
    return dlsddr.cluster(folder / "my rows.csv", folder / "out", columns=[0, 1])


def run_shown_command(page, monkeypatch, folder):
    monkeypatch.chdir(folder)
    words = shlex.split(page["#command"].inner_text())
    assert main([*words[1:], "--quiet"]) == 0
    return dlsddr.open_result(folder / words[3])


def test_a_map_of_clusters_zooms_sorts_and_marks(blobs, show):
    page = show(blobs)
    assert page.drawn()[:2] == ("density", blobs.sizes["point"])
    assert 0.01 < (page.picture().min(axis=2) < 0.8).mean() < 0.5
    assert page.numbers("radius") == pytest.approx(blobs["cluster_radius"].values, rel=0.01)
    assert page["#x option"].all_inner_texts() == NAMES[:2]
    assert page["#ticks .x.name"].inner_text() == MARKUP and page["b"].count() == 0
    style, rows, _ = page.zoom(2)
    assert (style, rows < blobs.sizes["point"] / 2) == ("dots", True)

    for _ in range(2):
        page["th"].get_by_role("button", name="rows").press("Enter")
    assert page.column("no.")[0] == "39"
    assert page.fly_to(0)[1] < 2 * blobs["cluster_size"][39]
    assert page["tr[aria-selected=true] td"].first.inner_text() == "39"
    tip = page.point_at(*page.middle())
    assert (tip["name"], tip["rows"]) == ("cluster 39", f"{blobs['cluster_size'].values[39]:,}")
    mode = [float(tip[f"mode's {name}"]) for name in NAMES[:2]]
    np.testing.assert_allclose(mode, blobs["mode"][39], 0, 1e-3)
    assert float(tip["significance"]) > 3


def test_the_tip_follows_a_zoom_while_the_pointer_is_still(blobs, show):
    page = show(blobs)
    page.fly_to(3)
    x, y = page.middle()
    before = page.point_at(x + 25, y + 15)["name"]
    for _ in range(20):
        page.page.mouse.wheel(0, -400)
        page.page.wait_for_timeout(40)
    page.drawn()
    # So close up, the pointer is between the dots.
    assert before.startswith("row ") and page["#tip"].is_hidden()


def test_a_dot_tells_its_own_row_and_the_tip_follows_the_view(blobs, show):
    source = blobs.attrs["dlsddr"]["source"]
    page, table = show(blobs, join=source, show=["title", "side"]), pd.read_csv(source)
    page.fly_to(3)
    typical = blobs["cluster_typical_row"].values[3]
    assert f"most typical:\nrow {typical} · <b>{typical}!" in page["#chosen"].inner_text()

    def row_of(tip):
        row = int(tip["name"].removeprefix("row "))
        own = [float(tip[name]) for name in NAMES[:2]]
        np.testing.assert_allclose(own, table.loc[row, NAMES[:2]].astype(float), 0, 1e-2)
        assert (tip["title"], int(tip["cluster"])) == (f"<b>{row}!", blobs["label"][row])
        return row

    x, y = page.middle()
    first = row_of(page.point_at(x + 25, y + 15))
    page["#x"].select_option("1")
    page["#y"].select_option("0")
    page.drawn()
    assert page["#tip"].is_hidden() or page.tip()["name"] != f"row {first}"
    assert page["b"].count() == 0

    page["#paint"].select_option(label="side")
    assert page["#key span"].all_inner_texts() == ["east", "west"]
    page["#search"].fill("<b>777!")
    assert page.numbers("no.") == [blobs["label"][777]]


def test_each_command_of_the_slider_runs_and_gives_the_pages_numbers(
    blobs, show, tmp_path, monkeypatch
):
    page = show(blobs)
    for stop in (4, 30):
        page["#slider"].fill(str(stop))
        assert page["#summary"].inner_text().startswith(f"{stop + 1} clusters")
        cut = run_shown_command(page, monkeypatch, tmp_path)
        assert page.numbers("rows") == cut["cluster_size"].values.tolist()


def test_the_slider_for_curves_shows_what_its_command_gives(show, tmp_path, monkeypatch, rng):
    parts = [clouds.ring(4000, rng), clouds.segment([3, -1], [3, 1], 70, rng)]
    np.save(tmp_path / "in.npy", clouds.noisy(np.vstack(parts), 0.05, rng))
    page = show(result := dlsddr.ridge(tmp_path / "in.npy", tmp_path / "out", random_state=3))
    assert page.numbers("width") == pytest.approx([0.05, 0.05], rel=0.4)
    page["#slider"].press("End")
    assert page.numbers("significance") == pytest.approx(
        [result["significance"].values.max()], rel=0.01
    )
    cut = run_shown_command(page, monkeypatch, tmp_path)
    assert page.numbers("length") == pytest.approx(cut["length"].values, rel=0.01)
    assert page.numbers("length") == pytest.approx([2 * np.pi], rel=0.05)


def test_a_circle_on_the_earth_is_round_and_fills_the_view_across_the_date_line(
    show, tmp_path, rng
):
    x, y = np.radians(3 * clouds.noisy(clouds.ring(3000, rng), 0.04, rng)).T
    tilt = np.radians(65)
    lat = np.arcsin(np.sin(tilt) * (z := np.sqrt(1 - x**2 - y**2)) + np.cos(tilt) * y)
    lon = np.degrees(np.arctan2(x, np.cos(tilt) * z - np.sin(tilt) * y)) % 360 - 180
    table = pd.DataFrame({"lon": lon, "lat": np.degrees(lat)})
    page = show(dlsddr.ridge(table, tmp_path / "out", geometry="sphere"))
    assert page.numbers("length (°)") == pytest.approx([6 * np.pi], rel=0.03)
    page.fly_to(0)
    page["#chosen"].evaluate("box => box.hidden = true")
    page["#ticks"].evaluate("box => box.style.display = 'none'")
    degrees, km = map(float, page["#bar"].inner_text().removesuffix(" km").split("° = "))
    pixels_to_a_degree = page["#bar"].bounding_box()["width"] / degrees
    page["#bar"].evaluate("box => box.style.display = 'none'")
    wide, high = np.ptp(np.quantile(page.pixels(INK), [0.02, 0.98], axis=0), axis=0)
    assert wide == pytest.approx(high, rel=0.04) and high > 0.75 * 500
    assert (high / pixels_to_a_degree, km / degrees) == pytest.approx((6, 111.2), rel=0.05)


def test_a_small_cluster_stands_out_among_many_rows(show, tmp_path, rng):
    X = np.r_[rng.normal(size=(34_000, 2)), rng.normal([7, 0], 0.3, (60, 2))]
    page = show(dlsddr.cluster(X, tmp_path / "out"))
    assert page.column("rows")[1] == "60"
    assert len(page.pixels(255 * cluster_colors(60)[1])) > 5 * 60


def test_groups_have_a_menu_and_a_phone_has_room_for_the_list(show, tmp_path, rng):
    X = np.r_[clouds.many_blobs(9, 100, 2, rng)[0], clouds.many_blobs(2, 200, 2, rng)[0]]
    table = pd.DataFrame(X, columns=["x", "depth"]).assign(well=[MARKUP] * 900 + ["b"] * 400)
    page = show(dlsddr.cluster(table, tmp_path / "out", by="well"), size=(390, 760))
    assert page["#group option"].all_inner_texts() == ["all", MARKUP, "b"]
    assert (page.drawn()[1], page.column("group")) == (900, [MARKUP] * 9)
    assert (
        page["#list"].bounding_box()["height"] > 6 * page["tbody tr"].first.bounding_box()["height"]
    )
    ticks = sorted(
        (t.bounding_box()["y"], float(t.inner_text())) for t in page["#ticks .y:not(.name)"].all()
    )
    assert ticks[0][1] < ticks[1][1], "depth points down"
    page["#group"].select_option(label="b")
    assert (page.drawn()[1], page.column("group")) == (400, ["b"] * 2)


def test_without_webgl_a_message_stays(blobs, show):
    page = show(blobs, has_webgl=False)
    page.page.wait_for_timeout(500)
    assert "WebGL" in page["#failure:visible"].inner_text()


def test_a_sheet_turns_in_space_inside_a_notebooks_frame(show, tmp_path, rng):
    X = pd.DataFrame(solids.surface("ellipsoid", 6000, rng)[0], columns=NAMES)
    page = show(dlsddr.ridge(X, tmp_path / "out", ridge_dim=2), is_framed=True)
    assert page["#z"].input_value() == "2"
    page["#rows"].uncheck()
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
    assert page.drawn()[1] > 100 and page.column("no.")[0] == "0"


def test_a_wide_table_opens_on_its_view(tmp_path, rng):
    result = dlsddr.cluster(clouds.topics(30, 1200, 110, rng)[0], tmp_path / "out")
    facts, arrays = page_data(result)
    assert facts["axes"][:3] == ["view 1", "view 2", "feature 0"]
    np.testing.assert_allclose(
        np.sort(arrays["rows"][0] + facts["origins"][0]), np.sort(result["view"][:, 0]), atol=1e-6
    )


def test_no_curve_streaks_across_a_seam(tmp_path, rng):
    result = dlsddr.ridge(clouds.great_circle(1500, rng), tmp_path / "out", geometry="sphere")
    facts, arrays = page_data(result)
    steps = np.abs(np.diff(arrays["vertices"][0]))
    steps[arrays["starts"][1:-1] - 1] = 0
    assert steps.max() <= 90
    # What is drawn lies on the result's own arcs, beside the poles too.
    drawn = unit_vectors(arrays["vertices"].T + facts["origins"])
    normals = np.cross(*unit_vectors(clouds.curve_segments(result)).swapaxes(0, 1))
    heights = drawn @ (normals / np.linalg.norm(normals, axis=1)[:, None]).T
    assert len(drawn) > result.sizes["vertex"] and np.abs(heights).min(axis=1).max() < 1e-9


def test_a_curve_around_the_globe_runs_on_for_a_whole_turn(tmp_path, rng):
    x = rng.uniform(0, 360, 1500)
    X = np.c_[x, 20 * np.sin(np.radians(x)) + rng.normal(0, 1, len(x))]
    places = page_data(dlsddr.ridge(X, tmp_path / "out", geometry="sphere")).arrays["vertices"][0]
    assert np.ptp(places) == pytest.approx(360, abs=1) and np.abs(np.diff(places)).max() < 30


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


def test_columns_to_show_need_the_jobs_own_input(blobs, tmp_path):
    source = blobs.attrs["dlsddr"]["source"]
    pd.read_csv(source)[::-1].to_csv(other := tmp_path / "other.csv", index=False)
    for given in ({"join": source}, {"show": ["title"]}, {"join": source, "show": ["titel"]}):
        with pytest.raises(InputError, match=r"Give both|titel"):
            plot.explore(blobs, **given)
    with pytest.raises(InputError, match=r"other\.csv"):
        plot.explore(blobs, join=other, show=["title"])
