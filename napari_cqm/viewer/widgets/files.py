"""Open and Save, which bypass napari's own reader and writer, and the offer to reopen a file."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QFileDialog, QMenu, QVBoxLayout, QWidget

from napari_cqm.cube import Cube, replaced
from napari_cqm.errors import CqmError
from napari_cqm.io.layers import full_resolution, path_read_elsewhere, why_misread
from napari_cqm.io.save import result_cube, save_cube
from napari_cqm.text import counted
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.layer_data import LayerData, cube_data
from napari_cqm.viewer.layers import cube_of, put_layer, replace_content, result_of
from napari_cqm.viewer.map_pictures import save_map_picture
from napari_cqm.viewer.reader import open_candidates, open_selection
from napari_cqm.viewer.sample_layers import SAMPLE_PAIR, sample_contents
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    ask_save_path,
    button,
    menu_button,
    menu_text,
    row,
    tight,
)
from napari_cqm.viewer.widgets.messages import Remedy

_CUBE_FILES = {".hdr": "ENVI", ".tif": "TIFF", ".zarr": "OME-Zarr"}
_MAP_FILES = {".png": "Picture with its color bar"} | {
    suffix: f"Values as {kind}" for suffix, kind in _CUBE_FILES.items()
}
_EMPTY = "No cube is open. Open your own files, or start with the sample."


class Files(QWidget):
    """A row of buttons, over a notice for an empty viewer or a misread layer."""

    def __init__(
        self, context: Context, report_subject: Callable[[], Any], *, prompts: bool
    ) -> None:
        super().__init__()
        self._report_subject, self._prompts = report_subject, prompts
        self._context, self._viewer, self._workspace = context, context.viewer, context.workspace
        self.open_button = button(
            "Open…", "Open one or more cubes, or all the band images of one.", self._ask_for_files
        )
        self.folder_button = button(
            "Folder…", "Open a folder of band images, or a Zarr store.", self._ask_for_folder
        )
        self.save_cube_button = menu_button(
            "Save cube", "Save a cube with its wavelengths and history.", self._list_cubes
        )
        self.save_map_button = button(
            "Save map…", "Save the visible map, as a picture or as values.", self.save_map
        )
        self.report_button = button(
            "Report…", "Save a report of this page's result, as one HTML file.", self.save_report
        )
        self.notice = context.notice()
        self.setStyleSheet("QPushButton { padding-left: 2px; padding-right: 2px }")
        layout = tight(QVBoxLayout(self))
        saving = self.save_cube_button, self.save_map_button, self.report_button
        layout.addWidget(row(self.open_button, self.folder_button, *saving))
        layout.addWidget(self.notice)
        for signal in (self._workspace.layers_changed, self._workspace.edited):
            context.lifetime.listen(signal, self._refresh)
        self._refresh()

    def open(self, paths: Sequence[str]) -> None:
        """Add the cubes in these files or folders. The last one becomes the test."""
        self._context.start_job(lambda: list(map(cube_data, open_selection(paths))), self._add)

    def open_sample_pair(self) -> None:
        self._context.start_job(
            lambda: [content for name in SAMPLE_PAIR for content in sample_contents(name)],
            self._add,
        )

    def save_cube(self, layer: Any) -> None:
        with self._context.reporting():
            if path := ask_save_path(self, file_name(layer, ".hdr"), _CUBE_FILES):
                self._save(cube_of(layer), path, layer)
                self._context.set_call(call("save_cube", layer, str(path)))

    def save_map(self) -> None:
        with self._context.reporting():
            maps = [layer for layer in self._viewer.layers if result_of(layer) and layer.visible]
            active = self._viewer.layers.selection.active
            if not maps:
                raise CqmError("No map is visible. Click a score on the Compare page.")
            layer = active if active in maps else maps[-1]
            kinds = _MAP_FILES if layer.ndim == 2 else _CUBE_FILES
            if not (path := ask_save_path(self, file_name(layer, next(iter(kinds))), kinds)):
                return
            if path.suffix.lower() == ".png":
                save_map_picture(layer, path)
                self._context.status.say(f"Saved {path}")
            else:
                values = result_cube(result_of(layer), full_resolution(layer.data))
                self._save(replaced(values, name=layer.name), path, layer)

    def save_report(self) -> None:
        from napari_cqm.reports.save import save_report

        context = self._context
        with context.reporting():
            if context.jobs.busy:
                raise CqmError("Wait until the work has finished, or cancel it.")
            if (result := self._report_subject()) is None:
                raise CqmError("There is no result to report yet. Run this page, or Compare.")
            if not (path := ask_save_path(self, "report.html", {".html": "Report"})):
                return
            show = partial(QDesktopServices.openUrl, QUrl.fromLocalFile(str(path)))
            figures = partial(self._save_figures, result, path)
            remedies = [Remedy("Open it", show), Remedy("Save its figures…", figures)]
            context.start_job(
                partial(save_report, result, path, overwrite=True),
                lambda _: context.status.say(f"Saved {path}", remedies=remedies),
            )

    def _save_figures(self, result: Any, report: Path) -> None:
        from napari_cqm.reports.save import save_figures

        title = "Choose a folder for the figures"
        if folder := QFileDialog.getExistingDirectory(self, title, str(report.parent)):
            self._context.start_job(
                partial(save_figures, result, folder),
                lambda _: self._context.status.say(f"Saved each figure as a PDF in {folder}"),
            )

    def _save(self, cube: Cube, path: Path, layer: Any) -> None:
        # The dialog has asked about replacing this path, but not about a data file beside it.
        work = partial(save_cube, cube, path, overwrite=path.exists())
        self._context.start_job(work, lambda _: self._context.status.say(f"Saved {path}"), layer)

    def _add(self, contents: list[LayerData]) -> None:
        layers = [put_layer(self._viewer, content) for content in contents]
        self._viewer.fit_to_view()
        reference = self._workspace.reference
        tests = [each for each in layers if each is not reference and each.ndim == reference.ndim]
        if tests:
            self._workspace.choose(test=tests[-1], further_tests=tests[:-1])

    def _ask_for_files(self) -> None:
        if paths := QFileDialog.getOpenFileNames(self, "Open cubes, or one cube's band images")[0]:
            self.open(paths)

    def _ask_for_folder(self) -> None:
        if path := QFileDialog.getExistingDirectory(self, "Open a folder of band images"):
            self.open([path])

    def _list_cubes(self, menu: QMenu) -> None:
        # The newest cube comes first, and pictures last.
        for layer in sorted(self._workspace.cubes, key=lambda layer: layer.ndim)[::-1]:
            action = menu.addAction(menu_text(f"{layer.name}…"))
            action.triggered.connect(lambda _, layer=layer: self.save_cube(layer))

    def _misread(self) -> dict[Any, str]:
        problems = {}
        for layer in filter(path_read_elsewhere, self._workspace.cubes):
            with suppress(CqmError):
                if layer not in self._workspace.accepted:
                    problems[layer] = why_misread(layer, cube_of(layer))
        return {layer: problem for layer, problem in problems.items() if problem}

    def _refresh(self) -> None:
        has_cubes = bool(self._workspace.cubes)
        self.save_cube_button.setEnabled(has_cubes)
        self.save_map_button.setEnabled(any(map(result_of, self._viewer.layers)))
        if not has_cubes and self._prompts:
            self.notice.say(
                _EMPTY, remedies=[Remedy("Open the sample pair", self.open_sample_pair)]
            )
        elif problems := list(self._misread().values()):
            rest = (
                f" The same applies to {counted(len(problems) - 1, 'more layer')}."
                if problems[1:]
                else ""
            )
            remedies = Remedy("Reopen with napari-cqm", self._reopen), Remedy("Keep", self._accept)
            self.notice.warn(problems[0] + rest, remedies)
        else:
            self.notice.say("")

    def _accept(self) -> None:
        self._workspace.accepted.update(self._misread())
        self._workspace.layers_changed.emit()

    def _reopen(self) -> None:
        paths = {layer: str(path_read_elsewhere(layer)) for layer in self._misread()}

        def read() -> dict[Any, LayerData]:
            return {layer: cube_data(open_candidates(path)[0]) for layer, path in paths.items()}

        def replace(contents: dict[Any, LayerData]) -> None:
            for layer, content in contents.items():
                with self._workspace.replacing(layer):
                    replace_content(self._viewer, layer, content.named(layer.name))

        self._context.start_job(read, replace, *paths)


def file_name(layer: Any, suffix: str) -> str:
    """A name for a layer's file that any system takes."""
    words = "".join(c if c.isalnum() or c in "-_.=" else " " for c in layer.name).split()
    return "_".join(words) + suffix
