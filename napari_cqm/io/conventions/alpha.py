"""Alpha channels: telling them from bands, and turning them into masks."""

from dataclasses import replace

import numpy as np

from napari_cqm.errors import warn
from napari_cqm.io.conventions.metadata import FileMetadata, picture_range
from napari_cqm.notes import Note
from napari_cqm.sources import Array, DerivedSource, Region, Source

_LARGEST_MASK_TO_CHECK = 2**24
_SAMPLE_SIDE = 128


def varies_like_a_band(channel: Source) -> bool:
    """GDAL, tifffile and napari take any fourth channel for alpha, even near-infrared."""
    values = _center(channel)
    # A real alpha is mostly transparent or opaque.
    between = (values > values.min()) & (values < values.max())
    return bool(between.mean() > 0.5)


def is_mostly_opaque_or_clear(channel: Source) -> bool:
    values = _center(channel)
    opaque = picture_range(values.dtype) or 1
    return bool(np.isin(values, (0, 1, 255, opaque)).mean() > 0.5 and values.any())


def add_alpha(declared: FileMetadata, alpha: Source, origin: str) -> None:
    """Make fully transparent pixels missing, and report partly transparent ones."""
    is_small = alpha.nbytes <= _LARGEST_MASK_TO_CHECK
    values = alpha.read() if is_small else _center(alpha)
    if is_small and not values.any():
        problem = f"The alpha channel of {origin} is 0 everywhere, so it is ignored."
        warn(Note(problem, kind="alpha"))
        return
    # Opaque is the top of a bit depth, which may be less than the type's.
    top = float(np.nanmax(values))
    opaque = top if top in (1, 255, 1023, 4095) else picture_range(values.dtype) or max(top, 1)
    if fraction := float(((values > 0) & (values < opaque)).mean()):
        problem = (
            f"{origin} is partly transparent in {fraction * 100:.3g}% of its pixels. Their stored "
            "values count in full."
        )
        warn(Note(problem, "Flatten it to compare it as it is displayed.", kind="alpha"))
    add_mask(declared, alpha)


def threshold_alpha(alpha: Source) -> Source:
    """An 8-bit alpha that lossy compression has blurred, as transparent or opaque."""
    return DerivedSource(_is_opaque, [alpha], bool)


def _is_opaque(region: Region, padded: Region, values: Array) -> Array:
    return values > 127


def add_mask(declared: FileMetadata, mask: Source) -> None:
    """Make the voxels missing where `mask` is 0."""
    # Most masks hide nothing, and a cube without one keeps its stored type.
    if mask.nbytes > _LARGEST_MASK_TO_CHECK or not mask.read().all():
        declared.missing = replace(declared.missing, masks=(*declared.missing.masks, mask))


def _center(source: Source) -> Array:
    rows, columns = (
        slice(max(size - _SAMPLE_SIDE, 0) // 2, min((size + _SAMPLE_SIDE) // 2, size))
        for size in source.shape[1:]
    )
    return source.read((slice(0, source.shape[0]), rows, columns))
