"""The Explain page, and what the Compare page says of its scores."""

import numpy as np
import pytest
from qtpy.QtCore import Qt

import napari_cqm as cqm
from napari_cqm.viewer.layers import result_of


def click(qtbot, control):
    qtbot.mouseClick(control, Qt.MouseButton.LeftButton)


@pytest.fixture
def pair(viewer):
    cube = cqm.sample_cube()[:, ::3, ::3]
    cubes = cube, cqm.add_noise(cqm.blur(cube, sigma=1), sigma=0.02)
    cqm.show(list(cubes), viewer)
    return cubes


@pytest.fixture
def page(pair, dock, qtbot, wait_idle):
    page = dock("Explain")
    click(qtbot, page.run_button)
    wait_idle(page)
    return page


def test_it_shows_the_diagnosis(page, pair, viewer, capsys):
    why = cqm.diagnose(*pair)
    assert list(page.bar.shares)[:2] == [finding.cause for finding in why.findings]
    assert all(sentence in page.causes.toPlainText() for sentence in why.sentences)
    wavelengths, noise = page.noise_plot.listDataItems()[0].getData()
    assert wavelengths == pytest.approx(pair[0].wavelengths)
    assert noise == pytest.approx(why.noise)
    exec(page.python_call, {"viewer": viewer})
    assert why.sentences[1] in capsys.readouterr().out


def test_the_residual_and_the_visible_changes_become_layers(page, viewer, qtbot, wait_idle):
    test = page.workspace.test
    for _ in range(2):
        click(qtbot, page.residual_button)
        wait_idle(page)
    (residual,) = viewer.layers[2:]
    assert np.std(residual.data[5].compute()) == pytest.approx(0.02 * 10000, rel=0.1)
    assert sum(residual.contrast_limits) == 0
    click(qtbot, page.visible_button)
    wait_idle(page)
    (changes,) = viewer.layers[2:]
    assert np.mean(result_of(changes).map > 1) == pytest.approx(page.diagnosis.visible, abs=1e-3)
    assert page.workspace.test is test


def test_it_finds_equivalents(page, pair, qtbot, wait_idle):
    page.tabs.setCurrentIndex(2)
    page.measure.setCurrentText("PSNR")
    click(qtbot, page.match_button)
    wait_idle(page)
    assert cqm.equivalents(*pair, "psnr").sentences[0] in page.scales.toPlainText()


def test_another_pair_clears_the_page(page, viewer):
    viewer.layers.remove(page.workspace.test)
    assert (page.diagnosis, page.bar.shares) == (None, {})
    assert not page.run_button.isEnabled()
    assert "Go to Distort" in page.status.buttons


def test_one_click_leaves_dark_pixels_out(viewer, toys, dock, qtbot, wait_idle):
    cubes = toys, cqm.pca_compress(toys, 3)
    cqm.show(list(cubes), viewer)
    page = dock("Compare")
    click(qtbot, page.run_button)
    wait_idle(page)
    assert "Ideal: 1. How well local structure survives" in page.scores.note.text()
    page.workspace.pick(page.workspace.scores[3])
    assert "Dark pixels" in page.scores.doubts.text
    click(qtbot, page.scores.doubts.buttons["Leave out dark pixels"])
    wait_idle(page)
    expected = cqm.sidm(*cubes, kernel="sigmoid", min_brightness=0.05).score
    assert page.workspace.scores[-1].result.score == pytest.approx(expected)
    assert not page.scores.doubts.buttons
