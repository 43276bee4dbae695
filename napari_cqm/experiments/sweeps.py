"""Measures over a series of versions of one cube, such as a sweep of a distortion's strength."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.distortions.custom import custom_distortion
from napari_cqm.distortions.table import find_distortion
from napari_cqm.errors import CqmError
from napari_cqm.io.codecs.source import release
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.run import checked_requests, run_requests
from napari_cqm.metadata.history import COMPRESSION_RATIO
from napari_cqm.notes import unique_notes
from napari_cqm.options import is_number
from napari_cqm.pairs.pair import Pair
from napari_cqm.progress import progress_title
from napari_cqm.results.result import Comparison, legend
from napari_cqm.results.table import Table, Tabular
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike, MaskLike

if TYPE_CHECKING:
    import pandas as pd

Setting = TypeVar("Setting")


@dataclass(frozen=True, eq=False, repr=False)
class Series(Tabular, Generic[Setting]):
    """Versions of one cube with their scores, each under the setting that made it."""

    reference: Cube
    cubes: Mapping[Setting, Cube]
    results: Mapping[Setting, Comparison]
    _title: str
    #: Why some settings have no cube.
    _omissions: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def measures(self) -> tuple[str, ...]:
        """The measures, in the order given."""
        return tuple(next(iter(self.results.values())))

    def to_frame(self) -> "pd.DataFrame":
        """The scores as a data frame.

        Returns
        -------
        pandas.DataFrame
            A row for each cube: its setting, its compressed size if it has one, and its scores.
        """
        import pandas as pd

        return pd.DataFrame(self._rows())

    def to_table(self) -> Table:
        """The rows of `to_frame`, each with its notes.

        Returns
        -------
        Table
            It converts to text, HTML, Markdown, LaTeX and CSV.
        """
        rows, comparisons = self._rows(), list(self.results.values())
        return Table(
            list(rows[0]),
            [list(row.values()) for row in rows],
            title=self._title,
            notes=[unique_notes(n for r in each.values() for n in r.notes) for each in comparisons],
            footer=[*legend(comparisons[0]), *self._omissions],
        )

    def _rows(self) -> list[dict[str, Any]]:
        return [
            self._describe(setting) | {name: result.score for name, result in results.items()}
            for setting, results in self.results.items()
        ]

    def _describe(self, setting: Setting) -> dict[str, Any]:
        """The columns that come before the scores."""
        raise NotImplementedError

    def _check_measure(self, measure: str) -> None:
        if measure not in self.measures:
            raise CqmError(f"This series ran {', '.join(self.measures)}, not {measure!r}.")


def series_scorer(
    given: CubeLike,
    reference: Cube,
    measures: Iterable[str] | str,
    options: Mapping[str, Mapping[str, Any]] | None,
    mask: MaskLike | None,
    distortion: str | None = None,
) -> Callable[[Cube], Comparison]:
    """A function that scores one version of the reference.

    The arguments are checked now, as making the first version may take minutes.
    """
    named = requests_for(measures, options, besides=distortion)
    requests = checked_requests(named.values(), reference, reference)
    selected = None if mask is None else checked_mask(mask, reference.shape[1:], given)

    def score(test: Cube) -> Comparison:
        results = run_requests(Pair.of(reference, test), requests, mask=selected, maps=False)
        release(test.source)
        return Comparison(dict(zip(named, results, strict=True)))

    return score


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Series[float]):
    """The scores of one distortion at several strengths, from `sweep`.

    Attributes
    ----------
    reference : Cube
        The original.
    distortion : str
        The distortion's name.
    cubes : dict of float to Cube
        The distorted cube of each strength.
    results : dict of float to Comparison
        The results of each strength, without maps.
    """

    distortion: str
    # Copied from the distortion, which may hold a function that cannot be pickled.
    _strength_name: str
    _larger_is_stronger: bool | None

    @property
    def strengths(self) -> tuple[float, ...]:
        """The strengths, in increasing order."""
        return tuple(self.cubes)

    @property
    def scores(self) -> dict[str, Array]:
        """For each measure, an array with the score of each strength."""
        rows = list(self.results.values())
        return {name: np.array([row[name].score for row in rows]) for name in rows[0]}

    @property
    def compression_ratios(self) -> Array | None:
        """For PCA and codecs, an array with the compression ratio of each strength; else None."""
        ratios = [cube.metadata.get(COMPRESSION_RATIO) for cube in self.cubes.values()]
        return None if None in ratios else np.array(ratios)

    def strongest(self, measure: str, threshold: float) -> float | None:
        """The most damaging strength tried whose score is at least as good as `threshold`.

        For PCA that is the fewest components. For a distortion of your own, the damaging end of
        the series is the one with the worse score.

        Parameters
        ----------
        measure : str
            One of the measures that the sweep ran.
        threshold : float
            The worst score that is acceptable.

        Returns
        -------
        float or None
            The strength, or None if no strength reaches the threshold.
        """
        self._check_measure(measure)
        if not is_number(threshold):
            raise CqmError(f"The threshold must be a number, not {threshold!r}.")
        first, *_ = self.results.values()
        sign = 1 if first[measure].higher_is_better else -1
        quality = sign * self.scores[measure]
        passing = [
            strength
            for strength, value in zip(self.strengths, quality, strict=True)
            if value >= sign * threshold
        ]
        larger_is_stronger = self._larger_is_stronger
        if larger_is_stronger is None:
            larger_is_stronger = quality[-1] <= quality[0]
        return (max if larger_is_stronger else min)(passing, default=None)

    def _describe(self, setting: float) -> dict[str, Any]:
        columns = {self._strength_name: setting}
        if self.compression_ratios is not None:
            columns[COMPRESSION_RATIO] = self.cubes[setting].metadata[COMPRESSION_RATIO]
        return columns


def sweep(
    cube: CubeLike,
    distortion: str | Callable[..., CubeLike] = "pca",
    strengths: Iterable[float] | None = None,
    *,
    measures: Iterable[str] | str = "ssim3d",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: MaskLike | None = None,
    data_range: float | None = None,
) -> Sweep:
    """Distort a cube by a series of strengths, and measure each against the original.

    Each strength takes one pass, however many measures run.

    Parameters
    ----------
    cube : cube-like
        A `Cube`, a path, a napari layer, or a (band, y, x) array.
    distortion : str or callable, default "pca"
        ``"pca"``, ``"noise"``, ``"impulse"``, ``"blur"``, ``"spectral_blur"``, ``"bits"``,
        ``"lalphabeta"``, or a codec of `compress`, whose strength is the rate. Or your own
        ``function(cube, strength)``, which gets a `Cube` and returns anything cube-like of the
        same shape. An array that it returns is taken as (band, y, x) in the cube's units.
    strengths : list of float, optional
        The numbers of components, standard deviations, bits and so on. Each named distortion has a
        default series.
    measures : str or list of str, default "ssim3d"
        Names from `list_measures`, or sets such as ``"thesis"``, as for `compare`.
    options : dict, optional
        Keywords under the name of a measure or of the distortion: ``{"noise": {"seed": 3}}``.
    mask : array-like or layer, optional
        The pixels to score: a (y, x) array, or a Labels or Shapes layer. All pixels are distorted.
    data_range : float, optional
        The value that stands for 1, for both the distortion and the measures.

    Returns
    -------
    Sweep
        The distorted cube and the scores of each strength.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> ramp = np.linspace(0, 1, 4 * 32 * 32).reshape(4, 32, 32)
    >>> cqm.sweep(ramp, "bits", range(2, 9), measures="psnr").strongest("psnr", 40)
    5
    >>> cqm.sweep(ramp, lambda cube, shift: cube.data + shift, [0.25, 0.5], measures="mae").scores
    {'mae': array([0.25, 0.5 ])}
    """
    reference = as_cube(cube, data_range=data_range)
    row = custom_distortion(distortion) if callable(distortion) else find_distortion(distortion)
    score = series_scorer(cube, reference, measures, options, mask, row.name)
    if strengths is None:
        strengths = row.series_for(reference)
    elif isinstance(strengths, str) or not np.iterable(strengths):
        example = list(row.series) or [1, 2, 4]
        raise CqmError(f"strengths must be a series such as {example}, not {strengths!r}.")
    strengths = row.checked(reference, strengths)
    distort = row.for_cube(reference, (options or {}).get(row.name, {}))
    cubes, results = {}, {}
    for number, strength in enumerate(strengths, start=1):
        with progress_title(f"{row.describe(strength)} ({number} of {len(strengths)})"):
            cubes[strength] = distort(strength)
            results[strength] = score(cubes[strength])
    title = f"{row.title} of {reference.name}"
    return Sweep(
        reference, cubes, results, title, row.name, row.strength.name, row.larger_is_stronger
    )
