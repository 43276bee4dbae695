"""Alpha channels and GDAL's masks in a TIFF."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_cqm.errors import warn
from napari_cqm.io.conventions.alpha import add_alpha, add_mask, threshold_alpha, varies_like_a_band
from napari_cqm.io.conventions.axes import named_axes
from napari_cqm.io.conventions.metadata import ReadResult, as_floats
from napari_cqm.io.files.stored import Axes, ChannelSubset
from napari_cqm.io.formats.tiff.metadata import gdal_items
from napari_cqm.io.formats.tiff.pages import TiffPages
from napari_cqm.notes import Note
from napari_cqm.sources import Source
from napari_cqm.sources.masked import spectrum_mask

_MASK = tifffile.FILETYPE.MASK
_MOST_PAGES_WITH_MASK = 64


def alpha_to_mask(found: ReadResult, page: Any, axes: Axes) -> None:
    """Make a mask of each alpha channel."""
    array, declared, axis = found.array, found.declared, axes[0] or 0
    count = array.shape[axis]
    if declared.wavelengths is not None and np.size(declared.wavelengths) == count:
        return
    extras = enumerate(page.extrasamples, start=count - len(page.extrasamples))
    roles = gdal_items(page, "COLORINTERP")
    marked = {band for band, kind in extras if kind in (1, 2)}
    marked |= {band for band, role in roles.items() if band is not None and role.lower() == "alpha"}
    channels = {band: ChannelSubset(array, axis, [band]).source(axes) for band in sorted(marked)}
    alphas = [band for band, channel in channels.items() if not varies_like_a_band(channel)]
    for band in marked.difference(alphas):
        kept = "all four are kept" if count == 4 else "it is kept as one"
        problem = (
            f"Channel {band + 1} of {array.path} is marked as alpha, but varies like a band, so "
            f"{kept}."
        )
        warn(Note(problem, "For a picture, use as_cube(cube.data[:3], rgb=True).", kind="alpha"))
    if not alphas or len(alphas) == count:
        return
    bands = [band for band in range(count) if band not in alphas]
    found.array = ChannelSubset(array, axis, bands)
    for key in ("fwhm", "band_names", "good_bands", "gains", "offsets"):
        if (values := getattr(declared, key)) is not None and np.size(values) == count:
            setattr(declared, key, [values[band] for band in bands])
    by_band = declared.missing.by_band
    declared.missing = replace(
        declared.missing, by_band=by_band and tuple(by_band[b] for b in bands)
    )
    for band in alphas:
        alpha = threshold_alpha(channels[band]) if declared.lossy else channels[band]
        add_alpha(declared, alpha, str(array.path))


def add_masks(found: ReadResult, file: Any, page: Any) -> None:
    """GDAL's masks: a page of the file, a file beside it, or one no-data spectrum."""
    path = Path(file.filehandle.path)
    # GDAL writes one image, its mask and their overviews; a stack's pages are slow to go through.
    for each in file.pages if len(file.pages) <= _MOST_PAGES_WITH_MASK else ():
        if each.aspage().subfiletype == _MASK:
            add_mask(found.declared, _page_source(path, each.aspage()))
    if (sidecar := Path(f"{path}.msk")).is_file():
        with tifffile.TiffFile(sidecar) as other:
            add_mask(found.declared, _page_source(sidecar, other.pages[0]))
    spectrum = as_floats(gdal_items(page, "NODATA_VALUES").get(None, "").split())
    if found.axes and spectrum is not None and spectrum.size:
        source = found.array.source(found.axes)
        if len(spectrum) >= source.shape[0]:
            add_mask(found.declared, spectrum_mask(source, spectrum[: source.shape[0]]))


def _page_source(path: Path, page: Any) -> Source:
    return TiffPages(path, [page], page.shape).source(
        named_axes(page.axes, page.shape) or (None, 0, 1)
    )
