"""The coarse-to-fine search for the best transform, and for rivals that fit as well."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.metadata.position import transform_points
from napari_cqm.preparation.alignment import guesses, static
from napari_cqm.preparation.alignment.guesses import Guess, search_step
from napari_cqm.preparation.alignment.models import (
    ORIENTATION_MATRICES,
    complexity,
    scale_of,
)
from napari_cqm.preparation.alignment.pictures import (
    ImagePair,
    has_structure,
    read_picture,
    shared_bands,
)
from napari_cqm.preparation.alignment.quality import agreement, contradicts, lead, misfit, votes
from napari_cqm.preparation.alignment.refine import Match, refine
from napari_cqm.preparation.alignment.warp import corners
from napari_cqm.sources import Array

# A correlation this high ends the search.
_CERTAIN = 0.8
# Two transforms fit about equally if neither has this lead, on a scale up to 1.
_CLEAR_LEAD = 0.2
# What moved is a detail of a still scene if what stayed is this many times its area.
_STILL_SCENE = 3
_WINDOW = 192

Box = tuple[slice, slice]


class Registration(NamedTuple):
    """The outcome of a search."""

    best: Match
    #: Other matrices that fit about as well.
    rivals: list[Array]
    #: The images that were matched, with NaN at what was left out.
    images: ImagePair
    #: What was left out, in words.
    left_out: tuple[str, ...] = ()
    #: Whether more of the detail stayed in place than moved.
    mostly_static: bool = False


def search(
    reference: Cube, test: Cube, start: Array | None = None, *, only_near: bool = False
) -> Registration | None:
    """The best convincing transform, if there is one. It tries `start` first."""
    bands = shared_bands(reference, test), shared_bands(test, reference)
    whole = read_picture(reference, bands[0]), read_picture(test, bands[1])
    same_grid = reference.shape[1:] == test.shape[1:]
    stripes = static.striped_axes(whole) if same_grid else []
    images, left_out = static.without_fill(whole)
    if stripes:
        images = static.destripe(images[0], stripes), static.destripe(images[1], stripes)
        left_out += ("stripes",)
    rest = static.without_fixed_parts(images) if same_grid else None
    found = (
        _search_moving(images, rest, start, only_near)
        if rest
        else _search_images(images, start, only_near)
    )
    found = found and found._replace(left_out=left_out + found.left_out)
    # An object on a black backdrop may have little detail but its outline.
    if left_out and (found is None or _is_doubtful(found)):
        outline = _search_images(whole, start, only_near)
        if outline and _beats(outline.best, found, images):
            found, stripes = outline, []
    if found is None or min(image.step for image in whole) == 1:
        return found
    windows = []
    for boxes in windows_in_overlap(found.best.matrix, reference, test, _WINDOW):
        ours, theirs = (
            static.destripe(static.mask_like(read_picture(cube, used, box), image), stripes)
            for cube, used, box, image in zip(
                (reference, test), bands, boxes, found.images, strict=True
            )
        )
        step = max(1, 1 / scale_of(found.best.matrix))
        windows.append(_level((ours, theirs), found.best.matrix, step))
    return found._replace(best=_refine_finer(found.best, windows))


def _is_doubtful(found: Registration) -> bool:
    return bool(found.rivals) or not (found.best.signed and _is_certain([found.best]))


def _beats(outline: Match, other: Registration | None, images: ImagePair) -> bool:
    """Whether a match that used the fill's outline is the better one without the fill too."""
    if other is None:
        return not contradicts(images, outline)
    rivals = outline, other.best
    ours, theirs = (misfit(images, each.matrix) for each in rivals)
    if outline.signed and other.best.signed and ours < theirs / 3:
        return True
    maps = (agreement(images, each.matrix, each.signed) for each in rivals)
    # The outline may break a tie.
    return lead(*maps) > (-_CLEAR_LEAD if other.rivals else _CLEAR_LEAD)


def _search_moving(
    images: ImagePair, rest: ImagePair, start: Array | None, only_near: bool
) -> Registration | None:
    """Search `rest`, which lacks what is the same in both images: a frame, a logo or dust."""
    # Noise alone is not worth the slow searches.
    quick = not all(has_structure(image.values) for image in rest)
    moving, identity = _search_images(rest, start, only_near, quick=quick), np.eye(3)
    if moving and moving.best.estimate.distance(identity) > 2 * moving.best.estimate.tolerance:
        maps = (
            agreement(images, moving.best.matrix, moving.best.signed),
            agreement(images, identity),
        )
        moved, stayed = votes(*maps)
        if stayed < _STILL_SCENE * moved and not contradicts(rest, moving.best):
            left_out = ("what stays in place in both",) if stayed > 0.02 * moved else ()
            return moving._replace(left_out=left_out, mostly_static=stayed > moved)
    found = _search_images(images, start, only_near)
    return None if found and contradicts(rest, found.best) else found


