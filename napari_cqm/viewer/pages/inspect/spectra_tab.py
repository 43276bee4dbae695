"""The spectra under the cursor and at the places that are kept, with their differences."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtCore import Signal

from napari_cqm.inspection.damage import map_unit
from napari_cqm.inspection.spectra import is_slow_to_probe
from napari_cqm.tiling import stage
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.layer_data import map_quantity
from napari_cqm.viewer.pages.inspect.band_plot import BandPlot, Curve, Style, in_one_frame
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.export import curves_frame
from napari_cqm.viewer.pages.inspect.legend import Legend, LegendEntry, format_value
from napari_cqm.viewer.pages.inspect.places import Places
from napari_cqm.viewer.pages.inspect.readings import Probe, Reading
from napari_cqm.viewer.pages.inspect.subjects import Subjects, locate
from napari_cqm.viewer.pages.inspect.tab import NO_CUBE, Tab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, plain_label
from napari_cqm.viewer.widgets.plots import Plot
from napari_cqm.viewer.workspace import Score

if TYPE_CHECKING:
    import pandas as pd

_HINT = "Point at the image to see its spectrum. Click to pin it."
_CURSOR_WIDTH = 2.2
# A hand moves the mouse this far, in screen pixels, in a click.
_CLICK_SLACK = 4
_MOST_SHADED = 8


class SpectraTab(Tab):
    file_stem = "spectra"
    #: There is a new `reading`.
    probed = Signal()

    def __init__(self, context: Context, subjects: Subjects, link: BandLink) -> None:
        super().__init__(context, subjects, link)
        #: What is under the cursor, or was when it left the cubes.
        self.reading: Reading | None = None
        self.cursor_curves: list[Curve] = []
        #: Each map's value there.
        self.map_readings: dict[Score, float] = {}
        self._own_call = ""
        self._pixels: object = None
        self._world: Any = None
        # Finishing the read under way keeps curves coming while the mouse moves.
        self._jobs = context.quiet_jobs(finish_running=True)
        self._last_error: str | None = None
        self._jobs.failed.connect(partial(setattr, self, "_last_error"))
        self._probe_again = context.debounce(self._on_touched)

        self.hint = plain_label()
        self.plot = BandPlot(context, link, "Value", 110)
        self.difference = BandPlot(context, link, "Difference", 110)
        self.difference.centered = True
        self.plot.follow(self.difference)
        # New text in a label would have the whole tab laid out and painted again at each move.
        self.where = Legend(self.plot)
        self.legend = Legend(self.plot, "Each cube's value at the marker, and its difference.")
        self.map_values = Legend(
            self.plot, "Each map's value at this pixel.", columns=2, most_rows=3
        )
        self.places = Places(context, subjects, self.plot)
        self.unpack_button = button(
            "Unpack for fast hovering",
            "This cube is stored in blocks so large that one spectrum takes decoding much of it. "
            "Copy it to a scratch file, which lasts while its layer does.",
            self._unpack,
        )
        self._saved_legend = Legend(self.plot, columns=2, most_rows=30)
        self._saved_legend.setParent(self)
        self._saved_legend.hide()
        for part in (self.unpack_button, self.hint, self.where, self.legend):
            self.column.addWidget(part)
        self.column.addWidget(self.plot, 3)
        self.column.addWidget(self.difference, 2)
        self.column.addWidget(self.map_values)
        # Its list scrolls, and so stays out of the tab's scroll area.
        self.layout().addWidget(self.places)

        subjects.resetting.connect(partial(setattr, self, "reading", None))
        subjects.changed.connect(self._on_cubes)
        subjects.touched.connect(self._probe_again.request)
        link.moved.connect(self._show_values)
        self.places.changed.connect(self._draw_places)
        viewer = self._viewer
        for callbacks, callback in (
            (viewer.mouse_move_callbacks, self._on_move),
            (viewer.mouse_drag_callbacks, self._on_press),
        ):
            callbacks.append(callback)
            context.lifetime.at_end(partial(callbacks.remove, callback))

    def point_at(self, world: Any) -> None:
        """Show the spectra at a (y, x) point of the world, if a cube lies there."""
        probe = Probe(self._subjects.overlay, self._subjects.footprints)
        maps = self._mapped_scores()
        prints = [self._subjects.footprint_of(score) for score in maps]
        pixels = locate(world, [*probe.footprints, *prints])
        cube_pixels, map_pixels = pixels[: len(probe.footprints)], pixels[len(probe.footprints) :]
        if pixels == self._pixels or not any(cube_pixels):
            return
        self._pixels, self._world = pixels, world
        if not any(locate(world, probe.footprints)):
            # The cursor is on a map that was moved beside its cubes.
            pairs = zip(probe.footprints, cube_pixels, strict=True)
            world = next(footprint.in_world(pixel) for footprint, pixel in pairs if pixel)
        wanted = [(score, score.result.map, at) for score, at in zip(maps, map_pixels, strict=True)]
        self._jobs.start(lambda: (probe.at_point(world), _map_values(wanted)), self._take)

    def enter(self) -> None:
        self._record_call()
        self.places.record_call()

    def frame(self) -> "pd.DataFrame | None":
        curves = self.plot.curves + self.difference.curves
        return curves_frame(curves, self._subjects.overlay.in_nm) if curves else None

    def picture_parts(self) -> list[Plot | Legend]:
        entries = [LegendEntry(e.name, "", e.style) for e in self.legend.entries]
        entries += [LegendEntry(p.reading.title, "", Style(p.color)) for p in self.places.shown]
        self._saved_legend.setFixedWidth(self.plot.width())
        self._saved_legend.show_entries(entries)
        parts: list[Plot | Legend] = [self._saved_legend, self.plot, self.difference]
        return parts if len(self._subjects.layers) > 1 else parts[:2]

    def _on_move(self, viewer: Any, event: Any) -> None:
        if self._context.widget.visibleRegion().isEmpty():
            return
        if viewer.dims.ndisplay == 2:
            with self._context.reporting():
                self.point_at(np.array(event.position[-2:]))
        elif self._subjects.layers:
            self._say(hint="Switch to the 2D view to point at spectra.")
            self._pixels = None

    def _on_press(self, viewer: Any, event: Any) -> Iterator[None]:
        # A click with one of a layer's tools is meant for that tool.
        tool = getattr(viewer.layers.selection.active, "mode", "pan_zoom")
        wanted = event.button == 1 and not event.modifiers and tool == "pan_zoom"
        if (
            not wanted
            or viewer.dims.ndisplay != 2
            or self._context.widget.visibleRegion().isEmpty()
        ):
            return
        world, pressed_at = np.array(event.position[-2:]), np.array(event.pos)
        while True:
            yield
            if np.abs(event.pos - pressed_at).max() > _CLICK_SLACK:
                return
            if event.type != "mouse_move":
                break
        with self._context.reporting():
            self.places.toggle_pin(world)

    def _on_cubes(self) -> None:
        overlay, several = self._subjects.overlay, len(self._subjects.layers) > 1
        self._jobs.cancel()
        full = overlay.cubes[0].data_range if overlay.cubes else None
        label = "Value" if full in (None, 1) else f"Value (of {full:g})"
        self.plot.set_labels("" if several else overlay.axis_label, label)
        self.plot.getAxis("bottom").setStyle(showValues=not several)
        self.difference.set_labels(overlay.axis_label, "Difference")
        self.difference.setVisible(several)
        for plot in (self.plot, self.difference):
            plot.set_span(overlay.positions)
        self.unpack_button.setVisible(any(map(is_slow_to_probe, overlay.cubes)))
        self.places.setEnabled(bool(overlay.cubes))
        self._take((None, {}))
        self._probe_again.request()

    def _on_touched(self) -> None:
        self._pixels = None
        self._draw_places()
        self._take((self.reading, self.map_readings))
        if self._world is not None:
            self.point_at(self._world)

    def _take(self, found: tuple[Reading | None, dict[Any, float]]) -> None:
        if found[0] is not self.reading and self._context.status.text == self._last_error:
            self._context.status.say("")
        self.reading = found[0]
        self.map_readings = {m: found[1].get(m, np.nan) for m in self._mapped_scores()}
        spectra, differences = self._curves(self.reading, None) if self.reading else ([], [])
        self.cursor_curves = spectra
        with in_one_frame(self.plot, self.difference):
            self.plot.show_curves(spectra, "cursor", steady=True)
            self.difference.show_curves(differences, "cursor", steady=True)
        self.map_values.show_entries([_map_entry(*pair) for pair in self.map_readings.items()])
        self._show_values()
        self.probed.emit()
        # The mouse crosses the image on its way to the button, and must not undo a deliberate act.
        if self._context.python_call in ("", self._own_call):
            self._record_call()

    def _draw_places(self) -> None:
        places, spectra, differences = self.places.shown, [], []
        areas = sum(not place.reading.pixels for place in places)
        for place in places:
            above, below = self._curves(place.reading, place.color, areas <= _MOST_SHADED)
            spectra += above
            differences += below
        self.plot.show_curves(spectra, "places", steady=True)
        self.difference.show_curves(differences, "places", steady=True)

    def _curves(
        self, reading: Reading, color: int | str | None, shaded: bool = False
    ) -> tuple[list[Curve], list[Curve]]:
        """A cube has its own dash. Under the cursor it has its own color too."""
        overlay, layers = self._subjects.overlay, self._subjects.layers
        spectra, differences, first = [], [], reading.spectra[0]
        for index, (layer, spectrum) in enumerate(zip(layers, reading.spectra, strict=True)):
            if spectrum is None:
                continue
            style = Style(index, index, _CURSOR_WIDTH) if color is None else Style(color, index)
            name = f"{reading.title}: {layer.name}"
            x, (values, spread) = overlay.positions[index], spectrum
            spectra.append(Curve(name, x, values, style, spread, shaded))
            if index and first is not None:
                change = overlay.at_reference_bands(index, values) - first.values
                name = f"{name} minus {layers[0].name}"
                alone = style._replace(dash=0) if len(layers) == 2 else style
                differences.append(Curve(name, overlay.positions[0], change, alone))
        return spectra, differences

    def _show_values(self) -> None:
        overlay, reading, band = self._subjects.overlay, self.reading, self._link.band
        if band is None and overlay.cubes and overlay.cubes[0].shape[0] == 1:
            band = 0
        entries, first = [], np.nan
        for index, layer in enumerate(self._subjects.layers):
            spectrum = reading.spectra[index] if reading and index < len(reading.spectra) else None
            text = "outside" if reading and spectrum is None else ""
            if spectrum is not None and band is not None:
                value = overlay.at_reference_bands(index, spectrum.values)[band]
                first = first if index else value
                text = format_value(value)
                if index and not np.isnan(value - first):
                    text = f"Δ {format_value(value - first, signed=True)}    {text}"
            entries.append(LegendEntry(layer.name, text, Style(index, index)))
        self.legend.show_entries(entries)
        if reading is None:
            self._say(hint=_HINT if overlay.cubes else NO_CUBE)
        else:
            at_band = "" if band is None else f" at {overlay.describe_band(band)}"
            empty = all(s is None or np.isnan(s.values).all() for s in reading.spectra)
            self._say(where=reading.detail + (": no data here" if empty else at_band))

    def _say(self, *, hint: str = "", where: str = "") -> None:
        self.hint.setText(hint)
        self.hint.setVisible(bool(hint))
        self.where.show_entries([LegendEntry(where)] if where else [])

    def _mapped_scores(self) -> list[Score]:
        """The pair's scores that have a map, with the visible one first."""
        scores = [score for score in self._subjects.scores if score.result.map is not None]
        return sorted(scores, key=lambda score: score is not self._subjects.score)

    def _record_call(self) -> None:
        if self.reading is not None:
            layers, lines = self._subjects.layers, []
            for number, (layer, pixel) in enumerate(
                zip(layers, self.reading.pixels, strict=True), 1
            ):
                name = f"spectrum_{number}" if layers[1:] else "spectrum"
                if pixel:
                    lines.append(f"{name} = {call('spectra_at', layer, [pixel])}")
            self._context.set_call(*lines)
            self._own_call = self._context.python_call

    def _unpack(self) -> None:
        cubes = self._subjects.overlay.cubes

        def unpack() -> None:
            for cube in filter(is_slow_to_probe, cubes):
                stage(cube.source, (cube.shape[0], 1, 1))

        self._context.jobs.start(
            unpack,
            lambda _: self.unpack_button.hide(),
        )


def _map_values(maps: Sequence[tuple[Score, Any, Any]]) -> dict[Score, float]:
    return {score: float(values[pixel]) for score, values, pixel in maps if pixel is not None}


def _map_entry(score: Score, value: float) -> LegendEntry:
    unit = "" if np.isnan(value) else map_unit(score.result)
    return LegendEntry(
        map_quantity(score.result, score.label), f"{format_value(value)} {unit}".strip()
    )
