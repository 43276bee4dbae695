"""From guesses to the transform that the pictures bear out, coarse to fine."""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.preparation.alignment.guesses import search_step
from napari_cqm.preparation.alignment.models import scale_of
from napari_cqm.preparation.alignment.pictures import GrayImage, read_picture, shared_bands
from napari_cqm.preparation.alignment.refine import Match, refine
from napari_cqm.preparation.alignment.warp import corners, transform_points
from napari_cqm.sources import Array

# A match this good ends the search.
_CERTAIN = 0.8
# A later guess must be this many times as significant, so a symmetric scene is not turned.
_CLEARLY_BETTER = 1.05
_WINDOW = 192

Box = tuple[slice, slice]


def search(
    reference: Cube, test: Cube, guess: Callable[[GrayImage, GrayImage], Iterable[list[Array]]]
) -> Match | None:
    """The best convincing fit from the groups of matrices that `guess` gives, if there is one."""
    bands = shared_bands(reference, test), shared_bands(test, reference)
    pictures = read_picture(reference, bands[0]), read_picture(test, bands[1])
    best = None
    for group in guess(*pictures):
        for matrix in group:
            fit = _rough_fit(*pictures, matrix)
            if fit and (not best or fit.significance > _CLEARLY_BETTER * best.significance):
                best = fit
        if best and best.correlation > _CERTAIN:
            break
    if best is None:
        return None
    matrix = best.estimate.matrix
    finest = max(pictures[0].step, pictures[1].step / scale_of(matrix))
    step = search_step(*pictures, matrix) / 2
    while step > finest:
        step = step / 3 if step > 4 * finest else finest
        best = _refine_finer(best, [_level(*pictures, best.estimate.matrix, step)])
    if min(pictures[0].step, pictures[1].step) > 1:
        windows = [
            (read_picture(reference, bands[0], ours), read_picture(test, bands[1], theirs))
            for ours, theirs in windows_in_overlap(best.estimate.matrix, reference, test, _WINDOW)
        ]
        step = max(1, 1 / scale_of(matrix))
        best = _refine_finer(best, [_level(*pair, matrix, step) for pair in windows])
    return best


def windows_in_overlap(
    matrix: Array, reference: Cube, test: Cube, side: int
) -> list[tuple[Box, Box]]:
    """Up to nine boxes spread over the overlap, each with the test's box that shows the same."""
    reach = transform_points(np.linalg.inv(matrix), corners(test.shape[1:]))
    last = np.array(reference.shape[1:]) - 1
    low, high = np.clip([reach.min(axis=0), reach.max(axis=0)], 0, last)
    windows = []
    for shares in itertools.product((0.15, 0.5, 0.85), repeat=2):
        ours = _box(low + (high - low) * shares + [[-side / 2], [side / 2 - 1]], reference)
        ends = np.array(list(itertools.product(*((part.start, part.stop) for part in ours))))
        windows.append((ours, _box(transform_points(matrix, ends), test)))
    return windows


def _box(points: Array, cube: Cube) -> Box:
    last = np.array(cube.shape[1:]) - 1
    ends = np.clip([points.min(axis=0), points.max(axis=0)], 0, last).astype(int)
    (top, left), (bottom, right) = ends.tolist()
    return slice(top, bottom + 1), slice(left, right + 1)


def _rough_fit(reference: GrayImage, test: GrayImage, matrix: Array) -> Match | None:
    """A convincing fit on small pictures. Coarse ones reach further; finer ones prove more."""
    step = search_step(reference, test, matrix)
    fit = refine([_level(reference, test, matrix, step)], matrix, 0.05)
    if fit is None or fit.correlation < 0.15:
        return None
    matrix = fit.estimate.matrix
    finer = max(step / 2, reference.step, test.step / scale_of(matrix))
    finer_fit = refine([_level(reference, test, matrix, finer)], matrix)
    return next((each for each in (finer_fit, fit) if each and each.convincing), None)


def _refine_finer(fit: Match, pairs: list[tuple[GrayImage, GrayImage]]) -> Match:
    """The fit on finer pictures, unless they show too little but noise."""
    finer = refine(pairs, fit.estimate.matrix, 0.01)
    return finer if finer and finer.convincing else fit


def _level(
    reference: GrayImage, test: GrayImage, matrix: Array, step: float
) -> tuple[GrayImage, GrayImage]:
    reference = reference.downscale(step)
    return reference, test.downscale(reference.step * scale_of(matrix))
