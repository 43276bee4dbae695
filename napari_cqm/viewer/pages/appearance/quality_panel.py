"""The Quality tab: measured attributes, and observers' typical ratings."""

import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF, Qt, Signal
from qtpy.QtWidgets import QHBoxLayout, QVBoxLayout, QWidget

from napari_cqm.quality.preference.model import (
    Prediction,
    PreferenceModel,
    Surface,
    preference_model,
)
from napari_cqm.sources import Array
from napari_cqm.viewer.pages.appearance.quality_readout import QualityReadout
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, combo, heading, plain_label, plain_tip, tight
from napari_cqm.viewer.widgets.dialogs import ask_file
from napari_cqm.viewer.widgets.plots import Plot

_PUBLISHED = {
    None: "All scenes",
    "rising": "Rising group",
    "peaked": "Peaked group",
}
_RATINGS_TIP = (
    "The ratings that the prediction is fitted to. Of the five published scenes, two with an "
    "object that draws the eye keep rising with vividness; the other three peak near the original."
)
_SURFACE_TIP = (
    "Predicted rating over the rated settings; brighter is better. The ring is the current "
    "setting, a cross if it lies outside, and the star is the best. Click to go to a setting."
)
_LOAD_TIP = (
    "Fit the model to your own ratings: a CSV file with columns colorfulness, vividness and "
    "quality or naturalness, or the study.json of a rating study of a quality ruler."
)


class _Fitted(NamedTuple):
    model: PreferenceModel
    surface: Surface
    best: Prediction
    #: The ratings' file or folder, and the group.
    origin: tuple[Path | None, str | None]


class QualityPanel(QWidget):
    """The host sends it each picture and setting, and follows its signal."""

    #: Colorfulness (αβ) and vividness (kmax / max(k)) that the user asks to go to.
    setting_chosen = Signal(float, float)

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._setting = 1.0, 1.0
        self._fitted: _Fitted | None = None
        #: The fit behind each entry of `ratings`; a published one is made when first chosen.
        self._fits: dict[int, _Fitted] = {}
        self._fitting, self._loading = context.quiet_jobs(), context.quiet_jobs()
        self._status = context.status

        self.readout = QualityReadout(context)
        self.plot = _SurfacePlot(context)
        self.plot.setToolTip(plain_tip(_SURFACE_TIP))
        self.plot.picked.connect(self.setting_chosen)
        self.ratings = combo(_RATINGS_TIP)
        self.ratings.addItems(_PUBLISHED.values())
        self.ratings.currentIndexChanged.connect(self._choose)
        self.load_button = button("Own ratings…", _LOAD_TIP, self._ask_for_ratings)
        self.best_button = button("Go to best", "Move the sliders to the star.", self._go_to_best)
        self.predicted, self.notes = plain_label(), plain_label()

        side = tight(QVBoxLayout())
        for control in (self.ratings, self.load_button, self.predicted):
            control.setFixedWidth(146)
            side.addWidget(control)
        side.addStretch()
        side.addWidget(self.best_button)
        middle = tight(QHBoxLayout())
        middle.addWidget(self.plot, 1)
        middle.addLayout(side)
        layout = tight(QVBoxLayout(self))
        layout.addWidget(self.readout)
        self.rated = QWidget()
        rated = tight(QVBoxLayout(self.rated))
        rated.addWidget(heading("Typical rating of these slider settings"))
        rated.addWidget(plain_label("It is the same for any cube, and says nothing of this one."))
        rated.addLayout(middle, 1)
        rated.addWidget(self.notes)
        layout.addWidget(self.rated, 100)
        layout.addStretch(1)
        # Room for a caution, so that the plot keeps its size as one comes and goes.
        self.notes.setMinimumHeight(3 * self.notes.fontMetrics().lineSpacing())
        self.notes.setAlignment(Qt.AlignmentFlag.AlignTop)
        self._choose(0)

    def set_picture(self, picture: Array | None, original: Array | None = None) -> None:
        """Measure a (y, x, 3) sRGB picture on 0..1. The FUN rule needs the `original` too."""
        self.readout.set_picture(picture, original)

    def show_ratings(self, shown: bool) -> None:
        """Observers rated changes to whole scenes, so their ratings do not hold for a region."""
        self.rated.setVisible(shown)

    def set_setting(self, *, colorfulness: float, vividness: float) -> None:
        self._setting = colorfulness, vividness
        self._predict()

    def load_ratings(self, path: str | Path) -> None:
        """Add a CSV file or a study to the choices, and choose it."""
        self._loading.start(partial(_own_fits, Path(path)), self._add_fits)

    def _ask_for_ratings(self) -> None:
        kinds = "Ratings or a study (*.csv *.tsv *.txt *.json);;All files (*)"
        if path := ask_file(self, "Open ratings", kinds):
            self.load_ratings(path)

    def _add_fits(self, fits: dict[str, _Fitted]) -> None:
        # A file that is loaded again replaces its entries.
        known = {fitted.origin: index for index, fitted in self._fits.items()}
        indices = []
        for label, fitted in fits.items():
            indices.append(known.get(fitted.origin, self.ratings.count()))
            self._fits[indices[-1]] = fitted
            if fitted.origin not in known:
                self.ratings.addItem(label)
        self.ratings.setCurrentIndex(indices[0])
        self._choose(indices[0])
        self._status.say("")

    def _choose(self, index: int) -> None:
        self._fitting.cancel()
        self._fitted = self._fits.get(index)
        if self._fitted is None:
            work = partial(_fit, None, list(_PUBLISHED)[index], None)
            self._fitting.start(work, partial(self._keep, index))
        self.best_button.setEnabled(self._fitted is not None)
        self.plot.show_fit(self._fitted)
        self._predict()

    def _keep(self, index: int, fitted: _Fitted) -> None:
        self._fits[index] = fitted
        self._choose(index)

    def _predict(self) -> None:
        colorfulness, vividness = self._setting
        if self._fitted is None or not (0 <= colorfulness < math.inf and 0 < vividness < math.inf):
            self.predicted.setText("Fitting…" if self._fitted is None else "No prediction")
            self.plot.mark(None)
            self.notes.clear()
            return
        model = self._fitted.model
        found = model.predict(colorfulness, vividness)
        scores = [f"{name.capitalize()} {getattr(found, name):.1f}" for name in model.outputs]
        low, high = model.scale
        self.predicted.setText("\n".join([f"From {low:g} to {high:g} (best):", *scores]))
        self.notes.setText(f"{found.basis} {found.caution}".strip())
        self.plot.mark(found)

    def _go_to_best(self) -> None:
        if self._fitted is not None:
            self.setting_chosen.emit(self._fitted.best.colorfulness, self._fitted.best.vividness)


