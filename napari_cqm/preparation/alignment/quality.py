"""Goodness of fit of a transform: overall, against a rival, and block by block."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from napari_cqm.metadata.position import transform_points
from napari_cqm.preparation.alignment.models import scale_of
from napari_cqm.preparation.alignment.pictures import (
    GrayImage,
    ImagePair,
    doubled_angles,
    gradients,
    has_structure,
    local_correlation,
)
from napari_cqm.preparation.alignment.refine import Match
from napari_cqm.sources import Array

_SIDE = 512
# Interpolation alone leaves this much disagreement, so a higher correlation proves no more.
_PERFECT = 0.999
_BLOCKS, _MIN_BLOCK = 8, 16


class BlockFit(NamedTuple):
    """The fit in one part of the image."""

    correlation: float
    #: (y, x) in the reference.
    center: tuple[int, int]
    #: The distance in the reference's pixels to a clearly better local match, or 0.
    offset: float


def agreement(images: ImagePair, matrix: Array, signed: bool = True) -> Array:
    """The local correlation of the gradients on the reference's grid; NaN where unknown."""
    _, ours, theirs = _gradient_pair(images, matrix)
    found = local_correlation(ours, theirs)
    return found if signed else np.abs(found)


def votes(first: Array, second: Array) -> tuple[float, float]:
    """The area where each of two agreement maps is the better, weighted by how good it is."""
    both = np.isfinite(first + second)
    first, second = first[both], second[both]
    margins = (
        np.tanh(2 * (_fisher(first) - _fisher(second))) * np.maximum(first, second).clip(0) ** 4
    )
    return float(margins.clip(min=0).sum()), float(-margins.clip(max=0).sum())


def lead(first: Array, second: Array) -> float:
    """How much better the first agreement map is, from -1 to 1."""
    both, known = np.isfinite(first + second), [each[np.isfinite(each)] for each in (first, second)]
    if not (least := min(map(len, known))):
        return float(np.sign(len(known[0]) - len(known[1])))
    if np.count_nonzero(both) < least / 4:
        return math.tanh(2 * (_fisher(known[0]).mean() - _fisher(known[1]).mean()))
    total = np.sum(np.maximum(first[both], second[both]).clip(0) ** 4)
    return float(np.subtract(*votes(first, second)) / (total or 1))


def misfit(images: ImagePair, matrix: Array) -> float:
    """One minus the correlation of the gradients. Unlike `agreement`, it sees their strength."""
    _, ours, theirs = _gradient_pair(images, matrix)
    correlation = np.sum(ours * theirs) / (np.linalg.norm(ours) * np.linalg.norm(theirs) or 1)
    return 1 - min(float(correlation), _PERFECT)


def contradicts(images: ImagePair, match: Match) -> bool:
    """Whether both images show a scene, and the transform brings little of it together."""
    found = agreement(images, match.matrix)
    found = found[np.isfinite(found)]
    if found.size < 400 or not all(has_structure(image.values) for image in images):
        return False
    return bool(found.mean() < 0.2 if match.signed else np.abs(found).mean() < 0.45)


def block_fits(images: ImagePair, matrix: Array, signed: bool) -> list[BlockFit]:
    """The fit in each block that has detail in either image, the worst first."""
    reference, ours, theirs = _gradient_pair(images, matrix)
    fields = [each if signed else doubled_angles(each)[None] for each in (ours, theirs)]
    energy = sum(
        np.square(each).sum(axis=0) / (np.square(each).sum() or 1) for each in (ours, theirs)
    )
    rows, columns = (_split(np.flatnonzero(np.any(energy, axis=axis))) for axis in (1, 0))
    boxes = list(itertools.product(rows, columns))
    # Blocks of backdrop hold only noise, which says nothing about the fit.
    sums = np.array([np.sum(np.asarray(energy)[box]) for box in boxes])
    blocks = []
    for box in itertools.compress(boxes, sums >= 0.5 * sums.sum() / max(len(boxes), 1)):
        middle = np.array([(part.start + part.stop - 1) / 2 for part in box])
        y, x = transform_points(reference.to_cube, middle).round().astype(int).tolist()
        correlation, offset = _local_match(*(each[:, *box] for each in fields))
        blocks.append(BlockFit(correlation, (y, x), offset * reference.step))
    return sorted(blocks)


def _split(indices: Array) -> list[slice]:
    if not indices.size:
        return []
    count = np.clip((indices[-1] - indices[0]) // _MIN_BLOCK, 1, _BLOCKS)
    ends = np.linspace(indices[0], indices[-1] + 1, count + 1).astype(int).tolist()
    return [slice(*pair) for pair in itertools.pairwise(ends)]


def _local_match(ours: Array, theirs: Array) -> tuple[float, float]:
    """Two blocks' correlation, and the distance to a shift that fits clearly better."""
    from scipy import fft

    padded = [fft.next_fast_len(size * 3 // 2) for size in ours.shape[1:]]
    spectrum = (fft.fft2(ours, padded).conj() * fft.fft2(theirs, padded)).sum(axis=0)
    surface = fft.ifft2(spectrum).real / (np.linalg.norm(ours) * np.linalg.norm(theirs) or 1)
    peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
    here, best = float(surface[0, 0]), surface.max()
    clear = best > 0.6 and 1 - best < 0.7 * (1 - here)
    return here, float(np.hypot(*np.minimum(peak, padded - peak))) if clear else 0.0


def _gradient_pair(images: ImagePair, matrix: Array) -> tuple[GrayImage, Array, Array]:
    reference = images[0].at_most(_SIDE).downscale(images[1].step / scale_of(matrix))
    test = images[1].downscale(reference.step * scale_of(matrix)).on_grid_of(reference, matrix)
    valid = np.isfinite(reference.values + test)
    return reference, gradients(reference.values, valid), gradients(test, valid)


def _fisher(correlations: Array) -> Array:
    return np.asarray(np.arctanh(correlations.clip(0, _PERFECT)))
