"""The Inspect page: the spectra behind a map."""

from typing import Any

from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QTabWidget

from napari_cqm.errors import CqmError
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.color_tab import ColorTab
from napari_cqm.viewer.pages.inspect.damage_tab import DamageTab
from napari_cqm.viewer.pages.inspect.export import save_picture
from napari_cqm.viewer.side_by_side import SideBySide
from napari_cqm.viewer.pages.inspect.spectra_tab import SpectraTab
from napari_cqm.viewer.pages.inspect.spots import Spots
from napari_cqm.viewer.pages.inspect.statistics_tab import StatisticsTab
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.show import show_map
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import ask_save_path, button, combo, form, row

_SPOTS_WIDTH = 136
_NOTHING_PLOTTED = "Nothing is plotted on this tab yet, so there is nothing to save."


class InspectWidget(CqmWidget):
    """Plots spectra, damage and band statistics, and shows cubes in color."""

    roles = ("reference", "test")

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
        self.spots = Spots(self.context, subjects, link)
        self._grid = SideBySide(self.viewer)
        self._arrange_later = self.context.debounce(self._arrange)
        self._colored_for_grid = False
        self.side_by_side = button(
            "Side by side",
            "Show the reference, the test cube and the map next to each other, with linked "
            "cameras. Click again to go back. For single bands, untick Show in color on the Color "
            "tab.",
            self._on_side_by_side,
        )
        self.side_by_side.setCheckable(True)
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
        for signal in (subjects.changed, self.color.changed):
            signal.connect(self._arrange_later.request)
        self.lifetime.listen(self.workspace.picked_changed, self._arrange_later.request)
        subjects.changed.connect(self._on_cubes)
        subjects.refresh()

    def showEvent(self, event: QEvent) -> None:
        super().showEvent(event)
        self._show_rings(True)

    def hideEvent(self, event: QEvent) -> None:
        self._show_rings(False)
        # The button that ends the grid goes out of reach with this page.
        if self.side_by_side.isChecked() and not event.spontaneous():
            self.side_by_side.click()
            self._arrange()
        super().hideEvent(event)

    def _show_rings(self, shown: bool) -> None:
        for marks in (self.spots.marks, self.spectra.places.marks):
            marks.overlay.visible = shown

    def _lay_out(self) -> None:
        fields = form()
        fields.addRow("Map", row(self.map, self.spots))
        self.spots.setFixedWidth(_SPOTS_WIDTH)
        self.tabs = QTabWidget()
        self.tabs.setCornerWidget(self.side_by_side)
        for tab, title, tip in (
            (self.spectra, "Spectra", "Spectra under the cursor, at pins, points and regions."),
            (self.damage, "Damage", "The map's histogram, and its measure band by band."),
            (self.statistics, "Bands", "Each band's mean, standard deviation and kurtosis."),
            (self.color, "Color", "The cubes in true or false color."),
        ):
            self.tabs.setTabToolTip(self.tabs.addTab(tab, title), tip)
        self.body.addLayout(fields)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(row(self.export_button, self.save_button, self.copy_button))

    def _on_cubes(self) -> None:
        ready = bool(self.subjects.layers)
        self.side_by_side.setEnabled(ready)
        if not ready and self.side_by_side.isChecked():
            self.side_by_side.setChecked(False)
            self._arrange_later.request()

    def _list_maps(self) -> None:
        scores, picked = self.subjects.scores, self.subjects.score
        self.map.clear()
        self.map.addItems([score.label for score in scores])
        self.map.setCurrentIndex(scores.index(picked) if picked else -1)

    def _on_probed(self) -> None:
        score = self.subjects.score
        self.damage.mark(self.spectra.map_readings.get(score) if score else None)
        self.color.show_spectrum(self.spectra.cursor_curves)

    def _on_side_by_side(self) -> None:
        if self.side_by_side.isChecked():
            # Pictures need no coloring.
            has_bands = any(layer.ndim == 3 for layer in self.subjects.pair)
            chosen = self.color.showing.isChecked() or self.color.declined
            self._colored_for_grid = has_bands and not chosen
            if self._colored_for_grid:
                self.color.showing.setChecked(True)
        elif self._colored_for_grid:
            self.color.showing.setChecked(False)
        self._arrange_later.request()

    def _arrange(self) -> None:
        if not self.side_by_side.isChecked():
            if self._grid.restore():
                show_map(self.viewer, self.subjects.score)
            return
        # The grid reorders the layers, which must not change the pair.
        self.workspace.choose()
        show_map(self.viewer, self.subjects.score)
        layers = self.color.pictures.layers or self.subjects.pair
        if (shown := self.subjects.map_layer(self.subjects.score)) is not None:
            layers = [*layers, shown]
        self._grid.arrange(layers)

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
            if tab.frame() is None:
                raise CqmError(_NOTHING_PLOTTED)
            if path := ask_save_path(self, f"{tab.file_stem}.png", kinds):
                save_picture(tab.picture_parts(), path)
                self.status.say(f"Saved {path}")