class _SurfacePlot(Plot):
    """The surface on a unit square, so that an input that was never varied still has a width."""

    picked = Signal(float, float)

    def __init__(self, context: Context) -> None:
        super().__init__(context, "Colorfulness αβ", "Vividness", height=150)
        self._surface: Surface | None = None
        self.image = pg.ImageItem(axisOrder="row-major")
        self.image.setColorMap(pg.colormap.get("viridis"))
        self.star = pg.ScatterPlotItem(symbol="star", size=13, pen="k", brush="w")
        self.halo = pg.ScatterPlotItem(size=13, pen=pg.mkPen("k", width=4), brush=None)
        self.ring = pg.ScatterPlotItem(size=13, pen=pg.mkPen("w", width=2), brush=None)
        for item in (self.image, self.star, self.halo, self.ring):
            self.addItem(item)
        self.showGrid(x=False, y=False)
        self.setMouseEnabled(x=False, y=False)
        self.hideButtons()
        self.getAxis("bottom").setStyle(hideOverlappingLabels=False)
        self.setRange(xRange=(0, 1), yRange=(0, 1), padding=0.09)
        self.scene().sigMouseClicked.connect(self._on_click)

    def show_fit(self, fitted: _Fitted | None) -> None:
        self._surface = surface = None if fitted is None else fitted.surface
        if fitted is None or surface is None:
            self.image.clear()
            self.star.clear()
            for side in ("bottom", "left"):
                self.getAxis(side).setTicks([[]])
            return
        values = getattr(surface, fitted.model.outputs[0])
        self.image.setImage(values, levels=(values.min(), values.max() + 1e-6))
        half = 0.5 / (len(values) - 1)
        self.image.setRect(QRectF(-half, -half, 1 + 2 * half, 1 + 2 * half))
        for side, axis in (("bottom", surface.colorfulness), ("left", surface.vividness)):
            levels = {axis[0], axis[-1]} | ({1.0} if 0.15 < _place(1, axis) < 0.85 else set())
            self.getAxis(side).setTicks([[(_place(v, axis), f"{v:.3g}") for v in levels]])
        self.star.setData(*self._position(fitted.best, surface))

    def mark(self, found: Prediction | None) -> None:
        for item in (self.halo, self.ring):
            if found is None or self._surface is None:
                item.clear()
            else:
                symbol = "x" if found.outside else "o"
                item.setData(*self._position(found, self._surface), symbol=symbol)

    @staticmethod
    def _position(found: Prediction, surface: Surface) -> tuple[list[float], list[float]]:
        across = _place(found.colorfulness, surface.colorfulness)
        return [across], [_place(found.vividness, surface.vividness)]

    def _on_click(self, event: Any) -> None:
        box = self.getViewBox()
        inside = box.sceneBoundingRect().contains(event.scenePos())
        if self._surface is not None and inside and event.button() == Qt.MouseButton.LeftButton:
            point = box.mapSceneToView(event.scenePos())
            colorfulness, vividness = self._surface[:2]
            steps = np.linspace(0, 1, len(colorfulness))
            self.picked.emit(
                np.interp(point.x(), steps, colorfulness), np.interp(point.y(), steps, vividness)
            )


def _place(value: float, axis: Array) -> float:
    """Where a value lies along an axis, held to 0..1."""
    if math.isclose(axis[0], axis[-1]):
        return 0.5
    return float(np.interp(value, axis, np.linspace(0, 1, len(axis))))


def _fit(ratings: Any, group: str | None, path: Path | None) -> _Fitted:
    model = preference_model(ratings, group=group)
    return _Fitted(model, model.surface(), model.best(), (path, group))


def _own_fits(path: Path) -> dict[str, _Fitted]:
    """A fit to all the ratings, then one for each of their groups, by label."""
    ratings: Any = path
    if path.is_dir() or path.suffix.lower() == ".json":
        from napari_cqm.studies.study import open_study

        ratings = open_study(path)
        path = ratings.folder
    whole = _fit(ratings, None, path)
    groups = {f"{path.name}: {group}": _fit(ratings, group, path) for group in whole.model.groups}
    return {path.name: whole} | groups
