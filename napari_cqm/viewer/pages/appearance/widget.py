"""The Appearance page: a cube's colorfulness and vividness, with a live preview."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QCheckBox

from napari_cqm.appearance.preview import Preview, Previewer
from napari_cqm.color.spectra import why_no_color
from napari_cqm.io.layers import Drawing
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import LayerData
from napari_cqm.viewer.layers import cube_of, put_on_top, remove_layer
from napari_cqm.viewer.pages.appearance import work
from napari_cqm.viewer.pages.appearance.quality_panel import QualityPanel
from napari_cqm.viewer.pages.appearance.settings import RulerTab, SettingControls
from napari_cqm.viewer.pages.appearance.statistics_plots import StatisticsPlots
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import (
    button,
    combo,
    plain_label,
    plain_tip,
    row,
    scrolling,
    shrinking_tabs,
)
from napari_cqm.viewer.widgets.header import ONE_CUBE
from napari_cqm.viewer.widgets.messages import Remedy

_PREVIEW_SLOT = "appearance preview"
#: The keywords of `adjust_appearance` that take the region, for each way to use it.
_REGION_USES = {
    "The marked area alone": ("mask",),
    "Each label alone": ("mask", "regions"),
    "Each label, and the rest": ("regions",),
}
_RANGE_TIP = (
    "The fraction of values that were between 0 and the cube's range and now are not, counted on a "
    "sample of up to a million."
)


class AppearanceWidget(CqmWidget):
    """Changes a cube's appearance with the statistical model."""

    roles = ONE_CUBE | {"region": "Region"}
    scrolls = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._previewer: Previewer | None = None
        self._prepared: Previewer | None = None
        self._shown: Preview | None = None
        #: The layer that was last read, or None if it must be read again.
        self._read_for: Any = None
        #: Whether Apply or a ruler is at work; reading another cube waits for that.
        self._applying = False
        #: Apply takes the preview off the canvas until a control is moved.
        self._previewing = True
        self._awaits_paint = False
        # Not at once: napari may be partway through removing layers, or through a brush stroke.
        self._catch_up = self.context.debounce(self._read)
        self.previews = self.context.quiet_jobs(finish_running=True)

        self.region_use = combo("Each area that changes is adjusted by its own statistics.")
        self.region_use.addItems(list(_REGION_USES))
        self.controls = SettingControls()
        self.kurtosis_note, self.range_note = plain_label(), plain_label()
        self.kurtosis_note.setToolTip("That of the pixels to change. A Gaussian's is 3.")
        self.range_note.setToolTip(plain_tip(_RANGE_TIP))
        self.live = QCheckBox("Preview")
        self.live.setChecked(True)
        self.live.setToolTip("Show the setting as a layer. Untick to see what lies beneath.")
        self.clip = QCheckBox("Clip")
        self.clip.setToolTip("Clip the result to 0 and the cube's range.")
        self.plots, self.quality = StatisticsPlots(self.context), QualityPanel(self.context)
        self.ruler = RulerTab(self.add_ruler)
        self.apply_button = button("Apply", "Add the exact cube, as the test.", self.apply)
        self.remedies = {"clip": Remedy("Clip, and apply again", self._clip_and_apply)}
        self._lay_out()

        self.lifetime.listen(self.workspace.cubes_changed, self._on_cubes)
        self.lifetime.listen(self.workspace.edited, self._on_edited)
        self.lifetime.listen(self.workspace.region_changed, self._forget)
        self.region_use.currentIndexChanged.connect(self._forget)
        self.controls.changed.connect(self._on_setting)
        self.clip.toggled.connect(self._on_setting)
        self.live.toggled.connect(self._on_setting)
        self.tabs.currentChanged.connect(self._show_in_tab)
        self.quality.setting_chosen.connect(self.controls.choose_ratios)
        self.jobs.busy_changed.connect(self._on_busy)
        self.lifetime.at_end(partial(remove_layer, self.viewer, _PREVIEW_SLOT))
        self._forget()

    def apply(self) -> None:
        """Add the exact lazy cube."""
        setting = self.controls.setting
        with self.context.reporting():
            subject = self._subject()
            code = call(
                "adjust_appearance",
                self.workspace.reference,
                **setting._asdict(),
                **self._options(),
            )
            layer, slot = self.workspace.reference, self._slot(setting)

            def show(content: LayerData | None) -> None:
                if content is None:
                    self.status.say("This setting leaves the cube as it is. Move a slider first.")
                    return
                adjusted = put_on_top(self.viewer, content, like=layer, slot=slot)
                if layer is self.workspace.reference:
                    self.workspace.choose(test=adjusted)
                self.display.suggest_color()
                self.status.say(f"Added {adjusted.name}.")

            job = partial(work.apply, subject, setting, self.clip.isChecked())
            self._start(job, show, f"adjusted = {code}", call("show", Code("adjusted")))

    def add_ruler(self) -> None:
        """Add a series of settings as one layer."""
        with self.context.reporting():
            if self._previewer is None:
                return
            own = self._previewer.model.largest_kurtosis()
            settings = self.ruler.settings(self.controls.setting, own)
            code = call(
                "quality_ruler", self.workspace.reference, settings=settings, **self._options()
            )
            job = partial(work.ruler, self._subject(), settings, self.clip.isChecked())
            show = partial(
                put_on_top, self.viewer, like=self.workspace.reference, slot=self._slot("ruler")
            )
            self._start(job, show, f"ruler = {code}", call("show", Code("ruler")))

    def showEvent(self, event: QEvent) -> None:
        super().showEvent(event)
        self._catch_up.request()

    def hideEvent(self, event: QEvent) -> None:
        super().hideEvent(event)
        self._catch_up.request()

    def _lay_out(self) -> None:
        # One form for all the rows lines their labels up.
        self.controls.fields.insertRow(0, "Change", self.region_use)
        self.tabs = shrinking_tabs()
        self.tabs.addTab(scrolling(self.plots), "Statistics")
        self.tabs.addTab(scrolling(self.quality), "Quality")
        self.tabs.addTab(scrolling(self.ruler), "Ruler")
        for part in (self.controls, self.kurtosis_note, self.range_note):
            self.body.addWidget(part)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(row(self.live, self.clip, self.apply_button))

    def _clip_and_apply(self) -> None:
        self.clip.setChecked(True)
        self.apply()

    def _region_keywords(self) -> tuple[str, ...]:
        return () if self.workspace.region is None else _REGION_USES[self.region_use.currentText()]

    def _options(self) -> dict[str, Any]:
        areas = dict.fromkeys(self._region_keywords(), self.workspace.region)
        return {**areas, "clip": self.clip.isChecked() or None}

    def _subject(self) -> work.Subject:
        layer, region = self.workspace.reference, self.workspace.region
        areas = {keyword: Drawing.of(region, layer) for keyword in self._region_keywords()}
        known = None if self._previewer is None else self._previewer.model
        return work.Subject(cube_of(layer), areas.get("regions"), areas.get("mask"), known)

    def _slot(self, kind: Any) -> tuple[Any, ...]:
        """A result replaces the last one with the same cube, region and setting."""
        cube, region = self.workspace.reference, self.workspace.version_of(self.workspace.region)
        return (
            "appearance",
            cube.unique_id,
            region and region.number,
            self._region_keywords(),
            self.clip.isChecked(),
            kind,
        )

    def _start(self, job: Callable[[], Any], show: Callable[[Any], object], *lines: str) -> None:
        def done(made: Any) -> None:
            self._previewing = False
            remove_layer(self.viewer, _PREVIEW_SLOT)
            self.workspace.choose()
            show(made)
            self.context.set_call(*lines)

        self._applying = True
        if self._previewer is None:
            self._read_for = None
        self.context.start_job(job, done, self.workspace.reference)

    def _on_cubes(self) -> None:
        if self._read_for is not self.workspace.reference:
            self._forget()

    def _on_edited(self, layer: Any) -> None:
        if layer is self.workspace.reference:
            self._forget()

    def _forget(self) -> None:
        """Drop what was read, as the cube or the region is another."""
        self._previewer, self._read_for, self._previewing = None, None, True
        self._prepared, self._awaits_paint = None, False
        self.previews.cancel()
        if not self._applying:
            self.jobs.cancel()
        self._show_values(None)
        self.kurtosis_note.setText(_own_kurtosis_note(None))
        self.controls.fields.setRowVisible(self.region_use, self.workspace.region is not None)
        self.quality.show_ratings(self.workspace.region is None)
        self.apply_button.setEnabled(self.workspace.reference is not None)
        self.ruler.add_button.setEnabled(False)
        self._catch_up.request()

    def _read(self) -> None:
        """Bring the preview in line with the workspace. A hidden page shows and reads nothing."""
        layer = self.workspace.reference
        # The old picture stays while the new one is made, so that there is something to paint on.
        is_coming = self._read_for is None or self.jobs.busy or self._previewer is not None
        if layer is None or not self._wants_preview() or not (is_coming or self._awaits_paint):
            remove_layer(self.viewer, _PREVIEW_SLOT)
        if layer is None or self._applying or not self.isVisible():
            return
        if self._read_for is None:
            self._read_for = layer
            self.context.start_job(partial(work.prepare, self._subject()), self._on_read)
        elif self._previewer and self._previewer.model.is_ready_for(self.controls.setting):
            self._request_preview()

    def _on_read(self, previewer: Previewer | LayerData) -> None:
        if isinstance(previewer, LayerData):
            self._awaits_paint = True
            self._put_preview(previewer)
            self.status.say("Paint the area to change, on the canvas.")
            return
        self._previewer = previewer
        self.kurtosis_note.setText(_own_kurtosis_note(previewer))
        self.controls.set_own_kurtosis(previewer.model.largest_kurtosis())
        self.plots.set_cube(previewer)
        self.ruler.add_button.setEnabled(True)
        self._request_preview()

    def _on_busy(self, busy: bool) -> None:
        if not busy:
            self._applying = False
            self._catch_up.request()

    def _wants_preview(self) -> bool:
        return bool(self._previewing and self.live.isChecked() and self.isVisible())

    def _on_setting(self) -> None:
        self._previewing = True
        if self._previewer is None and not self.jobs.busy:
            # The reading was cancelled, and is wanted after all.
            self._read_for = None
        if self._previewer is None or not self._wants_preview():
            self._catch_up.request()
        self._request_preview()

    def _request_preview(self) -> None:
        previewer, setting = self._previewer, self.controls.setting
        if previewer is None:
            return
        if previewer.model.is_ready_for(setting):
            job = partial(work.preview, previewer, setting, self.clip.isChecked())
            self.previews.start(job, self._on_preview)
        elif not self.jobs.busy:
            self.jobs.start(previewer.model.histograms, lambda _: None)

    def _on_preview(self, found: tuple[Preview, LayerData]) -> None:
        preview, content = found
        self._put_preview(content)
        self._show_values(preview)
        # The first preview does not wait for this.
        if self._previewer is not self._prepared and self._previewer and not self.previews.busy:
            self._prepared = self._previewer
            self.previews.start(partial(work.prepare_for_kmax, self._previewer), lambda _: None)

    def _put_preview(self, content: LayerData) -> None:
        if self._wants_preview():
            # A new layer takes the selection, and with it the brush.
            active = self.viewer.layers.selection.active
            put_on_top(self.viewer, content, like=self.workspace.reference, slot=_PREVIEW_SLOT)
            if active is not None and self.viewer.layers.selection.active is not active:
                self.viewer.layers.selection.active = active

    def _show_values(self, preview: Preview | None) -> None:
        before, self._shown = self._shown, preview
        self.range_note.setText(_out_of_range_note(preview))
        self._show_in_tab()
        if preview is None or self._previewer is None:
            return
        if preview.miss:
            self.status.warn(preview.miss)
        elif before is None or before.setting != preview.setting:
            self.status.say(_reduction_note(self._previewer) if self._wants_preview() else "")

    def _show_in_tab(self) -> None:
        """Only the open tab follows the sliders, which keeps the preview quick."""
        previewer, preview = self._previewer, self._shown
        if previewer is None or preview is None:
            self.plots.clear()
            self.quality.set_picture(None)
            self.quality.set_setting(colorfulness=math.nan, vividness=math.nan)
        elif self.tabs.currentWidget().isAncestorOf(self.plots):
            self.plots.draw(previewer, preview)
        elif self.tabs.currentWidget().isAncestorOf(self.quality):
            setting = preview.setting
            in_color = why_no_color(previewer.model.cube) is None
            self.quality.set_picture(preview.picture if in_color else None, previewer.original)
            self.quality.set_setting(
                colorfulness=setting.alpha * setting.beta,
                vividness=previewer.model.vividness(setting),
            )


def _own_kurtosis_note(previewer: Previewer | None) -> str:
    if previewer is None:
        return "Largest kurtosis: –"
    kurtosis, wavelengths = previewer.before.kurtosis[:, 0], previewer.model.cube.wavelengths
    if np.isnan(kurtosis).all():
        return "Largest kurtosis: none, as every band is constant"
    peak = np.nanargmax(kurtosis)
    place = f"in band {peak}" if wavelengths is None else f"at {wavelengths[peak]:.0f} nm"
    return f"Largest kurtosis: {kurtosis[peak]:,.2f} {place}"


def _out_of_range_note(preview: Preview | None) -> str:
    if preview is None:
        return "Pushed out of range: –"
    sides = [
        f"{'<0.1%' if fraction < 0.001 else f'{fraction:.1%}'} {side}"
        for fraction, side in ((preview.below, "below"), (preview.above, "above"))
        if fraction
    ]
    return f"Pushed out of range: {', '.join(sides) or 'none'}"


def _reduction_note(previewer: Previewer) -> str:
    if previewer.step == 1:
        return ""
    return f"The preview is reduced {previewer.step} times. Apply gives the full size."
