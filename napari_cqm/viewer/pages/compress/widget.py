"""The Compress page: compression to a goal, and rate-distortion curves."""

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtWidgets import QCheckBox, QLineEdit, QMenu

from napari_cqm.cube import Cube
from napari_cqm.distortions.compression import (
    DROP_BAD_BANDS,
    PERCENTILE,
    RATES,
    compress,
    describe_size,
)
from napari_cqm.distortions.score_limits import describe_statistics, map_statistics
from napari_cqm.errors import CqmError
from napari_cqm.experiments.rate_curves import USUAL_CODECS, RateDistortion, rate_distortion
from napari_cqm.io.codecs.table import CODECS, available_codecs
from napari_cqm.io.save import TIFF_CODEC, save_cube
from napari_cqm.io.text.tables import write_csv
from napari_cqm.io.text.typed import typed_number, typed_series
from napari_cqm.measures.core.compare import compare
from napari_cqm.measures.core.spec import Measure
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.metadata.history import STATISTICS
from napari_cqm.reports.save import save_report
from napari_cqm.results.result import Result, damage_is_low
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layers import cube_of, put_on_top
from napari_cqm.viewer.pages.compress.curves import Curves, Point
from napari_cqm.viewer.pages.distort.contents import CubeContent, cube_content
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import (
    button,
    combo,
    form,
    menu_button,
    plain_tip,
    row,
    scroll_to,
)
from napari_cqm.viewer.widgets.dialogs import ask_save_path
from napari_cqm.viewer.widgets.files import file_name
from napari_cqm.viewer.widgets.header import ONE_CUBE
from napari_cqm.viewer.widgets.messages import Remedy
from napari_cqm.viewer.workspace import Score

#: By the keywords of `compress` that take the goal's numbers.
_GOALS = {
    "keep": "Keep the limit",
    "keep max_error": "Keep the limit and a largest error",
    "": "Lose nothing",
    "max_error": "Largest error, in stored units",
    "rate": "Rate, in bits per sample",
}
_PERCENTILES = {"The score (most are means)": None, "99% of the pixels": 99, "Every pixel": 100}
_FILES = {".zarr": "Smallest (Zarr, needs napari-cqm)", ".tif": "Readable anywhere (GeoTIFF)"}


