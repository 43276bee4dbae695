"""Running an evaluation, exporting it, and loading its pairs into the viewer."""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QTabWidget

from napari_cqm.errors import muted
from napari_cqm.experiments.evaluation.evaluate import evaluate
from napari_cqm.experiments.evaluation.table import Evaluation
from napari_cqm.results.result import Comparison
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.layer_data import LayerData, cube_data, result_title
from napari_cqm.viewer.layers import put_on_top
from napari_cqm.viewer.pages.evaluate.inputs import Inputs
from napari_cqm.viewer.pages.evaluate.results import Results
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.controls import ask_save_path, button, row
from napari_cqm.viewer.workspace import Score

_EXPORTS = {".tex": "LaTeX table", ".md": "Markdown table", ".csv": "Every score as CSV"}


class EvaluateWidget(CqmWidget):
    """Scores several methods over a test set."""

    needs_layers = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.inputs, self.results = Inputs(), Results(self, self.load)
        self.tabs = QTabWidget()
        self.tabs.addTab(self.inputs, "Inputs")
        self.tabs.addTab(self.results, "Table")
        self.tabs.setTabEnabled(1, False)
        self.run_button = button("Run", "Score the pairs that are new or have changed.", self.run)
        self.export_button = button("Export…", "Save as LaTeX, Markdown or CSV.", self.export)
        self.export_button.setEnabled(False)
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(row(self.run_button, self.export_button, self.copy_button))
        self._scratch = tempfile.TemporaryDirectory(
            prefix="napari-cqm-", ignore_cleanup_errors=True
        )
        self.lifetime.at_end(self._scratch.cleanup)
        self._code = ""
        self._loaded: list[Score] = []

    def run(self) -> None:
        with self.reporting():
            references, methods, keywords = self.inputs.arguments()
            journal = Path(self._scratch.name, "scores.jsonl")

            def work() -> Evaluation:
                # The table shows its own problems and notes.
                with muted():
                    return evaluate(references, methods, **keywords, resume=journal)

            code = call("evaluate", references, methods, **keywords)
            self.start_job(work, partial(self._show, code))

    def export(self) -> None:
        table = self.results.evaluation
        if table is not None and (path := ask_save_path(self, "results.tex", _EXPORTS)):
            writers = {".tex": table.to_latex, ".md": table.to_markdown, ".csv": table.to_csv}
            self.status.say("")
            with self.reporting():
                writers[path.suffix.lower()](path)
                self.status.say([f"Saved {path}", self.status.text])

    def load(self, scene: str, method: str, measure: str) -> None:
        """Make a pair the reference and the test, in place of the last one, and show its map."""
        table = self.results.evaluation
        assert table is not None

        def work() -> tuple[Comparison, list[LayerData]]:
            results = table.compare(scene, method)
            first, *_ = results.values()
            return results, [cube_data(cube) for cube in (first.reference, first.test) if cube]

        code = f"{self._code}.compare({scene!r}, {method!r})"
        self.start_job(work, lambda found: self._put(found[0], found[1], measure, code))

    def reported(self) -> Any:
        return self.results.evaluation or super().reported()

    def _show(self, code: Code, table: Evaluation) -> None:
        self._code = code
        self.results.show_evaluation(table)
        self.tabs.setTabEnabled(1, True)
        self.tabs.setCurrentIndex(1)
        self.export_button.setEnabled(True)
        self.set_call(f"table = {code}")

    def _put(self, results: Comparison, cubes: list[LayerData], measure: str, code: str) -> None:
        workspace = self.workspace
        reference, test = (
            put_on_top(self.viewer, content, slot=("evaluate", number))
            for number, content in enumerate(cubes)
        )
        workspace.choose(reference=reference, test=test, further_tests=[], region=None)
        pair = workspace.version_of(reference), workspace.version_of(test)
        options = f"{results.protocol} protocol" if results.protocol else ""
        scores = {
            name: Score(
                each, name, result_title(name, each), *pair, None, options, f"{code}[{name!r}]"
            )
            for name, each in results.items()
        }
        # The last pair's layers have been replaced, so its scores would only pile up.
        workspace.scores = [
            old for old in workspace.scores if not (old in self._loaded and old.outdated)
        ]
        self._loaded = list(scores.values())
        workspace.add(self._loaded)
        workspace.pick(scores[measure])
        self.viewer.fit_to_view()
        self.status.say(f"Loaded {test.name}. Inspect shows its spectra.")
