"""The pair's color difference under each of several lights."""

from functools import partial
from typing import TYPE_CHECKING, Any

from napari_cqm.cube import replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.io.samples import sample_cube
from napari_cqm.measures.color.delta_e import DELTA_E
from napari_cqm.measures.color.illuminants import IlluminantComparison, compare_illuminants
from napari_cqm.results.table import Cell, Table, number_cell
from napari_cqm.text import percent
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.layer_data import LayerData, cube_data
from napari_cqm.viewer.layers import cube_of, put_on_top
from napari_cqm.viewer.pages.inspect.bands import BandLink
from napari_cqm.viewer.pages.inspect.subjects import Subjects
from napari_cqm.viewer.pages.inspect.tab import Tab
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import button, plain_label, row
from napari_cqm.viewer.widgets.tables import TableView
from napari_cqm.viewer.workspace import Score

if TYPE_CHECKING:
    import pandas as pd

_HINT = "Two things can match in daylight, and still differ under a lamp."
#: A column of pixels through the left, and through the right half of each of the chart's patches.
_METAMER_COLUMNS = {"left halves": 8, "right halves": 20}
_PATCH_PITCH, _PATCH_ROW = 35, 20


class LightsTab(Tab):
    file_stem = "lights"

    def __init__(self, context: Context, subjects: Subjects, link: BandLink) -> None:
        super().__init__(context, subjects, link)
        self._scores: list[Score] = []
        self.run_button = button("Compare", "Compute ΔE under each light, in one pass.", self.run)
        self.sample_button = button(
            "Sample", "Compare the two halves of the metamer chart's patches.", self._try_sample
        )
        self.note, self.table = plain_label(), TableView(context)
        for part in (row(self.run_button, self.sample_button), self.table, self.note):
            self.column.addWidget(part)
        self.column.addStretch(1)
        self.table.cellClicked.connect(lambda index, _: self._pick(self._scores[index]))
        subjects.changed.connect(self._forget)

    def frame(self) -> "pd.DataFrame | None":
        return self.table.frame if self._scores else None

    def run(self) -> None:
        workspace = self._context.workspace
        with self._context.reporting():
            if workspace.test is None:
                raise CqmError("Choose a test to compare with the reference.")
            workspace.choose()
            layers = workspace.reference, workspace.test
            show = partial(
                self._show,
                list(map(workspace.version_of, layers)),
                call("compare_illuminants", *layers),
            )
            work = partial(compare_illuminants, cube_of(layers[0]), cube_of(layers[1]))
            self._context.start_job(work, show, *layers)

    def _forget(self) -> None:
        self._scores = []
        self.table.hide()
        self.note.setText(_HINT)

    def _show(self, versions: list[Any], code: str, results: IlluminantComparison) -> None:
        scores = {
            light: Score(
                each,
                each.name,
                each.title,
                versions[0],
                versions[1],
                None,
                f"illuminant {light}",
                f"{code}[{light!r}]",
                DELTA_E,
            )
            for light, each in results.items()
        }
        if not self._context.workspace.is_of_pair(scores[results.worst]):
            return
        self._scores, exact = list(scores.values()), results.to_table()
        rows = [
            [
                Cell(light, light, light == results.worst),
                number_cell(mean, 2),
                number_cell(most, 2),
                percent(visible),
            ]
            for light, mean, most, visible in exact.rows
        ]
        header = "Light", "Mean ΔE", "Largest", "Visible"
        self.table.show_table(Table(header, rows, notes=exact.notes), exact.to_frame())
        self.table.show()
        self.note.setText(" ".join([*exact.footer, "Click a light to see its map."]))
        self._context.set_call(f"print({code})")
        self._pick(scores[results.worst])

    def _pick(self, score: Score) -> None:
        self._context.workspace.add([score])
        self._context.workspace.pick(score)

    def _try_sample(self) -> None:
        def read() -> list[LayerData]:
            chart = sample_cube("metamer_chart")[:, _PATCH_ROW::_PATCH_PITCH]
            return [
                cube_data(
                    replace_cube(chart[:, :, start::_PATCH_PITCH], name=f"{chart.name}: {name}")
                )
                for name, start in _METAMER_COLUMNS.items()
            ]

        def add(contents: list[LayerData]) -> None:
            reference, test = (
                put_on_top(self._viewer, each, slot=each.options["name"]) for each in contents
            )
            self._context.workspace.choose(reference=reference, test=test, further_tests=[])
            self._viewer.fit_to_view(layers=[reference])
            self._context.display.suggest_color()
            self.run()

        self._context.start_job(read, add)
