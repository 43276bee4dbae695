"""An image rendered to sRGB or gray levels, and the tiled pass that measures an attribute."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from napari_cqm.color import srgb
from napari_cqm.color.cie import Illuminant
from napari_cqm.color.spaces import xyz_to_lab
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.rendering.palettes import Palette, true_color
from napari_cqm.results.result import Result
from napari_cqm.sources import Array, Region, Source, source_of
from napari_cqm.sources.regions import blocks, shape_of, with_halo, within
from napari_cqm.sources.views import PickedBands
from napari_cqm.tiling import fold_tiles, map_tiles
from napari_cqm.tiling.maps import Mosaic
from napari_cqm.tiling.sums import Totals, add_totals
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values import valid_source, value_range
from napari_cqm.values.moments import nan_mean

#: ``function(channels, core, selected)``. `channels` is float64 (channel, y, x) with the halo,
#: `core` is its part without the halo, and `selected` masks that part. The map covers `core`.
TileFunction: TypeAlias = Callable[[Array, Region, Array], Totals]
_TileResult: TypeAlias = tuple[Totals, list[tuple[Region, Array]]]

_LUMA = np.array([0.2126, 0.7152, 0.0722])
#: A tile of few bands has millions of pixels, and the attributes need many temporary planes.
_BLOCK_SIDE = 512


@dataclass(frozen=True)
class Picture:
    cube: Cube
    source: Source
    #: From a tile of `source` to (channel, y, x) on 0..1, with NaN where nothing is valid.
    channels: Callable[[Array], Array]
    mask: Array | None
    parameters: Mapping[str, Any]

    def scan(
        self, function: TileFunction, title: str, maps: bool, halo: int = 0
    ) -> tuple[dict[str, Any], Array | None]:
        """The function's sums, with the counts "pixels" and "invalid_pixels", and its map."""
        sources = [self.source, *([] if self.mask is None else [source_of(self.mask[None])])]
        tile_function = partial(_scan_tile, function, self.channels, halo, maps)
        title = f"{title} of {self.cube.name}"
        if maps:
            sums, values = _with_map(tile_function, sources, title=title, halo=halo)
        else:
            # Some histograms are too large to keep for every tile.
            total, _ = fold_tiles(tile_function, _add_sums, sources, title=title, halo=halo)
            sums, values = total.sums, None
        if not sums["pixels"]:
            where = "" if self.mask is None else " inside the mask"
            raise CqmError(
                f"{self.cube.name} has no valid pixel{where}. Check its nodata and bad bands."
            )
        return sums, values

    def result(
        self,
        name: str,
        score: float,
        sums: Mapping[str, Any],
        *,
        map: Array | None,
        details: Mapping[str, Any],
        convention: str,
        parameters: Mapping[str, Any] | None = None,
        higher_is_better: bool = True,
    ) -> Result:
        counts = {"valid_pixels": sums["pixels"], "invalid_pixels": sums["invalid_pixels"]}
        masked = {} if self.mask is None else {"mask": self.mask}
        return Result(
            name,
            name.capitalize(),
            float(score),
            higher_is_better,
            map=None if map is None else map.astype(np.float32, copy=False),
            details={**details, **counts},
            parameters={**(parameters or {}), **self.parameters, **masked},
            convention=convention,
            test=self.cube,
        )


def checked_inputs(
    image: CubeLike,
    mask: MaskLike | None,
    data_range: float | None,
    reference: CubeLike | None = None,
) -> tuple[Cube, Array | None, Cube | None]:
    """A public function's image, mask and reference, converted and checked."""
    cube = _picture_cube(image, data_range)
    original = None if reference is None else _picture_cube(reference, data_range)
    if original is not None:
        cube = _share_range(original, cube)
    selected = None if mask is None else checked_mask(mask, cube.shape[1:], image)
    return cube, selected, original


def _picture_cube(image: CubeLike, data_range: float | None) -> Cube:
    """Like `as_cube`, but a bare (y, x, 3) or (y, x, 4) array is a picture whatever its type."""
    shape: Any = getattr(image, "shape", ())
    is_array = hasattr(image, "__array_function__")
    if not (is_array and len(shape) == 3 and shape[2] in (3, 4) and shape[0] > 4):
        return as_cube(image, data_range=data_range)
    cube = as_cube(image, rgb=True, data_range=data_range)
    if data_range is None and cube.dtype.kind == "f" and value_range(cube).value <= 1:
        # Such as `to_srgb` gives. A dark one must not be stretched to its own maximum.
        return replace_cube(cube, data_range=1)
    return cube


