"""Scores of many small scenes at once, as in a training loop."""

import copy
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import dask.base
import dask.config
import dask.system
import numpy as np
from dask.task_spec import Task

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, suppress_notes, warn
from napari_cqm.io.arrays import is_xarray, match_labels, real_array
from napari_cqm.io.conventions.axes import named_axes, suggests_bands_last
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.measures.core.compare import requests_for
from napari_cqm.measures.core.protocols import ALL, PROTOCOLS, checked_protocol, protocol_requests
from napari_cqm.measures.core.run import DataRange, Request, checked_requests
from napari_cqm.measures.core.spec import Calculation
from napari_cqm.notes import Note
from napari_cqm.pairs.checks import MIN_COVERAGE
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.passes import run_pass
from napari_cqm.pairs.tile import PairTile, TileMaker
from napari_cqm.sources import Array, ArraySource
from napari_cqm.sources.regions import tile_voxels
from napari_cqm.tiling.scheduler import run_graph
from napari_cqm.tiling.sums import Totals
from napari_cqm.typing import CubeLike, MaskLike, WavelengthsLike

DEFAULT_MEASURES = ("psnr", "ssim", "sam")
#: A reference this many times brighter than its range is in other units.
_LARGEST_OVERSHOOT = 10


def score_batch(
    references: CubeLike,
    tests: CubeLike,
    measures: Iterable[str | Callable[..., Any]] | str | None = None,
    *,
    data_range: float | tuple[float, float] = 1.0,
    band_axis: int = 1,
    protocol: str | None = None,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    mask: MaskLike | None = None,
    wavelengths: WavelengthsLike | None = None,
) -> dict[str, Array]:
    """Score each scene of a batch, with the same values as `compare` and far less overhead.

    Nothing is guessed, and pairs are not checked for misalignment. It warns only if a test has
    lost data, or if `data_range` or `band_axis` is plainly wrong. The text of those warnings never
    varies, so Python shows each once in a loop.

    Parameters
    ----------
    references, tests
        Arrays or tensors of one shape, (N, C, H, W) by default. Tensors may need gradients, be
        bfloat16 or be on any device. The scores have no gradient. DataArrays are lined up by
        their dimensions and coordinates, and a dimension named for the bands overrides `band_axis`.
    measures
        Names or sets as for `compare`. The default is PSNR, SSIM and SAM.
    data_range
        The value that stands for 1 in every scene: one number, or (references, tests).
    band_axis
        1 for (N, C, H, W), or -1 for (N, H, W, C).
    protocol
        A benchmark's way of scoring, such as ``"mst"``, in place of `measures`. See `compare`.
    options, mask
        As for `compare`. They apply to every scene.
    wavelengths
        One value per band in nm, or ``(first, last)``. Color measures need them.

    Returns
    -------
    dict of str to numpy.ndarray
        For each measure, N float64 scores. A scene with nothing to score gets NaN.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> truth = np.full((2, 31, 16, 16), 0.5)
    >>> output = truth + np.reshape([0.1, 0.01], (2, 1, 1, 1))
    >>> cqm.score_batch(truth, output, "psnr")["psnr"].round(6).tolist()
    [20.0, 40.0]
    """
    batches = _bands_first(references, tests, band_axis)
    pair = _first_pair(batches, data_range, wavelengths)
    if is_xarray(mask) and is_xarray(references):
        mask = _values(mask, references, "mask")
    image_shape = pair.reference.shape[1:]
    selected = None if mask is None else checked_mask(mask, image_shape, pair.reference)
    if protocol is None:
        named = requests_for(DEFAULT_MEASURES if measures is None else measures, options)
        checked = checked_requests(named.values(), pair.reference, pair.test)
        requests = dict(zip(named, checked, strict=True))
    else:
        if (name := checked_protocol(protocol, measures is not None)) == ALL:
            raise CqmError(f"score_batch takes one protocol: {', '.join(PROTOCOLS)}.")
        requests, inside = protocol_requests(PROTOCOLS[name], pair, options), PROTOCOLS[name].inside
        batches = [batch[:, :, *inside] for batch in batches]
        pair = _first_pair(batches, data_range, wavelengths)
        selected = None if selected is None else selected[inside]
    calculations = [measure.calculation(pair, **own) for measure, own in requests.values()]
    if pair.reference.shape[0] == 1 and any(each.needs_spectra for each in calculations):
        raise CqmError("These scenes have one band, so they have no spectral shape to compare.")
    scorer = _SceneScorer.of(pair, calculations, selected)
    if batches[0][0].size > tile_voxels() or any(each.reads_values for each in calculations):
        pairs = zip(*batches, strict=True)
        scenes = [scorer.in_a_pass(reference, test, requests.values()) for reference, test in pairs]
    else:
        scenes = _score_small_scenes(scorer, *batches)
    _warn_of_doubts(scenes, pair, calculations)
    return dict(zip(requests, np.array([scene.scores for scene in scenes]).T.copy(), strict=True))


