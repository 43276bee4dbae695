"""A map as a picture, with its name and its color bar."""

from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QRect, Qt
from qtpy.QtGui import QFont, QFontMetrics, QImage, QPainter

from napari_cqm.errors import CqmError
from napari_cqm.io.layers import full_resolution
from napari_cqm.results.result import damage_is_low
from napari_cqm.sources import Array, source_of
from napari_cqm.sources.reduced import downsample_worst
from napari_cqm.viewer.layer_data import RESULT_KEY, colorbar_title

# A small map is enlarged by a whole factor, and a huge one reduced, to lie between these.
_LEAST_SIDE, _MOST_SIDE = 512, 4096
_TICKS = 5


def save_map_picture(layer: Any, path: Path) -> None:
    """Write a map's layer as a PNG, in the colors and contrast that it has on the canvas."""
    source = source_of(full_resolution(layer.data)[None])
    step = 2 ** ((max(source.shape) - 1) // _MOST_SIDE).bit_length()
    low_is_bad = damage_is_low(layer.metadata[RESULT_KEY])
    values = downsample_worst(source, step, low_is_bad=low_is_bad).read()[0]
    zoom = -(-_LEAST_SIDE // max(values.shape))
    height, width = (zoom * side for side in values.shape)
    low, high = layer.contrast_limits
    ticks = np.linspace(low, high, _TICKS)
    labels = [f"{tick:.{_digits(ticks)}g}" for tick in ticks]

    font = QFont()
    font.setPixelSize(max(height, width) // 32)
    line = QFontMetrics(font).height()
    text_width = max(map(QFontMetrics(font).horizontalAdvance, labels))
    area = QRect(line, 2 * line, width, height)
    bar = QRect(area.right() + line, area.top(), line, max(height, 8 * line))
    image = QImage(
        bar.right() + text_width + 3 * line, bar.bottom() + line, QImage.Format.Format_RGB32
    )
    image.fill(Qt.GlobalColor.white)

    painter = QPainter(image)
    painter.setFont(font)
    painter.setPen(Qt.GlobalColor.black)
    painter.drawImage(area, _apply_colormap(layer, values))
    painter.drawImage(bar, _apply_colormap(layer, np.linspace(high, low, 256)[:, None]))
    painter.drawText(QRect(line, 0, width, 2 * line), Qt.AlignmentFlag.AlignVCenter, layer.name)
    for label, y in zip(
        labels, np.linspace(bar.bottom(), bar.top(), _TICKS).astype(int).tolist(), strict=True
    ):
        painter.drawLine(bar.right(), y, bar.right() + line // 4, y)
        box = QRect(bar.right() + line // 2, y - line, text_width + line, 2 * line)
        painter.drawText(box, Qt.AlignmentFlag.AlignVCenter, label)
    painter.translate(image.width() - 2 * line, bar.bottom())
    painter.rotate(-90)
    title = colorbar_title(layer.metadata)
    painter.drawText(QRect(0, 0, bar.height(), 2 * line), Qt.AlignmentFlag.AlignCenter, title)
    painter.end()
    if not image.save(str(path), "PNG"):
        raise CqmError(f"Cannot write {path}. Check that its folder exists and is writable.")


def _apply_colormap(layer: Any, values: Array) -> QImage:
    """The values in the layer's colors. NaN is transparent."""
    low, high = layer.contrast_limits
    shares = np.clip(np.nan_to_num((values - low) / (high - low)), 0, 1) ** layer.gamma
    table = np.round(255 * layer.colormap.map(np.linspace(0, 1, 256))).astype(np.uint8)
    colors = table[np.round(255 * shares).astype(np.uint8)]
    colors[np.isnan(values)] = 0
    height, width = values.shape
    return QImage(colors.tobytes(), width, height, 4 * width, QImage.Format.Format_RGBA8888).copy()


def _digits(ticks: Array) -> int:
    """Enough digits to tell the ticks apart."""
    return 2 + int(np.ceil(np.log10(np.abs(ticks).max() / (ticks[1] - ticks[0]))))
