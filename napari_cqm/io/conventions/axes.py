"""Finding the band axis of an array."""

import math
import numbers
import operator
import re
from collections.abc import Sequence
from typing import Any

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.files.paths import NotACubeError
from napari_cqm.io.files.stored import Axes
from napari_cqm.notes import Note

_BAND_NAME = re.compile(
    r"[cse]|wl|wvl|lambda|energy|n?bands"
    r"|(.*[ _])?(bands?|channels?|wave ?(length|number)s?|spectral)([ _].*)?"
)
_Y_NAME = re.compile(
    r"n?y(dim)?|(number_of_|n_?)?(rows?|lines?|scans?)|lat(itude)?|northing|height"
    r"|(down|along)_?track"
)
_X_NAME = re.compile(
    r"n?x(dim)?|(number_of_|n_?)?(col(umn)?s?|samples?)|(ccd_)?pixels(_per_line)?|lon(gitude)?"
    r"|easting|width|a?cross_?track"
)
# More than nearly any imaging spectrometer has.
_MANY_BANDS = 1000
_SMALL_IMAGE = 32


def checked_axis(band_axis: Any, name: str) -> int:
    """The axis as 0, 1 or 2."""
    try:
        if not isinstance(band_axis, bool) and -3 <= operator.index(band_axis) < 3:
            return operator.index(band_axis) % 3
    except TypeError:
        pass
    problem = f"The band_axis of {name} must be 0, 1, 2 or -1, not {band_axis!r}."
    raise CqmError(Note(problem, argument="band_axis"))


def band_position(band_axis: Any, shape: Sequence[int], kept: Sequence[int], name: str) -> int:
    """Which of the three kept axes the caller means.

    With surplus axes of length 1, the number may count all axes or only the kept ones. It counts
    all, as in NumPy, if that gives a plausible cube. If neither reading does, there is a warning.
    """
    ndim, sizes = len(shape), [shape[axis] for axis in kept]
    if ndim == 2 and checked_axis(band_axis, name):
        problem = f"{name} has shape {tuple(shape)}, so it is one band, and band_axis is ignored."
        advice = "For a table with a spectrum in each row, pass table[None] with band_axis=-1."
        warn(Note(problem, advice, kind="one_band"))
    is_index = isinstance(band_axis, numbers.Integral) and not isinstance(band_axis, bool)
    if ndim <= 3 or not is_index or not -ndim <= band_axis < ndim or band_axis % ndim not in kept:
        return checked_axis(band_axis, name)
    position = kept.index(band_axis % ndim)
    if not -3 <= band_axis < 3 or _looks_like_bands(sizes, position):
        return position
    among_kept = int(band_axis) % 3
    if among_kept != position and not _looks_like_bands(sizes, among_kept):
        problem = (
            f"{name} has shape {tuple(shape)}. band_axis={band_axis} was counted without the axes "
            f"of length 1, which gives {sizes[among_kept]} bands."
        )
        advice = f"For {sizes[position]} bands, pass band_axis={position - 3}."
        warn(Note(problem, advice, argument="band_axis"))
    return among_kept


def _looks_like_bands(sizes: Sequence[int], position: int) -> bool:
    height, width = (size for index, size in enumerate(sizes) if index != position)
    bands, side = sizes[position], min(height, width)
    return height == width != bands or 2 * bands < side or max(bands, _SMALL_IMAGE) < side


def cube_axes(shape: Sequence[int], name: str) -> list[int]:
    """The two or three axes that remain after surplus axes of length 1 are dropped."""
    kept = list(range(len(shape)))
    for axis in range(len(shape)):
        if len(kept) > 3 and shape[axis] == 1:
            kept.remove(axis)
    if len(kept) not in (2, 3):
        advice = " Take one cube out of it first." if len(kept) > 3 else ""
        raise NotACubeError(
            f"{name} has shape {tuple(shape)}; a cube has two or three axes.{advice}"
        )
    return kept


def with_bands_at(kept: Sequence[int], position: int) -> Axes:
    """The axes of a cube whose bands are the `position`th of three kept axes."""
    y, x = (axis for axis in kept if axis != kept[position])
    return kept[position], y, x


def named_axes(names: Sequence[str], shape: Sequence[int]) -> Axes | None:
    """The (band, y, x) axes, if the dimension names identify them."""
    if len(names) != len(shape):
        return None
    bands, ys, xs = (
        [axis for axis, name in enumerate(names) if pattern.fullmatch(name.lower())]
        for pattern in (_BAND_NAME, _Y_NAME, _X_NAME)
    )
    long_axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(ys) == len(xs) == 1:
        rest = [axis for axis in long_axes if axis not in ys + xs]
        return (rest[0] if rest else None, ys[0], xs[0]) if len(rest) < 2 else None
    kept = list(range(3)) if len(shape) == 3 else long_axes
    if len(bands) == 1 and len(kept) == 3 and bands[0] in kept:
        band, y, x = with_bands_at(kept, kept.index(bands[0]))
        # Without "line" beside it, "sample" may as well count a scanner's lines.
        x_first = xs == [y] and "sample" not in names[y].lower()
        return (band, x, y) if x_first or ys == [x] else (band, y, x)
    return None


def suggests_bands_last(shape: Sequence[int]) -> bool:
    """Whether a 3-D array looks like (y, x, band): a square image, or a short last axis."""
    first, middle, last = shape
    return 1 < first == middle != last or 2 * last < min(first, middle)


def find_band_axis(shape: Sequence[int], count: int | None, usual: int | None, name: str) -> int:
    """The band axis of a 3-D array with `count` wavelengths. A guess gives a warning."""
    fitting = [axis for axis in range(3) if shape[axis] == count]
    if len(fitting) == 1:
        return fitting[0]
    if not fitting and 1 in (shape[0], shape[2]):
        return 0 if shape[0] == 1 else 2
    ends = [axis for axis in fitting if axis != 1]
    axis = ends[0] if len(ends) == 1 else likely_band_axis(shape, usual)
    problem = (
        f"{name} has shape {tuple(shape)} and does not say which axis holds the bands. The guess "
        f"is the {'last' if axis else 'first'}, with {shape[axis]} bands"
    )
    warn(Note(problem, "set band_axis if that is wrong.", argument="band_axis"))
    return axis


def likely_band_axis(shape: Sequence[int], usual: int | None) -> int:
    """The first or the last axis, whichever leaves the more plausible image shape."""
    first, middle, last = shape
    if usual is not None:
        other = 2 if usual == 0 else 0
        stands_out = 2 * shape[other] < min(middle, shape[usual])
        square = middle == shape[usual] != shape[other] and shape[other] <= _MANY_BANDS
        return other if stands_out or square else usual % 3
    if (first > _MANY_BANDS) != (last > _MANY_BANDS) and middle not in (first, last):
        return 2 if first > _MANY_BANDS else 0
    return 2 if abs(math.log(first / middle)) < abs(math.log(last / middle)) else 0
