"""L*a*b* and a swatch for the pointer, the pins and the regions, with their color differences."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtGui import QColor

from napari_cqm.color.differences import Formula
from napari_cqm.cube import replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.inspection.overlay import Overlay
from napari_cqm.rendering.colorimetry import CubeColors
from napari_cqm.results.table import Table, number_cell
from napari_cqm.values import value_range
from napari_cqm.viewer.layer_data import short_name
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.color_tab import ColorTab
from napari_cqm.viewer.pages.inspect.spectra_tab import SpectraTab
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.pages.inspect.tab import NO_CUBE, Tab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import plain_label
from napari_cqm.viewer.widgets.tables import TableView

if TYPE_CHECKING:
    import pandas as pd

_DELTA_E = Formula("ciede2000")
_SHOWN = "L*", "a*", "b*", "ΔE"


class _SwatchTable(TableView):
    """Its first column is painted in each row's color."""

    def _decorate(self, view: TableView) -> None:
        for row, color in enumerate(() if self.frame is None else self.frame.get("sRGB", ())):
            if color:
                view.item(row, 0).setBackground(QColor(color))


class LabTab(Tab):
    file_stem = "colors"

    def __init__(
        self,
        context: Context,
        subjects: Subjects,
        link: BandLink,
        spectra: SpectraTab,
        light: ColorTab,
    ) -> None:
        super().__init__(context, subjects, link)
        self._spectra, self._light, self._jobs = spectra, light, context.quiet_jobs()
        self._colors: list[CubeColors] = []
        self.note, self.table = plain_label(), _SwatchTable(context, frozen_names=True)
        self.column.addWidget(self.note)
        self.column.addWidget(self.table)
        self.column.addStretch(1)
        self._fill_later = context.debounce(self._fill)
        subjects.resetting.connect(self._forget)
        subjects.changed.connect(self.enter)
        for signal in (spectra.probed, spectra.places.changed):
            signal.connect(self._fill_later.request)

    def enter(self) -> None:
        self._forget()
        self.note.setText("" if self._subjects.layers else NO_CUBE)
        if self.isVisible() and self._subjects.layers:
            work = partial(_converters, self._subjects.overlay, *self._illuminant())
            self._jobs.start(work, self._take)

    def frame(self) -> "pd.DataFrame | None":
        return self.table.frame if self.table.table.rows else None

    def _illuminant(self) -> tuple[str, str]:
        return self._light.illuminant.currentData(), self._light.observer.currentData()

    def _forget(self) -> None:
        self._jobs.cancel()
        self._colors = []
        self.table.show_table(Table())
        self.table.hide()

    def _take(self, found: list[CubeColors] | str) -> None:
        if isinstance(found, str):
            self.note.setText(found)
            return
        self._colors = found
        base = "the reference" if found[1:] else "the first row"
        self.note.setText(
            "Point at the image, click to pin, or draw regions. A region has its mean spectrum's "
            f"color. The light is {self._illuminant()[0]}, from the Color tab. ΔE is CIEDE2000, "
            f"from {base}."
        )
        self._fill()

    def _fill(self) -> None:
        import pandas as pd

        if not (self._colors and self.isVisible()):
            return
        readings = [place.reading for place in self._spectra.places.shown]
        readings += filter(None, [self._spectra.reading])
        layers, gains = self._subjects.layers, self._subjects.overlay.gains
        records: list[dict[str, Any]] = []
        rows, first = [], None
        for reading in readings:
            base = first if len(layers) == 1 else None
            for index, spectrum in enumerate(reading.spectra):
                if spectrum is None:
                    continue
                colors, values = self._colors[index], spectrum.values / gains[index]
                lab, swatch = colors.lab(values), colors.swatch(values)
                record: dict[str, Any] = {
                    "place": reading.name or "Pointer",
                    "where": reading.detail,
                }
                record |= {"cube": layers[index].name, **dict(zip(_SHOWN, lab, strict=False))}
                change = (
                    np.full(4, np.nan)
                    if base is None
                    else [*(lab - base), _DELTA_E(base[None], lab[None])[0]]
                )
                record |= dict(zip(("ΔL*", "Δa*", "Δb*", "ΔE"), change, strict=True))
                record["sRGB"] = (
                    QColor.fromRgbF(*swatch).name() if np.isfinite(swatch).all() else ""
                )
                records.append(record)
                cube = f", {short_name(layers[index].name, layers[0])}" if layers[1:] else ""
                name = f"{record['place']}{cube}"
                rows.append([name, "    ", *(number_cell(float(record[key]), 1) for key in _SHOWN)])
                if index == 0:
                    base, first = lab, lab if first is None else first
        illuminant, observer = self._illuminant()
        frame = pd.DataFrame(records).assign(illuminant=illuminant, observer=observer)
        self.table.show_table(Table(["", "", *_SHOWN], rows), frame)
        self.table.setVisible(bool(rows))


def _converters(overlay: Overlay, illuminant: str, observer: str) -> list[CubeColors] | str:
    """One for each cube, or the reason that they have no color."""
    converters = []
    for cube, positions in zip(overlay.cubes, overlay.positions, strict=True):
        borrowed: dict[str, Any] = {"wavelengths": positions} if overlay.in_nm else {}
        # Two guessed ranges would hide a change in lightness.
        if cube.data_range is None:
            borrowed["data_range"] = value_range(overlay.cubes[0]).value
        try:
            converters.append(CubeColors.of(replace_cube(cube, **borrowed), illuminant, observer))
        except CqmError as error:
            return error.message.problem
    return converters
