"""`align` and its result."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.history import with_step
from napari_cqm.metadata.position import (
    POSITION_KEYS,
    transform_points,
    without_pixel_fields,
    without_position,
)
from napari_cqm.notes import Note, unique_notes
from napari_cqm.options import Option
from napari_cqm.pairs.misalignment import bands_look_reversed
from napari_cqm.pairs.pair import differing_wavelengths
from napari_cqm.preparation.alignment import guesses
from napari_cqm.preparation.alignment.models import MODELS, Estimate, describe, is_copy, scale_of
from napari_cqm.preparation.alignment.quality import block_fits
from napari_cqm.preparation.alignment.search import Box, Registration, search, windows_in_overlap
from napari_cqm.preparation.alignment.warp import (
    INTERPOLATIONS,
    WarpedSource,
    overlap_mask,
    translation,
)
from napari_cqm.preparation.recipes import recipe_of
from napari_cqm.preparation.wavelengths import resample
from napari_cqm.sources import Array
from napari_cqm.text import count_of
from napari_cqm.typing import CubeLike
from napari_cqm.values import valid_source

MODEL = Option(
    "model",
    "Transform",
    "The kind of transform. Auto takes the simplest one that fits.",
    "choice",
    ("auto", *MODELS),
)
INTERPOLATION = Option(
    "interpolation",
    "Interpolation",
    "How values between the test's pixels are made. Nearest never mixes spectra.",
    "choice",
    tuple(INTERPOLATIONS),
)
_MIN_SIDE = 16
# Refinement may move control points by this many of the coarser cube's pixels.
_MARKING_ERROR = 5
# The fit is uneven if this many blocks are off by this many of the coarser cube's pixels.
_UNEVEN_BLOCKS, _UNEVEN_OFFSET = 3, 1.9
_POINTS_ADVICE = "Mark the same places in both, and pass them as points=[((y, x), (y, x)), ...]."

#: A transform, what it rests on in words, and the search that found it.
_Evidence = tuple[Estimate, str, Registration | None]


@dataclass(frozen=True, eq=False, repr=False)
class Alignment:
    """What `align` found. Printing it gives its `description`.

    Attributes
    ----------
    test
        The test on the reference's pixels and wavelengths: a lazy cube, NaN outside the overlap.
    matrix
        The 3 x 3 matrix from the reference's (y, x, 1) to the test's. Pixel centers lie at whole
        numbers.
    model
        ``"shift"``, ``"rigid"``, ``"similarity"`` or ``"affine"``.
    overlap
        The fraction of the reference's pixels that the test covers.
    interpolated
        Whether pixels were interpolated, which blurs a little and lowers noise.
    description
        What was found and done, in words.
    correlation
        How well the images' edges agree once aligned, up to 1. NaN if only points or map
        positions were used.
    worst_place
        The (y, x) in the reference around which they agree least, or None.
    ambiguous
        Whether another transform fits about as well, as in a repeating or symmetric scene.
    notes
        The doubts about the result, which were also issued as warnings.
    """

    test: Cube
    matrix: Array
    model: str
    overlap: float
    interpolated: bool
    description: str
    correlation: float = math.nan
    worst_place: tuple[int, int] | None = None
    ambiguous: bool = False
    notes: tuple[Note, ...] = ()

    def __repr__(self) -> str:
        return self.description

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.description)}</p>"


def align(
    reference: CubeLike,
    test: CubeLike,
    *,
    model: str = "auto",
    points: npt.ArrayLike | None = None,
    interpolation: str = "cubic",
) -> Alignment:
    """Find how the test lies against the reference, and put it on the reference's grid.

    The cubes may differ in size, pixel size, brightness, noise and bands, and their contrast may
    be inverted. Fill, stripes and whatever else is fixed to the camera are left out of the search.
    It starts from the map positions, if both cubes have one. Each cube is read once, and a large
    one is read again in nine small windows.

    Parameters
    ----------
    reference, test : cube-like
        Two views of one scene. Either may be an RGB picture.
    model : {"auto", "shift", "rigid", "similarity", "affine"}, default "auto"
        The kind of transform: a shift; also a rotation; also one scale; also shear and a scale
        for each axis. All allow flips and quarter turns. ``"auto"`` takes the simplest that fits.
    points : array-like, optional
        Pairs of places, ``[((y, x) in the reference, (y, x) in the test), ...]``, for cubes that
        cannot be matched without. One pair gives a shift, two a rotation and a scale, and three
        any transform. The images refine the result where they can.
    interpolation : {"cubic", "linear", "nearest"}, default "cubic"
        How values between the test's pixels are made. Whole-pixel shifts, flips and quarter turns
        are copied exactly. Except for ``"nearest"``, a finer test is averaged over each new pixel.

    Returns
    -------
    Alignment
        The aligned test, the matrix, and a description in words. A test with other wavelengths is
        resampled to the reference's, and bands that plainly run backward are reversed.

    Warns
    -----
    CqmWarning
        If another transform fits about as well, or if no one transform fits the whole image.

    Raises
    ------
    CqmError
        If the cubes are unrelated, featureless or under 16 pixels on a side, and neither `points`
        nor positions on one map say how they lie.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cube = cqm.sample_cube()
    >>> found = cqm.align(cube, cube[:, 10:, 20:])
    >>> found.matrix[:2, 2], found.interpolated
    (array([-10., -20.]), False)
    >>> cqm.mse(cube, found.test).score
    0.0
    """
    reference, test = as_cube(reference), as_cube(test)
    model = MODEL.checked(model, "align")
    order = INTERPOLATIONS[interpolation := INTERPOLATION.checked(interpolation, "align")]
    asked = {"model": model, "interpolation": interpolation}
    with collect_notes() as notes:
        if points is None:
            estimate, evidence, found = _from_cubes(reference, test)
        else:
            pairs = _checked_points(points, reference, test)
            estimate, evidence, found = _from_points(reference, test, pairs)
        model, matrix = estimate.simplest(model)
        if (misfit := estimate.distance(matrix)) > max(1, 2 * estimate.tolerance):
            problem = f"The {model} model leaves {test.name} about {misfit:.1f} pixels off."
            warn(
                Note(
                    problem, "Pass model='auto' for one that fits.", argument="model", value="auto"
                )
            )
        if not (overlap := _overlap(matrix, reference, test)):
            raise CqmError(f"By {evidence}, {reference.name} and {test.name} do not overlap.")
        correlation, worst_place, fit_words = math.nan, None, ""
        if found is not None:
            _warn_of_rivals(found, reference, test)
            correlation, worst_place, fit_words = _check_fit(found, matrix, test, warns=not notes)
    order = 0 if is_copy(matrix) else order
    windows = [ours for ours, _ in windows_in_overlap(matrix, reference, test, 8)]
    position = {key: reference.metadata[key] for key in POSITION_KEYS if key in reference.metadata}
    grid = {"shape": list(reference.shape[1:]), "position": position}
    moved, band_notes = _on_bands(reference, _on_grid(grid, test, matrix, order), windows)
    words = describe(matrix, reference.shape[1:], test.shape[1:])
    how = f"interpolated ({interpolation})" if order else "copied, not interpolated"
    description = (
        f"Judged by {evidence}, the scene in the test is {words}. The test covers {overlap:.0%} of "
        f"the reference. Its pixels were {how}.{band_notes}{fit_words}"
    )
    description = " ".join([description, *(note.problem for note in notes)])
    step = {"operation": "align", "reference": reference.name, "matrix": matrix.tolist()}
    step |= {"reference_shape": list(reference.shape[1:]), "test_shape": list(test.shape[1:])}
    step |= {"model": model, "interpolation": interpolation if order else "nearest"}
    step |= {
        "description": description,
        # The rest lets the step be done again.
        "grid": grid,
        "band_steps": len(moved.metadata.get("history", ()))
        - len(test.metadata.get("history", ())),
        "reference_recipe": recipe_of(reference),
        "asked": asked,
        "notes": [[note.kind, note.problem] for note in notes],
    }
    moved = _with_step(moved, test, step)
    fit = correlation, worst_place, bool(found and found.rivals), tuple(notes)
    return Alignment(moved, matrix, model, overlap, bool(order), description, *fit)


def replay_alignment(test: Cube, step: Mapping[str, Any]) -> Cube:
    """Apply a recorded transform, without a search."""
    matrix = np.array(step["matrix"], float).reshape(3, 3)
    moved = _on_grid(step["grid"], test, matrix, INTERPOLATIONS[step["interpolation"]])
    return _with_step(moved, test, step)


def _with_step(moved: Cube, test: Cube, step: Mapping[str, Any]) -> Cube:
    doubts = (Note(problem, kind=kind) for kind, problem in step["notes"])
    return replace_cube(
        moved,
        name=f"{test.name} aligned",
        metadata=with_step(moved.metadata, step),
        notes=unique_notes([*test.notes, *doubts]),
        parent=test,
        previous=test,
    )


def _warn_of_rivals(found: Registration, reference: Cube, test: Cube) -> None:
    if found.rivals:
        rival = Estimate.exactly(found.rivals[0], reference.shape[1:])
        matrix = replace(rival, tolerance=0.3).simplest()[1]
        problem = (
            f"The alignment of {test.name} is ambiguous, so the simplest transform was taken. The "
            f"scene fits about as well {describe(matrix, reference.shape[1:], test.shape[1:])}."
        )
        warn(Note(problem, _POINTS_ADVICE, kind="ambiguous_alignment", argument="points"))
    if found.mostly_static:
        problem = (
            f"Much of {test.name} is in place, and a part has moved. The part that moved was "
            "aligned, and the rest was taken to be fixed to the camera."
        )
        warn(Note(problem, "If that is wrong, do not align.", kind="ambiguous_alignment"))


def _check_fit(
    found: Registration, matrix: Array, test: Cube, *, warns: bool
) -> tuple[float, tuple[int, int] | None, str]:
    """The median correlation of the blocks, the center of the worst, and sentences on them."""
    words = f" The search left out {' and '.join(found.left_out)}." if found.left_out else ""
    if not found.best.signed:
        words += " The contrast is inverted, in all of the image or in parts."
    if not (blocks := block_fits(found.images, matrix, found.best.signed)):
        return found.best.correlation, None, words
    correlation = float(np.median([block.correlation for block in blocks]))
    pixel = max(1, 1 / scale_of(matrix))
    astray = [block for block in blocks if block.offset > _UNEVEN_OFFSET * pixel]
    if warns and len(astray) >= _UNEVEN_BLOCKS:
        _, (y, x), offset = max(astray, key=lambda block: block.offset)
        problem = (
            f"No one transform fits all of {test.name}: around row {y}, column {x} it is still "
            f"about {offset:.0f} pixels off."
        )
        advice = "Crop both cubes to the part that matters, and align again."
        warn(Note(problem, advice, kind="uneven_alignment"))
    worst, (y, x), _ = blocks[0]
    words += f" The edges agree with a correlation of {correlation:.2f}"
    if worst < correlation - 0.01:
        words += f", and least ({worst:.2f}) around row {y}, column {x}"
    return correlation, (y, x), f"{words}."


def _from_cubes(reference: Cube, test: Cube) -> _Evidence:
    placed = guesses.from_positions(reference, test)
    tiny = next((cube for cube in (reference, test) if min(cube.shape[1:]) < _MIN_SIDE), None)
    if tiny is None and (found := search(reference, test, placed)):
        return found.best.estimate, "the images", found
    cause = "they share too little detail. They may be unrelated, featureless or very noisy"
    if tiny is not None:
        cause = f"{tiny.name} is only {tiny.shape[1]} x {tiny.shape[2]} pixels"
    problem = f"Cannot align {test.name} to {reference.name}"
    if placed is None or not guesses.share_a_projection(reference, test):
        raise CqmError(Note(f"{problem}: {cause}.", _POINTS_ADVICE, argument="points"))
    if _overlap(placed, reference, test):
        warn(f"{problem} by their detail: {cause}. Their map positions were used as they are.")
    return Estimate.exactly(placed, reference.shape[1:]), "the map positions", None


def _from_points(reference: Cube, test: Cube, pairs: Array) -> _Evidence:
    marked = Estimate.from_points(pairs)
    start = marked.simplest()[1]
    most, least = np.linalg.svd(start[:2, :2], compute_uv=False)
    if least < max(most, 1) / 100:
        raise CqmError("The points lie on one line or on each other. Spread them over the scene.")
    allowed = _MARKING_ERROR * max(scale_of(start), 1)

    def error(matrix: Array) -> float:
        return float(np.hypot(*(transform_points(matrix, pairs[:, 0]) - pairs[:, 1]).T).max())

    if min(*reference.shape[1:], *test.shape[1:]) >= _MIN_SIDE:
        found = search(reference, test, start, only_near=True)
        if found and error(found.best.matrix) <= allowed:
            return (
                found.best.estimate,
                "the points and the images",
                found._replace(mostly_static=False),
            )
    if error(start) > allowed:
        warn(
            f"The points disagree by up to {error(start):.0f} pixels. Check that each pair marks "
            "one place, in the same order in both cubes."
        )
    return marked, "the points alone", None


def _checked_points(points: Any, *cubes: Cube) -> Array:
    try:
        pairs = np.array(points, float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2, 2) or not pairs.size or not np.isfinite(pairs).all():
        raise CqmError(
            "points must be pairs: [((y, x) in the reference, (y, x) in the test), ...]."
        )
    for cube, places in zip(cubes, pairs.swapaxes(0, 1), strict=True):
        for y, x in places:
            if not (-1 <= y <= cube.shape[1] and -1 <= x <= cube.shape[2]):
                raise CqmError(
                    f"The point y {y:g}, x {x:g} is outside {cube.name}, which is {cube.shape[1]} "
                    f"x {cube.shape[2]} pixels. Give each place as (y, x), the reference's first."
                )
    return pairs


def _overlap(matrix: Array, reference: Cube, test: Cube) -> float:
    _, height, width = reference.shape
    # In strips, as a large image's coordinates would not fit in memory.
    strips = (
        overlap_mask(matrix @ translation(y, 0), (min(64, height - y), width), test.shape[1:])
        for y in range(0, height, 64)
    )
    return sum(map(np.count_nonzero, strips)) / (height * width)


def _on_grid(grid: Mapping[str, Any], test: Cube, matrix: Array, order: int) -> Cube:
    (height, width), place = grid["shape"], grid["position"]
    if (height, width) == test.shape[1:] and (matrix == np.eye(3)).all():
        return replace_cube(test, metadata=without_position(test.metadata) | place, parent=test)
    source = WarpedSource(valid_source(test), matrix, (int(height), int(width)), order)
    metadata = without_pixel_fields(without_position(test.metadata)) | place
    return replace_cube(test, source=source, nodata=None, metadata=metadata, parent=test)


def _on_bands(reference: Cube, test: Cube, windows: list[Box]) -> tuple[Cube, str]:
    """The test, which is on the reference's pixels, on its bands too; and a sentence on that."""
    ours, theirs = reference.wavelengths, test.wavelengths
    if (
        ours is not None
        and theirs is not None
        and (len(ours) != len(theirs) or differing_wavelengths(ours, theirs).any())
    ):
        if ours.min() > theirs.max() or ours.max() < theirs.min():
            return test, " It keeps its own wavelengths, as the cubes share none."
        return resample(test, ours), " It was resampled to the reference's wavelengths."
    if reference.shape != test.shape:
        return test, f" It keeps its own {count_of(test.shape[0], 'band')}."
    everything = slice(0, test.shape[0])
    spectra = [
        np.hstack([source.read((everything, *box)).reshape(test.shape[0], -1) for box in windows])
        for source in map(valid_source, (reference, test))
    ]
    if not bands_look_reversed(*spectra):
        return test, ""
    backward = replace_cube(test[::-1], wavelengths=theirs, rgb=test.rgb)
    return backward, " Its bands ran backward, and were reversed."
