"""`edge_sharpness`: the modulation transfer function from a slanted edge, after ISO 12233."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_cqm.checks.findings import describe_bands
from napari_cqm.color.srgb import decode
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.notes import Note, unique_notes
from napari_cqm.preparation.crop import crop
from napari_cqm.progress import current_monitor
from napari_cqm.results.table import Table, Tabular
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values import valid_source
from napari_cqm.values.moments import nan_mean
from napari_cqm.values.saturation import find_saturation

if TYPE_CHECKING:
    import pandas as pd

#: In cycles per pixel.
FREQUENCIES = np.linspace(0, 1, 201)
_OVERSAMPLING = 4
_MIN_SIDE, _MAX_PIXELS = 10, 1024**2
_MIN_CONTRAST = 10
_CLIPPED = "is saturated, or clipped at black"
_FAINT = "holds no edge that stands out from its noise and texture"
# The edge must cross this many pixel columns, and stay within this many pixels of a straight line.
_MIN_RUN, _MAX_BEND = 1, 0.7
# Clipping cuts one shoulder of the edge short.
_MIN_SYMMETRY = 0.75


class _NoEdgeError(Exception):
    """Its message says why, in words that follow "the region"."""


class _Edge(NamedTuple):
    degrees: float
    mtf: Array
    #: The width of the edge's narrower shoulder over that of its wider one.
    symmetry: float


@dataclass(frozen=True, eq=False, repr=False)
class Sharpness(Tabular):
    """What `edge_sharpness` found.

    Attributes
    ----------
    cube
        The region that was measured.
    mtf50
        By band: the frequency at which contrast falls to half, in cycles per pixel. NaN in a band
        where the edge is too faint or is saturated.
    mtf, frequencies
        The (band, frequency) modulation transfer function, and its frequencies.
    angle
        The edge's slant from the nearest image axis, in degrees.
    notes
        The doubts about the result.
    """

    cube: Cube
    mtf50: Array
    mtf: Array
    frequencies: Array
    angle: float
    notes: tuple[Note, ...]

    def to_table(self) -> Table:
        """The sharpness in words.

        Returns
        -------
        Table
            It converts to text and HTML.
        """
        median, lines = np.nanmedian(self.mtf50), []
        for word, band in (
            ("Sharpest", np.nanargmax(self.mtf50)),
            ("Softest", np.nanargmin(self.mtf50)),
        ):
            lines.append(
                f"{word}: {self.mtf50[band]:.3f} in {describe_bands(self.cube, [int(band)])}."
            )
        title = (
            f"MTF50 is {median:.3f} cycles per pixel in the median band, as after a Gaussian blur "
            f"of σ = {0.1874 / median:.2f} pixels."
        )
        return Table(title=title, footer=[*(lines if len(self.mtf50) > 1 else []), *self.notes])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each band.

        Returns
        -------
        pandas.DataFrame
            Its band, wavelength and mtf50.
        """
        import pandas as pd

        wavelengths = np.nan if self.cube.wavelengths is None else self.cube.wavelengths
        return pd.DataFrame(
            {"band": range(len(self.mtf50)), "wavelength": wavelengths, "mtf50": self.mtf50}
        )


