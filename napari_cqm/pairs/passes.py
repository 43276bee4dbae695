"""A single pass over a pair, however many measures run."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from napari_cqm.pairs.checks import PairStatistics
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile, TileMaker
from napari_cqm.pairs.tile_sums import SumRequest
from napari_cqm.sources import Array, ArraySource, Region, Shape, Source
from napari_cqm.sources.regions import within
from napari_cqm.tiling.maps import Mosaic
from napari_cqm.tiling.passes import map_tiles
from napari_cqm.tiling.sums import Totals, add_totals


class TileMeasure(Protocol):
    """What a pass needs of a measure. It is pickled into tasks, so it must hold no cube."""

    @property
    def halo(self) -> int: ...

    def sum_request(self, maps: bool) -> SumRequest | None: ...

    def on_tile(self, tile: PairTile) -> Totals: ...


class _TileResult(NamedTuple):
    region: Region
    statistics: PairStatistics
    #: Each measure's sums, without its arrays.
    totals: list[Totals]
    #: The arrays, by the measure's index and the plane's name, or None for the map.
    pieces: dict[tuple[int, str | None], Array]


def run_pass(
    pair: Pair,
    measures: Sequence[TileMeasure],
    *,
    mask: Array | None = None,
    labels: Array | None = None,
    maps: bool = True,
    title: str = "Measuring",
) -> tuple[list[Totals], PairStatistics]:
    """Each measure's totals, and the statistics for the pair's checks. Each tile is read once.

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
        arrays = mosaic.arrays()
    tiles, totals = [result for _, result in placed], []
    for index in range(len(measures)):
        parts = [tile.totals[index] for tile in tiles]
        planes = {name: array for (owner, name), array in arrays.items() if owner == index and name}
        by_label = defaultdict(list)
        for part in parts:
            for label, sums in part.regions.items():
                by_label[label].append(sums)
        whole = add_totals(parts)
        whole.map, whole.planes, whole.mask = arrays.get((index, None)), planes, mask
        whole.regions = {
            label: replace(add_totals(by_label[label]), planes=planes, mask=labels, label=label)
            for label in sorted(by_label)
        }
        totals.append(whole)
    return totals, PairStatistics.combine([tile.statistics for tile in tiles])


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
    totals, pieces = [], dict[tuple[int, str | None], Array]()
    for index, measure in enumerate(measures):
        result = measure.on_tile(tile)
        pieces |= {(index, name): plane for name, plane in result.planes.items()}
        if tile.maps and result.map is not None:
            pieces[index, None] = np.asarray(result.map, np.float32)
        totals.append(Totals(result.sums, result.maxima))
    if selection is not None and selection.dtype != bool:
        halo = max(measure.halo for measure in measures)
        for label in np.unique(selection[tile.selected]):
            part = tile.around(selection == label, halo)
            for measure, whole in zip(measures, totals, strict=True):
                whole.regions[int(label)] = add_totals([measure.on_tile(part)])
    return _TileResult(region, PairStatistics.of(tile, shape), totals, pieces)
