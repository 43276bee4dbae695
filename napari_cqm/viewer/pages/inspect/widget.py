"""The Inspect page: the spectra behind a map."""

from typing import Any

from qtpy.QtCore import QEvent

from napari_cqm.errors import CqmError
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.color_tab import ColorTab
from napari_cqm.viewer.pages.inspect.damage_tab import DamageTab
from napari_cqm.viewer.pages.inspect.export import save_picture
from napari_cqm.viewer.pages.inspect.lab_tab import LabTab
from napari_cqm.viewer.pages.inspect.lights_tab import LightsTab
from napari_cqm.viewer.pages.inspect.spectra_tab import SpectraTab
from napari_cqm.viewer.pages.inspect.spots import Spots
from napari_cqm.viewer.pages.inspect.statistics_tab import StatisticsTab
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, combo, form, row, shrinking_tabs
from napari_cqm.viewer.widgets.dialogs import ask_save_path
from napari_cqm.viewer.widgets.header import PAIR

_SPOTS_WIDTH = 136
_NOTHING_PLOTTED = "Nothing is plotted on this tab yet, so there is nothing to save."


class InspectWidget(CqmWidget):
    """Plots spectra, damage and band statistics, and shows cubes in color."""

    roles = PAIR
    scrolls, allows_grid = False, True

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.subjects = subjects = Subjects(self.context)
        self.map = combo("The measure whose map to show. The Compare page computes them.")
        self.map.setPlaceholderText("None")
        link = BandLink(self.context, subjects)
        self.spectra = SpectraTab(self.context, subjects, link)
        self.damage = DamageTab(self.context, subjects, link)
        self.statistics = StatisticsTab(self.context, subjects, link)
        self.color = ColorTab(self.context, subjects, link)
        self.lab = LabTab(self.context, subjects, link, self.spectra, self.color)
        self.lights = LightsTab(self.context, subjects, link)
        self.spots = Spots(self.context, subjects, link)
        self.export_button = button(
            "Export CSV…", "Save this tab's curves as a table.", self._export
        )
        self.save_button = button("Save plot…", "Save this tab's plots as PNG or SVG.", self._save)
        self._lay_out()

        self.tabs.currentChanged.connect(lambda: self.tabs.currentWidget().enter())
        self.spectra.probed.connect(self._on_probed)
        self.map.activated.connect(lambda index: self.workspace.pick(subjects.scores[index]))
        subjects.touched.connect(self._list_maps)
        self.spots.arrived.connect(self.spectra.point_at)
        subjects.refresh()

    def showEvent(self, event: QEvent) -> None:
        super().showEvent(event)
        self._show_rings(True)

    def hideEvent(self, event: QEvent) -> None:
        self._show_rings(False)
        super().hideEvent(event)

    def _show_rings(self, shown: bool) -> None:
        for marks in (self.spots.marks, self.spectra.places.marks):
            marks.overlay.visible = shown

    def _lay_out(self) -> None:
        fields = form()
        fields.addRow("Map", row(self.map, self.spots))
        self.spots.setFixedWidth(_SPOTS_WIDTH)
        self.tabs = shrinking_tabs()
        for tab, title, tip in (
            (self.spectra, "Spectra", "Spectra under the cursor, at pins, points and regions."),
            (self.damage, "Damage", "The map's histogram, and its measure band by band."),
            (self.statistics, "Bands", "Each band's statistics."),
            (self.color, "Color", "The cubes in true or false color."),
            (self.lab, "Lab", "L*a*b* and color differences at the pointer, pins and regions."),
            (self.lights, "Lights", "The pair's color difference under several lights."),
        ):
            self.tabs.setTabToolTip(self.tabs.addTab(tab, title), tip)
        self.body.addLayout(fields)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(row(self.export_button, self.save_button))

    def _list_maps(self) -> None:
        scores, picked = self.subjects.scores, self.subjects.score
        self.map.clear()
        self.map.addItems([score.label for score in scores])
        self.map.setCurrentIndex(scores.index(picked) if picked else -1)

    def _on_probed(self) -> None:
        score = self.subjects.score
        self.damage.mark(self.spectra.map_readings.get(score) if score else None)
        self.color.show_spectrum(self.spectra.cursor_curves)

    def _export(self) -> None:
        from napari_cqm.io.text.tables import write_csv

        tab = self.tabs.currentWidget()
        with self.context.reporting():
            if (frame := tab.frame()) is None:
                raise CqmError(_NOTHING_PLOTTED)
            if path := ask_save_path(self, f"{tab.file_stem}.csv", {".csv": "CSV table"}):
                write_csv(frame, path)
                self.status.say(f"Saved {path}")

    def _save(self) -> None:
        tab, kinds = self.tabs.currentWidget(), {".png": "PNG picture", ".svg": "SVG drawing"}
        with self.context.reporting():
            if tab.frame() is None or not tab.picture_parts():
                raise CqmError(_NOTHING_PLOTTED)
            if path := ask_save_path(self, f"{tab.file_stem}.png", kinds):
                save_picture(tab.picture_parts(), path)
                self.status.say(f"Saved {path}")
