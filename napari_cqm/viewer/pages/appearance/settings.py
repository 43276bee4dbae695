"""The controls for α, β and kmax, and for a quality ruler of such settings."""

import math
from collections.abc import Callable

import numpy as np
from qtpy.QtCore import QSignalBlocker, Qt, Signal
from qtpy.QtWidgets import QCheckBox, QDoubleSpinBox, QHBoxLayout, QSlider, QSpinBox, QWidget

from napari_cqm.appearance.curves import Setting
from napari_cqm.appearance.ruler import THESIS_SETTINGS
from napari_cqm.errors import CqmError
from napari_cqm.viewer.widgets.controls import button, combo, form, plain_label, plain_tip, tight

_NOTCHES = 200
_KMAX_SPAN = (1.0, 100.0)
_KMAX_HEADROOM = 3
_ALPHA_TIP = "Below 1, colors fade: every band's standard deviation moves toward the smallest one."
_BETA_TIP = "A factor on every band's standard deviation. Above 1, contrast and saturation rise."
_KMAX_TIP = (
    "The new largest kurtosis. Above the cube's own, highlights and shadows grow stronger. "
    "Unticked, the histograms keep their shape."
)
_SERIES = {
    "colorfulness": "Five steps of colorfulness",
    "vividness": "Five steps of vividness",
    "own": "Original to current setting",
}


