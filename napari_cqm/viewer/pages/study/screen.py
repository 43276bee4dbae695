"""The layout and painting of the observer's screen, all in neutral gray."""

import math
from dataclasses import dataclass

import numpy as np
from qtpy.QtCore import QRectF, QSize, Qt
from qtpy.QtGui import QColor, QFont, QImage, QPainter, QPen

from napari_cqm.sources import Array
from napari_cqm.viewer.pages.study.tasks import MARKER, Button, PaintingTask, Panel, Task

#: L* = 50 in sRGB.
SURROUND = 119
_TOP, _BOTTOM, _GAP, _CAPTION = 64, 104, 24, 30
_BUTTON_HEIGHT, _BUTTON_WIDTH, _BACK_WIDTH = 40, 150, 200


@dataclass(frozen=True)
class Arrangement:
    panels: list[QRectF]
    #: Screen pixels for one of a picture's.
    zoom: float


def arrange(task: Task, size: QSize, density: float, most_zoom: int | None) -> Arrangement:
    """The grid that shows the panels largest, at a whole zoom unless they must shrink to fit."""
    count = len(task.panels)
    height, width = np.max([panel.pixels.shape[:2] for panel in task.panels], axis=0) / density
    room_x, room_y = size.width() - _GAP, size.height() - _TOP - _BOTTOM

    def fit(columns: int) -> float:
        rows = math.ceil(count / columns)
        zoom = min((room_x / columns - _GAP) / width, (room_y / rows - _CAPTION) / height)
        return max(min(math.floor(zoom) or zoom, most_zoom or math.inf), 1e-3)

    columns = count if task.one_row else max(range(count, 0, -1), key=fit)
    zoom, rows = fit(columns), math.ceil(count / columns)
    columns = math.ceil(count / rows)
    cell_x, cell_y = width * zoom + _GAP, height * zoom + _CAPTION
    left, top = (size.width() - columns * cell_x) / 2, _TOP + (room_y - rows * cell_y) / 2
    boxes = []
    for index, panel in enumerate(task.panels):
        own_y, own_x = (length * zoom / density for length in panel.pixels.shape[:2])
        x = left + index % columns * cell_x + (cell_x - own_x) / 2
        y = top + index // columns * cell_y + (cell_y - _CAPTION - own_y) / 2
        # A corner between two screen pixels would blur the picture.
        boxes.append(
            QRectF(round(x * density) / density, round(y * density) / density, own_x, own_y)
        )
    return Arrangement(boxes, float(zoom))


def button_boxes(count: int, size: QSize) -> list[QRectF]:
    step = min(_BUTTON_WIDTH, (size.width() - _GAP) / max(count, 1))
    left, top = (size.width() - count * step) / 2, size.height() - _BOTTOM + 8
    return [QRectF(left + i * step + 4, top, step - 8, _BUTTON_HEIGHT) for i in range(count)]


def back_box(size: QSize) -> QRectF:
    return QRectF(_GAP, size.height() - 40, _BACK_WIDTH, 28)


def draw_back_button(painter: QPainter, size: QSize) -> None:
    painter.setPen(QPen(gray(80), 1))
    painter.drawRect(back_box(size))
    _write(painter, back_box(size), "Backspace: redo the last one", 13)


def gray(level: int) -> QColor:
    return QColor(level, level, level)


def draw_page(painter: QPainter, size: QSize, text: str) -> None:
    width = min(size.width() - 2 * _GAP, 760)
    _write(painter, QRectF((size.width() - width) / 2, 0, width, size.height()), text, 20)


def draw_trial(
    painter: QPainter, size: QSize, task: Task, where: Arrangement, question: str, count: str
) -> None:
    _write(painter, QRectF(_GAP, 0, size.width() - 2 * _GAP, _TOP), question, 20)
    margin = 2 * _GAP + _BACK_WIDTH
    footer = QRectF(margin, size.height() - 50, size.width() - 2 * margin, 46)
    _write(painter, footer, f"{task.hint}\n{count}    Esc stops, and nothing is lost.", 14)
    painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform, False)
    for panel, box in zip(task.panels, where.panels, strict=True):
        painter.drawImage(box, _image_of(panel, where.zoom))
        caption = QRectF(box.center().x() - 100, box.bottom(), 200, _CAPTION - 4)
        _write(painter, caption, panel.caption, 16)
        if isinstance(task, PaintingTask):
            _draw_marker(painter, box, box.width() / panel.pixels.shape[1], task.marker)
    buttons = task.buttons()
    for each, box in zip(buttons, button_boxes(len(buttons), size), strict=True):
        _draw_button(painter, box, each)


def _image_of(panel: Panel, zoom: float) -> QImage:
    if panel.image is not None and panel.image[0] == zoom:
        return panel.image[1]
    pixels = np.ascontiguousarray(panel.pixels)
    height, width = pixels.shape[:2]
    kind = QImage.Format.Format_RGB888 if pixels.ndim == 3 else QImage.Format.Format_Grayscale8
    image = QImage(pixels.data, width, height, pixels.strides[0], kind).copy()
    if zoom < 1:
        # This averages over each screen pixel, where the painter would skip and alias.
        image = image.scaled(
            max(round(width * zoom), 1),
            max(round(height * zoom), 1),
            Qt.AspectRatioMode.IgnoreAspectRatio,
            Qt.TransformationMode.SmoothTransformation,
        )
    # The gray panel is the map, which changes under the marker.
    panel.image = (zoom, image) if pixels.ndim == 3 else None
    return image


def _draw_marker(painter: QPainter, box: QRectF, scale: float, corner: Array) -> None:
    top, left = box.top() + corner[0] * scale, box.left() + corner[1] * scale
    square = QRectF(left, top, MARKER * scale, MARKER * scale)
    for grow, level in ((1, 255), (2, 0)):
        painter.setPen(QPen(gray(level), 1))
        painter.drawRect(square.adjusted(-grow, -grow, grow - 1, grow - 1))


def _draw_button(painter: QPainter, box: QRectF, button: Button) -> None:
    face = 150 if button.gray is None else round(button.gray * 255)
    painter.fillRect(box, gray(face))
    painter.setPen(QPen(gray(0 if button.chosen else 80), 1))
    painter.drawRect(box)
    if button.chosen:
        painter.fillRect(QRectF(box.left(), box.bottom() + 3, box.width(), 4), gray(0))
    _write(painter, box, button.text, 15, 0 if face > 110 else 255)


def _write(painter: QPainter, box: QRectF, text: str, pixels: int, level: int = 0) -> None:
    flags = int(Qt.AlignmentFlag.AlignCenter) | int(Qt.TextFlag.TextWordWrap)
    font = QFont(painter.font())
    # Text that is smoothed by subpixels has colored fringes.
    font.setStyleStrategy(QFont.StyleStrategy.NoSubpixelAntialias)
    for size in range(pixels, 8, -1):
        font.setPixelSize(size)
        painter.setFont(font)
        needed = painter.boundingRect(box, flags, text)
        if needed.height() <= box.height() and needed.width() <= box.width():
            break
    painter.setPen(gray(level))
    painter.drawText(box, flags, text)
