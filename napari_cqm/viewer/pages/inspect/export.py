"""Saving curves as a table, and plots as a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QRect, QRectF, QSize
from qtpy.QtGui import QImage, QPainter

from napari_cqm.errors import CqmError
from napari_cqm.viewer.pages.inspect.band_plot import Curve
from napari_cqm.viewer.pages.inspect.legend import Legend
from napari_cqm.viewer.widgets.plots import Plot

if TYPE_CHECKING:
    import pandas as pd

_PNG_SCALE = 3
_MARGIN = 6


def curves_frame(curves: Sequence[Curve], in_nm: bool) -> "pd.DataFrame":
    """A row a band and a column a curve. Curves on other bands follow a wavelength column each."""
    import pandas as pd

    groups: dict[bytes, list[Curve]] = {}
    for curve in curves:
        groups.setdefault(curve.x.tobytes(), []).append(curve)
    columns = []
    for number, group in enumerate(groups.values(), start=1):
        if in_nm:
            name = "wavelength (nm)" if number == 1 else f"wavelength {number} (nm)"
            columns.append(pd.Series(group[0].x, name=name))
        for curve in group:
            if curve.spread is None:
                columns.append(pd.Series(curve.y, name=curve.name))
            else:
                columns.append(pd.Series(curve.y, name=f"{curve.name}, mean"))
                columns.append(pd.Series(curve.spread, name=f"{curve.name}, std"))
    frame = pd.concat(columns, axis=1)
    frame.insert(0, "band", frame.index, allow_duplicates=True)
    return frame


def save_picture(parts: Sequence[Plot | Legend], path: Path) -> None:
    """Write plots and their keys, one above the other, as SVG or PNG."""
    width = max(part.width() for part in parts) + 2 * _MARGIN
    box = QRect(0, 0, width, sum(part.height() for part in parts) + 2 * _MARGIN)
    if path.suffix.lower() == ".svg":
        from qtpy.QtSvg import QSvgGenerator

        drawing = QSvgGenerator()
        drawing.setFileName(str(path))
        drawing.setResolution(parts[0].logicalDpiY())
        drawing.setSize(box.size())
        drawing.setViewBox(box)
        written = _paint(drawing, parts, box)
    else:
        image = QImage(QSize(box.size() * _PNG_SCALE), QImage.Format.Format_RGB32)
        # As a pixel ratio, the scale also applies to the widths of lines.
        image.setDevicePixelRatio(_PNG_SCALE)
        written = _paint(image, parts, box) and image.save(str(path), "PNG")
    if not written:
        raise CqmError(f"Cannot write {path}. Check that its folder exists and is writable.")


def _paint(target: Any, parts: Sequence[Plot | Legend], box: QRect) -> bool:
    painter = QPainter()
    if not painter.begin(target):
        return False
    try:
        painter.fillRect(box, next(p for p in parts if isinstance(p, Plot)).backgroundBrush())
        painter.translate(_MARGIN, _MARGIN)
        for part in parts:
            if isinstance(part, Legend):
                part.paint(painter)
            else:
                area = QRectF(0, 0, part.width(), part.height())
                part.scene().render(painter, area, area)
            painter.translate(0, part.height())
    finally:
        painter.end()
    return True