class RulerTab(QWidget):
    def __init__(self, add: Callable[[], object]) -> None:
        super().__init__()
        self.series = combo(
            "The settings of α and β, or of kmax, in Kalenova (2009); "
            "or even steps from the original to where the sliders stand."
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
        for fraction in np.linspace(0, 1, self.steps.value())[1:-1]:
            alpha, beta = (_round(1 + fraction * (value - 1)) for value in end[:2])
            kmax = end.kmax
            if kmax is not None and np.isfinite(own_kurtosis):
                kmax = _round(own_kurtosis * (kmax / own_kurtosis) ** fraction)
            between.append(Setting(alpha, beta, kmax))
        return [tuple(setting) for setting in dict.fromkeys([Setting(), *between, end])]

    def _on_series(self) -> None:
        self.steps.setEnabled(self.series.currentData() == "own")


def _round(value: float) -> float:
    return float(f"{value:.4g}")


class NumberSlider(QWidget):
    """A slider beside a box, which holds the value and also takes one beyond the slider's ends."""

    changed = Signal()

    def __init__(self, tip: str, limits: tuple[float, float], *, logarithmic: bool = False) -> None:
        super().__init__()
        self._span, self._logarithmic = limits, logarithmic
        self.slider = QSlider(Qt.Orientation.Horizontal)
        self.slider.setRange(0, _NOTCHES)
        self.box = QDoubleSpinBox()
        self.box.setRange(*limits)
        self.box.setSingleStep(1 if logarithmic else 0.05)
        self.box.setKeyboardTracking(False)
        self.box.setFixedWidth(96)
        self.setToolTip(plain_tip(tip))
        layout = tight(QHBoxLayout(self))
        layout.addWidget(self.slider, 1)
        layout.addWidget(self.box)
        self.slider.valueChanged.connect(self._on_slider)
        self.box.valueChanged.connect(self._on_box)

    @property
    def value(self) -> float:
        return float(self.box.value())

    def put(self, value: float) -> None:
        """Show a value without announcing it."""
        with QSignalBlocker(self.box), QSignalBlocker(self.slider):
            self.box.setValue(value)
            low, high, here = map(
                math.log if self._logarithmic else float, (*self._span, self.value)
            )
            self.slider.setValue(round(_NOTCHES * (here - low) / (high - low)))

    def set_span(self, low: float, high: float) -> None:
        self._span = low, high
        self.put(self.value)

    def _on_slider(self, notch: int) -> None:
        (low, high), fraction = self._span, notch / _NOTCHES
        value = (
            low * (high / low) ** fraction if self._logarithmic else low + fraction * (high - low)
        )
        with QSignalBlocker(self.box):
            self.box.setValue(float(f"{value:.3g}"))
        self.changed.emit()

    def _on_box(self, value: float) -> None:
        self.put(value)
        self.changed.emit()


class SettingControls(QWidget):
    """The thesis's presets and the three sliders, kept in step."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._own_kurtosis = math.nan
        self._presets = [Setting()]
        self.preset = combo("The settings that observers rated in Kalenova (2009).")
        self.preset.setPlaceholderText("Your own setting")
        self.preset.addItem("Original")
        for attribute, settings in THESIS_SETTINGS.items():
            for setting in settings:
                if setting not in self._presets:
                    self._presets.append(setting)
                    self.preset.addItem(f"{attribute.capitalize()}: {setting.label}")
        self.alpha = NumberSlider(_ALPHA_TIP, (0, 1))
        self.beta = NumberSlider(_BETA_TIP, (0.01, 100))
        self.beta.set_span(0.25, 2.25)
        self.kmax = NumberSlider(_KMAX_TIP, (0.01, 1e10), logarithmic=True)
        self.kmax.set_span(*_KMAX_SPAN)
        self.use_kmax = QCheckBox("Vividness kmax")
        self.use_kmax.setToolTip(plain_tip(_KMAX_TIP))
        self.fields = form(self)
        self.fields.addRow("Preset", self.preset)
        self.fields.addRow("Color kept α", self.alpha)
        self.fields.addRow("Contrast β", self.beta)
        self.fields.addRow(self.use_kmax, self.kmax)
        self.kmax.put(3)
        self.choose(Setting())

        self.preset.currentIndexChanged.connect(self._on_preset)
        self.alpha.changed.connect(self._on_change)
        self.beta.changed.connect(self._on_change)
        self.kmax.changed.connect(self._on_kmax)
        self.use_kmax.toggled.connect(self._on_change)

    @property
    def setting(self) -> Setting:
        kmax = self.kmax.value if self.use_kmax.isChecked() else None
        return Setting(self.alpha.value, self.beta.value, kmax)

    def choose(self, setting: Setting) -> None:
        self.alpha.put(setting.alpha)
        self.beta.put(setting.beta)
        self.kmax.put(setting.kmax or self.kmax.value)
        with QSignalBlocker(self.use_kmax):
            self.use_kmax.setChecked(setting.kmax is not None)
        self._on_change()

    def choose_ratios(self, colorfulness: float, vividness: float) -> None:
        """Go to αβ and kmax / max(k). As in the thesis, α only fades and β only strengthens."""
        keeps = math.isclose(vividness, 1, rel_tol=1e-3) or math.isnan(self._own_kurtosis)
        kmax = None if keeps else vividness * self._own_kurtosis
        self.choose(Setting(min(colorfulness, 1), max(colorfulness, 1), kmax))

    def set_own_kurtosis(self, kurtosis: float) -> None:
        """The cube's largest kurtosis, where the kmax slider rests while it is not in use."""
        self._own_kurtosis = kurtosis
        self.kmax.set_span(_KMAX_SPAN[0], max(_KMAX_SPAN[1], _KMAX_HEADROOM * kurtosis))
        self._rest_kmax()

    def _rest_kmax(self) -> None:
        if not self.use_kmax.isChecked() and math.isfinite(self._own_kurtosis):
            self.kmax.put(self._own_kurtosis)

    def _on_preset(self, index: int) -> None:
        if index >= 0:
            self.choose(self._presets[index])

    def _on_kmax(self) -> None:
        with QSignalBlocker(self.use_kmax):
            self.use_kmax.setChecked(True)
        self._on_change()

    def _on_change(self) -> None:
        self._rest_kmax()
        known = self.setting in self._presets
        with QSignalBlocker(self.preset):
            self.preset.setCurrentIndex(self._presets.index(self.setting) if known else -1)
        self.changed.emit()
