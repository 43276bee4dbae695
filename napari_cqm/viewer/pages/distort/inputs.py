"""The controls for a distortion's numbers, and for choosing measures."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from qtpy.QtWidgets import QPushButton, QSizePolicy, QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.distortions.spec import Distortion
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.viewer.widgets.controls import StayingMenu, menu_text, plain_label, plain_tip, tight
from napari_cqm.viewer.widgets.forms import OptionForm


class DistortionForm(QWidget):
    """One distortion's strength and options, which are kept while another is chosen."""

    def __init__(self, distortion: Distortion) -> None:
        super().__init__()
        self._distortion = distortion
        option = distortion.strength
        if option.kind != "int":
            option = dataclasses.replace(option, label=f"{option.label} ({distortion.unit})")
        defaults = {option.name: distortion.default, **distortion.defaults}
        self.form = OptionForm(distortion.title, [option, *distortion.options], defaults)
        #: What the user typed for a sweep, if anything.
        self.series_text = ""
        layout = tight(QVBoxLayout(self))
        layout.addWidget(plain_label(distortion.summary))
        layout.addWidget(self.form)

    def strength(self) -> float:
        value: float = self.form.value(self._distortion.strength.name)
        return value

    def options(self) -> dict[str, Any]:
        """Those that differ from their defaults."""
        values = self.form.values()
        values.pop(self._distortion.strength.name, None)
        return values


class MeasureChoice(QPushButton):
    """A button that names the chosen measures, and drops down all of them to tick."""

    def __init__(self, *ticked: str) -> None:
        super().__init__()
        self.setToolTip(plain_tip("The measures to run at each strength, with their defaults."))
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setMenu(StayingMenu(self))
        self.menu().setToolTipsVisible(True)
        self.menu().aboutToShow.connect(lambda: self.offer_for(self._cube))
        self.entries: dict[str, Any] = {}
        self._cube: Cube | None = None
        self._list(ticked)
        self.offer_for(None)

    @property
    def names(self) -> list[str]:
        return [name for name, e in self.entries.items() if e.isChecked() and e.isEnabled()]

    def offer_for(self, cube: Cube | None) -> None:
        """Gray out the measures that cannot run on this cube, and say why."""
        self._cube = cube
        if list(self.entries) != list(MEASURES):
            self._list(self.names)
        for name, entry in self.entries.items():
            reason = None if cube is None else MEASURES[name].why_unavailable(cube, cube)
            entry.setEnabled(reason is None)
            entry.setToolTip(
                plain_tip(getattr(reason, "problem", reason) or MEASURES[name].summary)
            )
        self._rename()

    def _list(self, ticked: Sequence[str]) -> None:
        self.menu().clear()
        self.entries, group = {}, None
        for name, measure in MEASURES.items():
            if measure.group != group:
                group = measure.group
                self.menu().addSeparator()
            entry = self.entries[name] = self.menu().addAction(menu_text(measure.title))
            entry.setCheckable(True)
            entry.setChecked(name in ticked)
            entry.toggled.connect(self._rename)

    def _rename(self) -> None:
        titles = [MEASURES[name].title for name in self.names]
        listed = ", ".join(titles)
        brief = listed if len(listed) < 30 else f"{titles[0]} and {len(titles) - 1} more"
        self.setText((brief if len(titles) > 1 else listed) or "Choose…")
