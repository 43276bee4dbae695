"""Cubes and label images from napari layers, which are duck-typed."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.cube import LAYER_KEY, Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, suppress_notes, warn
from napari_cqm.io.arrays import array_cube, describe_array
from napari_cqm.io.conventions.alpha import add_alpha, is_mostly_opaque_or_clear, varies_like_a_band
from napari_cqm.io.conventions.attributes import attribute_metadata
from napari_cqm.io.conventions.metadata import FileMetadata
from napari_cqm.io.conventions.notes import with_notes
from napari_cqm.io.files.stored import Axes
from napari_cqm.io.open import open_cube
from napari_cqm.metadata.bands import PER_BAND_KEYS
from napari_cqm.metadata.position import transform_points, without_position
from napari_cqm.notes import Note
from napari_cqm.sources import Array, DaskSource, Source
from napari_cqm.sources.arrays import is_dask_array
from napari_cqm.sources.masked import MaskedSource, split_missing
from napari_cqm.sources.views import SlicedSource, TransposedSource
from napari_cqm.text import join_with_and

if TYPE_CHECKING:
    import dask.array as da

_ELLIPSE_CORNERS = 180
# dask names an array after the step that made it.
_REORDERING = ("getitem-", "transpose-")
#: The `argument` of the warning, whose fix is to open the file again.
REOPEN = "reopen"


def is_layer(thing: Any) -> bool:
    return hasattr(thing, "data_to_world")


def is_points_layer(thing: Any) -> bool:
    return is_layer(thing) and hasattr(thing, "symbol")


def full_resolution(data: Any) -> Any:
    """A layer's data, or its first level if it is multiscale. NumPy would take the last."""
    if isinstance(data, Sequence) and hasattr(data, "shapes"):
        data = data[0]
    plain = getattr(data, "plain_array", None)
    return data if plain is None else plain


def to_world(layer: Any) -> Array:
    """The 3 x 3 matrix that takes a layer's (y, x, 1) to the world's."""
    leading = (0,) * (layer.ndim - 2)
    origin, down, right = (
        np.array(layer.data_to_world((*leading, *point))[-2:]) for point in ((0, 0), (1, 0), (0, 1))
    )
    return np.vstack([np.column_stack([down - origin, right - origin, origin]), [0, 0, 1]])


@dataclass(frozen=True)
class Drawing:
    """A snapshot of a Labels or Shapes layer. It is cheap; `plane` rasterizes it in any thread."""

    #: An array, or a (kind, vertices) pair for each shape.
    content: Any
    #: Maps the layer's (y, x, 1) to the cube's; None if the cube is not a layer.
    to_cube: Array | None

    @classmethod
    def of(cls, layer: Any, like: Any = None) -> "Drawing":
        """Take a snapshot of a layer. `like` is the layer of the cube that it is drawn on."""
        to_cube = np.linalg.solve(to_world(like), to_world(layer)) if is_layer(like) else None
        if hasattr(layer, "shape_type"):
            outlines = [np.array(vertices)[:, -2:] for vertices in layer.data]
            return cls(list(zip(layer.shape_type, outlines, strict=True)), to_cube)
        if not hasattr(layer, "contour") and not hasattr(layer, "rgb"):
            raise CqmError(f"{layer.name} marks no area. Use a Labels or Shapes layer.")
        return cls(full_resolution(layer.data), to_cube)

    def plane(self, image_shape: tuple[int, int]) -> Array:
        """A (y, x) label image. Shapes are numbered from 1, and later ones lie on top."""
        if isinstance(self.content, list):
            return self._rasterize(image_shape)
        # A Labels layer over a cube has a band axis, and people paint on the visible band.
        values = np.asarray(np.max(self.content, axis=tuple(range(self.content.ndim - 2))))
        if self.to_cube is None or (
            values.shape == tuple(image_shape) and np.allclose(self.to_cube, np.eye(3))
        ):
            return values
        from scipy.ndimage import affine_transform

        to_layer = np.linalg.inv(self.to_cube)
        return np.asarray(
            affine_transform(values, to_layer, 0, image_shape, order=0, mode="grid-constant")
        )

    def _rasterize(self, image_shape: tuple[int, int]) -> Array:
        from skimage import draw

        labels = np.zeros(image_shape, np.int32)
        to_cube = np.eye(3) if self.to_cube is None else self.to_cube
        for label, (kind, vertices) in enumerate(self.content, start=1):
            outline = _ellipse(vertices) if kind == "ellipse" else vertices
            outline = transform_points(to_cube, outline)
            if kind not in ("line", "path"):
                labels[draw.polygon(*outline.T, image_shape)] = label
                continue
            for start, stop in itertools.pairwise(outline):
                pixels = np.array(draw.line_nd(start, stop, endpoint=True)).T
                labels[tuple(pixels[((pixels >= 0) & (pixels < image_shape)).all(axis=1)].T)] = (
                    label
                )
        return labels