class CompressWidget(CqmWidget):
    """Finds the smallest file that keeps the quality that the user asks for."""

    roles = ONE_CUBE

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.result: RateDistortion | None = None
        #: The compressed cube visible, and the Python that makes it.
        self.coded: Cube | None = None
        self._coded_call = ""
        self._cube: Cube | None = None
        self._compared = set(USUAL_CODECS)
        self._reveal = self.context.debounce(self._scroll_to_end, delay_ms=50)
        self._make_controls()
        self._lay_out()
        self.remedies = {
            "codec": Remedy("Choose a codec", self.codec.showPopup),
            "drop_bad_bands": Remedy("Drop bad bands", partial(self.drop.setChecked, True)),
        }
        self.lifetime.listen(self.workspace.cubes_changed, self._on_cubes)
        self.measure.activated.connect(self._draw)
        self.goal.currentIndexChanged.connect(self._enable)
        self.file.currentIndexChanged.connect(self._enable)
        self.jobs.busy_changed.connect(self._enable)
        self.curves.picked.connect(self._show_point)
        self.rates.returnPressed.connect(self.curves_button.click)
        for box in (self.amount, self.curves.limit):
            box.returnPressed.connect(self.compress_button.click)
        self._on_cubes()

    @property
    def _measure(self) -> Measure:
        return MEASURES[self.measure.currentData() or "psnr"]

    @property
    def _wants_tiff(self) -> bool:
        return bool(self.file.currentData() == ".tif")

    def _make_controls(self) -> None:
        self.curves = Curves(self.context)
        self.measure = combo("The measure to keep, plot and map, with its default options.")
        self.percentile = combo(PERCENTILE.help)
        for label, percentile in _PERCENTILES.items():
            self.percentile.addItem(label, percentile)
        self.file = combo("Both have checksums. The GeoTIFF is larger, but other programs open it.")
        for suffix, label in _FILES.items():
            self.file.addItem(label, suffix)
        self.goal = combo("What decides how small the cube gets.")
        for keyword, label in _GOALS.items():
            self.goal.addItem(label, keyword)
        self.amount = QLineEdit("1")
        self.amount.setMaximumWidth(70)
        self.codec = combo("Automatic is KLT + JPEG 2000, or another codec for lossless floats.")
        self.codec.addItem("Automatic", None)
        for codec in available_codecs():
            self.codec.addItem(codec.title, codec.name)
        self.drop = QCheckBox(DROP_BAD_BANDS.label)
        self.drop.setToolTip(plain_tip(DROP_BAD_BANDS.help))
        self.compress_button = button(
            "Compress", "Find the smallest cube that meets the goal, and show it.", self._compress
        )
        self.codecs = menu_button("Codecs", "The codecs to draw curves of.", self._list_codecs)
        self.rates = QLineEdit(" ".join(f"{rate:g}" for rate in RATES))
        self.rates.setToolTip(
            plain_tip("The rates to try, in bits per sample, with spaces between.")
        )
        self.curves_button = button("Draw curves", "Try each codec at each rate.", self._run_curves)
        self.save_button = button(
            "Save compressed…", "Save the visible cube as an archive.", self._save
        )
        self.export_button = button(
            "Export curves…", "Save the curves as a report or a table.", self._export
        )

    def report_subject(self) -> Any:
        return self.result

    def _lay_out(self) -> None:
        fields = form()
        fields.addRow("Limit", row(self.measure, self.curves.limit))
        fields.addRow("Holds for", self.percentile)
        fields.addRow("Goal", row(self.goal, self.amount))
        fields.addRow("File", self.file)
        fields.addRow("Codec", row(self.codec, self.compress_button))
        fields.addRow(self.drop)
        fields.addRow("Rates", row(self.rates, self.codecs, self.curves_button))
        self.body.addLayout(fields)
        self.body.addWidget(self.curves, 100)
        self.body.addStretch(1)
        self.footer.addWidget(row(self.save_button, self.export_button))

    def _list_codecs(self, menu: QMenu) -> None:
        for codec in available_codecs():
            entry = menu.addAction(codec.title)
            entry.setCheckable(True)
            entry.setChecked(codec.name in self._compared)
            entry.toggled.connect(partial(self._toggle, codec.name))

    def _toggle(self, codec: str, _: bool) -> None:
        self._compared ^= {codec}

    def _on_cubes(self) -> None:
        cube = None
        if self.workspace.reference is not None:
            with self.context.reporting():
                cube = cube_of(self.workspace.reference)
        if not (cube and self._cube and cube.source is self._cube.source):
            self.result = self.coded = None
        self._cube, chosen = cube, self.measure.currentData() or "delta_e"
        self.measure.clear()
        for name, measure in MEASURES.items():
            if cube and not measure.why_unavailable(cube, cube):
                sign = "≥" if measure.higher_is_better else "≤"
                self.measure.addItem(f"{measure.title} {sign}", name)
        index = self.measure.findData(chosen)
        self.measure.setCurrentIndex(index if index >= 0 else self.measure.findData("psnr"))
        self.drop.setVisible(cube is not None and not cube.good_bands.all())
        self._draw()

    def _draw(self) -> None:
        self.curves.show_curves(self.result, self._measure)
        if self.result and self._measure.name not in self.result.measures:
            self.status.say(f"Draw the curves again to see {self._measure.title}.")
        self._enable()

    def _enable(self) -> None:
        # Another job would cancel one that may have run for minutes.
        idle = self._cube is not None and not self.jobs.busy
        for control in (self.compress_button, self.curves_button, self.curves.plot):
            control.setEnabled(idle)
        self.save_button.setEnabled(idle and self.coded is not None)
        self.export_button.setEnabled(idle and self.result is not None)
        goals = self.goal.currentData().split()
        self.amount.setVisible(bool(set(goals) - {"keep"}))
        self.percentile.setEnabled("keep" in goals)
        self.codec.setEnabled(not self._wants_tiff)

    def _scroll_to_end(self) -> None:
        scroll_to(self.curves.reading)

    def _dropping(self) -> dict[str, Any]:
        return {"drop_bad_bands": True} if self.drop.isChecked() and self.drop.isVisible() else {}

    def _compress(self) -> None:
        with self.context.reporting():
            layer, keywords = self.workspace.reference, self._dropping()
            if codec := TIFF_CODEC if self._wants_tiff else self.codec.currentData():
                keywords["codec"] = codec
            for goal in self.goal.currentData().split():
                keywords |= self._limits() if goal == "keep" else {goal: self._amount()}
            if "rate" in keywords and self._wants_tiff:
                raise CqmError("A GeoTIFF cannot be held to a rate. Choose another goal or file.")
            make = partial(compress, cube_of(layer), **keywords)
            self._show(make, call("compress", layer, **keywords), None)

    def _limits(self) -> dict[str, Any]:
        if self.curves.limit.value is None:
            raise CqmError("Type a number for the limit.")
        keep, percentile = (
            {self._measure.name: self.curves.limit.value},
            self.percentile.currentData(),
        )
        return {"keep": keep} | ({"percentile": percentile} if percentile else {})

    def _amount(self) -> float:
        try:
            return typed_number(self.amount.text())
        except ValueError:
            raise CqmError("Type a number beside the goal.") from None

    def _run_curves(self) -> None:
        with self.context.reporting():
            layer, cube = self.workspace.reference, cube_of(self.workspace.reference)
            if not self._compared:
                raise CqmError("Tick at least one codec under Codecs.")
            codecs = [each.name for each in available_codecs() if each.name in self._compared]
            arguments = codecs, typed_series(self.rates.text(), whole=False)
            earlier = self.result.measures if self.result else ("psnr",)
            measures = list(dict.fromkeys([self._measure.name, *earlier]))
            keywords = {"measures": measures, **self._dropping()}

            def done(result: RateDistortion) -> None:
                self.workspace.choose(reference=layer)
                self.result = result
                self._draw()
                self._reveal.request()
                curves = call("rate_distortion", layer, *arguments, **keywords)
                self.context.set_call(f"curves = {curves}", "print(curves)")
                self.status.say("Drag the limit, or click a point to see its cube.")

            self.context.start_job(
                partial(rate_distortion, cube, *arguments, **keywords), done, layer
            )

    def _show_point(self, point: Point) -> None:
        if self.result is not None:
            coded = self.result.cubes[point]
            step = dict(coded.metadata["history"][-1])
            made = call(step.pop("operation"), self.workspace.reference, **step)
            self._show(lambda: coded, made, point)

    def _show(self, make: Callable[[], Cube], made: str, point: Point | None) -> None:
        """Put a compressed cube on the canvas as the test, under its map."""
        workspace, source, measure = self.workspace, self.workspace.reference, self._measure
        cube, version = cube_of(source), workspace.version_of(source)

        def work() -> tuple[CubeContent, Result, str]:
            coded = make()
            content = cube_content(coded)
            result = compare(cube, coded, measure.name)[measure.name]
            return content, result, _describe_errors(coded, result)

        def done(outcome: tuple[CubeContent, Result, str]) -> None:
            content, result, errors = outcome
            # Chosen first, so that the new layer cannot become the reference.
            workspace.choose(reference=source)
            slot = "compress", source.unique_id
            layer = put_on_top(self.viewer, content.bands, like=source, slot=slot)
            workspace.choose(test=layer)
            code = f"{call('compare', source, layer, measure.name)}[{measure.name!r}]"
            versions = version, workspace.version_of(layer)
            score = Score(result, measure.name, result.title, *versions, code=code, measure=measure)
            workspace.add([score])
            workspace.pick(score)
            self.coded, self._coded_call = content.cube, f"coded = {made}"
            self.curves.mark_shown(point)
            self.context.set_call(self._coded_call, "cqm.show(coded, viewer)")
            codec = CODECS[content.cube.metadata["history"][-1]["codec"]].title
            size = f"{codec}, {describe_size(content.cube)}"
            if self._wants_tiff and point is None:
                size = "the GeoTIFF's values. Its size is known once it is saved"
            self.status.say(f"Showing {size}. {errors}.")
            self._enable()

        self.context.start_job(work, done, source)

    def _save(self) -> None:
        suffix, coded = self.file.currentData(), self.coded
        name = file_name(self.workspace.reference, f"_small{suffix}")
        if coded and (path := ask_save_path(self, name, {suffix: _FILES[suffix]} | _FILES)):
            self.context.set_call(
                self._coded_call, call("save_cube", Code("coded"), str(path), coded=True)
            )

            def work() -> str:
                save_cube(coded, path, overwrite=True, coded=True)
                return describe_size(coded, path.stat().st_size if path.is_file() else None)

            self.context.start_job(work, lambda size: self.status.say(f"Saved {path}: {size}."))

    def _export(self) -> None:
        kinds = {".html": "Report", ".csv": "CSV table"}
        if self.result and (path := ask_save_path(self, "curves.html", kinds)):
            work: Callable[[], object] = partial(save_report, self.result, path, overwrite=True)
            if path.suffix.lower() == ".csv":
                work = partial(write_csv, self.result.to_frame(), path)
            self.context.start_job(work, lambda _: self.status.say(f"Saved {path}"))


def _describe_errors(coded: Cube, result: Result) -> str:
    """The score, and how the errors spread over the pixels."""
    scored = f"{result.title} {result.score:.5g} {result.unit}".strip()
    if result.map is not None:
        spread = map_statistics(result.map, damage_is_low(result))
        return f"{scored}; by pixel: {describe_statistics(spread)}"
    name, spread = next(iter(coded.metadata[STATISTICS].items()))
    return f"{scored}; {name} by pixel: {describe_statistics(spread)}"
