"""Noticing a shifted, flipped or band-reversed pair, from a few voxels that a pass has read anyway.

The voxels lie on plaids: chosen rows crossed with chosen columns, whatever the tiles are.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_cqm.sources import Array, Region, Shape

_GRID, _PATCH, _PATCHES, _STRIDE_RATIO = 32, 32, 3, 4
_LEAST_SIDE = 8
# How well the pair must agree once it is put right, and what may be left of its disagreement.
_FLIP_MATCH, _FLIP_REST = 0.7, 0.3
_SHIFT_MATCH, _SHIFT_REST = 0.35, 0.8
# An error this far below a misalignment's own rules that out.
_NEAR = 0.25
# The least gain in Fisher's z, in standard errors of independent samples.
_SIGNIFICANT = 8

#: Each way to lay a picture on its own outline: (transposed, row step, column step).
ORIENTATIONS = {
    (False, 1, 1): "",
    (False, -1, 1): "flipped top to bottom",
    (False, 1, -1): "flipped left to right",
    (False, -1, -1): "turned by 180°",
    (True, 1, 1): "transposed",
    (True, -1, 1): "turned by 90° counterclockwise",
    (True, 1, -1): "turned by 90° clockwise",
    (True, -1, -1): "transposed and turned by 180°",
}


class Plaid(NamedTuple):
    #: The step within a patch; 0 for the one even grid, which every flip maps onto itself.
    stride: int
    #: (patch, sample) indices.
    rows: Array
    columns: Array


class Piece(NamedTuple):
    """One tile's part of a plaid."""

    plaid: int
    rows: slice
    columns: slice
    #: (cube, band, row, column)
    values: Array


