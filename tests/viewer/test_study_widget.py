import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pyqtgraph as pg
import pytest
from qtpy.QtCore import QEvent, QPoint, Qt
from qtpy.QtGui import QImage, QKeyEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QFileDialog, QScrollArea

import napari_cqm as cqm
from napari_cqm.viewer.layer_data import series_data
from napari_cqm.viewer.layers import put_layer
from napari_cqm.viewer.pages.study.observer_window import Keyboard
from napari_cqm.viewer.pages.study.screen import back_box
from napari_cqm.viewer.pages.study.widget import ANALYZE, RUN
from tests.studies.helpers import TRUTH, allowing, spectra, swatches
from tests.viewer import study_driver as drive
from tests.viewer.study_driver import LEFT

ROOT = Path(__file__).parents[2]
Key = Qt.Key


@pytest.fixture
def widget(viewer, dock):
    return dock("Study")


@pytest.fixture
def opened(widget, tmp_path):
    """Opens a new study of five plain pictures."""

    def make(**options):
        pictures = swatches()
        options = {"pause": 0, "measures": [], "reference": pictures["worst"]} | options
        study = cqm.studies.create_study(tmp_path / "study", pictures, simulated=True, **options)
        widget.open(study.folder)
        drive.settle(widget)
        return study

    return make


def screen_of(window):
    image = window.grab().toImage().convertToFormat(QImage.Format.Format_RGBX8888)
    return pg.functions.ndarray_from_qimage(image)[..., :3].copy()


def analyze(widget, title):
    widget.tabs.setCurrentIndex(ANALYZE)
    widget.analysis_page.form.set_value("analysis", title)
    drive.settle(widget)
    return widget.analysis_page.outcome


@pytest.mark.slow
def test_a_study_is_killed_halfway_and_resumed(widget, viewer, tmp_path, monkeypatch, save_as):
    folder = tmp_path / "study"
    drive.add_swatches(viewer)
    drive.create(widget, folder)
    viewer.layers.clear()
    command = [sys.executable, "-m", "tests.viewer.study_driver", str(folder)]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as first_run:
        try:
            left_on_screen = list(map(int, first_run.stdout.readline().split()))
        finally:
            first_run.kill()
    assert len(left_on_screen) == 2

    monkeypatch.setattr(QFileDialog, "getExistingDirectory", lambda *_: str(folder))
    drive.click(widget, widget.open_button)
    assert widget.run_page.progress.frame.values.tolist() == [["simulated 1", 5, 10]]
    window = drive.begin(widget)
    seen = [drive.choose_redder(window, by_mouse=trial % 2) for trial in range(5)]
    assert seen[0] == left_on_screen
    assert window.stage == "thanks"
    QTest.keyClick(window, Key.Key_Return)
    drive.settle(widget)
    assert widget.status.text == "simulated 1: 10 of 10 answers are saved."

    answers = cqm.studies.read_answers(folder)
    assert answers["trial"].tolist() == list(range(1, 11))
    assert (answers["a_chosen"] == (answers["a"].map(TRUTH) > answers["b"].map(TRUTH))).all()
    assert list(analyze(widget, "JND scale").table["stimulus"]) == list(TRUTH)[::-1]
    assert "unanimous" in widget.status.text
    assert "1 simulated observer" in widget.title.text()
    path = save_as(tmp_path / "scale.csv")
    drive.click(widget, widget.analysis_page.table_button)
    assert pd.read_csv(path)["simulated"].all()
    widget.tabs.setCurrentIndex(RUN)
    assert not widget.status.text


def test_the_screen_gives_nothing_away_and_the_viewer_is_as_it_was(widget, viewer, tmp_path):
    def state():
        layers = [(layer, layer.visible) for layer in viewer.layers]
        camera = viewer.scene.camera
        return layers, set(viewer.layers.selection), camera.zoom, camera.center, viewer.theme

    drive.add_swatches(viewer)
    before = state()
    drive.create(widget, tmp_path / "study")
    window = drive.begin(widget)
    assert window.size() == window.screen().size()
    pixels, zoom = screen_of(window), window.arrangement(window.task).zoom
    colored = pixels[np.ptp(pixels, axis=2) > 0]
    assert len(colored) == 2 * 12 * 16 * zoom**2
    assert (colored[:, 1:] == (200, 60)).all()
    assert (pixels[0] == 119).all()
    # Another pair in the same place changes the pictures' pixels and no others.
    for panel in window.task.panels:
        panel.pixels, panel.image = np.zeros_like(panel.pixels), None
    assert (screen_of(window) != pixels).any(axis=2).sum() == len(colored)
    QTest.keyClick(window, Key.Key_Escape)
    drive.settle(widget)
    assert state() == before


