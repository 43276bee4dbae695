"""Codecs over a series of rates, and the Bjøntegaard differences between their curves."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.distortions.compression import RATE, RATES, RateError, compress
from napari_cqm.errors import CqmError, warn
from napari_cqm.experiments.sweeps import Series, series_scorer
from napari_cqm.io.codecs.table import CODECS, find_codec
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.history import BITS_PER_SAMPLE, BYTES, COMPRESSION_RATIO
from napari_cqm.notes import Note
from napari_cqm.progress import progress_title
from napari_cqm.sources import Array
from napari_cqm.text import list_of, percent
from napari_cqm.typing import CubeLike, MaskLike

if TYPE_CHECKING:
    import pandas as pd

USUAL_CODECS = ("klt_jpeg2000", "jpeg2000", "sperr")
# The `bjontegaard` package asks for 0.75, which codecs as far apart as ours seldom reach.
_LEAST_OVERLAP = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class RateDistortion(Series[tuple[str, float]]):
    """The sizes and scores of several codecs at several rates, from `rate_distortion`.

    Attributes
    ----------
    reference : Cube
        The original.
    cubes : dict of (str, float) to Cube
        The compressed cube of each codec and requested rate.
    results : dict of (str, float) to Comparison
        Their results, without maps.
    """

    @property
    def codecs(self) -> tuple[str, ...]:
        """The codecs, in the order given."""
        return tuple(dict.fromkeys(codec for codec, _ in self.cubes))

    def curves(self, measure: str) -> dict[str, tuple[Array, Array]]:
        """One measure's curves, ready to plot.

        Parameters
        ----------
        measure : str
            One of the measures that ran.

        Returns
        -------
        dict
            For each codec, an array of the bits per sample that it reached and one of its scores.
        """
        self._check_measure(measure)
        groups = self.to_frame().groupby("codec", sort=False)
        return {
            codec: (rows[BITS_PER_SAMPLE].to_numpy(), rows[measure].to_numpy())
            for codec, rows in groups
        }

    def bd_rates(self, anchor: str | None = None) -> "pd.DataFrame":
        """How many more bytes each codec needs than the anchor for the same score, in percent.

        The logarithm of the rate is interpolated over the score (PCHIP), and its difference is
        averaged over the scores that both curves reach. Points with an infinite score, and those
        that a smaller one equals or beats, are left out.

        Parameters
        ----------
        anchor : str, optional
            The codec to compare with. By default it is the first.

        Returns
        -------
        pandas.DataFrame
            Codecs are the index and measures the columns. -50 means half the bytes. It is NaN
            where two curves share no range of scores. If they share under 25% of the range that
            they cover together, a warning says so.

        References
        ----------
        Bjøntegaard (2001).
        """
        import pandas as pd

        anchor = self.codecs[0] if anchor is None else find_codec(anchor).name
        if anchor not in self.codecs:
            raise CqmError(f"The anchor must be one of {', '.join(self.codecs)}, not {anchor!r}.")
        columns, doubts = {}, []
        for name, result in next(iter(self.results.values())).items():
            sign = 1 if result.higher_is_better else -1
            curves = {codec: (x, sign * y) for codec, (x, y) in self.curves(name).items()}
            found = {codec: _bd_rate(curves[anchor], curves[codec]) for codec in curves}
            columns[name] = {codec: difference for codec, (difference, _) in found.items()}
            doubts += [
                f"{codec} ({percent(overlap)} in {name})"
                for codec, (_, overlap) in found.items()
                if 0 < overlap < _LEAST_OVERLAP
            ]
        if doubts:
            problem = (
                f"Some curves share only part of their range of scores with {anchor}'s, and their "
                f"BD-rates hold for that part alone: {list_of(doubts)}."
            )
            warn(
                Note(
                    problem, "Add rates until the scores overlap.", kind="overlap", argument="rates"
                )
            )
        return pd.DataFrame(columns).rename_axis("codec")

    def _describe(self, setting: tuple[str, float]) -> dict[str, Any]:
        (codec, rate), metadata = setting, self.cubes[setting].metadata
        sizes = {key: metadata[key] for key in (BITS_PER_SAMPLE, BYTES, COMPRESSION_RATIO)}
        return {"codec": codec, "rate": rate, **sizes}


def rate_distortion(
    cube: CubeLike,
    codecs: Iterable[str] | str = USUAL_CODECS,
    rates: Iterable[float] = RATES,
    *,
    measures: Iterable[str] | str = "psnr",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: MaskLike | None = None,
    data_range: float | None = None,
    drop_bad_bands: bool = False,
) -> RateDistortion:
    """Compress a cube with several codecs at several rates, and measure each result.

    Parameters
    ----------
    cube : cube-like
        A `Cube`, a path, a napari layer, or a (band, y, x) array.
    codecs : str or list of str, default ("klt_jpeg2000", "jpeg2000", "sperr")
        Names that `compress` takes.
    rates : list of float, default (0.1, 0.25, 0.5, 1, 2)
        In bits per sample. One that a codec cannot reach is left out, with a warning.
    measures : str or list of str, default "psnr"
        Names from `list_measures`, or sets such as ``"thesis"``, as for `compare`.
    options : dict, optional
        Keywords under the name of a measure.
    mask : array-like or layer, optional
        The pixels to score. All pixels are coded.
    data_range : float, optional
        The value that stands for 1.
    drop_bad_bands : bool, default False
        As for `compress`.

    Returns
    -------
    RateDistortion
        The table, the curves, their Bjøntegaard differences, and each compressed cube.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cube = cqm.sample_cube()[:, 100:164, 100:164]
    >>> found = cqm.rate_distortion(cube, ["jpeg2000", "klt_jpeg2000"], [0.05, 0.3, 1, 4])
    >>> bool(found.bd_rates().loc["klt_jpeg2000", "psnr"] < -50)
    True
    """
    reference = as_cube(cube, data_range=data_range)
    given = [codecs] if isinstance(codecs, str) or not np.iterable(codecs) else codecs
    if codecs is USUAL_CODECS:
        given = [name for name in USUAL_CODECS if not CODECS[name].why_unavailable()]
    names = list(dict.fromkeys(find_codec(str(each)).name for each in given))
    if isinstance(rates, str) or not np.iterable(rates):
        raise CqmError(f"rates must be a series such as {list(RATES)}, not {rates!r}.")
    series = sorted({RATE.checked(rate, "rate_distortion") for rate in rates})
    if not (names and series):
        raise CqmError("rate_distortion needs at least one codec and one rate.")
    score = series_scorer(cube, reference, measures, options, mask)
    points = list(itertools.product(names, series))
    cubes, results, problems = {}, {}, []
    for number, (codec, rate) in enumerate(points, start=1):
        with progress_title(f"{codec} at {rate:g} bits ({number} of {len(points)})"):
            try:
                coded = compress(reference, codec, rate=rate, drop_bad_bands=drop_bad_bands)
            except RateError as error:
                problems.append(error)
                continue
            cubes[codec, rate] = coded
            results[codec, rate] = score(coded)
    if not cubes:
        raise problems[-1]
    for problem in problems:
        warn(problem.message)
    title, omissions = f"Rate and distortion of {reference.name}", tuple(map(str, problems))
    return RateDistortion(reference, cubes, results, title, _omissions=omissions)


def _bd_rate(*curves: tuple[Array, Array]) -> tuple[float, float]:
    """The BD-rate, and the fraction of the curves' range of qualities that both cover.

    Each curve is (rates, qualities), where a higher quality is better.
    """
    from scipy.interpolate import PchipInterpolator

    fits = []
    for rates, qualities in curves:
        front: dict[float, float] = {}
        for rate, quality in sorted(zip(rates, qualities, strict=True)):
            if max(front, default=-math.inf) < quality < math.inf:
                front[quality] = math.log(rate)
        if len(front) < 2:
            return math.nan, 0
        fits.append(PchipInterpolator(list(front), list(front.values())))
    low, high = max(fit.x[0] for fit in fits), min(fit.x[-1] for fit in fits)
    if low >= high:
        return math.nan, 0
    anchor, test = (float(fit.integrate(low, high)) for fit in fits)
    overlap = (high - low) / (max(fit.x[-1] for fit in fits) - min(fit.x[0] for fit in fits))
    return 100 * math.expm1((test - anchor) / (high - low)), overlap
