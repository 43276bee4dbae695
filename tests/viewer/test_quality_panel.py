"""The quality panel, docked in a real viewer."""

import numpy as np
import pytest
from qtpy.QtCore import QPointF, Qt
from qtpy.QtWidgets import QFileDialog

import napari_cqm as cqm
from napari_cqm.viewer.pages.appearance.quality_panel import QualityPanel
from napari_cqm.viewer.widgets.base import CqmWidget


@pytest.fixture
def host(viewer):
    widget = CqmWidget(viewer)
    viewer.window.add_dock_widget(widget, name="Host")
    return widget


@pytest.fixture
def panel(host, wait_idle):
    widget = QualityPanel(host.context)
    host.body.addWidget(widget)
    wait_idle(host)
    return widget


@pytest.fixture(scope="module")
def picture():
    return cqm.to_srgb(cqm.sample_cube()).compute()[::2, ::2]


def shown(panel):
    return {name: label.text() for name, label in panel.readout.figures.items()}


def test_it_shows_what_the_functions_give_for_the_newest_picture(host, panel, picture, wait_idle):
    paler = 0.2 + 0.6 * picture
    panel.set_picture(picture)
    panel.set_picture(paler, picture)
    wait_idle(host)
    colorful = cqm.colorfulness(paler)
    assert shown(panel)["Colorfulness"] == f"{colorful.score:.1f}"
    results = {
        "Memory colors": cqm.naturalness(paler),
        "Blur": cqm.blurriness(paler),
        "Noise": cqm.noisiness(paler),
    }
    for rule in ("Janssen", "FUN", "Minkowski"):
        results[rule] = cqm.combine_quality(paler, rule=rule, reference=picture)
    for name, result in results.items():
        assert shown(panel)[name].split()[0] == f"{result.score:.2f}"
    assert panel.minimumSizeHint().width() <= 340


def test_no_picture_drops_the_pending_one(host, panel, picture, wait_idle):
    panel.set_picture(picture)
    panel.set_picture(None)
    wait_idle(host)
    assert set(shown(panel).values()) == {"–"}
    assert panel.readout.hint.isVisibleTo(panel)


def test_a_blank_picture_is_undefined_and_no_error(host, panel, wait_idle):
    panel.set_picture(np.zeros((20, 20, 3), np.float32))
    wait_idle(host)
    assert shown(panel)["Memory colors"] == shown(panel)["Blur"] == "undefined"
    assert host.status.text == ""


def test_a_setting_is_predicted_and_marked(panel):
    panel.set_setting(colorfulness=1.6, vividness=0.25)
    assert (
        f"Quality {cqm.preference_model().predict(1.6, 0.25).quality:.1f}" in panel.predicted.text()
    )
    assert np.ravel(panel.plot.ring.getData()) == pytest.approx([1, 0])
    assert "five scenes" in panel.notes.text()
    assert "Outside" not in panel.notes.text()
    panel.set_setting(colorfulness=0, vividness=1)
    assert "Outside the ratings: colorfulness 0" in panel.notes.text()
    panel.set_setting(colorfulness=1, vividness=np.nan)
    assert panel.predicted.text() == "No prediction"


def best_colorfulness(panel):
    chosen = []
    panel.setting_chosen.connect(lambda colorfulness, _: chosen.append(colorfulness))
    panel.best_button.click()
    return chosen[0]


def test_the_button_goes_to_the_chosen_groups_best(host, panel, qtbot, wait_idle):
    panel.ratings.setCurrentIndex(2)
    panel.ratings.setCurrentIndex(1)
    wait_idle(host)
    with qtbot.waitSignal(panel.setting_chosen) as signal:
        panel.best_button.click()
    assert signal.args == pytest.approx(cqm.preference_model(group="rising").best()[:2])


def test_a_click_on_the_surface_chooses_that_setting(panel, qtbot):
    qtbot.waitExposed(panel)
    qtbot.wait(50)
    place = panel.plot.mapFromScene(panel.plot.getViewBox().mapViewToScene(QPointF(1, 0.5)))
    with qtbot.waitSignal(panel.setting_chosen) as signal:
        qtbot.mouseClick(panel.plot.viewport(), Qt.MouseButton.LeftButton, pos=place)
    assert signal.args == pytest.approx([1.6, 0.75**0.5], rel=0.03)


def test_own_ratings_load_and_a_bad_file_changes_nothing(
    host, panel, tmp_path, monkeypatch, wait_idle
):
    path = tmp_path / "mine.csv"
    monkeypatch.setattr(QFileDialog, "getOpenFileName", lambda *_: (str(path), ""))
    for rating, content in ((5, "beta,rating\n0.5,1\n1,5\n"), (3, "beta,rating\n0.5,5\n1,3\n")):
        path.write_text(content)
        panel.load_button.click()
        wait_idle(host)
        assert (panel.ratings.count(), panel.ratings.currentText()) == (4, "mine.csv")
        assert f"Quality {rating}.0" in panel.predicted.text()
    assert best_colorfulness(panel) == pytest.approx(0.5, abs=0.05)

    path.write_text("beta,liking\n0.5,1\n1,5\n")
    panel.load_button.click()
    wait_idle(host)
    assert "mine.csv needs a column quality" in host.status.text
    assert "Quality 3.0" in panel.predicted.text()


def test_a_saved_simulated_study_loads(host, panel, tmp_path, wait_idle):
    cube = cqm.as_cube(np.asarray(cqm.sample_cube())[:, ::8, ::8], wavelengths=(400, 700))
    ruler = cqm.quality_ruler(cube)
    options = {"method": "rating", "measures": [], "simulated": True}
    study = cqm.studies.create_study(tmp_path / "ruler", ruler, **options)
    cqm.studies.simulate(study, dict(zip(ruler, [-2, -1, 0, 2, -2], strict=True)), observers=6)
    panel.load_ratings(study.folder / "study.json")
    wait_idle(host)
    assert "one scene from the study ruler (simulated)" in panel.notes.text()
    assert best_colorfulness(panel) == pytest.approx(1.3, abs=0.15)
