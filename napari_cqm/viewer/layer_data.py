"""Layer data for cubes, maps, pictures and series. It touches no viewer, so jobs can build it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from napari.utils import Colormap
from napari.utils.colormaps import ensure_colormap

from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import LAYER_KEY, Cube
from napari_cqm.inspection.damage import map_unit
from napari_cqm.io.layers import full_resolution
from napari_cqm.rendering import pyramids
from napari_cqm.rendering.palettes import as_bytes
from napari_cqm.rendering.pictures import paint, palette_for, render
from napari_cqm.rendering.thumbnails import step_for
from napari_cqm.results.result import Result, damage_is_low, damage_limits
from napari_cqm.sources import Array, Region, source_of, to_dask
from napari_cqm.sources.reduced import subsample
from napari_cqm.values.validity import Validity
from napari_cqm.viewer.multiscale import Pyramid

#: Keys of a layer's `metadata`, beside `LAYER_KEY`: the Result that a map or volume comes from,
#: its measure's title, a series' {label: Cube}, and the flag of a preview, which is not measured.
RESULT_KEY = "napari_cqm_result"
TITLE_KEY = "napari_cqm_title"
SERIES_KEY = "napari_cqm_series"
PREVIEW_KEY = "napari_cqm_preview"

#: The pictures of a series are held in memory, and subsampled beyond this many pixels in all.
SERIES_PIXELS = 10**8

_SAMPLE_VOXELS = 2**20
_SAMPLED_BANDS = 5
_SAMPLED_STRIPS = 6
_BRIGHT_PERCENTILE = 99.7
#: The color of missing data.
_MISSING = (0.75, 0.0, 0.75)
_PICTURE: dict[str, Any] = {"rgb": True, "contrast_limits": (0, 255)}


class LayerData(NamedTuple):
    """An Image layer's data and options. The data holds every `step`-th pixel of its cube."""

    data: Any
    options: dict[str, Any]
    step: int = 1

    def with_name(self, name: str) -> "LayerData":
        return self._replace(options=self.options | {"name": name})

    def for_napari(self) -> tuple[Any, dict[str, Any], str]:
        """The tuple that a reader or a sample returns."""
        levels = {"multiscale": True} if isinstance(self.data, Pyramid) else {}
        return self.data, self.options | levels, "image"


def layer_name(what: str, of: str) -> str:
    """Such as "leaf: aligned, SAM". napari elides the middle of a name, and keeps both ends."""
    return f"{of}{', ' if ': ' in of else ': '}{what}"


def derived_name(cube: Cube) -> str:
    """The name for a layer of a cube that was made from another, such as "leaf: PCA 2"."""
    parent = cube.parent
    if parent is None or not cube.name.startswith(f"{parent.name} "):
        return cube.name
    step = cube.name.removeprefix(f"{parent.name} ")
    return layer_name(
        step[1:-1] if step.startswith("(") and step.endswith(")") else step, parent.name
    )


def short_name(test: str, reference: Any) -> str:
    """A test's name without the part that only says that it was made from `reference`."""
    return test if reference is None else test.replace(layer_name("", reference.name), "", 1)


def result_title(name: str | None, result: Result) -> str:
    """The measure's title, with the variant that a name such as "sidm:sigmoid" asks for."""
    return f"{result.title} {(name or '').partition(':')[2]}".strip()


def map_quantity(result: Result, title: str) -> str:
    """The name of the values in a result's map."""
    # Where the directions differ, the map holds the error behind the score, as PSNR's does.
    return title if damage_is_low(result) == result.higher_is_better else f"{title} error"


def colorbar_title(metadata: Mapping[str, Any]) -> str:
    """The quantity that a map's layer shows, with its unit."""
    result = metadata[RESULT_KEY]
    quantity, unit = map_quantity(result, metadata.get(TITLE_KEY, result.title)), map_unit(result)
    return f"{quantity} ({unit})" if unit else quantity


