"""The Distort page: one distortion, or a measured sweep over its strengths."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

from qtpy.QtWidgets import QLineEdit, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from napari_cqm.cube import Cube
from napari_cqm.distortions.compression import describe_size
from napari_cqm.distortions.spec import Distortion
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.errors import CqmError
from napari_cqm.experiments.sweeps import Sweep, sweep
from napari_cqm.io.text.tables import write_csv
from napari_cqm.io.text.typed import typed_series
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.metadata.history import BYTES, COMPRESSION_RATIO, EXPLAINED_VARIANCE
from napari_cqm.notes import as_note
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.layer_data import LayerData
from napari_cqm.viewer.layers import cube_of, put_on_top
from napari_cqm.viewer.pages.distort.contents import CubeContent, cube_content, series_content
from napari_cqm.viewer.pages.distort.sweep_view import SweepView
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import (
    StayingMenu,
    button,
    combo,
    form,
    heading,
    menu_text,
    plain_label,
    plain_tip,
    row,
    scroll_to,
    tight,
)
from napari_cqm.viewer.widgets.dialogs import ask_save_path
from napari_cqm.viewer.widgets.forms import OptionForm
from napari_cqm.viewer.widgets.header import ONE_CUBE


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


class DistortWidget(CqmWidget):
    """Compresses, adds noise, blurs or quantizes, and finds how much of it a cube can take."""

    roles = ONE_CUBE

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        #: The layer that the plotted sweep came from.
        self._swept: Any = None
        #: Written anew each time, as the layer may have been renamed.
        self._sweep_call: Callable[[], str] = str
        self._sweeping = False
        self._reveal_plot = self.context.debounce(self._scroll_to_end, delay_ms=50)
        self._make_controls()
        self._lay_out()
        self.lifetime.listen(self.workspace.cubes_changed, self._refresh)
        self.kind.currentIndexChanged.connect(self._refresh)
        self.series.textEdited.connect(lambda text: setattr(self.page, "series_text", text))
        self.series.returnPressed.connect(self.sweep_button.click)
        self.view.picked.connect(self._show_point)
        self.jobs.busy_changed.connect(self._on_busy)
        self._refresh()

    @property
    def distortion(self) -> Distortion:
        return DISTORTIONS[self.kind.currentData()]

    @property
    def page(self) -> DistortionForm:
        return self._pages[self.distortion.name]

    def _make_controls(self) -> None:
        self.kind = combo("What to do to a copy of the cube.")
        for name, distortion in DISTORTIONS.items():
            self.kind.addItem(distortion.title, name)
        self._pages = {name: DistortionForm(each) for name, each in DISTORTIONS.items()}
        self.hint = self.context.notice()
        self.apply_button = button("Apply", "Add the distorted cube, as the test.", self._apply)
        self.series = QLineEdit()
        self.measures = MeasureChoice("ssim3d")
        self.sweep_button = button(
            "Run sweep", "Measure every strength in the series.", self._sweep
        )
        self.view = SweepView(self.context)
        self.layer_button = button(
            "Add as layer", "Add the whole sweep as one layer with a slider.", self._add_series
        )
        self.csv_button = button("Export CSV…", "Save every score of the sweep.", self._save_csv)
        self.picture_button = button(
            "Save plot…",
            "Save the plot as PNG or SVG.",
            lambda: self.view.plot.ask_and_save("sweep.png"),
        )

    def report_subject(self) -> Any:
        return self.view.result or super().report_subject()

    def _lay_out(self) -> None:
        self.body.addWidget(_form_of({"Distortion": self.kind}))
        for page in self._pages.values():
            self.body.addWidget(page)
        self.body.addWidget(self.hint)
        self.body.addWidget(self.apply_button)
        self.body.addWidget(heading("Sweep: how much can it take?"))
        self.body.addWidget(
            _form_of({"Series": self.series, "Measures": row(self.measures, self.sweep_button)})
        )
        self.sweep_button.setFixedWidth(100)
        self.body.addWidget(self.view, 100)
        self.body.addStretch(1)
        self._exports = row(self.layer_button, self.csv_button, self.picture_button)
        self.footer.addWidget(self._exports)

    def _refresh(self) -> None:
        distortion, cube, hint = self.distortion, None, ""
        if self.workspace.reference is not None:
            try:
                cube = cube_of(self.workspace.reference)
                if reason := distortion.why_unavailable(cube):
                    hint = as_note(reason).about(f"{distortion.title} cannot run")
            except CqmError as error:
                hint = error.message
        self.hint.warn(hint)
        if self._swept is not self.workspace.reference or (
            self.view.result and cube and self.view.result.reference.source is not cube.source
        ):
            # The plot is another cube's.
            self.view.result = None
        for page in self._pages.values():
            page.setVisible(page is self.page)
        usual = distortion.series if cube is None else distortion.series_for(cube)
        self.series.setPlaceholderText(" ".join(f"{strength:g}" for strength in usual))
        self.series.setText(self.page.series_text or self.series.placeholderText())
        self.series.setCursorPosition(0)
        tip = f"The strengths to try ({distortion.unit}), with spaces between. 1-10 is a span."
        self.series.setToolTip(plain_tip(tip))
        self.measures.offer_for(cube)
        self._enable()

    def _enable(self) -> None:
        ready = self.workspace.reference is not None and not self.hint.text
        self.sweep_button.setEnabled(ready)
        # These would start a job, and so cancel a sweep that may have run for minutes.
        self.apply_button.setEnabled(ready and not self._sweeping)
        for part in (self.view, self._exports):
            part.setEnabled(not self._sweeping and self.view.result is not None)
        self.view.setVisible(self.view.result is not None)

    def _scroll_to_end(self) -> None:
        scroll_to(self.view.reading)

    def _on_busy(self, busy: bool) -> None:
        if not busy:
            self._sweeping = False
            self._enable()

    def _apply(self) -> None:
        with self.context.reporting():
            layer, distortion = self.workspace.reference, self.distortion
            cube = cube_of(layer)
            (strength,) = distortion.checked(cube, [self.page.strength()])
            keywords = {**distortion.fixed, distortion.strength.name: strength}
            keywords |= self.page.options()

            def done(content: CubeContent) -> None:
                self._put_cube(layer, content, (distortion.name, *keywords.items()))
                self.view.mark_shown(None)
                made = call(distortion.function.__name__, layer, **keywords)
                self.context.set_call(f"distorted = {made}", "cqm.show(distorted, viewer)")

            self.context.start_job(
                lambda: cube_content(distortion.function(cube, **keywords)),
                done,
                layer,
            )

    def _sweep(self) -> None:
        with self.context.reporting():
            layer, distortion = self.workspace.reference, self.distortion
            cube = cube_of(layer)
            text = self.series.text().strip() or self.series.placeholderText()
            arguments = (
                distortion.name,
                distortion.checked(
                    cube, typed_series(text, whole=distortion.strength.kind == "int")
                ),
            )
            if not self.measures.names:
                raise CqmError("Tick at least one measure under Measures.")
            own = self.page.options()
            keywords: dict[str, Any] = {
                "measures": self.measures.names,
                "options": {distortion.name: own} if own else None,
            }

            def done(result: Sweep) -> None:
                self.workspace.choose(reference=layer)
                self._swept = layer
                self.view.show_sweep(result)
                self._reveal_plot.request()
                self._sweep_call = partial(call, "sweep", layer, *arguments, **keywords)
                self.context.set_call(f"result = {self._sweep_call()}", "print(result)")
                self.status.say(f"Swept {cube.name}. Click a point to show its cube.")

            self.context.start_job(partial(sweep, cube, *arguments, **keywords), done, layer)
            self._sweeping = True
            self._enable()

    def _show_point(self, strength: float) -> None:
        if (result := self.view.result) is None:
            return

        def done(content: CubeContent) -> None:
            self._put_cube(self._swept, content, "point")
            self.view.mark_shown(strength)
            shown = f"cqm.show(result.cubes[{strength!r}], viewer)"
            self.context.set_call(f"result = {self._sweep_call()}", shown)

        work = partial(cube_content, result.cubes[strength])
        self.context.start_job(work, done, self._swept)

    def _add_series(self) -> None:
        if (result := self.view.result) is None:
            return

        def done(content: LayerData) -> None:
            slot, step = ("sweep", self._swept.unique_id, result.distortion), content.step
            layer = put_on_top(self.viewer, content, like=self._swept, slot=slot)
            self.context.set_call(
                f"result = {self._sweep_call()}", "cqm.show(result.cubes, viewer)"
            )
            thinned = f" Its pictures keep one pixel in {step} each way." if step > 1 else ""
            self.status.say(f"Added {layer.name}; its slider steps through the series.{thinned}")

        self.context.start_job(partial(series_content, result), done, self._swept)

    def _save_csv(self) -> None:
        result = self.view.result
        if result and (path := ask_save_path(self, "sweep.csv", {".csv": "CSV table"})):
            with self.context.reporting():
                write_csv(result.to_frame(), path)
                self.status.say(f"Saved {path}")

    def _put_cube(self, source: Any, content: CubeContent, slot: Hashable) -> None:
        # Chosen first, so that the new layer cannot become the reference.
        self.workspace.choose()
        own = "distort", source.unique_id, slot
        layer = put_on_top(self.viewer, content.bands, like=source, slot=own)
        if source is self.workspace.reference:
            self.workspace.choose(test=layer)
        self.display.suggest_color()
        facts = content.cube.metadata
        note = f"Added {layer.name}."
        if BYTES in facts:
            note += f" It takes {describe_size(content.cube)}."
        elif COMPRESSION_RATIO in facts:
            note += (
                f" Compressed {facts[COMPRESSION_RATIO]:.1f}:1, with "
                f"{100 * facts[EXPLAINED_VARIANCE]:.6g}% of the variance."
            )
        self.status.say(note)


def _form_of(controls: dict[str, QWidget]) -> QWidget:
    holder = QWidget()
    layout = form(holder)
    for label, control in controls.items():
        layout.addRow(label, control)
    return holder