def _ellipse(corners: Array) -> Array:
    """The outline of the ellipse inside a box, which is how napari stores one."""
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)[:, None]
    first, second = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return np.asarray(corners.mean(axis=0) + np.cos(angles) * first + np.sin(angles) * second)


def layer_cube(layer: Any, band_axis: int | None, rgb: bool | None) -> Cube:
    # A Labels layer holds an image too.
    if not hasattr(layer, "rgb") and not hasattr(layer, "selected_label"):
        raise CqmError(f"{layer.name} is a {type(layer).__name__} layer. Pick an Image layer.")
    array = full_resolution(layer.data)
    shown_as_rgb = bool(getattr(layer, "rgb", False))
    known = layer.metadata.get(LAYER_KEY)
    if shown_as_rgb and band_axis is None:
        band_axis = -1
    if not isinstance(known, Cube):
        declared, axes = _layer_metadata(array, layer.metadata, layer.name)
        with collect_notes() as notes:
            if rgb is None and shown_as_rgb and array.shape[-1] == 4:
                rgb = _take_alpha(array, declared, layer.name)
        rgb = shown_as_rgb if rgb is None else rgb
        return with_notes(array_cube(array, band_axis, rgb, layer.name, declared, axes), notes)
    if (shown := _shown_cube(array, shown_as_rgb)) is not None:
        array, band_axis = shown, 0
    if rgb is None:
        rgb = shown_as_rgb or (known.rgb and tuple(array.shape) == known.shape)
    cube = array_cube(array, 0 if band_axis is None else band_axis, rgb, layer.name, FileMetadata())
    reordered = known.shape == cube.shape and str(getattr(array, "name", "")).startswith(
        _REORDERING
    )
    if reordered or known.shape[1:] != cube.shape[1:]:
        # The layer was cropped, resized or flipped, and nothing tells where its pixels now lie.
        known = replace_cube(known, metadata=without_position(known.metadata))
    if known.shape[0] != cube.shape[0] or (cube.rgb and not known.rgb):
        # The layer's data was replaced or projected, so only what concerns single values holds.
        kept = {k: v for k, v in known.metadata.items() if k not in PER_BAND_KEYS}
        return cube if cube.rgb else replace_cube(cube, nodata=known.nodata, metadata=kept)
    source = known.source if _same_values(known.source, cube.source) else cube.source
    if source is known.source and known.name == layer.name:
        return known
    return replace_cube(known, source=source, name=layer.name)


def _take_alpha(array: Any, declared: FileMetadata, name: str) -> bool:
    """Whether a four-channel layer is a picture. If so, its alpha becomes a mask."""
    channel = array_cube(array[..., 3:], -1, False, name, FileMetadata()).source
    is_byte = channel.dtype == np.uint8
    if np.size(declared.wavelengths) == 4 or not (is_byte or is_mostly_opaque_or_clear(channel)):
        return False
    if is_byte and varies_like_a_band(channel):
        problem = f"The fourth channel of {name} was dropped as alpha, but varies like a band."
        warn(Note(problem, "To keep it, pass rgb=False.", argument="rgb", value=False))
    else:
        add_alpha(declared, channel, name)
    return True


def _same_values(one: Source, other: Source) -> bool:
    if isinstance(one, DaskSource) and isinstance(other, DaskSource):
        return bool(one.array.name == other.array.name)
    return one is other


def _shown_cube(array: Any, rgb: bool) -> "da.Array | None":
    """The (band, y, x) array that a picture or a single band is a plain view of, if it is."""
    inputs = array.dask.dependencies.get(array.name, ()) if is_dask_array(array) else ()
    if len(inputs) != 1 or array.ndim != 2 + rgb:
        return None
    chunks = (array.chunks[2] if rgb else (1,), *array.chunks[:2])
    import dask.array as da

    cube = da.Array(array.dask, next(iter(inputs)), chunks, dtype=array.dtype)
    # dask names an array after the steps that made it.
    return cube if (cube.transpose(1, 2, 0) if rgb else cube[0]).name == array.name else None