def is_plainly_in_line(reference: Array, test: Array) -> bool:
    """Whether the test is far nearer to the reference than the reference's own neighbors are.

    Any shift or flip would add at least as much error as a step of one pixel does.
    """
    bands, height, _ = reference.shape
    picked, step = slice(bands // 6, None, -(-bands // 3)), -(-height // _LEAST_SIDE)
    here = reference[picked, : height - 1 : step]
    error = _energy(here - test[picked, : height - 1 : step])
    steps = reference[picked, 1::step] - here, here[..., 1:] - here[..., :-1]
    return all(error < _NEAR * _energy(each) < math.inf for each in steps)


def pieces_of(pair: Sequence[Array], wanted: Region, shape: Shape) -> list[Piece]:
    """The samples in both cubes' values over the region `wanted`."""
    bands = sorted({shape[0] * quarter // 4 for quarter in (1, 2, 3)})
    pieces = []
    for index, plaid in enumerate(_plaids(shape[1], shape[2])):
        spans, lines = [], []
        for indices, part in zip(plaid[1:], wanted[1:], strict=True):
            spans.append(slice(*indices.ravel().searchsorted([part.start, part.stop])))
            lines.append(indices.ravel()[spans[-1]] - part.start)
        if lines[0].size and lines[1].size:
            values = [[cube[b][lines[0]].take(lines[1], 1) for b in bands] for cube in pair]
            pieces.append(Piece(index, spans[0], spans[1], np.array(values)))
    return pieces


def find_misalignment(pieces: Sequence[Piece], shape: Shape, spectra: Array) -> str | None:
    """How the test plainly lies against the reference, in words, or None if it seems in place.

    `spectra` is a (cube, band, pixel) sample.
    """
    with np.errstate(all="ignore"):
        if bands_look_reversed(*spectra):
            return "reversed in its bands"
        for index, plaid in enumerate(_plaids(shape[1], shape[2]) if pieces else []):
            size = *pieces[0].values.shape[:2], plaid.rows.size, plaid.columns.size
            values = np.full(size, np.nan, pieces[0].values.dtype)
            for piece in pieces:
                if piece.plaid == index:
                    values[..., piece.rows, piece.columns] = piece.values
            if not plaid.stride:
                if flip := _flip(values, square=shape[1] == shape[2]):
                    return flip
                continue
            match, shift = _shift(values, plaid)
            if shift is not None:
                return f"shifted by about {describe_shift(shift * plaid.stride)}"
            if match > _SHIFT_MATCH:
                # The detail is in place, so there is no larger shift to look for.
                break
    return None


def bands_look_reversed(reference: Array, test: Array) -> bool:
    """Whether (band, pixel) spectra plainly agree better with one of them read backward."""
    if _energy(test - reference) < _NEAR * _energy(test[::-1] - reference):
        return False
    valid = ~(np.isnan(reference) | np.isnan(test) | np.isnan(test[::-1]))
    counts = valid.sum(axis=0)
    if np.count_nonzero(counts >= 3) < _LEAST_SIDE**2 / 4:
        return False
    shapes = [np.where(valid, values, 0).astype(float) for values in (reference, test, test[::-1])]
    ours, *theirs = (valid * (each - each.sum(axis=0) / np.maximum(counts, 1)) for each in shapes)
    given, backward = (_cosine(ours, each) for each in theirs)
    # Spectra that are nearly symmetric agree either way.
    return _is_better(backward, given, _FLIP_MATCH, _FLIP_REST) and backward - given > 0.1


def describe_shift(shift: Array) -> str:
    """(dy, dx) in words, such as "2 pixels down and 1 pixel left"."""
    return " and ".join(
        f"{abs(size):g} pixel{'' if abs(size) == 1 else 's'} {ways[int(size > 0)]}"
        for size, ways in zip(shift, (("up", "down"), ("left", "right")), strict=True)
        if size
    )


@lru_cache(maxsize=8)
def _plaids(height: int, width: int) -> list[Plaid]:
    """The even grid, then patches of ever wider stride."""
    if min(height, width) < _LEAST_SIDE:
        return []
    plaids, stride = [Plaid(0, _symmetric(height), _symmetric(width))], 1
    while stride == 1 or min(height, width) // stride >= _PATCH // 2:
        plaids.append(Plaid(stride, _runs(height, stride), _runs(width, stride)))
        stride *= _STRIDE_RATIO
    return plaids


def _symmetric(size: int) -> Array:
    half = ((np.arange(_GRID // 2) + 0.5) * size / _GRID).astype(int)
    return np.unique([half, size - 1 - half])[None]


def _runs(size: int, stride: int) -> Array:
    length = min(_PATCH, size // stride)
    count = min(_PATCHES, size // (length * stride))
    gap = (size - count * length * stride) // (count + 1)
    starts = gap + np.arange(count) * (length * stride + gap)
    return starts[:, None] + stride * np.arange(length)


def _flip(values: Array, *, square: bool) -> str | None:
    valid = ~np.isnan(values)
    means = np.nansum(values, (2, 3), keepdims=True) / valid.sum((2, 3), keepdims=True)
    reference, test = np.where(valid, values - means, 0).sum(axis=1)
    known = valid[0].any(axis=0)
    matches = {}
    for (transposed, y, x), words in ORIENTATIONS.items():
        if square or not transposed:
            turned, there = ((v.T if transposed else v)[::y, ::x] for v in (reference, known))
            matches[words] = _cosine(turned * known, test * there)
    best = max(matches, key=matches.__getitem__)
    plain = _is_better(matches[best], matches[""], _FLIP_MATCH, _FLIP_REST)
    return best if plain and _is_significant(matches[best], matches[""], known.sum()) else None


def _shift(values: Array, plaid: Plaid) -> tuple[float, Array | None]:
    """How well the patches' slopes agree, and the shift that plainly makes them agree better."""
    from scipy import fft

    shape = (*values.shape[:2], *plaid.rows.shape, *plaid.columns.shape)
    patches = values.reshape(shape).swapaxes(3, 4)
    # Samples that lie apart miss the finest detail, so their slopes span more of them.
    n = 1 if plaid.stride == 1 else 4
    corner = patches[..., :-n, :-n]
    steps = np.stack([patches[..., n:, :-n] - corner, patches[..., :-n, n:] - corner], axis=1)
    # (cube, direction, patch row, patch column, y, x)
    slopes = np.where(np.isnan(steps), 0, steps).sum(axis=2)
    slopes -= slopes.mean(axis=(-2, -1), keepdims=True)
    match = _cosine(*slopes)
    # An even ramp has no detail but its rounding.
    rounding = 16 * np.finfo(values.dtype).eps * np.fmax.reduce(np.abs(values[0]), axis=None)
    if match > 1 - 1e-3 or np.abs(slopes[0]).max() < rounding:
        return match, None
    size = np.array(slopes.shape[-2:])
    period = np.array(patches.shape[-2:])
    ours, theirs = fft.rfft2(slopes, period)
    surface = fft.irfft2((ours.conj() * theirs).sum(axis=(0, 1, 2)), period)
    peak = np.array(np.unravel_index(surface.argmax(), surface.shape))
    shift = (peak + period // 2) % period - period // 2
    # With half a pixel, as from a filter of even size, no shift scores almost as well as one.
    rise, fall = surface.max() - surface[0, 0], surface.max() - surface[*(2 * shift % period)]
    if not shift.any() or (np.abs(shift).max() == 1 and rise < fall / 3):
        return match, None
    here, there = (
        (..., *(slice(max(d, 0), end + min(d, 0)) for d, end in zip(way, size, strict=True)))
        for way in (-shift, shift)
    )
    # Both are judged on the same pixels of the reference, and a lone edge counts for little.
    reference = slopes[0][here]
    shifted, given = (_cosine(reference, slopes[1][part]) for part in (there, here))
    plain = _is_better(shifted, max(given, match), _SHIFT_MATCH, _SHIFT_REST)
    # One bold object that moved is a change in the scene, so faint slopes get an equal vote.
    votes = [_cosine(np.sign(reference), np.sign(slopes[1][part])) for part in (there, here)]
    plain = plain and votes[0] > votes[1]
    samples = np.abs(reference).sum() ** 2 / np.square(reference).sum()
    return match, shift if plain and _is_significant(shifted, given, samples) else None


def _is_better(match: float, given: float, least: float, rest: float) -> bool:
    return match > least and 1 - match < rest * (1 - given) - 1e-6


def _is_significant(match: float, given: float, samples: float) -> bool:
    better, worse = np.arctanh(np.clip([match, given], 0, 0.9999))
    return bool((better - worse) * math.sqrt(samples) > _SIGNIFICANT)


def _energy(values: Array) -> float:
    return float(np.vdot(values, values))


def _cosine(one: Array, other: Array) -> float:
    norm = math.sqrt(np.square(one).sum()) * math.sqrt(np.square(other).sum())
    return float((one * other).sum() / norm) if 0 < norm < math.inf else 0.0
