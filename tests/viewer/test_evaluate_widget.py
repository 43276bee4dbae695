"""The Evaluate page, and Save report on any page."""

import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

import napari_cqm as cqm
from napari_cqm.experiments.scoring import Scorer
from napari_cqm.notes import Note

ERRORS = {"<b>ours": (0.01, 0.02), "baseline": (0.04, 0.03)}


@pytest.fixture
def page(dock, tmp_path, monkeypatch, wait_idle):
    """It has scored two methods on two scenes."""
    values = np.random.default_rng(0).uniform(0.3, 0.7, (7, 24, 24))
    for folder, errors in zip(
        ["truth", "baseline", "ours"], [(0, 0), *reversed(ERRORS.values())], strict=True
    ):
        (tmp_path / folder).mkdir()
        for scene, error in zip("ab", errors, strict=True):
            cube = cqm.as_cube(values * (1 + error), wavelengths=(400, 700), data_range=1)
            cqm.save_cube(cube, tmp_path / folder / f"{scene}.tif")
    page = dock("Evaluate")
    page.run_button.click()
    assert "Choose the folder" in page.status.text
    page.inputs.references.setText(str(tmp_path / "truth"))
    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(tmp_path))
    page.inputs._add_subfolders()
    page.inputs.methods.item(1).setText("<b>ours")
    page.inputs.scoring.setCurrentText("MST protocol")
    page.run_button.click()
    wait_idle(page)
    return page


def click_cell(qtbot, page, row, column):
    cells = page.results.cells
    place = cells.visualItemRect(cells.item(row, column)).center()
    qtbot.mouseClick(cells.viewport(), Qt.MouseButton.LeftButton, pos=place)


def test_the_table_is_the_librarys_and_a_click_loads_a_pair(page, viewer, qtbot, wait_idle):
    namespace = {}
    exec(page.python_call, namespace)
    means, cells = namespace["table"].summary(), page.results.cells
    assert list(means.index) == ["baseline", "<b>ours"]
    assert cells.item(1, 0).text().startswith(f"{means['psnr']['<b>ours']:.2f} ± ")
    assert [cells.item(row, 0).font().bold() for row in (0, 1)] == [False, True]

    click_cell(qtbot, page, 1, 1)
    wait_idle(page)
    workspace = page.workspace
    assert (workspace.reference.name, workspace.test.name) == ("b", "b by <b>ours")
    assert workspace.picked.name == "ssim"

    page.results.view.setCurrentIndex(1)
    page.results.view.activated.emit(1)
    click_cell(qtbot, page, 0, 0)
    wait_idle(page)
    assert (workspace.reference.name, workspace.test.name) == ("a", "a by baseline")
    assert cells.item(0, 0).text() == f"{workspace.picked.result.score:.2f}"
    assert (len(viewer.layers), len(workspace.scores)) == (3, 2)


def test_a_second_run_scores_only_what_changed_and_shows_problems(
    page, tmp_path, wait_idle, monkeypatch
):
    (tmp_path / "ours/b.tif").write_bytes(b"broken")
    monkeypatch.setattr(Scorer, "compare", None)
    page.run_button.click()
    wait_idle(page)
    assert page.results.notes.text.startswith("b by <b>ours is left out")
    assert len(page.results.evaluation.problems) == 1
    assert "The means leave out b" in page.results.caption.text()


@pytest.mark.slow
def test_export_report_and_figures(page, tmp_path, save_as, wait_idle):
    latex = save_as(tmp_path / "table.tex")
    page.export_button.click()
    assert latex.read_text("utf-8") == page.results.evaluation.to_latex()
    report = save_as(tmp_path / "report.html")
    page.header.files.save_report()
    wait_idle(page)
    assert "2 methods on 2 scenes" in report.read_text("utf-8")
    page.status.buttons["Save its figures…"].click()
    wait_idle(page)
    assert len(list(tmp_path.glob("*.pdf"))) == 5


@pytest.mark.slow
def test_other_pages_report_their_own_results(viewer, dock, tmp_path, save_as, wait_idle):
    cube = cqm.sample_cube()[:, :40, :40]
    cqm.show([cube, cqm.blur(cube, sigma=1)], viewer)
    report = save_as(tmp_path / "report.html")
    compare = dock("Compare")
    compare.header.files.save_report()
    assert "no result to report" in compare.status.text
    compare.measures.tick_only(["sam"])
    for page, start, heading in [
        (compare, "run_button", " against "),
        (dock("Distort"), "sweep_button", "PCA compression of"),
    ]:
        getattr(page, start).click()
        wait_idle(page)
        page.header.files.save_report()
        wait_idle(page)
        assert heading in report.read_text("utf-8").partition("<h1>")[2].partition("</h1>")[0]


@pytest.mark.slow
def test_dark_pixels_can_be_left_out(page, wait_idle):
    page.inputs.scoring.setCurrentIndex(0)
    page.remedy_for(Note("Dark.", argument="min_brightness")).action()
    wait_idle(page)
    assert "'sam': {'min_brightness': 0.05}" in page.python_call
    assert page.results.evaluation.compare("a", "baseline")["sam"].parameters["min_brightness"]