def edge_sharpness(cube: CubeLike, region: MaskLike | tuple[slice, slice]) -> Sharpness:
    """Measure the focus of each band on a straight, slanted edge.

    Parameters
    ----------
    cube : cube-like
        A capture whose values are proportional to the light. Only the region is read.
    region : (slice, slice), array-like, path or layer
        A rectangle that holds one edge and nothing else. A slant of 3° to 10° from the rows or the
        columns is best, with 10 pixels or more on each side.

    Returns
    -------
    Sharpness
        Each band's MTF50 across the edge. A Gaussian blur of σ pixels gives ``0.1874 / σ``.

    Raises
    ------
    CqmError
        If the region holds no edge, two edges, or one that is faint, bent or hardly slanted.

    Examples
    --------
    >>> import numpy as np, scipy.special, napari_cqm as cqm
    >>> y, x = np.mgrid[:40, :40]
    >>> edge = 0.2 + 0.6 * scipy.special.ndtr((x - 18 - 0.1 * y) / 1.5)
    >>> cqm.edge_sharpness(edge, np.s_[:, :]).mtf50.round(2)
    array([0.13])
    """
    whole, part = as_cube(cube), crop(cube, region)
    if min(part.shape[1:]) < _MIN_SIDE or math.prod(part.shape[1:]) > _MAX_PIXELS:
        problem = f"The region is {part.shape[1]} x {part.shape[2]} pixels."
        raise CqmError(Note(problem, f"Mark {_MIN_SIDE} to 1,000 on each side.", argument="region"))
    values = valid_source(part).read().astype(float)
    clipped = find_saturation([part])[0].counts > 0.05 * math.prod(part.shape[1:])
    if part.rgb:
        values = decode(values / (part.data_range or 1))
    mtf, edges = np.full((len(values), len(FREQUENCIES)), np.nan), []
    reasons: dict[str, list[int]] = {}
    for band in np.flatnonzero(part.good_bands).tolist():
        current_monitor().check()
        try:
            if clipped[band] and _is_noisy(values[band]):
                raise _NoEdgeError(_CLIPPED)
            edge = _measure(values[band])
            if edge.symmetry < _MIN_SYMMETRY and _has_flat_side(values[band]):
                raise _NoEdgeError(_CLIPPED)
            mtf[band] = edge.mtf
            edges.append(edge)
        except _NoEdgeError as error:
            reasons.setdefault(str(error), []).append(band)
    faint = len(reasons.get(_FAINT, ())) + len(reasons.get(_CLIPPED, ()))
    # The shape of what the region holds is the same in all bands.
    if len(edges) <= sum(map(len, reasons.values())) - faint:
        cause = max(reasons, key=lambda key: len(reasons[key]), default="has no good bands")
        advice = "Mark one straight edge with a slant of about 5°."
        raise CqmError(Note(f"The region in {whole.name} {cause}.", advice, argument="region"))
    notes = [
        Note(f"In {describe_bands(part, bands)}, the region {reason}.", kind="no_edge")
        for reason, bands in reasons.items()
    ]
    if np.median([edge.symmetry for edge in edges]) < _MIN_SYMMETRY:
        problem = "The edge is lopsided. Clipping, a tone curve or uneven light would bias MTF50."
        notes.append(Note(problem, "Try the raw capture.", kind="lopsided_edge"))
    mtf50 = np.array([_half_contrast(each) for each in mtf])
    if np.isnan(mtf50).all():
        raise CqmError(
            f"The edge in {whole.name} is sharper than any lens gives: it was drawn or sharpened."
        )
    return Sharpness(
        part,
        mtf50,
        mtf,
        FREQUENCIES,
        float(np.median([edge.degrees for edge in edges])),
        unique_notes([*whole.notes, *notes]),
    )


