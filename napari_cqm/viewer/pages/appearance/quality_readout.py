"""A picture's attributes and their combinations, as a few lines of text."""

import math
from functools import partial

from qtpy.QtWidgets import QGridLayout, QWidget

from napari_cqm.io.inputs import as_cube
from napari_cqm.quality import blur_and_noise, combine
from napari_cqm.quality.colorfulness import measure_colorfulness
from napari_cqm.quality.discriminability import measure_discriminability
from napari_cqm.quality.naturalness import measure_naturalness
from napari_cqm.quality.picture import color_picture, gray_picture
from napari_cqm.sources import Array
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import heading, plain_label, plain_tip, tight

_UNKNOWN = "–"
_TIPS = {
    "Colorfulness": "Hasler and Süsstrunk's M3: 0 is gray, 45 average and 109 extreme.",
    "Memory colors": (
        "Measured naturalness: how near skin, grass and sky colors are to their remembered "
        "saturation, 0 to 1. It is "
        "undefined if the picture has none."
    ),
    "Blur": (
        "0 is sharp and 1 the limit, at 23 pixels a degree. In brackets, the spread of the edges "
        "in pixels of the preview, which may be smaller than the cube."
    ),
    "Noise": "0 is clean and 1 the limit. In brackets, its σ in gray levels of 255.",
    "Janssen": "Quality on 0 to 1: the mean of discriminability and memory colors.",
    "FUN": (
        "Quality on 0 to 1: the mean of fidelity (3D-SSIM against the original picture), "
        "discriminability and memory colors."
    ),
    "Minkowski": (
        "Quality on 0 to 1: the root mean square of discriminability, memory colors, 1 - blur "
        "and 1 - noise."
    ),
}
_MEANINGS = {
    "Colorfulness": "0 gray, 45 average",
    "Memory colors": "1 is most natural",
    "Blur": "0 is sharp",
    "Noise": "0 is clean",
    "Janssen": "0 to 1, Janssen",
    "FUN": "0 to 1, FUN",
    "Minkowski": "0 to 1, Minkowski",
}
_CAPTIONS = {"Janssen": "Overall", "FUN": "with fidelity", "Minkowski": "with blur, noise"}


class QualityReadout(QWidget):
    def __init__(self, context: Context) -> None:
        super().__init__()
        self._jobs = context.quiet_jobs()
        self._jobs.failed.connect(self._clear)
        #: The label that holds each value, by its caption.
        self.figures = {name: plain_label(wrap=False) for name in _TIPS}
        self.hint = plain_label("Measured quality needs a true-color picture.")
        grid = tight(QGridLayout(self))
        grid.setVerticalSpacing(0)
        grid.setHorizontalSpacing(8)
        for row, (name, meaning) in enumerate(_MEANINGS.items(), start=1):
            caption = plain_label(_CAPTIONS.get(name, name), wrap=False)
            note = plain_label(meaning, wrap=False)
            note.setStyleSheet("font-size: 8pt")
            for column, label in enumerate((caption, self.figures[name], note)):
                label.setToolTip(plain_tip(_TIPS[name]))
                grid.addWidget(label, row, column)
        grid.addWidget(heading("Measured on the preview"), 0, 0, 1, 3)
        grid.addWidget(self.hint, len(_MEANINGS) + 1, 0, 1, 3)
        grid.setColumnStretch(1, 1)
        self.set_picture(None)

    def set_picture(self, picture: Array | None, original: Array | None = None) -> None:
        self.hint.setVisible(picture is None)
        if picture is None:
            self._jobs.cancel()
            self._clear()
        else:
            self._jobs.start(partial(_measure, picture, original), self._show)

    def _show(self, figures: dict[str, str]) -> None:
        for name, label in self.figures.items():
            label.setText(figures.get(name, _UNKNOWN))

    def _clear(self, *_: object) -> None:
        self._show({})


def _measure(picture: Array, original: Array | None) -> dict[str, str]:
    cube = as_cube(picture, rgb=True, data_range=1, name="the picture")
    color, gray = color_picture(cube), gray_picture(cube)
    colorful = measure_colorfulness(color, "m3", maps=False)
    blur = blur_and_noise.measure_blur(gray, blur_and_noise.SAMPLES_PER_DEGREE, maps=False)
    noise = blur_and_noise.measure_noise(gray, blur_and_noise.VISUAL_NOISE, maps=False)
    values = {
        "discriminability": measure_discriminability(color),
        "naturalness": measure_naturalness(color, maps=False).score,
        "sharpness": 1 - blur.score,
        "cleanness": 1 - noise.score,
    }
    if original is not None and original.shape == picture.shape:
        before = as_cube(original, rgb=True, data_range=1, name="the original")
        values["fidelity"] = combine.measure_fidelity(cube, before)
    figures = {
        "Colorfulness": f"{colorful.score:.1f}",
        "Memory colors": _format(values["naturalness"]),
        "Blur": _format(blur.score, f" ({blur.details['sigma']:.1f} px)"),
        "Noise": _format(noise.score, f" (σ {noise.details['sigma']:.1f})"),
    }
    for caption, power in (("Janssen", 1), ("FUN", 1), ("Minkowski", combine.EXPONENT)):
        weights = dict.fromkeys(combine.RULES[caption.lower()][1], 1.0)
        if weights.keys() <= values.keys():
            figures[caption] = _format(combine.weighted_mean(values, weights, power))
    return figures


def _format(value: float, extra: str = "") -> str:
    return "undefined" if math.isnan(value) else f"{value:.2f}{extra}"