def _layer_metadata(
    array: Any, metadata: Mapping[Any, Any], name: str
) -> tuple[FileMetadata, Axes | None]:
    """The metadata of a layer's array, or else what other plugins put in `layer.metadata`."""
    declared, axes = describe_array(array, name)
    nested = [value for value in metadata.values() if isinstance(value, Mapping)]
    from_plugins = attribute_metadata(
        {k: v for each in [*nested, metadata] for k, v in each.items()}
    )
    # Not the scale: a layer's "scale_factor" may be a zoom, and its values scaled already.
    if declared.wavelengths is None:
        declared.wavelengths, declared.unit, declared.fwhm = (
            from_plugins.wavelengths,
            from_plugins.unit,
            from_plugins.fwhm,
        )
    declared.good_bands = (
        from_plugins.good_bands if declared.good_bands is None else declared.good_bands
    )
    declared.nodata = declared.nodata or from_plugins.nodata
    # The pixels must stay where the viewer shows them, since people draw on them.
    declared.flips, declared.extra = (False, False), without_position(declared.extra)
    return declared, axes and (axes[0], min(axes[1:]), max(axes[1:]))


def warn_if_misread(layer: Any, cube: Cube, *, axis_given: bool = False) -> None:
    if problem := why_misread(layer, cube, axis_given=axis_given):
        advice = f"Use open_cube({str(path_read_elsewhere(layer))!r}) in place of the layer."
        warn(Note(problem, advice, argument=REOPEN))


def path_read_elsewhere(layer: Any) -> Path | None:
    """The file from which another plugin opened an Image layer, if one did."""
    source = getattr(layer, "source", None)
    path, plugin = getattr(source, "path", None), getattr(source, "reader_plugin", None)
    return Path(path) if path and plugin != "napari-cqm" and hasattr(layer, "rgb") else None


def why_misread(layer: Any, cube: Cube, *, axis_given: bool = False) -> str | None:
    """Describe what another plugin's reader missed in the layer's file; None if nothing.

    `cube` is the layer as a cube. With `axis_given`, the caller's band axis is not questioned.
    """
    path = path_read_elsewhere(layer)
    try:
        ours = path and _open_quietly(path, path.stat().st_mtime_ns)
    except OSError:
        return None
    if not ours:
        return None
    stored, missing = split_missing(ours.source)
    # Alpha adds a band. With other sizes, the layer has been given new data since.
    with_alpha = (ours.shape[0] + bool(missing.masks), *ours.shape[1:])
    if sorted(cube.shape) not in (sorted(ours.shape), sorted(with_alpha)):
        return None
    lost = []
    is_reoriented = isinstance(stored, (SlicedSource, TransposedSource))
    if cube.shape not in (ours.shape, with_alpha) and not axis_given:
        is_rotated = is_reoriented and cube.shape[0] == ours.shape[0]
        lost += [] if is_rotated else ["band axis"]
    if next(stored.leaves()) is not stored:
        decoding = "color space" if ours.rgb else "calibration"
        lost.append("orientation" if is_reoriented else decoding)
    if ours.wavelengths is not None and cube.wavelengths is None:
        lost.append("wavelengths")
    is_plain_byte = stored.dtype == np.uint8 and ours.data_range == 255
    if ours.data_range is not None and cube.data_range is None and not (is_plain_byte or cube.rgb):
        lost.append("range")
    if _marks_missing_data(ours) and not _marks_missing_data(cube):
        lost.append("no-data value")
    if not ours.good_bands.all() and cube.good_bands.all():
        lost.append("bad bands")
    if not lost:
        return None
    missed = join_with_and(lost)
    return f"Another reader opened {layer.name} and missed its {missed}, so scores may be wrong."


def _marks_missing_data(cube: Cube) -> bool:
    """Whether the cube marks missing data with anything other than NaN."""
    has_value = cube.nodata is not None and not np.isnan(cube.nodata)
    return has_value or isinstance(cube.source, MaskedSource)


@lru_cache(maxsize=16)
def _open_quietly(path: Path, modified: int) -> Cube | None:
    try:
        with suppress_notes():
            return open_cube(path)
    except CqmError:
        return None
