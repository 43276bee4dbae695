"""The base class of the pages."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QCheckBox, QSizePolicy, QVBoxLayout, QWidget

from napari_cqm.notes import Note
from napari_cqm.results.result import Comparison
from napari_cqm.viewer.jobs import is_working
from napari_cqm.viewer.panel import PAGES, find_page, open_page, page_name, take_over_panel
from napari_cqm.viewer.warm_up import start_warm_up
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import ignore_wheel, row, scrolling, tight
from napari_cqm.viewer.widgets.files import Files
from napari_cqm.viewer.widgets.header import PageHeader
from napari_cqm.viewer.widgets.messages import MessageArea, Remedy
from napari_cqm.viewer.widgets.window import WindowWatcher

DOCK_WIDTH = 380


class CqmWidget(QWidget):
    """A page of the workbench. `viewer.panel` says how to add one.

    A page reads the chosen layers from `workspace`, and follows it with ``lifetime.listen``. It
    puts its controls in `body`, and one row with its main buttons in `footer`, which never moves.
    Its parts get `context`, never the page itself.
    """

    #: Which of "reference", "test" and "region" the header offers, and under what label.
    roles: ClassVar[Mapping[str, str]] = {}
    #: Whether an empty viewer should prompt the user to open a cube.
    needs_layers: ClassVar[bool] = True
    #: Whether `body` scrolls as a whole. Turn it off if it holds anything that scrolls by itself.
    scrolls: ClassVar[bool] = True
    #: Whether the canvas may stay side by side. A page that adds previews needs all of it.
    allows_grid: ClassVar[bool] = False

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy, which would wrap every layer and defeat `is`.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        start_warm_up()
        #: The page's own buttons for notes, by a note's kind or argument.
        self.remedies: Mapping[str, Remedy] = {}
        self._name = page_name(self)
        self.context = context = Context(self.viewer, self, self.remedy_for)
        self.workspace, self.lifetime, self.display = (
            context.workspace,
            context.lifetime,
            context.display,
        )
        self.jobs, self.status, self.copy_button = context.jobs, context.status, context.copy_button

        files = Files(
            context,
            find_page(self._name),
            self.report_subject,
            prompts=self.needs_layers,
            allows_grid=self.allows_grid,
        )
        self.header = PageHeader(context, self._name, self.roles, files)
        self.messages = MessageArea(self.status, files.notice, self.header.wavelengths)
        self.color_box, self.grid_box = QCheckBox("Color"), QCheckBox("Side by side")
        self.color_box.setToolTip("Show the cubes in color. Untick it to step through the bands.")
        self.grid_box.setToolTip(
            "Show the cubes and the map next to each other, with linked cameras."
            if self.allows_grid
            else "This page needs the whole canvas."
        )
        content = QWidget()
        self.body = tight(QVBoxLayout(content))
        self.footer = tight(QVBoxLayout())
        layout = tight(QVBoxLayout(self))
        layout.setContentsMargins(6, 4, 6, 4)
        layout.setMenuBar(self.header)
        layout.addWidget(scrolling(content) if self.scrolls else content, 1)
        layout.addLayout(self.footer)
        layout.addWidget(self.messages)
        layout.addWidget(row(self.color_box, self.grid_box, self.copy_button))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(DOCK_WIDTH)

        self.destroyed.connect(self.lifetime.end)
        WindowWatcher(context, files)
        self.color_box.clicked.connect(self.display.set_color)
        self.grid_box.clicked.connect(self.display.set_side_by_side)
        self.lifetime.connect(self.display.changed, self._show_display)
        self.lifetime.listen(self.workspace.cubes_changed, self._show_display)
        self._show_display()

    @property
    def busy(self) -> bool:
        """Whether the page or the canvas still has work to do."""
        return is_working(self) or is_working(self.display)

    @property
    def python_call(self) -> str:
        """The Python that repeats what the page last did."""
        return self.context.python_call

    def remedy_for(self, note: Note) -> Remedy | None:
        """The button that fixes a note's problem or leads to its control, if there is one."""
        if remedy := self.remedies.get(note.kind) or self.remedies.get(note.argument or ""):
            return remedy
        for page in PAGES:
            if {note.argument, note.kind} & set(page.fixes):
                turn = partial(open_page, self.viewer, page.name)
                return Remedy(f"Go to {page.name}", None if page.name == self._name else turn)
        return None

    def report_subject(self) -> Any:
        """The result that Report saves, or None. By default it is the pair's scores."""
        scores = filter(self.workspace.is_of_pair, self.workspace.scores)
        return Comparison({s.label: s.noted_result() for s in scores if s.reference}) or None

    def sizeHint(self) -> QSize:
        return QSize(DOCK_WIDTH, 600)

    def minimumSizeHint(self) -> QSize:
        # Two pages are docked for a moment as one follows another, and must not grow the window.
        return QSize(DOCK_WIDTH, 200)

    def showEvent(self, event: QEvent) -> None:
        ignore_wheel(self)
        take_over_panel(self)
        self.workspace.settings["page"] = self._name
        if not self.allows_grid:
            self.display.set_side_by_side(False)
        super().showEvent(event)

    def enterEvent(self, event: QEvent) -> None:
        # The page may have gained controls.
        ignore_wheel(self)
        super().enterEvent(event)

    def changeEvent(self, event: QEvent) -> None:
        # Closing a dock takes its widget out, and neither closes nor deletes it.
        if event.type() == QEvent.Type.ParentChange and self.parent() is None:
            self.lifetime.end()
        super().changeEvent(event)

    def closeEvent(self, event: QEvent) -> None:
        self.lifetime.end()
        super().closeEvent(event)

    def _show_display(self) -> None:
        has_cubes = self.workspace.reference is not None
        self.color_box.setEnabled(has_cubes)
        self.color_box.setChecked(self.display.in_color)
        self.grid_box.setEnabled(has_cubes and self.allows_grid)
        self.grid_box.setChecked(self.display.side_by_side)
