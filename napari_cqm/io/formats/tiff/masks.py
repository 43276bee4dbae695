"""Alpha channels and GDAL's masks in a TIFF."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_cqm.errors import warn
from napari_cqm.io.conventions.axes import named_axes
from napari_cqm.io.conventions.metadata import ReadResult, as_floats
from napari_cqm.io.files.stored import Axes, Box, StoredArray
from napari_cqm.io.formats.tiff.metadata import gdal_items
from napari_cqm.io.formats.tiff.pages import TiffPages
from napari_cqm.sources import Array, Source
from napari_cqm.sources.masked import spectrum_mask

_MASK = tifffile.FILETYPE.MASK
_MOST_PAGES_WITH_MASK = 64
_LARGEST_MASK_TO_CHECK = 2**24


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
    alphas = [band for band in sorted(marked) if not _varies_like_a_band(array, axis, band)]
    for band in marked.difference(alphas):
        kept = "all four are kept" if count == 4 else "it is kept as one"
        warn(
            f"Channel {band + 1} of {array.path} is marked as alpha, but varies like a band, so "
            f"{kept}. For a picture, use as_cube(cube.data[:3], rgb=True)."
        )
    if not alphas or len(alphas) == count:
        return
    bands = [band for band in range(count) if band not in alphas]
    found.array = _ChannelSubset(array, axis, bands)
    for key in ("fwhm", "band_names", "good_bands", "gains", "offsets"):
        if (values := getattr(declared, key)) is not None and np.size(values) == count:
            setattr(declared, key, [values[band] for band in bands])
    by_band = declared.missing.by_band
    declared.missing = replace(
        declared.missing, by_band=by_band and tuple(by_band[b] for b in bands)
    )
    for band in alphas:
        add_mask(found, _ChannelSubset(array, axis, [band]).source(axes))


def _varies_like_a_band(array: StoredArray, band_axis: int, band: int) -> bool:
    """GDAL and tifffile mark any fourth channel as alpha unless told not to, even near-infrared."""
    box = [slice(max(size // 2 - 64, 0), min(size // 2 + 64, size)) for size in array.shape]
    box[band_axis] = slice(band, band + 1)
    values = array.read(tuple(box))
    # A real alpha is mostly clear or opaque.
    between = (values > values.min()) & (values < values.max())
    return bool(between.mean() > 0.5)


def add_masks(found: ReadResult, file: Any, page: Any) -> None:
    """GDAL's masks: a page of the file, a file beside it, or one no-data spectrum."""
    path = Path(file.filehandle.path)
    # GDAL writes one image, its mask and their overviews; a stack's pages are slow to go through.
    for each in file.pages if len(file.pages) <= _MOST_PAGES_WITH_MASK else ():
        if each.aspage().subfiletype == _MASK:
            add_mask(found, _page_source(path, each.aspage()))
    if (sidecar := Path(f"{path}.msk")).is_file():
        with tifffile.TiffFile(sidecar) as other:
            add_mask(found, _page_source(sidecar, other.pages[0]))
    spectrum = as_floats(gdal_items(page, "NODATA_VALUES").get(None, "").split())
    if found.axes and spectrum is not None and spectrum.size:
        source = found.array.source(found.axes)
        if len(spectrum) >= source.shape[0]:
            add_mask(found, spectrum_mask(source, spectrum[: source.shape[0]]))


def _page_source(path: Path, page: Any) -> Source:
    return TiffPages(path, [page], page.shape).source(
        named_axes(page.axes, page.shape) or (None, 0, 1)
    )


def add_mask(found: ReadResult, mask: Source) -> None:
    # Most alpha channels hide nothing, and a cube without a mask keeps its stored type.
    if mask.nbytes <= _LARGEST_MASK_TO_CHECK and mask.read().all():
        return
    missing = found.declared.missing
    found.declared.missing = replace(missing, masks=(*missing.masks, mask))


class _ChannelSubset(StoredArray):
    def __init__(self, array: StoredArray, axis: int, channels: list[int]) -> None:
        shape = tuple(len(channels) if i == axis else size for i, size in enumerate(array.shape))
        super().__init__(array.path, shape, array.dtype, array.chunk_shape)
        self._array, self._axis, self._channels = array, axis, channels

    def _read(self, box: Box) -> Array:
        wanted = np.array(self._channels[box[self._axis]])
        span = slice(int(wanted[0]), int(wanted[-1]) + 1)
        values = self._array.read((*box[: self._axis], span, *box[self._axis + 1 :]))
        return np.asarray(np.take(values, wanted - span.start, self._axis))
