"""The base class of the pages."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from napari_cqm.notes import Note
from napari_cqm.results.result import Comparison
from napari_cqm.viewer.compat import guard_canvas
from napari_cqm.viewer.layers import move_slider_into
from napari_cqm.viewer.panel import PAGES, open_page, page_name, take_over_panel
from napari_cqm.viewer.show import show_map
from napari_cqm.viewer.warm_up import start_warm_up
from napari_cqm.viewer.widgets.context import Context
from napari_cqm.viewer.widgets.controls import ignore_wheel, scrolling, tight
from napari_cqm.viewer.widgets.files import Files
from napari_cqm.viewer.widgets.header import Header
from napari_cqm.viewer.widgets.messages import Remedy

DOCK_WIDTH = 380


class CqmWidget(QWidget):
    """A page of the workbench. `viewer.panel` says how to add one.

    A page reads the chosen layers from `workspace`, and follows it with ``lifetime.listen``. It
    puts its controls in `body`, and its main buttons in `footer`. Its parts get `context`, never
    the page itself.
    """

    #: Which of "reference", "test" and "region" the header lets the user choose.
    roles: ClassVar[Sequence[str]] = ()
    #: Whether an empty viewer should prompt the user to open a cube.
    needs_layers: ClassVar[bool] = True

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        # napari hands plugins a proxy, which would wrap every layer and defeat `is`.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        guard_canvas(self.viewer)
        start_warm_up()
        #: The page's own buttons for notes, by a note's kind or argument.
        self.remedies: Mapping[str, Remedy] = {}
        self._name = page_name(self)
        self.context = context = Context(self.viewer, self, self.remedy_for)
        self.workspace, self.lifetime = context.workspace, context.lifetime
        self.jobs, self.status, self.copy_button = context.jobs, context.status, context.copy_button

        content = QWidget()
        self.body = tight(QVBoxLayout(content))
        self.scroll_area = scrolling(content)
        self.footer = tight(QVBoxLayout())
        layout = tight(QVBoxLayout(self))
        layout.setContentsMargins(6, 4, 6, 4)
        files = Files(context, self.report_subject, prompts=self.needs_layers)
        self.header = Header(context, self._name, self.roles, files)
        layout.setMenuBar(self.header)
        layout.addWidget(self.scroll_area, 1)
        layout.addLayout(self.footer)
        layout.addWidget(self.status)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self.setMinimumWidth(DOCK_WIDTH)
        self.destroyed.connect(self.lifetime.end)

        # Not at once, as napari may be partway through removing several layers.
        self._map_update = context.debounce(lambda: show_map(self.viewer, self.workspace.picked))
        self.lifetime.listen(self.workspace.picked_changed, self._map_update.request)
        self.lifetime.listen(self.viewer.layers.events.inserted, self._on_layer_added)

    @property
    def python_call(self) -> str:
        """The Python that repeats what the page last did."""
        return self.context.python_call

    def remedy_for(self, note: Note) -> Remedy | None:
        """The button that fixes a note's problem or leads to its control, if there is one."""
        if remedy := self.remedies.get(note.kind) or self.remedies.get(note.argument or ""):
            return remedy
        for page in PAGES:
            if note.argument in page.fixes:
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

    def _on_layer_added(self, event: Any) -> None:
        move_slider_into(self.viewer, event.value)
