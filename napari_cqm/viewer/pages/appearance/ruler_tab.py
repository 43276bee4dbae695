"""Choosing the settings of a quality ruler."""

from collections.abc import Callable

import numpy as np
from qtpy.QtWidgets import QSpinBox, QWidget

from napari_cqm.appearance.curves import Setting
from napari_cqm.errors import CqmError
from napari_cqm.viewer.widgets.controls import button, combo, form, plain_label

_SERIES = {
    "colorfulness": "Colorfulness, as in the thesis",
    "vividness": "Vividness, as in the thesis",
    "own": "Original to current setting",
}


class RulerTab(QWidget):
    def __init__(self, add: Callable[[], object]) -> None:
        super().__init__()
        self.series = combo(
            "The thesis's five settings of α and β, or of kmax; or even steps from the original "
            "to where the sliders stand."
        )
        for name, label in _SERIES.items():
            self.series.addItem(label, name)
        self.steps = QSpinBox()
        self.steps.setRange(2, 15)
        self.steps.setValue(5)
        self.steps.setEnabled(False)
        self.steps.setToolTip("How many settings, the original included.")
        self.add_button = button("Add ruler", "Render each setting into one layer.", add)
        fields = form(self)
        fields.setContentsMargins(4, 4, 4, 4)
        fields.addRow(
            plain_label(
                "A series of settings as one layer with a slider. The Study page can ask "
                "observers about it."
            )
        )
        fields.addRow("Series", self.series)
        fields.addRow("Steps", self.steps)
        fields.addRow(self.add_button)
        self.series.currentIndexChanged.connect(self._on_series)

    def settings(self, end: Setting, own_kurtosis: float) -> str | list[tuple[float | None, ...]]:
        """The `settings` argument of `quality_ruler`."""
        if self.series.currentData() != "own":
            return str(self.series.currentData())
        if end == Setting():
            raise CqmError(
                "Move a slider first: this ruler runs from the original to that setting."
            )
        between = []
        for share in np.linspace(0, 1, self.steps.value())[1:-1]:
            alpha, beta = (_rounded(1 + share * (value - 1)) for value in end[:2])
            kmax = end.kmax
            if kmax is not None and np.isfinite(own_kurtosis):
                kmax = _rounded(own_kurtosis * (kmax / own_kurtosis) ** share)
            between.append(Setting(alpha, beta, kmax))
        return [tuple(setting) for setting in dict.fromkeys([Setting(), *between, end])]

    def _on_series(self) -> None:
        self.steps.setEnabled(self.series.currentData() == "own")


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