class _SceneScores(NamedTuple):
    scores: list[float]
    #: The lowest coverage of any measure, and the reference's largest value.
    coverage: float
    largest: float


@dataclass(frozen=True)
class _SceneScorer:
    """The measures, set up once for all the scenes."""

    pair: Pair
    calculations: Sequence[Calculation]
    mask: Array | None
    make_tile: TileMaker

    @classmethod
    def of(
        cls, pair: Pair, calculations: Sequence[Calculation], mask: Array | None
    ) -> "_SceneScorer":
        sums = tuple(filter(None, (each.sum_request(False) for each in calculations)))
        return cls(pair, calculations, mask, TileMaker.of(pair, False, sums))

    def in_groups(self, references: Array, tests: Array) -> list[_SceneScores]:
        """Scenes that are no larger than a tile, a tile's worth at a time."""
        step = tile_voxels() // references[0].size
        groups = [
            (references[i : i + step], tests[i : i + step]) for i in range(0, len(tests), step)
        ]
        return [
            s for each in groups for s in self._score_as_one_tile(*each) or map(self._alone, *each)
        ]

    def _alone(self, reference: Array, test: Array) -> _SceneScores:
        whole: Any = tuple(slice(0, size) for size in reference.shape)
        tile = self.make_tile(whole, whole, reference, test, self.mask)
        totals = [replace(each.on_tile(tile), mask=self.mask) for each in self.calculations]
        valid = int(tile.valid_bands[tile.selected].sum()) if tile.has_nan else 1
        coverage = valid / max(valid + tile.lost_voxels, 1)
        return self._finish(totals, coverage, tile.summaries[0].high)

    def _score_as_one_tile(self, references: Array, tests: Array) -> list[_SceneScores] | None:
        """Several scenes as one tile, which saves the overhead of each; None if not possible."""
        count, bands, height, width = references.shape
        if count < 2 or self.mask is not None or not all(e.stacks_along for e in self.calculations):
            return None
        layouts = {
            "bands": lambda batch: batch.reshape(count * bands, height, width),
            "rows": lambda batch: batch.reshape(count, bands, height * width).swapaxes(0, 1),
        }
        scores, tiles = [], {}
        for each in self.calculations:
            if (along := str(each.stacks_along)) not in tiles:
                tiles[along] = self._tile(along, layouts[along](references), layouts[along](tests))
            totals = each.on_tile(tile := tiles[along])
            if along == "bands":
                parts = (_of_bands(totals, slice(n * bands, (n + 1) * bands)) for n in range(count))
                scores.append([float(each.finish(part).score) for part in parts])
            else:
                scores.append(np.asarray(totals.map).mean(axis=1).tolist())
            # Missing and undefined values have to be counted scene by scene.
            if tile.has_nan or np.isnan(scores[-1]).any():
                return None
        return [_SceneScores(list(s), 1, tile.summaries[0].high) for s in zip(*scores, strict=True)]

    def _tile(self, along: str, reference: Array, test: Array) -> PairTile:
        cubes = Cube(ArraySource(reference)), Cube(ArraySource(test))
        sums = (e.sum_request(False) for e in self.calculations if e.stacks_along == along)
        pair = replace(self.pair, reference=cubes[0], test=cubes[1])
        whole: Any = tuple(slice(0, size) for size in reference.shape)
        return TileMaker.of(pair, False, tuple(filter(None, sums)))(whole, whole, reference, test)

    def in_a_pass(self, reference: Array, test: Array, requests: Iterable[Request]) -> _SceneScores:
        """A scene of several tiles, or one that the measures must be set up for."""
        pair = replace(
            self.pair,
            reference=replace_cube(self.pair.reference, source=ArraySource(reference)),
            test=replace_cube(self.pair.test, source=ArraySource(test)),
        )
        # The first scene has given the warnings about the options.
        with suppress_notes("ignored_option"):
            calculations = [measure.calculation(pair, **own) for measure, own in requests]
        totals, found = run_pass(pair, calculations, mask=self.mask, maps=False)
        own = replace(self, calculations=calculations)
        return own._finish(totals, found.coverage if found.valid else 0, found.highs[0])

    def _finish(self, totals: Sequence[Totals], coverage: float, largest: float) -> _SceneScores:
        if not coverage:
            return _SceneScores([np.nan] * len(totals), 0, largest)
        # `finish` may cache a map for the labels of its scene.
        fresh = map(copy.copy, self.calculations)
        outcomes = [each.finish(sums) for each, sums in zip(fresh, totals, strict=True)]
        skipped = max(outcome.skipped for outcome in outcomes)
        return _SceneScores([float(o.score) for o in outcomes], coverage * (1 - skipped), largest)


