import numpy as np
import pytest
from qtpy.QtCore import QPointF, Qt

import napari_cqm as cqm
from napari_cqm.viewer.layers import cube_of
from tests.checks import test_chart, test_edge


@pytest.fixture
def page(viewer, dock):
    def open_on(cube):
        (layer,) = cqm.show(cube, viewer=viewer)
        return dock("Check"), layer

    return open_on


def test_findings_are_shown_on_the_canvas_and_bands_are_marked(page, viewer, wait_idle, qtbot):
    widget, layer = page(cqm.sample_cube("faulty_capture"))
    widget.run_button.click()
    wait_idle(widget)
    tab = widget.capture
    assert tab.verdict.text() == "faulty_capture fails."
    assert widget.report_subject() is tab.result
    tab.buttons["band_shift"].click()
    assert viewer.dims.current_step[0] == 22
    tab.buttons["dead_columns"].click()
    assert viewer.scene.camera.center[2] == pytest.approx(190, abs=1)

    tab.buttons["mark"].click()
    wait_idle(widget)
    assert np.flatnonzero(~cube_of(layer).good_bands).tolist() == [0, 1]
    for wavelength, marked in ((550, [0, 1, 15]), (400, [1, 15])):
        place = tab.plot.mapFromScene(
            tab.plot.getPlotItem().vb.mapViewToScene(QPointF(wavelength, 40))
        )
        qtbot.mouseClick(tab.plot.viewport(), Qt.MouseButton.LeftButton, pos=place)
        wait_idle(widget)
        assert np.flatnonzero(~cube_of(layer).good_bands).tolist() == marked
    viewer.layers.clear()
    wait_idle(widget)
    assert (tab.result, widget.run_button.isEnabled()) == (None, False)


def test_the_fourth_corner_checks_the_chart(page, wait_idle):
    widget, _ = page(test_chart.photographed(test_chart.spectra(3)))
    widget.tabs.setCurrentWidget(widget.chart)
    widget.run_button.click()
    assert "four corner patches" in widget.status.text
    widget.chart.mark_button.click()
    for corner in test_chart.CORNERS:
        widget.chart.target.add(corner)
    wait_idle(widget)
    assert "nm longer wavelengths" in widget.chart.text.toPlainText()
    assert widget.chart.table.rowCount() == 24


def test_a_rectangle_measures_an_edge_or_says_why_not(page, wait_idle):
    widget, _ = page(test_edge.noisy(test_edge.edge()))
    widget.edge.mark_button.click()
    widget.edge.target.add_rectangles([[(0, 0), (59, 15)]])
    wait_idle(widget)
    assert "holds no edge" in widget.status.text
    widget.status.buttons["Draw again"].click()
    widget.edge.target.add_rectangles([[(0, 0), (59, 59)]])
    wait_idle(widget)
    np.testing.assert_allclose(widget.edge.result.mtf50, 0.1874 / test_edge.SIGMAS, rtol=0.05)