def test_the_pause_is_gray_and_deaf_and_closing_in_it_loses_nothing(widget, opened):
    study = opened()
    window = drive.begin(widget)
    held = QKeyEvent(QEvent.Type.KeyPress, Key.Key_Left, Qt.KeyboardModifier.NoModifier, "", True)
    QApplication.sendEvent(window, held)
    assert window.stage == "trial"
    QTest.keyClick(window, Key.Key_Right)
    assert (screen_of(window) == 119).all()
    QTest.keyClick(window, Key.Key_Left)
    widget.close()
    assert study.answers()["a_chosen"].tolist() == [0]
    assert window.stage == "closed"


def test_an_answer_that_cannot_be_saved_stops_the_session(widget, opened):
    study = opened()
    window = drive.begin(widget)
    (study.folder / "answers").touch()
    QTest.keyClick(window, Key.Key_Left)
    drive.wait_until(lambda: widget.run_page.session_window is None)
    assert widget.status.level == "error"
    assert "cannot be written" in widget.status.text


def test_rating_by_key_and_by_button(widget, opened):
    study = opened(method="rating", show_reference=True)
    window = drive.begin(widget)
    drive.press(window, Key.Key_7)
    for _ in range(4):
        reference, red = drive.reds(window)
        assert reference == 10
        drive.press(window, str(red // 20 + 1))
    QTest.mouseClick(window, LEFT, pos=QPoint(window.width() // 2, window.height() - 80))
    drive.wait_until(lambda: window.stage == "thanks")
    answers = study.answers()
    expected = [list(TRUTH).index(name) + 1 for name in answers["stimulus"]]
    assert answers["rating"].tolist() == [*expected[:4], 3]


def test_ranking_by_mouse_and_keys(widget, opened):
    study = opened(method="ranking")
    window = drive.begin(widget)
    order = np.argsort(drive.reds(window))[::-1]
    for key in ("abcde"[order[-1]], Key.Key_Return, Key.Key_Backspace):
        drive.press(window, key)
    for place in order[:2]:
        QTest.mouseClick(window, LEFT, pos=drive.centers(window)[place])
    for key in [*("abcde"[place] for place in order[2:]), Key.Key_Return]:
        drive.press(window, key)
    assert list(study.answers()["stimulus"]) == list(TRUTH)[::-1]


def test_a_half_painted_map_survives_and_its_mean_becomes_a_layer(widget, viewer, opened):
    study = opened(method="pidm", zoom=10)
    window = drive.begin(widget)

    def at(y, x):
        corner = window.arrangement(window.task).panels[1].topLeft().toPoint()
        return corner + QPoint(10 * x + 5, 10 * y + 5) / window.devicePixelRatioF()

    drive.press(window, "1")
    QTest.mousePress(window, LEFT, pos=at(2, 2))
    QTest.mouseMove(window, at(2, 10))
    QTest.mouseRelease(window, LEFT, pos=at(2, 10))
    QTest.mouseClick(window, LEFT, pos=at(9, 9))
    drive.press(window, Key.Key_Backspace)
    QTest.keyClick(window, Key.Key_Escape)
    drive.settle(widget)
    assert study.answers().empty

    window = drive.begin(widget)
    for key in ("4", Key.Key_Down, Key.Key_Down, Key.Key_Space, Key.Key_Return):
        drive.press(window, key)
    QTest.keyClick(window, Key.Key_Escape)
    drive.settle(widget)
    expected = np.ones((12, 16))
    expected[:4, :12], expected[8:, :4] = 0, 0.75
    analyze(widget, "Mean PIDM")
    drive.click(widget, widget.analysis_page.layer_button)
    assert viewer.layers[0].data == pytest.approx(expected, abs=0.002)
    assert viewer.layers[0].name.startswith("Simulated PIDM")


@pytest.mark.slow
def test_a_ruler_and_two_layers_make_scenes_that_the_copied_call_repeats(widget, viewer, tmp_path):
    cube, versions = spectra(16)
    ruler = cqm.quality_ruler(cube)
    series = put_layer(viewer, series_data(ruler, "<b>ruler"))
    original, changed = cqm.show(cube, viewer) + cqm.show(versions["off 0.1"], viewer)
    page = widget.setup_page
    page.measures.tick(["psnr"])
    page.stimuli.tick([original, changed])
    page.reference.choose(original)
    drive.click(widget, page.keep_button)
    page.stimuli.tick([series])
    assert page.summary.text() == "Scenes: 2. Stimuli: 7. Trials per observer: 11."
    page.folder.setText(str(tmp_path / "first"))
    drive.click(widget, page.create_button)
    scores = widget.opened.study.scores().set_index(["scene", "stimulus"])["psnr"]
    assert scores["<b>ruler", "β 1.3"] == cqm.psnr(cube, ruler["β 1.3"]).score
    made = (tmp_path / "first" / "study.json").read_bytes()
    shutil.rmtree(tmp_path / "first")
    exec(widget.python_call, {"viewer": viewer})
    assert (tmp_path / "first" / "study.json").read_bytes() == made


@pytest.mark.parametrize(("method", "count"), [("rating", 7), ("ranking", 6), ("pidm", 3)])
def test_every_analysis_draws_and_its_call_runs(widget, tmp_path, method, count, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    cube, _ = spectra(8)
    ruler = cqm.quality_ruler(cube)
    study = cqm.studies.create_study(
        tmp_path / "s", ruler, method=method, reference=cube, measures=["sidm"], simulated=True
    )
    levels = dict(zip(ruler, [0.1, 0.4, 0.9, 0.7, 0.3], strict=True))
    truth = {n: np.full((8, 8), v) for n, v in levels.items()} if method == "pidm" else levels
    widget.open(cqm.studies.simulate(study, truth, observers=10).folder)
    drive.settle(widget)
    page = widget.analysis_page
    titles = page.form.controls["analysis"].choices
    assert len(titles) == count + 1
    for title in titles[:count]:
        outcome = analyze(widget, title)
        assert outcome is not None, widget.status.text
        assert widget.status.level != "error", widget.status.text
        assert page.plot.getPlotItem().titleLabel.text == "Simulated answers"
        assert page.plot.getPlotItem().items
        assert not widget.findChild(QScrollArea).horizontalScrollBar().isVisible()
        names = {}
        with allowing(""):
            exec(widget.python_call, names)
        if isinstance(names["result"], pd.DataFrame):
            pd.testing.assert_frame_equal(names["result"], outcome.table[names["result"].columns])


def test_a_sweep_brings_its_strengths_and_its_original(widget, viewer, tmp_path):
    cube, _ = spectra()
    sweep = {f"PCA {count}": cqm.pca_compress(cube, components=count) for count in (1, 2, 4)}
    put_layer(viewer, series_data(sweep, "sweep"))
    widget.setup_page.measures.tick(["psnr"])
    drive.create(widget, tmp_path / "study", method="pidm")
    assert widget.opened.attributes == ["components"]
    assert widget.opened.study.scores()["psnr"][0] == cqm.psnr(cube, sweep["PCA 1"]).score


def test_a_kernel_is_fitted_to_two_layers_without_a_study(widget, viewer):
    cube, versions = spectra()
    page = widget.analysis_page
    page.reference.choose(cqm.show(cube, viewer)[0])
    page.test.choose(cqm.show(versions["off 0.1"], viewer)[0])
    outcome = analyze(widget, "Kernel fitted to color differences")
    assert list(outcome.table["parameter"]) == ["sigma", "power"]


def test_a_csv_file_is_imported_or_refused_with_its_message(
    widget, data_folder, tmp_path, monkeypatch
):
    def choose(path):
        monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
        drive.click(widget, widget.import_button)

    (tmp_path / "bad.csv").write_text("stimulus,rating\nx,<b>\n")
    choose(tmp_path / "bad.csv")
    assert "line 2: rating holds '<b>'" in widget.status.text
    (tmp_path / "gap.csv").write_text("observer,stimulus,rating\nsimulated,x,1\nsimulated,y,\n")
    choose(tmp_path / "gap.csv")
    assert "left out (line 3)" in widget.status.text
    assert "1 observer" in widget.status.text
    choose(data_folder / "reference" / "ex3_tmo_cmp_data.csv")
    assert widget.analysis_page.table.rowCount() == 35
    widget.analysis_page.form.set_value("pool_scenes", True)
    drive.settle(widget)
    assert widget.analysis_page.table.rowCount() == 7
    assert not widget.run_page.start_button.isEnabled()


def test_an_answer_needs_a_fresh_press_after_the_trial_is_drawn(widget, opened):
    study = opened()
    window = drive.begin(widget)
    # A busy machine delivers a held key's repeats without Qt's mark on them.
    for _ in range(3):
        QTest.keyPress(window, Key.Key_Left)
        drive.wait_until(lambda: window.stage == "trial")
    QTest.keyRelease(window, Key.Key_Left)
    assert len(study.answers()) == 1
    QTest.keyClick(window, Key.Key_Left)
    drive.wait_until(lambda: window.task is not None)
    QTest.keyClick(window, Key.Key_Right)
    QTest.mouseClick(window, LEFT, pos=drive.centers(window)[1])
    drive.wait_until(lambda: window.stage == "trial")
    assert study.answers()["a_chosen"].tolist() == [1, 1]


def test_key_times_give_away_repeats_and_presses_that_waited_in_the_queue(monkeypatch):
    keyboard = Keyboard()

    def at(now, stamp=None):
        monkeypatch.setattr(
            "napari_cqm.viewer.pages.study.observer_window.time", Mock(monotonic=lambda: now)
        )
        facts = {"timestamp": round(1000 * (stamp or now)), "isAutoRepeat": False}
        return Mock(
            **{f"{name}.return_value": v for name, v in facts.items()}, nativeScanCode=lambda: 113
        )

    assert keyboard.press(at(1))
    keyboard.release(at(1.5))
    assert not keyboard.press(at(1.7, stamp=1.5))
    keyboard.release(at(2))
    keyboard.restart()
    assert keyboard.press(at(2.4))
    keyboard.release(at(4, stamp=2.5))
    keyboard.restart()
    assert not keyboard.press(at(4.1, stamp=3))
    keyboard.release(at(4.1, stamp=3.1))
    assert keyboard.press(at(5))


def test_the_last_answer_is_taken_back_by_key_or_button(widget, opened):
    study = opened(method="rating")
    window = drive.begin(widget)
    drive.press(window, "1")
    second = drive.reds(window)
    for key in ("2", Key.Key_Backspace, Key.Key_Backspace):
        drive.press(window, key)
    assert drive.reds(window) == second
    for key in "3451":
        drive.press(window, key)
    assert window.stage == "thanks"
    QTest.mouseClick(window, LEFT, pos=back_box(window.size()).center().toPoint())
    drive.wait_until(lambda: window.stage == "trial")
    drive.press(window, "2")
    assert study.answers()["rating"].tolist() == [1, 3, 4, 5, 2]


def test_a_hasty_observer_is_pointed_out_and_unticked(widget, opened):
    study = cqm.studies.simulate(opened(method="rating"), TRUTH, observers=10)
    expected = cqm.studies.mean_opinion_scores(study)
    for _ in TRUTH:
        study.session("simulated hasty").answer(1, seconds=0.02)
    widget.open(study.folder)
    drive.settle(widget)
    page = widget.analysis_page
    assert set(analyze(widget, "Mean opinion scores").table["observers"]) == {11}
    assert "5 by simulated hasty" in widget.status.text
    assert page.observers.item(0).text() == "simulated hasty  (5 too quick)"
    assert "exclude=" not in widget.status.text
    drive.click(widget, widget.status.buttons["Choose observers"])
    assert page.observer_box.isExpanded()
    page.observers.setCurrentRow(0)
    QTest.keyClick(page.observers, Key.Key_Space)
    drive.settle(widget)
    assert not widget.status.text
    exec(widget.python_call, names := {})
    for table in (page.outcome.table, names["result"]):
        pd.testing.assert_frame_equal(table, expected)
    assert len(study.progress()) == 11


def test_a_code_page_is_chosen_from_a_list(widget, tmp_path):
    (tmp_path / "a.csv").write_text("observer,stimulus,rating\nsimulated,шум,1\n", "koi8_r")
    widget.open(tmp_path / "a.csv")
    drive.settle(widget)
    assert widget.analysis_page.form.controls["encoding"].visible
    assert "Choose the encoding" in widget.status.buttons
    widget.analysis_page.form.set_value("encoding", "koi8_r")
    drive.settle(widget)
    assert widget.analysis_page.outcome.table["stimulus"].tolist() == ["шум"]
    assert "encoding='koi8_r'" in widget.python_call