def _is_noisy(image: Array) -> bool:
    """Whether the dark side varies. A drawn edge is as flat on both sides as a clipped one."""
    dark = np.sort(image[np.isfinite(image)])[: image.size // 10]
    return bool(dark.size and np.ptp(dark) > 1e-3 * (np.nanmax(image) - dark[0]))


def _has_flat_side(image: Array) -> bool:
    return any(np.mean(image == end) > 0.1 for end in (np.nanmin(image), np.nanmax(image)))


def _measure(image: Array) -> _Edge:
    from scipy.ndimage import gaussian_filter1d

    if np.isfinite(image).mean() < 0.9:
        raise _NoEdgeError(_FAINT)
    profiles = [np.nan_to_num(np.diff(nan_mean(image, axis))) for axis in (0, 1)]
    if np.square(profiles[1]).mean() > np.square(profiles[0]).mean():
        image = image.T
    rows, columns = np.meshgrid(*map(np.arange, image.shape), indexing="ij")
    slopes = np.nan_to_num(np.diff(image, axis=1))
    slopes *= np.sign(slopes.sum()) or 1
    # Each row's steepest place gives a first line, and the centroids near it a better one.
    places = gaussian_filter1d(slopes, 1.5, axis=1).argmax(axis=1) + 0.5
    line = _fit_line(places)
    reach = _rise(_edge_spread(image, columns - np.polyval(line, rows))[1]) + 2
    for _ in range(2):
        distances = columns[:, 1:] - 0.5 - np.polyval(line, rows[:, 1:])
        weights = slopes * _window(distances, reach)
        offsets = (weights * distances).sum(axis=1) / (weights.sum(axis=1).mean() or 1)
        places = np.polyval(line, rows[:, 0]) + offsets
        line = _fit_line(places)
    distances = (columns - np.polyval(line, rows)) * math.cos(math.atan(line[0]))
    centers, spread = _edge_spread(image, distances)
    scatter = np.sqrt(np.nanmean((image - np.interp(distances, centers, spread)) ** 2))
    _check_shape(spread, scatter)
    bend = gaussian_filter1d(places - np.polyval(line, rows[:, 0]), len(places) / 10)
    if np.abs(bend).max() > _MAX_BEND:
        raise _NoEdgeError("holds an edge that is not straight")
    phases = np.unique((np.polyval(line, rows[:, 0]) % 1 * _OVERSAMPLING).astype(int))
    if abs(line[0]) * len(image) < _MIN_RUN or len(phases) < _OVERSAMPLING - 1:
        raise _NoEdgeError("holds an edge that runs along the pixels' rows, columns or diagonal")
    rise = _rise(spread)
    if min(-centers[0], centers[-1]) < 1.2 * rise:
        raise _NoEdgeError("has too little room on one side of the edge")
    middles = (centers[1:] + centers[:-1]) / 2
    line_spread = np.diff(spread) * _window(middles, max(1.5 * rise, 3))
    mtf = np.abs(np.exp(-2j * np.pi * np.outer(FREQUENCIES, middles)) @ line_spread)
    # The bins and the derivative each blur by one bin.
    mtf /= mtf[0] * np.sinc(FREQUENCIES / _OVERSAMPLING) ** 2
    degrees = math.degrees(math.atan(abs(line[0])))
    return _Edge(min(degrees, 90 - degrees), mtf, _symmetry(spread))


def _fit_line(places: Array) -> Array:
    rows = np.arange(len(places))
    line = np.polyfit(rows, places, 1)
    errors = np.abs(places - np.polyval(line, rows))
    kept = errors <= 4 * np.median(errors) + 1e-9
    return np.polyfit(rows[kept], places[kept], 1)


def _edge_spread(image: Array, distances: Array) -> tuple[Array, Array]:
    """The mean value at each distance from the edge, at four times the pixels' resolution."""
    valid = np.isfinite(image)
    bins = np.floor(distances[valid] * _OVERSAMPLING).astype(int)
    first, bins = bins.min(), bins - bins.min()
    counts = np.bincount(bins)
    # The far corners hold too few pixels.
    filled = counts >= max(np.median(counts) / 3, 1)
    places, means = (
        np.bincount(bins, each[valid])[filled] / counts[filled] for each in (distances, image)
    )
    centers = (
        np.arange(np.flatnonzero(filled)[0], np.flatnonzero(filled)[-1] + 1) + first + 0.5
    ) / _OVERSAMPLING
    return centers, np.interp(centers, places, means)


def _sides(spread: Array) -> tuple[float, float]:
    count = max(len(spread) // 8, 1)
    return float(np.median(spread[:count])), float(np.median(spread[-count:]))


def _rise(spread: Array) -> float:
    """The distance over which the edge goes from 10% to 90% of its step."""
    low, high = _sides(spread)
    rising = np.abs((spread - low) / ((high - low) or 1) - 0.5) < 0.4
    return max(int(rising.sum()), 1) / _OVERSAMPLING


def _symmetry(spread: Array) -> float:
    """The distances from the step's middle to 5% and to 95% of it: the shorter over the longer."""
    low, high = _sides(spread)
    rising = np.sort((spread - low) / (high - low))
    shoulders = np.diff(np.interp([0.05, 0.5, 0.95], rising, np.arange(len(rising))))
    return float(shoulders.min() / shoulders.max())


def _check_shape(spread: Array, scatter: float) -> None:
    from scipy.ndimage import gaussian_filter1d
    from scipy.signal import find_peaks

    if not np.ptp(spread) > _MIN_CONTRAST * scatter + 1e-9 * np.abs(spread).max():
        raise _NoEdgeError(_FAINT)
    slopes = np.abs(gaussian_filter1d(spread, _OVERSAMPLING, order=1, mode="nearest"))
    peaks = find_peaks(np.pad(slopes, 1), prominence=0.25 * slopes.max())[0]
    if len(peaks) > 1 or abs(np.subtract(*_sides(spread))) < 0.6 * np.ptp(spread):
        raise _NoEdgeError("holds more than one edge")


def _window(distances: Array, reach: float) -> Array:
    """1 within `reach`, and falling smoothly to 0 at twice that."""
    return np.asarray(np.cos(np.pi / 2 * (np.abs(distances) / reach - 1).clip(0, 1)) ** 2)


def _half_contrast(mtf: Array) -> float:
    below = np.flatnonzero(mtf < 0.5)
    if not below.size:
        return math.nan
    pair = [below[0], below[0] - 1]
    return float(np.interp(0.5, mtf[pair], FREQUENCIES[pair]))
