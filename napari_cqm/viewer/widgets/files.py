"""The File menu, which bypasses napari's own reader and writer."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject, QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QMenu, QMessageBox

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, suppress_notes
from napari_cqm.io.formats.pictures.band_names import in_natural_order
from napari_cqm.io.layers import full_resolution, path_read_elsewhere, why_misread
from napari_cqm.io.samples import sample_cube
from napari_cqm.io.save import result_cube, save_cube
from napari_cqm.notes import Note
from napari_cqm.text import count_of
from napari_cqm.viewer.calls import call
from napari_cqm.viewer.layer_data import LayerData, cube_data
from napari_cqm.viewer.layers import cube_of, put_layer, replace_content, result_of
from napari_cqm.viewer.map_pictures import save_map_picture
from napari_cqm.viewer.panel import SAMPLE_PAIR, Page, visible_page
from napari_cqm.viewer.reader import is_workspace, open_candidates, open_selection
from napari_cqm.viewer.storage import SUFFIX
from napari_cqm.viewer.storage.open import SavedWorkspace, read_workspace
from napari_cqm.viewer.storage.save import Snapshot, save_workspace
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import (
    menu_text,
)
from napari_cqm.viewer.widgets.dialogs import (
    add_recent,
    ask_files,
    ask_folder,
    ask_save_path,
    recent_files,
)
from napari_cqm.viewer.widgets.messages import Remedy
from napari_cqm.viewer.workspace import name_rank

CUBE_FILES = {".hdr": "ENVI", ".tif": "TIFF", ".zarr": "OME-Zarr"}
_MAP_FILES = {".png": "Picture with its color bar"} | {
    suffix: f"Values as {kind}" for suffix, kind in CUBE_FILES.items()
}


class Files(QObject):
    """The File menu's commands. `notice` is for an empty viewer or a misread layer."""

    def __init__(
        self,
        context: Context,
        page: Page | None,
        report_subject: Callable[[], Any],
        *,
        prompts: bool,
        allows_grid: bool,
    ) -> None:
        super().__init__(context.widget)
        self._context, self._viewer, self._workspace = context, context.viewer, context.workspace
        self._parent, self._samples = context.widget, page.samples if page else SAMPLE_PAIR
        self._report_subject, self._prompts = report_subject, prompts
        self._allows_grid = allows_grid
        self.notice = context.notice()
        for signal in (self._workspace.layers_changed, self._workspace.edited):
            context.lifetime.listen(signal, self._refresh)
        self._refresh()

    def fill_menu(self, menu: QMenu) -> None:
        menu.addAction("Open cubes or a workspace…", self.ask_for_files)
        menu.addAction("Open a folder of band images, or a Zarr store…", self._ask_for_folder)
        recent = menu.addMenu("Open recent")
        for path in recent_files():
            recent.addAction(menu_text(path.name), partial(self.open, [str(path)]))
        recent.setEnabled(not recent.isEmpty())
        menu.addSeparator()
        workspace = self._workspace
        if workspace.path is not None:
            again = partial(self.save_workspace, workspace.path)
            menu.addAction(menu_text(f"Save the workspace {workspace.path.name}"), again)
        save = menu.addAction("Save the workspace as…", lambda: self.save_workspace(None))
        save.setEnabled(bool(workspace.cubes))
        menu.addSeparator()
        chosen = list(filter(None, dict.fromkeys([workspace.test, workspace.reference])))
        for layer in chosen:
            menu.addAction(menu_text(f"Save {layer.name}…"), partial(self.save_cube, layer))
        others = menu.addMenu("Save another cube")
        # The newest comes first, and pictures last.
        for layer in sorted(workspace.cubes, key=lambda layer: layer.ndim)[::-1]:
            if layer not in chosen:
                others.addAction(menu_text(f"{layer.name}…"), partial(self.save_cube, layer))
        others.setEnabled(not others.isEmpty())
        has_map = any(map(result_of, self._viewer.layers))
        menu.addAction("Save the map…", self.save_map).setEnabled(has_map)
        menu.addAction("Save a report…", self.save_report)

    def ask_for_files(self) -> None:
        if paths := ask_files(self._parent, "Open cubes, band images or a workspace"):
            self.open(paths)

    def open(self, paths: Sequence[str]) -> None:
        """Add the cubes in these files or folders, the likeliest original first."""
        if workspaces := list(filter(is_workspace, paths)):
            if len(paths) > 1:
                self._context.status.fail("Open a workspace by itself, and other files after it.")
            else:
                self._open_workspace(workspaces[0])
            return

        def read() -> list[LayerData]:
            cubes = open_selection([str(path) for path in in_natural_order(map(Path, paths))])
            return [cube_data(cube) for cube in sorted(cubes, key=lambda c: name_rank(c.name))]

        def add(contents: list[LayerData]) -> None:
            self._add(contents)
            for path in paths if len(paths) <= len(contents) else ():
                add_recent(path)

        self._context.start_job(read, add)

    def open_samples(self) -> None:
        """Open the sample cubes that suit the page, and give them their roles."""

        def add(contents: list[LayerData]) -> None:
            layers = self._add(contents, slot="sample")
            test = layers[1] if layers[1:] else None
            self._workspace.choose(reference=layers[0], test=test, further_tests=[], region=None)
            self._context.display.set_side_by_side(
                self._samples == SAMPLE_PAIR and self._allows_grid
            )

        self._context.start_job(lambda: [cube_data(sample_cube(n)) for n in self._samples], add)

    def save_workspace(self, path: Path | None) -> None:
        """Save in the background, asking for a path if there is none."""
        with self._context.reporting():
            if path := path or self._ask_workspace_path():
                snapshot = Snapshot(self._workspace)

                def done(target: Path) -> None:
                    snapshot.mark_saved(target)
                    add_recent(target)
                    self._context.status.say(f"Saved {target}")

                self._context.start_job(partial(snapshot.write, path), done)

    def offer_to_save(self) -> bool:
        """Ask about unsaved work, and save it at once. False if the window should stay open."""
        if not self._workspace.has_unsaved_work:
            return True
        answers = QMessageBox.StandardButton
        question = "Save the workspace, with its steps, regions and scores?"
        offered = answers.Save | answers.Discard | answers.Cancel
        answer = QMessageBox.question(self._parent, "napari-cqm", question, offered, answers.Save)
        if answer != answers.Save:
            return bool(answer == answers.Discard)
        with self._context.reporting(), collect_notes() as left_out:
            if path := self._workspace.path or self._ask_workspace_path():
                add_recent(save_workspace(path, self._viewer))
                # The user must get to read what is not in the file.
                return not left_out
        return False

    def _ask_workspace_path(self) -> Path | None:
        name = str(self._workspace.path or f"{date.today()}{SUFFIX}")
        return ask_save_path(self._parent, name, {SUFFIX: "napari-cqm workspace"})

    def _open_workspace(
        self, path: str, search: str | None = None, earlier: SavedWorkspace | None = None
    ) -> None:
        """`earlier` is what was opened of it before its missing files were looked for."""

        def read() -> tuple[SavedWorkspace, list[Note]]:
            with collect_notes(silently=True) as notes:
                return read_workspace(path, search), notes

        def restore(found: tuple[SavedWorkspace, list[Note]]) -> None:
            saved, notes = found
            if earlier is not None:
                earlier.remove_from(self._viewer)
            saved.restore(self._viewer)
            add_recent(path)

            def find() -> None:
                if folder := ask_folder(self._parent, "Choose the folder that the files moved to"):
                    self._open_workspace(path, folder, saved)

            # The workspace may have turned the page.
            if notes and (page := visible_page(self._viewer)):
                missing = any(note.argument == "search" for note in notes)
                page.status.warn(
                    [note.problem for note in notes], [Remedy("Find them…", find)] * missing
                )

        self._context.start_job(read, restore)

    def save_cube(self, layer: Any) -> None:
        with self._context.reporting():
            if path := ask_save_path(self._parent, file_name(layer, ".hdr"), CUBE_FILES):
                self._save(cube_of(layer), path, layer)
                self._context.set_call(call("save_cube", layer, str(path)))

    def save_map(self) -> None:
        with self._context.reporting():
            maps = [layer for layer in self._viewer.layers if result_of(layer) and layer.visible]
            active = self._viewer.layers.selection.active
            if not maps:
                raise CqmError("No map is visible. Click a score on the Compare page.")
            layer = active if active in maps else maps[-1]
            kinds = _MAP_FILES if layer.ndim == 2 else CUBE_FILES
            if not (
                path := ask_save_path(self._parent, file_name(layer, next(iter(kinds))), kinds)
            ):
                return
            if path.suffix.lower() == ".png":
                save_map_picture(layer, path)
                self._context.status.say(f"Saved {path}")
            else:
                values = result_cube(result_of(layer), full_resolution(layer.data))
                self._save(replace_cube(values, name=layer.name), path, layer)

    def save_report(self) -> None:
        from napari_cqm.reports.save import save_report

        context = self._context
        with context.reporting():
            if context.jobs.busy:
                raise CqmError("Wait until the work has finished, or cancel it.")
            if (result := self._report_subject()) is None:
                raise CqmError("There is no result to report yet. Run this page, or Compare.")
            if not (path := ask_save_path(self._parent, "report.html", {".html": "Report"})):
                return
            show = partial(QDesktopServices.openUrl, QUrl.fromLocalFile(str(path)))
            figures = partial(self._save_figures, result)
            remedies = [Remedy("Open it", show), Remedy("Save its figures…", figures)]
            context.start_job(
                partial(_write, partial(save_report, overwrite=True), result, path),
                lambda _: context.status.say(f"Saved {path}", remedies=remedies),
            )

    def _save_figures(self, result: Any) -> None:
        from napari_cqm.reports.save import save_figures

        title = "Choose a folder for the figures"
        if folder := ask_folder(self._parent, title):
            self._context.start_job(
                partial(_write, save_figures, result, folder),
                lambda _: self._context.status.say(f"Saved each figure as a PDF in {folder}"),
            )

    def _save(self, cube: Cube, path: Path, layer: Any) -> None:
        # The dialog has asked about replacing this path, but not about a data file beside it.
        work = partial(save_cube, cube, path, overwrite=path.exists())
        self._context.start_job(work, lambda _: self._context.status.say(f"Saved {path}"), layer)

    def _add(self, contents: list[LayerData], slot: str | None = None) -> list[Any]:
        layers = [
            put_layer(self._viewer, content, slot=slot and (slot, content.options["name"]))
            for content in contents
        ]
        first, reference = layers[0], self._workspace.reference
        if layers[1:] and first.data.shape == layers[1].data.shape != reference.data.shape:
            # These belong with each other, and not with what was open.
            self._workspace.choose(reference=(reference := first), region=None)
        # napari cannot fit to layers that all have fewer axes than the viewer.
        self._viewer.fit_to_view(layers=layers if first.ndim == self._viewer.dims.ndim else None)
        tests = [each for each in layers if each is not reference and each.ndim == reference.ndim]
        if tests:
            self._workspace.choose(test=tests[-1], further_tests=tests[:-1])
        self._context.display.suggest_color()
        return layers

    def _ask_for_folder(self) -> None:
        if path := ask_folder(self._parent, "Open a folder of band images"):
            self.open([path])

    def _misread(self) -> dict[Any, str]:
        problems = {}
        for layer in filter(path_read_elsewhere, self._workspace.cubes):
            with suppress(CqmError):
                if layer not in self._workspace.accepted:
                    problems[layer] = why_misread(layer, cube_of(layer))
        return {layer: problem for layer, problem in problems.items() if problem}

    def _refresh(self) -> None:
        if not self._workspace.cubes and self._prompts:
            remedies = Remedy("Open…", self.ask_for_files), Remedy("Sample", self.open_samples)
            self.notice.say(
                "No cube is open. Open your own files, or try a sample.", remedies=remedies
            )
        elif problems := list(self._misread().values()):
            rest = (
                f" The same applies to {count_of(len(problems) - 1, 'more layer')}."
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
                    replace_content(self._viewer, layer, content.with_name(layer.name))
            self._context.display.suggest_color()

        self._context.start_job(read, replace, *paths)


def _write(save: Callable[[Any, Any], object], subject: Any, path: Any) -> None:
    """A page may give a function that builds its report, as that can take long."""
    # The report holds the notes, and reading the cubes again would only repeat them.
    with suppress_notes():
        save(subject() if callable(subject) else subject, path)


def file_name(layer: Any, suffix: str) -> str:
    """A name for a layer's file that any system takes."""
    words = "".join(c if c.isalnum() or c in "-_.=" else " " for c in layer.name).split()
    return "_".join(words) + suffix