def cube_data(cube: Cube) -> LayerData:
    """A lazy layer of the stored values. A few rows are read, for the contrast."""
    data = to_dask(cube.source, by_band=not cube.rgb)
    limits, has_nan = _cube_contrast(cube)
    options = {
        "name": cube.name,
        "rgb": cube.rgb,
        "contrast_limits": limits,
        "metadata": {LAYER_KEY: cube},
    }
    if not cube.rgb and (has_nan or (cube.parent and cube.dtype.kind == "f")):
        # NaN is transparent by default, and what lies beneath would pass for data.
        options["colormap"] = Colormap(
            ["black", "white"], name="gray+NaN", nan_color=(*_MISSING, 1)
        )
    if cube.rgb:
        data = data.transpose(1, 2, 0)
    elif cube.shape[0] == 1:
        # A (1, y, x) layer would show at the first band alone.
        data = data[0]
    else:
        options["axis_labels"] = ("band", "y", "x")
    if pyramids.is_large(cube.shape[1:]):
        data = Pyramid(pyramids.cube_levels(cube), data, rgb=cube.rgb)
    return LayerData(data, options)


def derived_data(cube: Cube) -> LayerData:
    """Like `cube_data`, for a cube that a page made."""
    return cube_data(cube).with_name(derived_name(cube))


def picture_data(picture: Array, name: str, step: int = 1) -> LayerData:
    """A layer for a (y, x, 3) sRGB picture: uint8, or floats on 0..1 where NaN shows as black."""
    return LayerData(as_bytes(picture), _PICTURE | {"name": name}, step)


def color_data(cube: Cube, name: str, **options: Any) -> LayerData:
    """A cube's color picture, lazy if it is large. `options` are those of `palette_for`."""
    in_true_color = not (why_no_color(cube) or {"wavelengths", "bands"} & options.keys())
    kind = f"{options.get('illuminant', 'D65')} color" if in_true_color else "False color"
    name, palette = layer_name(kind, name), palette_for(cube, **options)
    if not pyramids.is_large(cube.shape[1:]):
        picture = paint(cube, palette, 1)
        picture[np.isnan(picture).any(axis=-1)] = _MISSING
        return picture_data(picture, name)
    levels = pyramids.color_levels(cube, palette)
    # napari starts with this one, and would wait for it on its own thread.
    levels[-1].read()
    data = Pyramid(levels, to_dask(levels[0]).transpose(1, 2, 0), rgb=True)
    return LayerData(data, _PICTURE | {"name": name})


def as_preview(content: LayerData) -> LayerData:
    """The same layer, flagged so that it is never offered as a cube."""
    return content._replace(options=content.options | {"metadata": {PREVIEW_KEY: True}})


