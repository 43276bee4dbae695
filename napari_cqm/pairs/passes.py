"""One pass over a pair, however many measures run."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from napari_cqm.pairs.checks import Census
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile, TileMaker
from napari_cqm.pairs.tile_sums import SumRequest
from napari_cqm.sources import Array, ArraySource, Region, Shape, Source
from napari_cqm.sources.regions import within
from napari_cqm.tiling.maps import Mosaic
from napari_cqm.tiling.passes import map_tiles
from napari_cqm.tiling.sums import Partial, Totals, added


class TileMeasure(Protocol):
    """What the engine needs of a measure. It is pickled into tasks, so it must hold no cube."""

    @property
    def halo(self) -> int: ...

    def sum_request(self, maps: bool) -> SumRequest | None: ...

    def on_tile(self, tile: PairTile) -> Partial: ...


@dataclass(frozen=True)
class Measured:
    """One measure's share of a pass."""

    totals: Totals
    map: Array | None
    #: Sums and maxima for each label that occurs.
    by_label: dict[int, Partial]


@dataclass(frozen=True)
class PassResult:
    measured: list[Measured]
    #: Voxels of the selected pixels that were valid, and that were left out.
    valid_voxels: int
    invalid_voxels: int


class _TileResult(NamedTuple):
    region: Region
    census: Census
    overall: list[Partial]
    by_label: dict[int, list[Partial]]
    #: By the measure's index and the plane's name, or None for the map.
    pieces: dict[tuple[int, str | None], Array]


def run_pass(
    pair: Pair,
    measures: Sequence[TileMeasure],
    *,
    mask: Array | None = None,
    labels: Array | None = None,
    maps: bool = True,
    title: str = "Measuring",
) -> PassResult:
    """Run the measures over the pair, reading each tile once.

    `mask` is (y, x) bool. `labels` is (y, x) integers, 0 outside the mask; each other value is also
    scored by itself.
    """
    sources: list[Source] = [pair.reference.source, pair.test.source]
    selection = mask if labels is None else labels
    if selection is not None:
        sources.append(ArraySource(selection[None]))
    requests = tuple(filter(None, (measure.sum_request(maps) for measure in measures)))
    make_tile = TileMaker.of(pair, maps, requests)
    function = partial(_measure_tile, make_tile, pair.reference.shape, tuple(measures))
    halo = max(measure.halo for measure in measures)
    with Mosaic(pair.reference.shape[1:]) as mosaic:

        def place(result: _TileResult) -> _TileResult:
            mosaic.put(result.region, result.pieces)
            return result._replace(pieces={})

        placed = map_tiles(function, sources, title=title, halo=halo, on_result=place)
        tiles = [result for _, result in placed]
        census = Census.added([result.census for result in tiles])
        census.check(pair, masked=mask is not None)
        arrays = mosaic.arrays()
    return PassResult(
        [_gathered(tiles, arrays, index, mask) for index in range(len(measures))],
        census.valid,
        census.invalid,
    )


def _measure_tile(
    make_tile: TileMaker,
    shape: Shape,
    measures: tuple[TileMeasure, ...],
    region: Region,
    padded: Region,
    reference: Array,
    test: Array,
    selection: Array | None = None,
) -> _TileResult:
    if selection is not None:
        selection = selection[0][within(region, padded)[1:]]
    tile = make_tile(region, padded, reference, test, None if selection is None else selection != 0)
    overall = [measure.on_tile(tile) for measure in measures]
    pieces: dict[tuple[int, str | None], Array] = {}
    for index, result in enumerate(overall):
        pieces |= {(index, name): plane for name, plane in result.planes.items()}
        if tile.maps and result.map is not None:
            pieces[index, None] = np.asarray(result.map, np.float32)
        overall[index] = Partial(result.sums, result.maxima)
    by_label = {}
    if selection is not None and selection.dtype != bool:
        halo = max(measure.halo for measure in measures)
        for label in np.unique(selection[tile.selected]):
            part = tile.around(selection == label, halo)
            by_label[int(label)] = [added([measure.on_tile(part)]) for measure in measures]
    return _TileResult(region, Census.of(tile, shape), overall, by_label, pieces)


def _gathered(
    tiles: list[_TileResult],
    arrays: dict[tuple[int, str | None], Array],
    index: int,
    mask: Array | None,
) -> Measured:
    whole = added(result.overall[index] for result in tiles)
    planes = {name: array for (owner, name), array in arrays.items() if owner == index and name}
    by_label = defaultdict(list)
    for result in tiles:
        for label, parts in result.by_label.items():
            by_label[label].append(parts[index])
    return Measured(
        Totals(whole.sums, whole.maxima, planes, mask),
        arrays.get((index, None)),
        {label: added(by_label[label]) for label in sorted(by_label)},
    )