def _share_range(original: Cube, cube: Cube) -> Cube:
    """The cube with the original's range, if its own is only a guess from its values."""
    root = cube
    while root.data_range is None and root.parent is not None:
        root = root.parent
    if root.data_range is None and cube.rgb == original.rgb and root.dtype != np.uint8:
        scale = value_range(original).value
        # Unless the two are plainly in different units.
        if 0.1 <= value_range(cube).value / scale <= 10:
            return replace_cube(cube, data_range=scale)
    return cube


def color_picture(cube: Cube, illuminant: Illuminant = "D65", mask: Array | None = None) -> Picture:
    """The cube's true color, as three channels of sRGB."""
    return _render(cube, _srgb, illuminant, mask)


def gray_picture(cube: Cube, illuminant: Illuminant = "D65", mask: Array | None = None) -> Picture:
    """One channel: the luma of the true color, or where that is unknown the mean of the bands."""
    if why_no_color(cube) is None:
        return _render(cube, _luma, illuminant, mask)
    white = value_range(cube).value
    channels = partial(_band_mean, white)
    return Picture(cube, valid_source(cube), channels, mask, {"data_range": white})


def srgb_to_lab(channels: Array) -> Array:
    """CIELAB of sRGB on 0..1, both with the channels first."""
    xyz = srgb.srgb_to_xyz(np.moveaxis(channels, 0, -1))
    return np.moveaxis(xyz_to_lab(xyz, srgb.srgb_white()), -1, 0)


def _render(
    cube: Cube,
    channels: Callable[[Palette, Array], Array],
    illuminant: Illuminant,
    mask: Array | None,
) -> Picture:
    palette = true_color(cube, illuminant)
    source = PickedBands(valid_source(cube), palette.bands)
    parameters = {"illuminant": illuminant, "data_range": value_range(cube).value}
    return Picture(cube, source, partial(channels, palette), mask, parameters)


def _srgb(palette: Palette, values: Array) -> Array:
    channels = np.moveaxis(palette(values), -1, 0).astype(np.float64, order="C")
    channels[:, np.isnan(channels).any(axis=0)] = np.nan
    return channels


def _luma(palette: Palette, values: Array) -> Array:
    # Rounded, so that white is exactly 1.
    return np.tensordot(_LUMA, _srgb(palette, values), 1).round(12)[None]


def _band_mean(white: float, values: Array) -> Array:
    return nan_mean(values, 0)[None] / white


def _with_map(
    function: Callable[..., _TileResult], sources: list[Source], **options: Any
) -> tuple[dict[str, Any], Array | None]:
    with Mosaic(sources[0].shape[1:]) as mosaic:

        def place(scanned: _TileResult) -> _TileResult:
            for block, piece in scanned[1]:
                mosaic.put(block, {"map": piece})
            return scanned[0], []

        tiles = map_tiles(function, sources, on_result=place, **options)
        return add_totals(sums for _, (sums, _) in tiles).sums, mosaic.arrays()["map"]


def _add_sums(first: _TileResult, second: _TileResult) -> _TileResult:
    return add_totals([first[0], second[0]]), []


def _scan_tile(
    function: TileFunction,
    channels_of: Callable[[Array], Array],
    halo: int,
    maps: bool,
    region: Region,
    padded: Region,
    values: Array,
    mask: Array | None = None,
) -> _TileResult:
    partials, pieces = [], []
    for block in blocks((1, *shape_of(region)[1:]), (1, _BLOCK_SIDE, _BLOCK_SIDE)):
        place = _in_image(block, region)
        inner = within(place, padded)
        outer = with_halo(inner, (0, halo, halo), shape_of(padded))
        channels, core = channels_of(values[:, *outer[1:]]), within(inner, outer)
        valid = ~np.isnan(channels[0][core[1:]])
        chosen = np.ones_like(valid) if mask is None else mask[0][inner[1:]]
        measured = function(channels, core, valid & chosen)
        counts = {
            "pixels": int((valid & chosen).sum()),
            "invalid_pixels": int((~valid & chosen).sum()),
        }
        partials.append(Totals(measured.sums | counts))
        if maps and measured.map is not None:
            pieces.append((place, measured.map.astype(np.float32)))
    return add_totals(partials), pieces


def _in_image(block: Region, origin: Region) -> Region:
    bands, rows, columns = (
        slice(part.start + start.start, part.stop + start.start)
        for part, start in zip(block, origin, strict=True)
    )
    return bands, rows, columns
