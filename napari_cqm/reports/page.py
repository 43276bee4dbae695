"""A report's parts as one HTML page that refers to nothing outside itself."""

import base64
import io
from functools import partial
from importlib.resources import files

import jinja2
import numpy as np
from PIL import Image

from napari_cqm.reports.figures import DAMAGE, damage_colors, draw_figure
from napari_cqm.reports.parts import Chart, Contents, ImagePanel
from napari_cqm.text import without_folders

# Small enough to email. Each level is a picture's JPEG quality and a map's number of colors.
_MOST_BYTES = 9_500_000
_COMPRESSION_LEVELS = (88, 64), (60, 16)


def html_page(contents: Contents) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["without_folders"] = without_folders
    template = files(__package__).joinpath("page.html.jinja").read_text("utf-8")
    charts = {id(each): _chart_url(each) for each in contents.figures if isinstance(each, Chart)}
    for quality, colors in _COMPRESSION_LEVELS:
        page = environment.from_string(template).render(
            contents=contents,
            kind=lambda part: type(part).__name__,
            chart_url=lambda chart: charts[id(chart)],
            panel_url=partial(_panel_url, quality, colors),
            ramp=", ".join("#" + bytes(DAMAGE(x, bytes=True)).hex() for x in np.linspace(0, 1, 17)),
        )
        if len(page) < _MOST_BYTES:
            break
    return page


def _chart_url(chart: Chart) -> str:
    return _data_url("image/svg+xml", draw_figure(chart, "svg"))


def _panel_url(quality: int, colors: int, panel: ImagePanel) -> str:
    file = io.BytesIO()
    if panel.scale is None:
        picture = Image.fromarray(np.round(255 * panel.values).astype(np.uint8))
        picture.save(file, "jpeg", quality=quality)
        return _data_url("image/jpeg", file.getvalue())
    Image.fromarray(damage_colors(panel.values, panel.scale)).quantize(colors).save(file, "png")
    return _data_url("image/png", file.getvalue())


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