def _of_bands(totals: Totals, bands: slice) -> Totals:
    parts = totals.sums, totals.maxima
    sums, maxima = ({key: values[bands] for key, values in part.items()} for part in parts)
    return Totals(sums, maxima)


def _score_small_scenes(
    scorer: _SceneScorer, references: Array, tests: Array
) -> list[_SceneScores]:
    workers = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    # Threads pay off only for a batch that is larger than a tile.
    count = min(workers, len(references), -(-references.size // tile_voxels()))
    name, graph = f"scenes-{uuid.uuid4().hex}", {}
    parts = zip(np.array_split(references, count), np.array_split(tests, count), strict=True)
    for index, part in enumerate(parts):
        graph[name, index] = Task((name, index), scorer.in_groups, *part)
    done = run_graph(graph, list(graph), list(graph), "Scoring the batch")
    return [scene for part in done for scene in part]


def _values(given: Any, references: Any, name: str) -> Array:
    """An array's values. A DataArray's are in the references' order, with NaN for no data."""
    if is_xarray(given):
        given = match_labels(given, references) if is_xarray(references) else given
        if (fill := given.attrs.get("_FillValue")) is not None:
            given = given.where(given != fill)
    return cast(Array, real_array(given, name))


def _bands_first(references: CubeLike, tests: CubeLike, band_axis: int) -> list[Array]:
    """Both batches as (N, C, H, W) arrays, without copying them."""
    arrays = _values(references, None, "references"), _values(tests, references, "tests")
    shape = arrays[0].shape
    if len(shape) != 4 or 0 in shape or shape != arrays[1].shape:
        raise CqmError(
            f"The references have shape {shape} and the tests {arrays[1].shape}. Both must be "
            "(N, C, H, W) or (N, H, W, C). For one scene use compare, and for scenes of different "
            "sizes use evaluate."
        )
    if band_axis not in (1, -3, 3, -1):
        problem = f"band_axis must be 1 for (N, C, H, W) or -1 for (N, H, W, C), not {band_axis!r}."
        raise CqmError(Note(problem, argument="band_axis"))
    axes = named_axes([str(name) for name in getattr(references, "dims", ())[1:]], shape[1:])
    if axes is not None and axes[0] is not None:
        band_axis = axes[0] + 1
    elif band_axis == 1 and suggests_bands_last(shape[1:]):
        problem = "The batch is read as (N, C, H, W), but its shape looks like (N, H, W, C)."
        advice = "Pass band_axis=-1 if it is, or band_axis=-3 if it is not."
        warn(Note(problem, advice, argument="band_axis"))
    # Computed together, dask arrays do their shared work once.
    arrays = (
        dask.base.compute(*arrays) if any(map(dask.base.is_dask_collection, arrays)) else arrays
    )
    return [np.moveaxis(array, band_axis, 1) for array in arrays]


def _first_pair(
    batches: Sequence[Array], data_range: DataRange, wavelengths: WavelengthsLike | None
) -> Pair:
    """The first scenes, which stand for all in whatever does not depend on their values."""
    if data_range is None:
        problem = "score_batch does not guess a range, which would differ from batch to batch."
        raise CqmError(Note(problem, "Give data_range.", argument="data_range"))
    reference, test = (
        as_cube(batch[0], band_axis=0, wavelengths=wavelengths, name=name)
        for batch, name in zip(batches, ("references", "tests"), strict=True)
    )
    return Pair.of(reference, test, data_range)


def _warn_of_doubts(
    scenes: Sequence[_SceneScores], pair: Pair, calculations: Sequence[Calculation]
) -> None:
    if any(scene.coverage < MIN_COVERAGE for scene in scenes):
        problem = (
            "A scene of the batch has lost over 1% of its data: the test is NaN or infinite "
            "there, or zero for a spectral angle. Its score covers only the rest."
        )
        warn(Note(problem, "Use compare on a scene for the details.", kind="coverage"))
    too_bright = any(scene.largest > _LARGEST_OVERSHOOT * pair.data_range for scene in scenes)
    if too_bright and any(each.uses_range for each in calculations):
        problem = f"The references have values far above their range of {pair.data_range:g}."
        warn(Note(problem, "Set data_range to the value that stands for 1.", argument="data_range"))
