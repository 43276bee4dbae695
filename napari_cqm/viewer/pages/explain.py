"""The Explain page: the causes of a difference, and its size on familiar scales."""

import html
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import QTextBrowser, QVBoxLayout, QWidget

from napari_cqm.errors import suppress_notes
from napari_cqm.experiments.equivalence import Equivalents, equivalents
from napari_cqm.inspection.changes.hint import TWO_CAPTURES
from napari_cqm.inspection.diagnosis.budget import share_key
from napari_cqm.inspection.diagnosis.findings import TITLES, share_text
from napari_cqm.inspection.diagnosis.result import Diagnosis, diagnose
from napari_cqm.io.layers import Drawing
from napari_cqm.measures.color.delta_e import DELTA_E, delta_e
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.pairs.pair import why_mismatched
from napari_cqm.results.result import Result, describe_measure
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.layer_data import LayerData, as_preview, cube_data
from napari_cqm.viewer.layers import cube_of, put_on_top, remove_layer
from napari_cqm.viewer.panel import open_page
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import button, combo, plain_tip, row, shrinking_tabs, tight
from napari_cqm.viewer.widgets.header import PAIR_AND_REGION
from napari_cqm.viewer.widgets.messages import Remedy
from napari_cqm.viewer.widgets.plots import Plot
from napari_cqm.viewer.workspace import Score

_RESIDUAL_SLOT = "residual"
# Light enough for black text, and distinct to people with a color deficiency.
_COLORS = {
    "shift": "#56b4e9",
    "blur": "#ffa733",
    "wavelength_shift": "#2fd0a0",
    "gain": "#f08fc0",
    "stripes": "#f0e442",
    "noise": "#b79cff",
}
_UNEXPLAINED_COLOR = "#b0b0b0"


class ShareBar(QWidget):
    """The causes' shares side by side, largest first."""

    def __init__(self) -> None:
        super().__init__()
        self.shares: dict[str, float] = {}
        self.setFixedHeight(24)
        self.hide()

    def show_shares(self, shares: Mapping[str, float]) -> None:
        order = sorted(shares, key=lambda cause: -shares[cause])
        self.shares = {cause: shares[cause] for cause in order if shares[cause]}
        lines = [f"{TITLES[cause]}: {share_text(share)}" for cause, share in self.shares.items()]
        self.setToolTip(plain_tip("\n".join(["Fractions of the squared error", *lines])))
        self.setVisible(bool(self.shares))
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        painter, left = QPainter(self), 0.0
        painter.setPen(QColor("black"))
        for cause, share in self.shares.items():
            box = QRectF(left, 0, share * self.width(), self.height())
            painter.fillRect(box, QColor(_COLORS.get(cause, _UNEXPLAINED_COLOR)))
            for text in f"{TITLES[cause]} {share_text(share)}", share_text(share):
                if painter.fontMetrics().horizontalAdvance(text) + 4 <= box.width():
                    painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)
                    break
            left = box.right()
        painter.end()


