"""Small controls that every widget builds from."""

import html
from collections.abc import Callable

from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QFormLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QMenu,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QTabBar,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)


def plain_label(text: str = "", *, wrap: bool = True) -> QLabel:
    """A label that never reads its text as markup, and never widens the dock."""
    label = QLabel()
    label.setTextFormat(Qt.TextFormat.PlainText)
    label.setText(text)
    label.setWordWrap(wrap)
    if wrap:
        label.setMinimumWidth(1)
    return label


def heading(text: str) -> QLabel:
    label = plain_label(text, wrap=False)
    label.setStyleSheet("font-weight: bold")
    return label


def plain_tip(text: str) -> str:
    """Tooltip markup that shows the text as it is, wrapped."""
    return "<qt>" + html.escape(text).replace("\n", "<br>") + "</qt>"


def button(text: str, tip: str, on_click: Callable[[], object]) -> QPushButton:
    control = QPushButton(text)
    control.setToolTip(plain_tip(tip))
    control.clicked.connect(lambda: on_click())
    return control


def combo(tip: str) -> QComboBox:
    """A drop-down list that long entries do not widen."""
    control = QComboBox()
    narrow(control)
    control.setToolTip(plain_tip(tip))
    return control


def narrow(control: QComboBox) -> None:
    control.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    control.setMinimumContentsLength(6)
    ignore_wheel(control)
    control.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)


class _WheelFilter(QObject):
    def eventFilter(self, control: QObject, event: QEvent) -> bool:
        if event.type() != QEvent.Type.Wheel:
            return False
        # Qt passes an ignored event on to the panel.
        event.ignore()
        return True


def ignore_wheel(widget: QWidget) -> None:
    """Make the wheel scroll the panel over this control, or over any choice inside this widget."""
    kinds = QAbstractSpinBox, QComboBox, QSlider, QTabBar
    for control in (widget, *widget.findChildren(QWidget)):
        if isinstance(control, kinds) and control.findChild(_WheelFilter) is None:
            control.installEventFilter(_WheelFilter(control))
            if control.focusPolicy() == Qt.FocusPolicy.WheelFocus:
                control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)


class StayingMenu(QMenu):
    """A menu that stays open while its entries are ticked."""

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        action = self.actionAt(event.position().toPoint())
        if action is not None and action.isCheckable() and action.isEnabled():
            action.trigger()
        else:
            super().mouseReleaseEvent(event)


def menu_button(text: str, tip: str, fill: Callable[[QMenu], object]) -> QPushButton:
    """A button with a menu, which `fill` fills anew each time that it drops down."""
    control = QPushButton(text)
    control.setToolTip(plain_tip(tip))
    menu = StayingMenu(control)
    menu.aboutToShow.connect(menu.clear)
    menu.aboutToShow.connect(lambda: fill(menu))
    control.setMenu(menu)
    return control


def menu_text(text: str) -> str:
    """Text for a menu or a button, which would take & for a shortcut."""
    return text.replace("&", "&&")


def row(*controls: QWidget) -> QWidget:
    """The controls side by side."""
    holder = QWidget()
    layout = tight(QHBoxLayout(holder))
    for control in controls:
        layout.addWidget(control)
    return holder


def column(*parts: QWidget) -> QWidget:
    """The parts from the top down, over any spare room."""
    holder = QWidget()
    layout = tight(QVBoxLayout(holder))
    for part in parts:
        layout.addWidget(part)
    layout.addStretch(1)
    return holder


def scrolling(content: QWidget) -> QScrollArea:
    area = QScrollArea()
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setWidget(content)
    return area


def scroll_to(widget: QWidget) -> None:
    """Scroll the area that holds a widget until it is in view."""
    area = widget.parentWidget()
    while area is not None and not isinstance(area, QScrollArea):
        area = area.parentWidget()
    if area is not None:
        area.ensureWidgetVisible(widget, 0, 0)


def shrinking_tabs() -> QTabWidget:
    """Tabs that take the room that the rest of the page leaves."""
    tabs = QTabWidget()
    tabs.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
    tabs.setMinimumHeight(60)
    return tabs


def form(parent: QWidget | None = None) -> QFormLayout:
    layout = tight(QFormLayout(parent))
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return layout


def tight(layout: QLayout) -> QLayout:
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    return layout
