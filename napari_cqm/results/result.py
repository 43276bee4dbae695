"""The results of measures, and the limits of their maps."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.io.save import result_cube
from napari_cqm.metadata.data_arrays import data_array
from napari_cqm.pairs.checks import MIN_COVERAGE
from napari_cqm.results.table import Cell, Table, Tabular
from napari_cqm.sources import Array
from napari_cqm.tiling.maps import strips

if TYPE_CHECKING:
    import dask.array as da
    import pandas as pd
    import xarray as xr

_SAMPLE_PIXELS = 2**20
_DAMAGE_PERCENTILE = 99


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One measure's score, map and notes.

    Attributes
    ----------
    score : float
        The overall value, in `unit`. ``float(result)`` and ``f"{result:.2f}"`` give it too.
    map : numpy.ndarray or None
        A float32 value for each pixel, (y, x), with NaN where nothing is valid. None with
        ``maps=False``, or if the measure has no map. Where one call's maps take over 256 MiB, each
        is a `numpy.memmap` of a scratch file, which goes with the last reference to it. It can be
        read and edited like any array, but ``map * 2`` or pickling makes a copy in memory.
    per_band : numpy.ndarray or None
        A value for each band, if the measure has one.
    volume : dask.array.Array or None
        A value for each voxel, (band, y, x), if the measure has one. It is computed only when used.
    regions : dict of int to float
        The score of each label, if `compare` was given `regions`.
    details : dict
        Extra statistics. Those of two cubes include ``valid_voxels``, ``invalid_voxels`` and
        ``range_origin``.
    parameters : dict
        The keywords that repeat the call, as in ``sam(reference, test, **result.parameters)``.
    convention : str
        What other tools might do differently: the peak, the unit, the ratio, the light.
    name, title, unit : str
        The measure's name in code, its name in print, and the score's unit.
    higher_is_better, map_higher_is_better : bool
        The direction of the score, and that of the map. They differ for `cmpsnr`.
    best : float
        The score of identical cubes, or NaN if that is not known.
    meaning : str
        What the measure tells, in one line.
    notes : tuple of str
        Whatever was guessed, left out or doubted, with what to do about it. Every warning about the
        score is among them, as are those from opening the cubes.
    coverage : float
        The fraction of the reference's valid voxels that the test lets the score see. Bad bands,
        and pixels outside a mask or an alignment's overlap, do not count against it.
    lost_data : bool
        Whether `coverage` is under 99%. Such a result fails a threshold and is never marked best.
    reference, test : Cube
        The cubes that were measured. For a measure without a reference, `reference` is None.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> result = cqm.mae([[4.0, 4.0]], [[3.0, 11.0]])
    >>> result.score, result.map.tolist(), result.higher_is_better
    (4.0, [[1.0, 7.0]], False)
    """

    name: str
    title: str
    score: float
    higher_is_better: bool
    unit: str = ""
    map: Array | None = None
    per_band: Array | None = None
    volume: "da.Array | None" = None
    regions: Mapping[int, float] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)
    convention: str = ""
    reference: Cube | None = None
    test: Cube | None = None
    map_higher_is_better: bool | None = None
    best: float = math.nan
    meaning: str = ""
    notes: tuple[str, ...] = ()
    coverage: float = 1.0
    #: The files and cubes given as a mask or as regions, which saving must not replace.
    inputs: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if self.map_higher_is_better is None:
            object.__setattr__(self, "map_higher_is_better", self.higher_is_better)

    @property
    def lost_data(self) -> bool:
        return self.coverage < MIN_COVERAGE

    def to_frame(self) -> "pd.DataFrame":
        """The score as a table.

        Returns
        -------
        pandas.DataFrame
            One row, and one more for each region, as from `Comparison.to_frame`.
        """
        return Comparison({self.name: self}, self.parameters.get("protocol")).to_frame()

    def to_xarray(self) -> "xr.DataArray":
        """The map as an xarray DataArray, with the reference's position.

        Returns
        -------
        xarray.DataArray
            The dimensions are y and x, and NaN marks no data. A georeferenced map is north up,
            whichever way its input was stored. The score, unit and notes are attributes.

        Examples
        --------
        >>> import napari_cqm as cqm
        >>> cqm.mae([[4.0, 4.0]], [[3.0, 11.0]]).to_xarray().sizes["x"]
        2
        """
        attributes = {
            "long_name": self.title,
            "score": self.score,
            "score_units": self.unit,
            "convention": self.convention,
            "notes": " ".join(self.notes),
            "_FillValue": np.float32(np.nan),
        }
        return data_array(self.map, result_cube(self, self.map).metadata, self.name, attributes)

    def __float__(self) -> float:
        return self.score

    def __format__(self, spec: str) -> str:
        return format(self.score, spec) if spec else repr(self)

    def __repr__(self) -> str:
        return "\n".join([f"<{self.title} {_with_unit(self)} ({_convention(self)})>", *self.notes])

    def _repr_html_(self) -> str:
        rows = [("score", _with_unit(self)), ("convention", _convention(self))]
        rows += [("ideal", ideal(self)), ("meaning", self.meaning)]
        rows += [(f"region {label}", f"{score:.6g}") for label, score in self.regions.items()]
        rows += [(key, _summarize(value)) for key, value in self.details.items()]
        parts = {"map": self.map, "per_band": self.per_band, "volume": self.volume}
        rows += [(key, _summarize(part)) for key, part in parts.items() if part is not None]
        title, shown = f"{self.title} of {_cube_names(self)}", [row for row in rows if row[1]]
        return Table(rows=shown, title=title, footer=self.notes).to_html()