class ExplainWidget(CqmWidget):
    """Attributes a pair's error to its causes, and puts a score on familiar scales."""

    roles = PAIR_AND_REGION
    scrolls = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.diagnosis: Diagnosis | None = None
        self.bar, self.causes, self.scales = ShareBar(), QTextBrowser(), QTextBrowser()
        self.gain_plot, self.noise_plot = (
            Plot(self.context, height=60),
            Plot(self.context, height=60),
        )
        self.measure = combo("The measure whose score is matched, with its default options.")
        self.run_button = button("Explain", "Find out why the cubes differ.", self.run)
        self.match_button = button(
            "Find equivalents",
            "Find the noise, blur, bit depth and PCA that would give the reference this score.",
            self.match,
        )
        self.residual_button = button(
            "Residual",
            "Show what is left once the fitted causes are taken out. "
            "Green is too high in the test, and pink too low.",
            self._show_residual,
        )
        self.visible_button = button(
            "Visible changes",
            "Map the color difference in CIEDE2000. Above 1, it is visible side by side.",
            self._show_visible,
        )
        self._lay_out()
        self.gain_plot.restyled.connect(self._plot)
        self.noise_plot.restyled.connect(self._plot)
        for signal in (self.workspace.cubes_changed, self.workspace.region_changed):
            self.lifetime.listen(signal, self._on_layers)
        self._on_layers()

    def run(self) -> None:
        """Diagnose the chosen pair, in the background."""
        self._start(diagnose, self._show_diagnosis)

    def match(self) -> None:
        """Find the equivalents of the chosen measure's score, in the background."""
        self._start(equivalents, self._show_equivalents, self.measure.currentData())

    def _start(
        self, function: Callable[..., Any], show: Callable[[Any], None], *arguments: Any
    ) -> None:
        workspace = self.workspace
        with self.context.reporting():
            workspace.choose()
            reference, test, region = workspace.reference, workspace.test, workspace.region
            mask = None if region is None else Drawing.of(region, reference)
            code = call(function.__name__, reference, test, *arguments, mask=region)

            def work(*cubes: Any) -> Any:
                with suppress_notes("align"):
                    return function(*cubes, *arguments, mask=mask)

            def done(found: Any) -> None:
                self.context.set_call(f"print({code})")
                show(found)

            self.context.start_job(
                partial(work, cube_of(reference), cube_of(test)), done, reference, test
            )

    def report_subject(self) -> Any:
        return self.diagnosis

    def _lay_out(self) -> None:
        self.tabs = shrinking_tabs()
        for title, parts in {
            "Why": (self.bar, self.causes),
            "Gain and noise": (self.gain_plot, self.noise_plot),
            "How bad": (row(self.measure, self.match_button), self.scales),
        }.items():
            layout = tight(QVBoxLayout(tab := QWidget()))
            for part in parts:
                layout.addWidget(part)
            self.tabs.addTab(tab, title)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(row(self.run_button, self.residual_button, self.visible_button))

    def _on_layers(self) -> None:
        """What was found is of another pair or region now, so it goes."""
        self.jobs.cancel()
        self._show_diagnosis(None)
        self.scales.setPlainText(
            "Pick a measure to see which noise, blur, bit depth and PCA would score the same."
        )
        self.status.say("")
        reference, test, usable = self.workspace.reference, self.workspace.test, []
        if reference is not None and test is None:
            distort = Remedy("Go to Distort", partial(open_page, self.viewer, "Distort"))
            self.status.say("Open a second cube as the test, or make one.", remedies=[distort])
        elif reference is not None:
            with self.context.reporting():
                cubes = cube_of(reference), cube_of(test)
                if problem := why_mismatched(*cubes):
                    self.status.warn(problem)
                else:
                    usable = [row for row in MEASURES.values() if not row.why_unavailable(*cubes)]
        chosen = self.measure.currentData()
        self.measure.clear()
        for measure in usable:
            self.measure.addItem(measure.title, measure.name)
        self.measure.setCurrentIndex(max(self.measure.findData(chosen), 0))
        for control in (self.run_button, self.match_button, self.measure):
            control.setEnabled(bool(usable))

    def _show_diagnosis(self, why: Diagnosis | None) -> None:
        self.diagnosis = why
        self.bar.show_shares(why.shares if why else {})
        self.residual_button.setEnabled(bool(why and why.findings))
        self.visible_button.setEnabled(bool(why and why.visible > 0))
        if why is None:
            self.causes.setPlainText("Press Explain to find out why the test differs.")
        else:
            causes = {str(finding.text): finding.cause for finding in why.findings}
            self.causes.setHtml("".join(_paragraph(s, causes.get(s)) for s in why.sentences))
            if TWO_CAPTURES in why.sentences:
                self.status.say(TWO_CAPTURES)
            if self.tabs.currentWidget() is self.scales.parent():
                self.tabs.setCurrentIndex(0)
        self._plot()

    def _plot(self) -> None:
        self.gain_plot.clear()
        self.noise_plot.clear()
        if (why := self.diagnosis) is None:
            return
        wavelengths = why.residual.wavelengths
        places = np.arange(len(why.gain)) if wavelengths is None else wavelengths
        order, label = np.argsort(places), "Band" if wavelengths is None else "Wavelength (nm)"
        dots: dict[str, Any] = {"symbol": "o", "symbolSize": 5} if len(places) < 4 else {}
        self.gain_plot.curve(places[order], why.gain[order], **dots)
        self.noise_plot.curve(places[order], why.noise[order], 0, "Added", **dots)
        self.noise_plot.curve(places[order], why.reference_noise[order], 1, "Reference's own")
        self.gain_plot.set_labels(label, "Gain")
        self.noise_plot.set_labels(label, "Noise σ")

    def _show_equivalents(self, found: Equivalents) -> None:
        items = "".join(f"<li>{html.escape(sentence)}</li>" for sentence in found.sentences)
        notes = describe_measure(found.result), *found.result.notes
        self.scales.setHtml(
            f"<b>{html.escape(found.title)}</b><ul style='-qt-list-indent: 0; margin-left: 14px'>"
            f"{items}</ul>{''.join(map(_paragraph, notes))}"
        )

    def _show_residual(self) -> None:
        if (why := self.diagnosis) is None:
            return
        test = self.workspace.test

        def work() -> LayerData:
            content = as_preview(cube_data(why.residual))
            limit = max(map(abs, content.options["contrast_limits"]))
            diverging = {"colormap": "PiYG", "contrast_limits": (-limit, limit)}
            return content._replace(options=content.options | diverging)

        show = partial(put_on_top, self.viewer, like=test, slot=_RESIDUAL_SLOT)
        self.context.start_job(work, show, test)

    def _show_visible(self) -> None:
        workspace = self.workspace
        layers = workspace.reference, workspace.test, workspace.region
        reference, test, region = map(workspace.version_of, layers)
        code = call("delta_e", *layers[:2], mask=layers[2])

        def show(result: Result) -> None:
            remove_layer(self.viewer, _RESIDUAL_SLOT)
            names = result.name, result.title
            score = Score(result, *names, reference, test, region, code=code, measure=DELTA_E)
            workspace.add([score])
            workspace.pick(score)

        self._start(delta_e, show)


def _paragraph(sentence: str, cause: str | None = None) -> str:
    """A finding's opening words are bold, behind its color in the bar."""
    text = html.escape(sentence)
    if cause is not None:
        title, _, rest = text.partition(":")
        color = _COLORS.get(share_key(cause), _UNEXPLAINED_COLOR)
        text = f"<span style='color: {color}'>■</span> <b>{title}:</b>{rest}"
    return f"<p style='margin: 0 0 5px 0'>{text}</p>"