def series_data(cubes: Mapping[str, Cube], name: str) -> LayerData:
    """One layer with a slider of its own through the labelled cubes' pictures."""
    step = step_for(next(iter(cubes.values())).shape[1:], SERIES_PIXELS // len(cubes))
    stack = np.stack([as_bytes(render(cube, step=step).values) for cube in cubes.values()])[:, None]
    # Repeating each picture at every band, at no cost, keeps it off the band slider.
    bands = max(1 if cube.rgb else cube.shape[0] for cube in cubes.values())
    data = np.broadcast_to(stack, (len(stack), bands, *stack.shape[2:]))
    options = _PICTURE | {
        "name": name,
        "axis_labels": ("setting", "band", "y", "x"),
        "metadata": {SERIES_KEY: dict(cubes)},
    }
    return LayerData(data, options, step)


def map_data(result: Result, title: str | None = None) -> LayerData:
    """A layer for a result's map, in which damage is bright."""
    data = _damage_data(result, result.map)
    return LayerData(data, _damage_options(result, title or result.title, _limits(result, data)))


def volume_data(result: Result, title: str | None = None) -> LayerData:
    """A lazy layer for a result's volume, in which damage is bright."""
    low, high = _limits(result, _damage_data(result, result.map))
    # One band's damage can go well beyond the mean over bands that the map shows.
    limits = (2 * low - high, high) if damage_is_low(result) else (min(low, 0), 2 * high)
    options = _damage_options(result, title or result.title, limits, " volume")
    options["axis_labels"] = ("band", "y", "x")
    # A band that was kept would be wrong once the cubes' values had been edited.
    keep = options["cache"] = source_of(result.volume).unchanging
    return LayerData(_damage_data(result, result.volume, keep=keep), options)


def _damage_data(result: Result, values: Any, *, keep: bool = True) -> Any:
    if values is None or not pyramids.is_large(values.shape[-2:], is_map=True):
        return values
    source = source_of(values if values.ndim == 3 else values[None])
    return Pyramid(pyramids.map_levels(source, low_is_bad=damage_is_low(result), keep=keep), values)


def _limits(result: Result, data: Any) -> tuple[float, float]:
    """The contrast limits for a map's data."""
    low_is_bad = damage_is_low(result)
    if not isinstance(data, Pyramid):
        return damage_limits(data, low_is_bad)
    # Each pixel of a small level is an outlier of the map, so the map's own limits would show all
    # of them at full brightness. These leave room above the usual ones for real damage.
    source = source_of(full_resolution(data)[None])
    sample = subsample(source, step_for(data.shape, _SAMPLE_VOXELS)).read()
    sign = -1 if low_is_bad else 1
    worst, sample = (sign * each[np.isfinite(each)] for each in (np.asarray(data[-1]), sample))
    if not worst.size or (best := sample.min(initial=worst.min())) == worst.max():
        return damage_limits(sign * worst, low_is_bad)
    cut = min(2 * np.percentile(worst, 99) - best, worst.max())
    low, high = sorted((sign * float(best), sign * float(cut if cut > best else worst.max())))
    return low, high


def _damage_options(
    result: Result, title: str, limits: tuple[float, float], kind: str = ""
) -> dict[str, Any]:
    colormap = ensure_colormap("inferno")
    if damage_is_low(result):
        colormap = Colormap(
            colormap.colors[::-1], name="inferno_r", display_name="inferno reversed"
        )
    name = title + kind
    if subject := result.test or result.reference:
        name = layer_name(name, subject.name)
    return {
        "name": name,
        "rgb": False,
        "colormap": colormap,
        "contrast_limits": limits,
        "metadata": {RESULT_KEY: result, TITLE_KEY: title},
    }


def _cube_contrast(cube: Cube) -> tuple[tuple[float, float], bool]:
    """The contrast limits, and whether the sample that they come from has invalid values."""
    if cube.rgb and (declared := cube.data_range or (255 if cube.dtype == np.uint8 else None)):
        return (0.0, float(declared)), False
    validity = Validity.of(cube)
    parts = [validity.floats(cube.source.read(part), part[0]).ravel() for part in _samples(cube)]
    values = np.concatenate(parts)
    invalid = np.isnan(values)
    values, has_nan = values[~invalid], cube.dtype.kind == "f" and bool(invalid.any())
    if not values.size:
        return (0.0, cube.data_range or 1.0), has_nan
    low, high = map(float, np.percentile(values, (100 - _BRIGHT_PERCENTILE, _BRIGHT_PERCENTILE)))
    if low == high:
        low, high = float(values.min()), float(values.max())
    if 0 < low < high / 4 or 0 < low == high:
        low = 0.0
    return (low, high if high > low else low + (cube.data_range or 1.0)), has_nan


def _samples(cube: Cube) -> list[Region]:
    bands, height, width = cube.shape
    good = np.flatnonzero(cube.good_bands) if cube.good_bands.any() else np.arange(bands)
    picked = np.unique(good[np.linspace(0, len(good) - 1, _SAMPLED_BANDS + 2).astype(int)[1:-1]])
    together = cube.source.bands_together or cube.source.chunk_shape[0] >= bands
    groups = [slice(0, bands)] if together else [slice(int(b), int(b) + 1) for b in picked]
    rows = max(_SAMPLE_VOXELS // (width * (bands if together else len(groups))), 1)
    strips = (
        1 if rows >= height or cube.source.chunk_shape[1] > rows else min(_SAMPLED_STRIPS, rows)
    )
    rows = min(max(math.ceil(rows / strips), cube.source.chunk_shape[1] * (not together)), height)
    tops = [(2 * strip + 1) * (height - rows) // (2 * strips) for strip in range(strips)]
    return [(group, slice(top, top + rows), slice(0, width)) for group in groups for top in tops]