class Comparison(Tabular, Mapping[str, Result]):
    """The results of `compare`: a mapping from each name that was asked for to its `Result`.

    Attributes
    ----------
    protocol : str or None
        The protocol that the scores follow, if one was asked for.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> results = cqm.compare([[4.0, 4.0]], [[3.0, 11.0]], ["mae", "rmse"])
    >>> {name: result.score for name, result in results.items()}
    {'mae': 4.0, 'rmse': 5.0}
    """

    protocol: str | None = None

    def __init__(self, results: Mapping[str, Result], protocol: str | None = None) -> None:
        self._results, self.protocol = dict(results), protocol

    def __getitem__(self, name: str) -> Result:
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self) -> "pd.DataFrame":
        """The scores as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each measure. With `regions`, each label adds a row, and a "region" column
            holds the label, or "all" for the overall score. "ideal" is the score of identical
            cubes, and "meaning" says what the measure tells. If any result has notes, they are in
            a "notes" column.
        """
        import pandas as pd

        rows = [
            {
                "measure": name,
                "region": region,
                "score": score,
                "unit": result.unit,
                "better": _direction(result),
                "convention": result.convention,
                "ideal": result.best,
                "meaning": result.meaning,
            }
            for name, result in self.items()
            for region, score in [("all", result.score), *result.regions.items()]
        ]
        frame = pd.DataFrame(rows)
        if self.protocol is not None:
            frame["protocol"] = [self[name].parameters["protocol"] for name in frame["measure"]]
        if any(result.notes for result in self.values()):
            frame["notes"] = [" ".join(self[name].notes) for name in frame["measure"]]
        return frame if len(rows) > len(self) else frame.drop(columns="region")

    def to_table(self) -> Table:
        """The scores as they print.

        Returns
        -------
        Table
            A row for each measure and region, with the notes as footnotes.
        """
        rows, notes = [], []
        for name, result in self.items():
            rows.append([name, _score_cell(result.score, result), _convention(result)])
            rows += [
                [f"{name}, region {label}", _score_cell(score, result), ""]
                for label, score in result.regions.items()
            ]
            notes += [result.notes, *[()] * len(result.regions)]
        title = _cube_names(next(iter(self.values()))) if self else ""
        header = ["measure", "score", "convention"]
        return Table(header, rows, title=title, notes=notes, footer=legend(self))


def ideal(result: Result) -> str:
    """The score of identical cubes in print, or nothing if that is not known."""
    return "" if math.isnan(result.best) else f"{result.best:g} {result.unit}".strip()


def describe_measure(result: Result) -> str:
    """The ideal score and the meaning, in one line."""
    return f"Ideal: {ideal(result)}. {result.meaning}" if ideal(result) else result.meaning


def legend(results: Mapping[str, Result]) -> list[str]:
    """Lines to go under a table of scores, one for each measure with its variants."""
    names: dict[str, list[str]] = {}
    for name, result in results.items():
        names.setdefault(describe_measure(result), []).append(name)
    return [f"{', '.join(alike)}. {line}" for line, alike in names.items() if line]


def column_heading(name: str, result: Result) -> str:
    """Such as "psnr (dB) ↑"."""
    unit = f" ({result.unit})" if result.unit else ""
    return f"{name}{unit} {'↑' if result.higher_is_better else '↓'}"


def _cube_names(result: Result) -> str:
    cubes = result.test, result.reference
    return " against ".join(cube.name for cube in cubes if cube is not None)


def _summarize(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return f"{' x '.join(map(str, value.shape))} values"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _direction(result: Result) -> str:
    return "higher" if result.higher_is_better else "lower"


def _with_unit(result: Result) -> str:
    return f"{result.score:.6g} {result.unit}".strip()


def _score_cell(score: float, result: Result) -> Cell:
    return Cell(score, f"{score:.6g}", suffix=result.unit and f" {result.unit}")


def _convention(result: Result) -> str:
    direction = f"{_direction(result)} is better" if result.reference is not None else ""
    return "; ".join(filter(None, [direction, result.convention]))


def damage_is_low(result: Result) -> bool:
    """Whether the low values of a result's map are the bad ones."""
    return bool(result.map_higher_is_better)


def finite_values(values: Array) -> Iterator[Array]:
    """A map's finite values, a strip at a time."""
    return (part[np.isfinite(part)] for _, (part,) in strips(np.atleast_2d(values)))


def finite_range(values: Array) -> tuple[float, float, int]:
    """The minimum and maximum of a map's finite values, and their number."""
    low, high, count = math.inf, -math.inf, 0
    for part in finite_values(values):
        if part.size:
            low, high = min(low, float(part.min())), max(high, float(part.max()))
            count += part.size
    return low, high, count


def damage_limits(values: Array | None, low_is_bad: bool) -> tuple[float, float]:
    """Contrast limits from the best value to the worst, ignoring the worst 1%."""
    if values is None:
        return 0.0, 1.0
    low, high, count = finite_range(values)
    if not count:
        return 0.0, 1.0
    step = max(count // _SAMPLE_PIXELS, 1)
    sample = np.concatenate([part[::step].copy() for part in finite_values(values)])
    cut = float(
        np.percentile(sample, 100 - _DAMAGE_PERCENTILE if low_is_bad else _DAMAGE_PERCENTILE)
    )
    if low == high:
        return (low - 1, high) if low_is_bad else (low, high + 1)
    # Damage in under 1% of the pixels leaves the percentile at the best value.
    if low_is_bad:
        return (cut if cut < high else low), high
    return low, (cut if cut > low else high)
