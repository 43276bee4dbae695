"""The places whose spectra stay on the plot: pins, and what a layer marks."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Labels, Points, Shapes
from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QColor, QIcon, QKeyEvent, QPixmap
from qtpy.QtWidgets import (
    QAbstractItemView,
    QInputDialog,
    QListWidget,
    QListWidgetItem,
    QVBoxLayout,
    QWidget,
)

from napari_cqm.io.layers import Drawing, to_world
from napari_cqm.metadata.position import transform_points
from napari_cqm.sources import Array
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.jobs import Lifetime
from napari_cqm.viewer.layers import transform_events
from napari_cqm.viewer.pages.inspect.marks import Marks
from napari_cqm.viewer.pages.inspect.readings import MOST_PLACES, Probe, Reading
from napari_cqm.viewer.pages.inspect.subjects import Subjects, locate
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, plain_label, row, tight
from napari_cqm.viewer.widgets.pickers import LayerPicker
from napari_cqm.viewer.widgets.plots import Plot

_COLORS = 8
_ROW_HEIGHT = 17
_MOST_ROWS = 3
_EDIT_DELAY_MS = 50


class Place(NamedTuple):
    reading: Reading
    #: An index into the theme's colors, or a color's name.
    color: int | str
    #: The pin's number, or None for a layer's place.
    pin: int | None = None


class _List(QListWidget):
    delete_pressed = Signal()

    def keyPressEvent(self, event: QKeyEvent) -> None:
        # Passed on, these keys would delete napari's selected layer.
        if event.key() in (Qt.Key.Key_Delete, Qt.Key.Key_Backspace):
            self.delete_pressed.emit()
        else:
            super().keyPressEvent(event)


class Places(QWidget):
    """Lists the places and marks them on the canvas. Selecting rows shows only those."""

    changed = Signal()

    def __init__(self, context: Context, subjects: Subjects, plot: Plot) -> None:
        super().__init__(context.widget)
        self._context, self._viewer, self._subjects, self._plot = (
            context,
            context.viewer,
            subjects,
            plot,
        )
        #: In the reference's pixels, so that they move with it.
        self._pins: dict[int, Array] = {}
        self._pinned: dict[int, Reading] = {}
        self._drawn: list[Reading] = []
        self.all: list[Place] = []
        self._name_keys: list[str] = []
        self.marks = Marks(context)
        self._pin_jobs, self._layer_jobs = context.quiet_jobs(), context.quiet_jobs()
        self._read_layer_later = context.debounce(self._read_layer, _EDIT_DELAY_MS)
        self._watching = Lifetime()

        self.layer = LayerPicker(
            context,
            "A Points layer gives a curve for each point. A Shapes or Labels layer gives each "
            "region's mean, shaded one standard deviation to either side.",
            lambda layer: isinstance(layer, (Points, Shapes, Labels)),
            none_text="No points or regions",
            default=lambda layers: layers[-1] if layers else None,
        )
        self.clear_button = button("Clear pins", "Remove every pinned spectrum.", self.clear_pins)
        self.list = _List()
        self.list.setToolTip("Select rows to see only those. Double-click renames. Delete unpins.")
        self.list.setSelectionMode(QAbstractItemView.SelectionMode.MultiSelection)
        self.list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.list.setIconSize(QSize(10, 10))
        self.progress = context.progress_bar(self._layer_jobs)
        layout = tight(QVBoxLayout(self))
        layout.addWidget(row(plain_label("Layer", wrap=False), self.layer, self.clear_button))
        layout.addWidget(self.list)
        layout.addWidget(self.progress)

        context.lifetime.at_end(self._watching.end)
        self.layer.changed.connect(self._on_layer)
        self.list.itemSelectionChanged.connect(self._show)
        self.list.itemDoubleClicked.connect(self._ask_for_name)
        self.list.delete_pressed.connect(self._unpin_selected)
        subjects.changed.connect(self._on_cubes)
        subjects.moved.connect(self._read_all)
        plot.restyled.connect(self._fill)
        self._on_layer()
        context.lifetime.listen(context.workspace.restored, self._restore_pins)
        self._restore_pins()

    @property
    def shown(self) -> list[Place]:
        rows = sorted(index.row() for index in self.list.selectedIndexes())
        return [self.all[row] for row in rows] or self.all

    def toggle_pin(self, world: Any) -> None:
        """Pin the spectra at a point of the world, or unpin them if that pixel has a pin."""
        footprints = self._subjects.footprints
        pixels = locate(world, footprints)
        if not any(pixels):
            return
        for number, point in self._pins.items():
            if locate(footprints[0].in_world(point), footprints) == pixels:
                del self._pins[number]
                break
        else:
            self._pins[max(self._pins, default=0) + 1] = footprints[0].in_image(world)
        self._read_pins()

    def clear_pins(self) -> None:
        self._pins.clear()
        self._read_pins()

    def rename(self, index: int, name: str) -> None:
        """Name one of the listed places. An empty name gives it its own again."""
        key = self._name_keys[index]
        self._context.workspace.settings["place_names"] = self._names() | {key: name.strip()}
        self._fill()

    def _names(self) -> dict[str, Any]:
        names = self._context.workspace.settings.get("place_names")
        return names if isinstance(names, dict) else {}

    def _ask_for_name(self, item: QListWidgetItem) -> None:
        index = self.list.row(item)
        name, agreed = QInputDialog.getText(
            self, "Rename", "Name", text=self.all[index].reading.name
        )
        if agreed:
            self.rename(index, name)

    def _unpin_selected(self) -> None:
        for index in self.list.selectedIndexes():
            self._pins.pop(self.all[index.row()].pin or 0, None)
        self._read_pins()

    def _on_cubes(self) -> None:
        self._pinned, self._drawn = {}, []
        if not self._subjects.layers:
            self._pins.clear()
        self._fill()
        self._read_all()

    def _read_all(self) -> None:
        self._read_pins()
        self._layer_jobs.cancel()
        self._read_layer_later.request()

    def _probe(self) -> Probe:
        return Probe(self._subjects.overlay, self._subjects.footprints)

    def _restore_pins(self) -> None:
        with suppress(TypeError, ValueError):
            points = np.array(self._context.workspace.settings.get("pins", ()), float)
            self._pins = dict(enumerate(points.reshape(-1, 2), start=1))
        if self._subjects.layers:
            self._read_pins()

    def _read_pins(self) -> None:
        self._context.workspace.settings["pins"] = [
            list(map(float, p)) for p in self._pins.values()
        ]
        if not self._pins:
            self._pin_jobs.cancel()
            self._take_pins({})
            return
        probe = self._probe()
        points = {n: probe.footprints[0].in_world(point) for n, point in self._pins.items()}
        self._pin_jobs.start(
            lambda: {n: probe.at_point(world, f"Pin {n}") for n, world in points.items()},
            self._take_pins,
        )

    def _take_pins(self, readings: dict[int, Reading | None]) -> None:
        self._pinned = {number: reading for number, reading in readings.items() if reading}
        self._fill()
        self.record_call()

    def _on_layer(self) -> None:
        self._watching.end()
        if (layer := self.layer.layer) is not None:
            for emitter in transform_events(layer):
                self._watching.listen(emitter, self._read_layer_later.request)
        if isinstance(layer, Labels):
            self._watching.listen(layer.events.colormap, self._fill)
        self._layer_jobs.cancel()
        self._read_layer_later.request()

    def _read_layer(self) -> None:
        layer, probe = self.layer.layer, self._probe()
        if layer is None or not probe.footprints:
            self._take_drawn(([], 0))
        elif isinstance(layer, Points):
            points = transform_points(to_world(layer), np.asarray(layer.data)[:, -2:])
            self._layer_jobs.start(partial(probe.at_points, points), self._take_drawn)
        else:
            drawings = [Drawing.of(layer, like) for like in self._subjects.layers]
            noun = "Label" if isinstance(layer, Labels) else "Shape"
            self._layer_jobs.start(partial(probe.in_areas, drawings, noun), self._take_drawn)

    def _take_drawn(self, found: tuple[list[Reading], int]) -> None:
        self._drawn, left_out = found
        self._fill()
        self.record_call()
        note = f"The first {MOST_PLACES} are shown. The Python call gives the other {left_out} too."
        self.progress.say(note if left_out else "")

    def record_call(self) -> None:
        """Make the places' spectra what Copy Python call repeats."""
        lines = []
        for index, layer in enumerate(self._subjects.layers):
            suffix = f"_{index + 1}" if self._subjects.layers[1:] else ""
            pixels = [r.pixels[index] for r in self._pinned.values() if r.pixels[index]]
            if pixels:
                lines.append(f"pins{suffix} = {call('spectra_at', layer, pixels)}")
            if self._drawn and self.layer.layer is not None:
                lines.append(f"places{suffix} = {call('spectra_at', layer, self.layer.layer)}")
        if lines:
            self._context.set_call(*lines)

    def _fill(self) -> None:
        # The first colors are the cubes' own, under the cursor.
        first = min(len(self._subjects.layers), _COLORS // 2)
        colors = range(first, _COLORS)
        after_pins = max(self._pinned, default=0)
        selected = {self.all[index.row()].reading.name for index in self.list.selectedIndexes()}
        self.all = [Place(r, colors[(n - 1) % len(colors)], n) for n, r in self._pinned.items()]
        self.all += [
            Place(r, self._label_color(r) or colors[n % len(colors)])
            for n, r in enumerate(self._drawn, after_pins)
        ]
        self._name_keys = list(map(self._name_key, self.all))
        for index, (key, place) in enumerate(zip(self._name_keys, self.all, strict=True)):
            if name := self._names().get(key):
                self.all[index] = place._replace(reading=replace(place.reading, name=str(name)))
        blocked = self.list.blockSignals(True)
        self.list.clear()
        for place in self.all:
            swatch = QPixmap(10, 10)
            swatch.fill(QColor(self._plot.color(place.color)))
            item = QListWidgetItem(QIcon(swatch), place.reading.title, self.list)
            item.setSizeHint(QSize(0, _ROW_HEIGHT))
            item.setSelected(place.reading.name in selected)
        self.list.blockSignals(blocked)
        self.list.setFixedHeight(min(len(self.all), _MOST_ROWS) * _ROW_HEIGHT + 6)
        self.list.setVisible(bool(self.all))
        self.clear_button.setEnabled(bool(self._pins))
        self._show()

    def _name_key(self, place: Place) -> str:
        """What a given name is kept under: a pin's pixel, or a layer and the place's own name."""
        if place.pin is not None or self.layer.layer is None:
            return place.reading.detail
        return f"{self.layer.layer.name}: {place.reading.name}"

    def _label_color(self, reading: Reading) -> str | None:
        """The color that a painted label has on the canvas."""
        if not isinstance(layer := self.layer.layer, Labels) or not reading.label:
            return None
        return str(QColor.fromRgbF(*layer.colormap.map(np.array([reading.label]))[0, :3]).name())

    def _show(self) -> None:
        self.marks.show([(p.reading.world, self._plot.color(p.color)) for p in self.shown])
        self.changed.emit()
