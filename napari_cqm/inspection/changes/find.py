"""`find_changes`: the search of each test, and one set of patches for them all."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from napari_cqm.color import srgb
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.inspection.changes import describe
from napari_cqm.inspection.changes.captures import (
    Captures,
    places,
    read_captures,
    to_linear,
    without_saturation,
)
from napari_cqm.inspection.changes.model import Light
from napari_cqm.inspection.changes.result import Change, Changes, Patch, Survey
from napari_cqm.inspection.changes.search import (
    Search,
    join_strips,
    label_areas,
    reduce_areas,
    relabel,
    search,
)
from napari_cqm.inspection.places import Area, areas_of
from napari_cqm.inspection.spectra import read_areas
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import Drawing, is_layer
from napari_cqm.io.masks import checked_labels, checked_mask
from napari_cqm.metadata.data_range import RangeOrigin
from napari_cqm.metadata.history import with_step
from napari_cqm.notes import Note, unique_notes
from napari_cqm.pairs.pair import Pair, differing_wavelengths
from napari_cqm.preparation.alignment.align import Alignment
from napari_cqm.preparation.alignment.align import align as align_cubes
from napari_cqm.sources import Array, ArraySource, DerivedSource, Region
from napari_cqm.tiling.maps import strips
from napari_cqm.typing import CubeLike, MaskLike
from napari_cqm.values import valid_source

_MOST_PATCHES = 200
# The σ² in pixels of a blur that gets a warning.
_MUCH_BLUR = 1.5


class _Searched(NamedTuple):
    """What is kept of one test until the patches of all are known."""

    survey: Survey
    captures: Captures
    colors: describe.Colors | None
    changed: Array


def find_changes(
    reference: CubeLike,
    test: CubeLike | Sequence[CubeLike] | Mapping[Any, CubeLike],
    *,
    align: bool = True,
    mask: MaskLike | None = None,
    stable: MaskLike | None = None,
    regions: MaskLike | None = None,
) -> Changes:
    """Find the areas in which an object changed between captures.

    Each test is aligned and brought under the reference's light. What is left is compared with
    the pair's own noise, allowing for focus and about a pixel of misalignment. Every pixel is
    examined, apart from the border, glints, and saturated or missing values.

    Parameters
    ----------
    reference : cube-like
        The first capture: a cube, best as reflectance, or an RGB photograph.
    test : cube-like, or a list or dict of them
        The later captures. A dict's keys name them, and numbers or dates become the time axis.
    align : bool, default True
        Whether to align each test first. If not, it must lie on the reference's pixels and bands.
    mask : array-like, path or layer, optional
        The pixels of the reference to examine. Nothing outside enters the fit of the light, so to
        measure a small area, use `regions`.
    stable : array-like, path or layer, optional
        Pixels of the reference that are known not to have changed, such as a chart. The light and
        the noise are then fitted on these alone, so that a change of the whole object is found.
        Without it, most of the scene must be unchanged.
    regions : array-like, path or layer, optional
        A label image or a Shapes layer of areas to measure, whether they changed or not.

    Returns
    -------
    Changes
        The patches, strongest first, with the smallest change that could have been seen, the
        change of light, and what was not examined.

    Warns
    -----
    CqmWarning
        If much of a test differs, if the patches could be the unchanged part, if the focus
        differs much, or if the alignment is in doubt.

    Raises
    ------
    CqmError
        If a test cannot be aligned, or if under 300 pixels can be examined.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> first = cqm.sample_cube()
    >>> values = 0.9 * cqm.add_noise(first, sigma=0.005).data.compute()
    >>> values[20:, 20:40, 190:210] *= 0.9
    >>> second = cqm.as_cube(values, wavelengths=(400, 700), data_range=10000)
    >>> (patch,) = cqm.find_changes(first, second, align=False).patches
    >>> round(patch.y, -1), round(patch.x, -1), round(patch.area, -2)
    (30, 200, 400)
    """
    layer, reference, tests = reference, as_cube(reference), _named_tests(test)
    if not isinstance(align, (bool, np.bool_)):
        raise CqmError(f"align must be True or False, not {align!r}.")
    shape = reference.shape[1:]
    mask, stable = (
        None if given is None else _checked_region(keyword, given, shape, layer)
        for keyword, given in (("mask", mask), ("stable", stable))
    )
    drawn = {} if regions is None else _drawn_areas(regions, shape, layer)
    usable = without_saturation(reference)
    searched = {
        name: _search_test(usable, reference.good_bands, cube, bool(align), mask, stable)
        for name, cube in tests.items()
    }
    strength = _combine(np.fmax, [each.survey.map for each in searched.values()])
    areas = label_areas(_combine(np.logical_or, [each.changed for each in searched.values()]))
    order = np.argsort(-reduce_areas(np.fmax, areas, strength), kind="stable")
    ranks = np.argsort(order) + 1
    labels = relabel(areas.labels, np.where(ranks <= _MOST_PATCHES, ranks, 0))
    found = {}
    for number, (top, left, bottom, right) in enumerate(
        areas.boxes[order[:_MOST_PATCHES]].tolist(), 1
    ):
        box = slice(top, bottom), slice(left, right)
        found[number] = Area(*box, labels[box], number)
    notes = [note for each in searched.values() for note in each.survey.notes]
    if len(order) > _MOST_PATCHES:
        problem = f"Only the strongest {_MOST_PATCHES} of {len(order)} patches are listed."
        notes.append(Note(problem, "Pass a mask to search a part.", argument="mask"))
        warn(notes[-1])
    surveys = {name: each.survey for name, each in searched.items()}
    patches, measured = _measure("patch", found, searched), _measure("region", drawn, searched)
    return Changes(patches, measured, labels, strength, surveys, reference, unique_notes(notes))


def _named_tests(test: Any) -> dict[str, Cube]:
    if isinstance(test, Mapping):
        named = [(str(key), as_cube(each)) for key, each in test.items()]
        named = [(key, replace_cube(cube, name=key, parent=cube)) for key, cube in named]
    else:
        several = isinstance(test, (list, tuple)) and not any(isinstance(t, list) for t in test)
        named = [(cube.name, cube) for cube in map(as_cube, test if several else [test])]
    if not named:
        raise CqmError("find_changes needs at least one test.")
    names = [name for name, _ in named]
    if len(set(names)) < len(names):
        named = [(f"{name} ({number})", cube) for number, (name, cube) in enumerate(named, 1)]
    return dict(named)


def _checked_region(keyword: str, given: Any, shape: tuple[int, int], layer: Any) -> Array:
    try:
        return checked_mask(given, shape, layer)
    except CqmError as error:
        if keyword == "mask":
            raise
        raise CqmError(error.message.about("stable is used as a mask")) from None


def _drawn_areas(regions: Any, shape: tuple[int, int], layer: Any) -> dict[int, Area]:
    if is_layer(regions):
        regions = Drawing.of(regions, layer)
    marked = regions if isinstance(regions, Drawing) else checked_labels(regions, shape, layer)
    if not (areas := areas_of(marked, shape)):
        raise CqmError("regions marks no pixels of the reference. Mark some, or leave it out.")
    return areas


def _combine(function: np.ufunc, maps: list[Array]) -> Array:
    if len(maps) == 1:
        return maps[0]
    return join_strips(([reduce(function, each)] for _, each in strips(*maps)), maps[0].shape)[0]


def _search_test(
    reference: Cube,
    good_bands: Array,
    original: Cube,
    align: bool,
    mask: Array | None,
    stable: Array | None,
) -> _Searched:
    test, alignment = without_saturation(original), None
    with collect_notes() as notes:
        if align:
            alignment = _align(reference, test)
            test = replace_cube(alignment.test, name=original.name, parent=alignment.test)
        pair = Pair.of(reference, test)
        matrix = np.eye(3) if alignment is None else alignment.matrix
        captures = read_captures(pair, matrix, original.shape[1:], mask, stable)
        found = search(captures, has_stable=stable is not None)
        for note in _doubts(found, original, has_stable=stable is not None):
            warn(note)
    colors = describe.Colors.of(captures)
    if colors is not None and pair.reference_range.origin is RangeOrigin.LARGEST_VALUE:
        problem = f"The colors take the largest value of {reference.name} for white."
        advice = "Convert it to reflectance, or give its data_range."
        notes.append(Note(problem, advice, kind="guessed_range", argument="data_range"))
    fractions, delta_e = describe.smallest_change(found, colors)
    unexamined = describe.unexamined_fractions(found.status)
    survey = Survey(
        test=_even_light(captures, found.model.light),
        original=original,
        alignment=alignment,
        light=describe.light_by_band(found),
        smallest_change=tuple(fractions.tolist()),
        smallest_delta_e=tuple(delta_e.tolist()),
        unexamined=unexamined,
        mostly_different=any(note.kind == "mostly_different" for note in notes),
        map=found.strength,
        sentences=(
            describe.describe_sensitivity(fractions, delta_e),
            describe.describe_light(found, stable=stable is not None, masked=mask is not None),
            describe.describe_unexamined(found, unexamined, good_bands),
        ),
        notes=unique_notes([*pair.notes, *notes]),
    )
    return _Searched(survey, captures._replace(sources=[]), colors, found.changed)


def _doubts(found: Search, test: Cube, *, has_stable: bool) -> Iterator[Note]:
    reference = found.captures.pair.reference
    if has_stable and (why := describe.why_poor_stable(found)):
        advice = "Mark lit areas on several sides of the object."
        yield Note(f"The stable areas {why}.", advice, argument="stable")
    if not has_stable and (why := describe.why_mostly_different(found)):
        problem = (
            f"{test.name} differs from {reference.name} {why}. The search needs most of the scene "
            "unchanged, so it may miss changes or mark the wrong areas."
        )
        advice = "Check that the captures match, and mark what has not changed as stable."
        yield Note(problem, advice, kind="mostly_different", argument="stable")
    elif not has_stable and describe.could_be_reversed(found):
        problem = (
            f"The patches in {test.name} are wide, and the light seems to have changed too. They "
            "could be all that stayed the same while the rest changed."
        )
        advice = "Mark what has not changed as stable."
        yield Note(problem, advice, kind="wide_change", argument="stable")
    if abs(blur := describe.focus_difference(found)) > _MUCH_BLUR:
        softer, sharper = (test, reference) if blur > 0 else (reference, test)
        problem = (
            f"{softer.name} is much more blurred than {sharper.name}. Near edges, a change can be "
            "missed or measured wrongly, and a weak patch can be false."
        )
        yield Note(problem, "Check the focus.", kind="other_focus")
    ours, theirs = reference.wavelengths, test.wavelengths
    if ours is None or theirs is None:
        return
    if len(ours) != len(theirs) or differing_wavelengths(ours, theirs).any():
        problem = (
            f"{test.name} was resampled to the wavelengths of {reference.name}, which can make "
            "strongly colored areas seem to change slightly."
        )
        yield Note(problem, kind="other_bands")


def _align(reference: Cube, test: Cube) -> Alignment:
    try:
        return align_cubes(reference, test)
    except CqmError as error:
        advice = (
            "If they already lie on the same pixels, pass align=False. Otherwise align them by "
            "points first."
        )
        raise CqmError(
            Note(error.message.problem, advice, argument="align", value=False)
        ) from error


def _even_light(captures: Captures, light: Light) -> Cube:
    """The test as it would be under the reference's light, and in its units."""
    pair = captures.pair
    gains = np.where(captures.used_bands, captures.band_gains, np.nan).astype(np.float32)
    units = pair.test_range, pair.data_range, pair.rgb
    function = partial(_even_tile, light, captures.group_of, gains, units, pair.test.shape[1:])
    return replace_cube(
        pair.test,
        source=DerivedSource(function, [valid_source(pair.test)], np.float32),
        name=f"{pair.test.name} evened",
        data_range=pair.reference.data_range,
        range_origin=pair.reference.range_origin,
        nodata=None,
        good_bands=captures.used_bands,
        metadata=with_step(
            pair.test.metadata, {"operation": "even_light", "reference": pair.reference.name}
        ),
        parent=pair.reference,
    )