def _search_images(
    images: ImagePair, start: Array | None, only_near: bool, *, quick: bool = False
) -> Registration | None:
    matches: list[Match] = []
    if start is not None:
        _add_until_certain(matches, images, ([Guess(start, each)] for each in (True, False)))
    if not (only_near or _is_certain(matches)):
        groups = itertools.islice(guesses.from_pictures(*images), 1 if quick else None)
        _add_until_certain(matches, images, groups)
        # The first group has tried the rivals of a plain shift already.
        tried = [turn for turn, _ in ORIENTATION_MATRICES]
        while best := max(matches, key=lambda each: each.significance, default=None):
            linear = best.matrix[:2, :2]
            if min(np.abs(linear - each).max() for each in tried) < 0.02 * scale_of(linear):
                break
            tried += [linear @ turn for turn, _ in ORIENTATION_MATRICES]
            rivals = guesses.rivals_of(*images, Guess(best.matrix, best.signed))
            _add_until_certain(matches, images, [rivals])
    if not matches:
        return None
    best = max(matches, key=lambda each: each.significance)
    matches = [
        _refine_fully(each, images)
        for each in matches
        if each.significance > 0.6 * best.significance
        and 1 - each.correlation < 3 * (1 - best.correlation) + 0.1
    ]
    winner, *others = _tied_best(matches, images)
    return Registration(winner, [each.matrix for each in others], images)


def _is_certain(matches: list[Match]) -> bool:
    return any(each.correlation > _CERTAIN for each in matches)


def _add_until_certain(
    matches: list[Match], images: ImagePair, groups: Iterable[list[Guess]]
) -> None:
    """Add each group's convincing matches. Guesses that end at one transform count once."""
    for group in groups:
        for guess in _distinct(group, images):
            if any(
                _same(guess, each, images) and (each.signed == guess.signed) for each in matches
            ):
                continue
            if match := _rough_match(images, guess):
                twins = [each for each in matches if _same(match, each, images)]
                matches[:] = [each for each in matches if not _same(match, each, images)]
                matches.append(max([*twins, match], key=lambda each: each.correlation))
        if _is_certain(matches):
            return


def _distinct(group: list[Guess], images: ImagePair) -> Iterator[Guess]:
    for index, guess in enumerate(group):
        if not any(
            each.signed == guess.signed and _same(guess, each, images) for each in group[:index]
        ):
            yield guess


def _same(first: Guess | Match, second: Guess | Match, images: ImagePair) -> bool:
    """Whether two transforms agree to a pixel of the search, where the images overlap."""
    ours, theirs = (np.array(each.values.shape) * each.step for each in images)
    reach = transform_points(np.linalg.inv(first.matrix), corners(theirs))
    points = np.clip(reach, 0, ours - 1)
    gaps = transform_points(first.matrix, points) - transform_points(second.matrix, points)
    pixel = search_step(*images, first.matrix) * scale_of(first.matrix)
    return bool(np.hypot(*gaps.T).max() < 1.2 * pixel)


def _tied_best(matches: list[Match], images: ImagePair) -> list[Match]:
    """The matches that no other clearly beats, the simplest first."""
    if len(matches) == 1:
        return matches
    maps = [agreement(images, each.matrix, each.signed) for each in matches]
    deficits = np.array([max(lead(other, own) for other in maps) for own in maps])
    tied = [matches[i] for i in np.flatnonzero(deficits < deficits.min() + _CLEAR_LEAD)]
    if signed := [each for each in tied if each.signed]:
        # A chart's edges are symmetric, but their contrasts are not.
        misfits = [misfit(images, each.matrix) for each in signed]
        tied = list(itertools.compress(signed, np.array(misfits) < 1.3 * min(misfits)))
    tied.sort(key=lambda each: complexity(each.matrix))
    return [tied[0], *(each for each in tied[1:] if not _same(each, tied[0], images))]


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


def _rough_match(images: ImagePair, guess: Guess) -> Match | None:
    """A convincing match on small images. Coarse ones reach further; finer ones prove more."""
    step = search_step(*images, guess.matrix)
    finer = max(step / 2, images[0].step, images[1].step / scale_of(guess.matrix))
    match = refine([_level(images, guess.matrix, step)], *guess, 0.05)
    if match is None or match.correlation < 0.15:
        return None
    fine = _level(images, match.matrix, finer)
    found = [refine([fine], match.matrix, match.signed), match]
    if not (guess.signed or any(each and each.convincing for each in found)):
        # Edges of opposite sign cancel in coarse pixels, which can lead the first fit astray.
        found = [refine([fine], *guess)]
    return next((each for each in found if each and each.convincing), None)


def _refine_fully(match: Match, images: ImagePair) -> Match:
    finest = max(images[0].step, images[1].step / scale_of(match.matrix))
    step = search_step(*images, match.matrix) / 2
    while step > finest:
        step = step / 3 if step > 4 * finest else finest
        match = _refine_finer(match, [_level(images, match.matrix, step)])
    return match


def _refine_finer(match: Match, pairs: list[ImagePair]) -> Match:
    """The match on finer images, unless they show little but noise."""
    finer = refine(pairs, match.matrix, match.signed, 0.01)
    return finer if finer and finer.convincing else match


def _level(images: ImagePair, matrix: Array, step: float) -> ImagePair:
    reference = images[0].downscale(step)
    return reference, images[1].downscale(reference.step * scale_of(matrix))
