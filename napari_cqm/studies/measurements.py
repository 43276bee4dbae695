"""The scores, maps and spectral samples that a study stores in place of its cubes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_cqm.color.cie import Illuminant
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.measures.core.compare import compare
from napari_cqm.measures.core.table import find_measure
from napari_cqm.measures.core.weights import Weighting
from napari_cqm.measures.spectral_geometry import geometry
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import TileMaker
from napari_cqm.results.result import Result, damage_is_low
from napari_cqm.sources import Array, Region
from napari_cqm.tiling import map_tiles

USUAL_MEASURES = ("ssim3d", "ssim", "sidm", "bdmm", "psnr", "sam", "delta_e", "scielab")
_SAMPLED_PIXELS = 4096


def results_for(
    reference: Cube, test: Cube, measures: Sequence[str] | None, illuminant: Illuminant, maps: bool
) -> dict[str, Result]:
    """The results of the measures that can run. A named one that cannot gives a warning."""
    names = []
    for name in USUAL_MEASURES if measures is None else measures:
        if (reason := find_measure(name).why_unavailable(reference, test)) is None:
            names.append(name)
        elif measures is not None:
            warn(f"The study has no {name} scores for {reference.name}: {reason}.")
    colorimetric = [name for name in names if "illuminant" in find_measure(name).defaults]
    options = {} if reference.rgb else {name: {"illuminant": illuminant} for name in colorimetric}
    return dict(compare(reference, test, names, options=options, maps=maps)) if names else {}


def similarity_map(result: Result) -> Array:
    """A measure's map on the observers' scale, from 0 (completely different) to 1 (identical)."""
    if result.map is None:
        raise CqmError(f"{result.title} has no map here. Choose a measure with one, and maps=True.")
    values = result.map
    finite = values[np.isfinite(values)]
    if not damage_is_low(result):
        values = 1 - values / (finite.max(initial=0) or 1)
    elif result.best != 1 and finite.size:
        values = (values - finite.min()) / (np.ptp(finite) or 1)
    return np.asarray(np.clip(values, 0, 1), np.float32)


def sampled_pixels(shape: tuple[int, ...], most: int = _SAMPLED_PIXELS) -> Array:
    """(y, x) of all the pixels or of a fixed random sample, as (2, count)."""
    count = shape[0] * shape[1]
    chosen = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    return np.array(np.unravel_index(np.sort(chosen), shape), np.int32)


def norms_at(pair: Pair, weighting: Weighting, pixels: Array) -> Array:
    """The fields of a `Geometry` at these pixels, as (3, count). A kernel needs no more."""
    function = partial(_tile_norms, TileMaker.of(pair), weighting.weights, pixels)
    sources = [pair.reference.source, pair.test.source]
    norms = np.empty((3, pixels.shape[1]))
    for _, (here, values) in map_tiles(function, sources, title="Sampling spectra"):
        norms[:, here] = values
    return norms


def _tile_norms(
    make_tile: TileMaker,
    weights: Array,
    pixels: Array,
    region: Region,
    padded: Region,
    reference: Array,
    test: Array,
) -> tuple[Array, Array]:
    spectra = geometry(make_tile(region, padded, reference, test), weights)
    local = pixels - np.array([[region[1].start], [region[2].start]])
    size = np.array(spectra.difference.shape)[:, None]
    here = np.flatnonzero(((local >= 0) & (local < size)).all(axis=0))
    planes = spectra.reference, spectra.test, spectra.difference
    return here, np.array([plane[tuple(local[:, here])] for plane in planes])
