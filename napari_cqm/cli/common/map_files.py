"""Saving maps, each with a picture of it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from napari_cqm.cli.common.inputs import input_files
from napari_cqm.errors import CqmError, warn
from napari_cqm.experiments.folders import distinct_names
from napari_cqm.experiments.pairing import FilePair
from napari_cqm.inspection.damage import worst_of_blocks
from napari_cqm.io.files.atomic import check_targets, replacing
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.guard import refuse_inputs
from napari_cqm.io.save import save_cube
from napari_cqm.results.result import Result, damage_is_low, damage_limits
from napari_cqm.sources import Array

# From no damage to the most, rising steadily in lightness.
_RAMP = np.array([(0, 0, 5), (85, 15, 110), (190, 55, 85), (250, 140, 10), (250, 255, 165)])
_INVALID = (128, 128, 128)
_SMALLEST_SIDE, _LARGEST_SIDE = 320, 2048
_BAR_HEIGHT, _CAPTION_HEIGHT, _MARGIN = 12, 24, 4


class MapFolder:
    """The map files of each pair. Existing ones are refused before any work is done."""

    def __init__(
        self,
        folder: str,
        suffix: str,
        pairs: Sequence[FilePair],
        measures: Iterable[str],
        overwrite: bool,
    ) -> None:
        self._folder, self._suffix, self._overwrite = as_path(folder), suffix, overwrite
        self._stems = dict(zip(pairs, distinct_names([pair.test for pair in pairs]), strict=True))
        paths = [path for name in measures for pair in pairs for path in self._paths(pair, name)]
        # An ENVI map also writes a data file beside its header.
        data = [path.with_suffix(".img") for path in paths if path.suffix == ".hdr"]
        refuse_inputs([*paths, *data], input_files())
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CqmError(f"Cannot make the folder {folder}: {error.strerror}.") from error
        check_targets(paths, overwrite)

    def save(self, pair: FilePair, results: Mapping[str, Result]) -> None:
        for name, result in results.items():
            if result.map is None:
                warn(f"{name} has no map to save.")
                continue
            values, picture = self._paths(pair, name)
            save_cube(result, values, overwrite=self._overwrite)
            with replacing(picture, overwrite=self._overwrite) as temporary:
                _preview(name, result, result.map).save(temporary)

    def _paths(self, pair: FilePair, measure: str) -> list[Path]:
        stem = f"{self._stems[pair]}_{measure.replace(':', '-')}"
        return [self._folder / f"{stem}.{suffix}" for suffix in (self._suffix, "png")]


def _preview(name: str, result: Result, values: Array) -> Image.Image:
    """The map with damage bright, over a bar that gives the values at the two ends."""
    low_is_bad = damage_is_low(result)
    low, high = damage_limits(values, low_is_bad)
    best, worst = (high, low) if low_is_bad else (low, high)
    damage = _colors((_resize_for_viewing(values, low_is_bad) - best) / (worst - best))
    height, width = len(damage), max(damage.shape[1], _SMALLEST_SIDE)
    image = Image.new("RGB", (width, height + _MARGIN + _BAR_HEIGHT + _CAPTION_HEIGHT), "white")
    image.paste(Image.fromarray(damage), ((width - damage.shape[1]) // 2, 0))
    bar = _colors(np.tile(np.linspace(0, 1, width), (_BAR_HEIGHT, 1)))
    image.paste(Image.fromarray(bar), (0, height + _MARGIN))
    draw, font = ImageDraw.Draw(image), ImageFont.load_default(13)
    for x, align, text in (
        (_MARGIN, "l", f"{best:.5g}"),
        (width / 2, "m", name),
        (width - _MARGIN, "r", f"{worst:.5g}"),
    ):
        draw.text((x, image.height - _CAPTION_HEIGHT / 2), text, "black", font, f"{align}m")
    return image


def _resize_for_viewing(values: Array, low_is_bad: bool) -> Array:
    """Enlarged or reduced to a viewable size. Reducing keeps each block's worst pixel."""
    longest = max(values.shape)
    step, zoom = math.ceil(longest / _LARGEST_SIDE), math.ceil(_SMALLEST_SIDE / longest)
    return worst_of_blocks(values, step, low_is_bad).repeat(zoom, 0).repeat(zoom, 1)


def _colors(damage: Array) -> Array:
    knots = np.linspace(0, 1, len(_RAMP))
    colors = np.stack([np.interp(damage, knots, channel) for channel in _RAMP.T], axis=-1)
    return np.where(np.isnan(damage)[..., None], _INVALID, colors).round().astype(np.uint8)
