"""The page and the notebook view, in headless Chromium with the network off."""

import shutil
from io import BytesIO

import matplotlib.image
import numpy as np
import pytest
from ase import Atoms

import support
from spingraph_ext import SpinGraphError, generate, identify, read_magnetic, view
from spingraph_ext.analysis import properties

MARKUP = '</title></script><!--<img src=x onerror="window.ran=1">$rows & Å'


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium on PATH")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def tab(browser):
    context, problems = browser.new_context(offline=True), []
    page = context.new_page()
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda sent: sent.url.startswith(("file:", "data:", "blob:")) or problems.append(sent.url))
    yield page
    context.close()
    assert not problems


@pytest.fixture(scope="module")
def candidates(tmp_path_factory):
    crystal = support.structure("MnF2")
    for site in crystal:
        site.label = site.specie.symbol + MARKUP
    found = generate(crystal, symmetry="msg", supercell=[2, 1, 1], limit=None)
    results = [
        result
        for order, count in (("collinear", 12), ("coplanar", 3))
        for result in [one for one in found if one.properties["spingraph"]["order"] == order][:count]
    ]
    view.write_page(results, path := tmp_path_factory.mktemp("page") / "page.html", title=MARKUP)
    return results, path


def column(tab, number):
    return tab.locator(f"tbody td:nth-child({number})").all_inner_texts()


def test_filters_combine_and_clear(tab, candidates):
    results, path = candidates
    records = [result.properties["spingraph"] for result in results]
    bns, kind, free = records[3]["symmetry"]["bns"], records[3]["kind"], records[3]["free_parameters"]
    tab.goto(path.as_uri())
    for name, value, keeps in [
        ("symmetry", f"BNS {bns}", lambda r: r["symmetry"]["bns"] == bns),
        ("order", "coplanar", lambda r: r["order"] == "coplanar"),
        ("kind", kind, lambda r: r["kind"] == kind),
        ("q", "(0, 0, 0)", lambda r: ["0", "0", "0"] in r["q"]),
        ("free_parameters", str(free), lambda r: r["free_parameters"] == free),
    ]:
        tab.select_option(f"select[name={name}]", value)
        assert sorted(map(int, column(tab, 1))) == sorted(record["rank"] for record in filter(keeps, records))
        tab.click("text=Clear")
    assert tab.inner_text("#count") == "15 of 15 shown"
    tab.click("tbody tr")
    assert "moments: uuuu along [0 0 1]" in tab.inner_text("#facts")
    tab.select_option("select[name=order]", "coplanar")
    unused = {r["symmetry"]["bns"] for r in records} - {r["symmetry"]["bns"] for r in records[12:]}
    tab.select_option("select[name=symmetry]", f"BNS {min(unused)}")
    assert column(tab, 1) == [] and not tab.is_visible("#download")


def test_irreps_and_properties_are_shown_and_filter(tab, candidates):
    results, path = candidates
    tab.goto(path.as_uri())
    tab.select_option("select[name=allows]", "piezomagnetic")
    ranks = [one.properties["spingraph"]["rank"] for one in results if len(properties(one).piezomagnetic)]
    assert 0 < len(ranks) < len(results) and list(map(int, column(tab, 1))) == sorted(ranks)
    tab.select_option("select[name=irreps]", "mGM2+")  # the measured order of MnF2
    assert "altermagnet" in tab.inner_text("#name")
    assert all(text in tab.inner_text("#analysis") for text in ("P4_2/mnm", "4'/mm'm", "xyz + yxz, zxy", "d-wave"))


def test_sorting_is_by_number(tab, candidates):
    tab.goto(candidates[1].as_uri())
    tab.click("th:has-text('Symmetry')")
    numbers = [tuple(map(int, text[4:].split("."))) for text in column(tab, 2)]
    assert numbers == sorted(numbers) and numbers[0] < numbers[-1]
    tab.dblclick("th:has-text('Rank')")
    ranks = [result.properties["spingraph"]["rank"] for result in candidates[0]]
    assert list(map(int, column(tab, 1))) == sorted(ranks, reverse=True)


def test_the_selected_row_is_drawn_turned_and_downloaded(tab, candidates, tmp_path):
    results, path = candidates
    tab.goto(path.as_uri())
    tab.select_option("select[name=order]", "coplanar")
    first = tab.locator("canvas").screenshot()
    tab.click("tbody tr:nth-child(2)")
    tab.keyboard.press("ArrowDown")
    third = tab.locator("canvas").screenshot()
    tab.drag_and_drop("canvas", "canvas", source_position={"x": 50, "y": 90}, target_position={"x": 150, "y": 90})
    assert len({first, third, tab.locator("canvas").screenshot()}) == 3
    with tab.expect_download() as download:
        tab.click("#download")
    download.value.save_as(saved := tmp_path / download.value.suggested_filename)
    read, expected = read_magnetic(saved), results[-1]
    nearest = read.lattice.get_all_distances(expected.frac_coords, read.frac_coords).argmin(1)
    assert saved.name == f"MnF2_{expected.properties['spingraph']['rank']:03}.mcif"
    assert read.moments[nearest] == pytest.approx(expected.moments, abs=1e-6)
    assert identify(read).bns in tab.inner_text("#facts")


def test_text_stays_text(tab, candidates):
    tab.goto(candidates[1].as_uri())
    assert tab.title() == tab.inner_text("h1") == MARKUP
    assert tab.locator("img").count() == 0 and tab.evaluate("window.ran") is None


def test_a_page_is_not_replaced_unasked(candidates):
    with pytest.raises(SpinGraphError, match="exists already"):
        view.write_page(*candidates)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_notebook_shows_each_copy_with_its_arrow_the_right_way_up(tab, sign):
    html = view.notebook_html(Atoms("Fe", cell=[4, 4, 4], positions=[[2, 2, 2]], magmoms=[2 * sign], pbc=True))
    tab.set_content(html + html)
    assert (tab.locator("canvas").count(), tab.locator("img").count()) == (2, 0)
    image = matplotlib.image.imread(BytesIO(tab.locator("canvas").last.screenshot()))[::-1, :, :3]
    heights = np.nonzero(np.abs(image - np.array([214, 40, 40]) / 255).max(2) < 0.05)[0]
    assert sign * (heights.mean() - (heights.min() + heights.max()) / 2) > 1


def test_without_scripts_a_notebook_shows_a_still_picture(browser):
    html = generate(support.structure("MnF2"), kind="ferromagnet", limit=1)[0]._repr_html_()
    page = browser.new_context(offline=True, java_script_enabled=False).new_page()
    page.set_content(html)
    assert page.locator("img").bounding_box()["height"] > 150 and "atoms: ferromagnet" in page.inner_text("body")
    assert len(html) < 50_000