def _even_tile(
    light: Light,
    group_of: Array,
    gains: Array,
    units: tuple[float, float, bool],
    shape: tuple[int, ...],
    region: Region,
    padded: Region,
    values: Array,
) -> Array:
    (test_range, data_range, rgb), groups = units, group_of[region[0]]
    linear = to_linear(values, test_range, rgb) / gains[region[0], None, None]
    y, x = places(region, shape)
    gain = light.gain_at(y, x, groups)
    evened = (linear - light.offset[groups, None, None]) / np.where(gain > 0, gain, np.nan)
    return np.asarray((srgb.encode(evened) if rgb else evened) * data_range)


def _measure(
    kind: str, areas: Mapping[int, Area], searched: Mapping[str, _Searched]
) -> tuple[Patch, ...]:
    sizes = {number: int(np.count_nonzero(area.inside)) for number, area in areas.items()}
    changes: dict[int, dict[str, Change]] = {number: {} for number in areas}
    for name, (survey, captures, colors, changed) in searched.items():
        pair = captures.pair
        sources = [valid_source(pair.reference), survey.test.source, ArraySource(survey.map[None])]
        stack = partial(_stack_tile, pair.data_range, pair.rgb)
        both = Cube(
            DerivedSource(stack, sources, np.float32, bands=2 * pair.test.shape[0]), name=name
        )
        for number, (means, _) in read_areas(both, areas).items():
            area = areas[number]
            inside, box = area.inside, (area.rows, area.columns)
            strength = float(np.fmax.reduce(survey.map[box][inside]))
            changes[number][name] = describe.describe_change(
                captures, colors, area, means.reshape(2, -1), strength, changed[box][inside]
            )
    return tuple(
        Patch(kind, number, *area.middle, sizes[number], changes[number], area)
        for number, area in areas.items()
    )


def _stack_tile(
    data_range: float,
    rgb: bool,
    region: Region,
    padded: Region,
    ours: Array,
    theirs: Array,
    strength: Array,
) -> Array:
    """Both cubes' linear spectra, one after the other, where both were examined."""
    both = to_linear(np.stack([ours, theirs]), data_range, rgb)
    both[:, np.isnan(ours + theirs + strength)] = np.nan
    return np.asarray(both.reshape(-1, *ours.shape[1:])[region[0]])
