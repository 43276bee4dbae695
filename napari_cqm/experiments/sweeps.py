"""Measures over a series of strengths of one distortion."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.distortions.custom import custom_distortion
from napari_cqm.distortions.table import find_distortion
from napari_cqm.errors import CqmError
from napari_cqm.io.codecs.source import release
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.run import Request, checked_requests, run_requests
from napari_cqm.metadata.history import COMPRESSION_RATIO
from napari_cqm.options import is_number
from napari_cqm.pairs.pair import Pair
from napari_cqm.progress import titled
from napari_cqm.results.result import Comparison, html_table, legend
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """What `sweep` found.

    Attributes
    ----------
    reference : Cube
        The original.
    distortion : str
        The name of what was done to it.
    cubes : dict of float to Cube
        The distorted cube of each strength.
    results : dict of float to Comparison
        The results of each strength, without maps.
    """

    reference: Cube
    distortion: str
    cubes: Mapping[float, Cube]
    results: Mapping[float, Comparison]
    # From the distortion's row, which may hold a function that cannot be pickled.
    _title: str
    _strength_name: str
    _larger_is_stronger: bool | None

    @property
    def strengths(self) -> tuple[float, ...]:
        """The strengths, in rising order."""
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
        if measure not in self.scores:
            raise CqmError(f"This sweep ran {', '.join(self.scores)}, not {measure!r}.")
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

    def to_frame(self) -> "pd.DataFrame":
        """The scores as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each strength: the strength, its compression ratio if any, and the scores.
        """
        import pandas as pd

        return pd.DataFrame(self._columns())

    def _columns(self) -> dict[str, Any]:
        columns: dict[str, Any] = {self._strength_name: self.strengths}
        if self.compression_ratios is not None:
            columns[COMPRESSION_RATIO] = self.compression_ratios
        return columns | self.scores

    def __repr__(self) -> str:
        cells = [[name, *(f"{v:.6g}" for v in values)] for name, values in self._columns().items()]
        aligned = [[cell.rjust(max(map(len, column))) for cell in column] for column in cells]
        lines = ["  " + "  ".join(row) for row in zip(*aligned, strict=True)]
        return "\n".join([self._title, *lines, *self._legend])

    def _repr_html_(self) -> str:
        return html_table(self._title, self.to_frame(), below=self._legend)

    @property
    def _legend(self) -> list[str]:
        return legend(next(iter(self.results.values())))


def sweep(
    cube: CubeLike,
    distortion: str | Callable[..., CubeLike] = "pca",
    strengths: Iterable[float] | None = None,
    *,
    measures: Iterable[str] | str = "ssim3d",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: Any = None,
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
        The numbers of components, deviations, bits and so on. Each named distortion has a default
        series.
    measures : str or list of str, default "ssim3d"
        Names from `list_measures`, or sets such as ``"thesis"``, as for `compare`.
    options : dict, optional
        Keywords under the name of a measure or of the distortion: ``{"noise": {"seed": 3}}``.
    mask : array-like or layer, optional
        The pixels to score: a (y, x) array, or a Labels or Shapes layer. All pixels are distorted.
    data_range : float, optional
        The value that stands for 1, for the distortion and the measures alike.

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
    # Finding a large cube's components takes minutes, which a typing error should not cost.
    named = requests_for(measures, options, besides=row.name)
    requests = dict(zip(named, checked_requests(named.values(), reference, reference), strict=True))
    selected = None if mask is None else checked_mask(mask, reference.shape[1:], cube)
    if strengths is None:
        strengths = row.series_for(reference)
    elif isinstance(strengths, str) or not np.iterable(strengths):
        example = list(row.series) or [1, 2, 4]
        raise CqmError(f"strengths must be a series such as {example}, not {strengths!r}.")
    strengths = row.checked(reference, strengths)
    distort = row.prepared(reference, (options or {}).get(row.name, {}))
    cubes, results = {}, {}
    for number, strength in enumerate(strengths, start=1):
        with titled(f"{row.describe(strength)} ({number} of {len(strengths)})"):
            cubes[strength] = distort(strength)
            results[strength] = scores_of(reference, cubes[strength], requests, selected)
    title = f"{row.title} of {reference.name}"
    return Sweep(
        reference, row.name, cubes, results, title, row.strength.name, row.larger_is_stronger
    )


def scores_of(
    reference: Cube, test: Cube, requests: Mapping[str, Request], mask: Array | None
) -> Comparison:
    """The results of one cube in a series."""
    scored = run_requests(Pair.of(reference, test), list(requests.values()), mask=mask, maps=False)
    release(test.source)
    return Comparison(dict(zip(requests, scored, strict=True)))
