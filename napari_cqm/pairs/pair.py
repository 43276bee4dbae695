"""A reference and a test cube, checked for shape, wavelengths and position."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, band_spacing, checked_range, describe_wavelengths, replace_cube
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.metadata.data_range import Basis, RangeOrigin, ValueRange
from napari_cqm.metadata.position import end_coordinates, has_projection
from napari_cqm.notes import Note, unique_notes
from napari_cqm.pairs.position import describe_position_mismatch
from napari_cqm.sources import Array
from napari_cqm.values.ranges import pair_ranges, range_owner

ALIGN_ADVICE = "To fix that, use align, or compare with align=True."
_RESAMPLE = "Use resample to put both on the same wavelengths, or compare with align=True."


@dataclass(frozen=True)
class Pair:
    """What the measures may know of two cubes before reading them."""

    reference: Cube
    test: Cube
    reference_range: ValueRange
    test_range: float
    #: The ratio of the scaled means above which their units are in doubt.
    tolerated_ratio: float = 10
    range_remark: str = ""
    #: The warnings from opening the cubes and from pairing them.
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, reference: Cube, test: Cube, data_range: Any = None) -> "Pair":
        """Check the pair and settle its ranges. `data_range` is one number or (reference, test)."""
        if problem := why_mismatched(reference, test):
            raise CqmError(problem)
        derived = range_owner(reference) is range_owner(test)
        test = _match_orientation(reference, test)
        with collect_notes() as notes:
            _warn_of_position(reference, test)
            if data_range is None:
                ours, theirs, remark = pair_ranges(reference, test)
                declared = ours.basis == theirs.basis == Basis.DECLARED and not remark
                agreed = (declared or (reference.rgb and test.rgb)) and ours.value == theirs.value
                tolerance = 10 if derived or agreed else 2
            else:
                both = data_range if np.shape(data_range) == (2,) else (data_range, data_range)
                ours, theirs = (ValueRange(checked_range(x), RangeOrigin.CALLER) for x in both)
                remark, tolerance = "", 10
        every_note = unique_notes([*reference.notes, *test.notes, *notes])
        return cls(reference, test, ours, theirs.value, tolerance, remark, every_note)

    @property
    def data_range(self) -> float:
        return self.reference_range.value

    @property
    def wavelengths(self) -> Array | None:
        known = self.reference.wavelengths
        return self.test.wavelengths if known is None else known

    @property
    def good_bands(self) -> Array:
        return np.asarray(self.reference.good_bands & self.test.good_bands)

    @property
    def rgb(self) -> bool:
        return self.reference.rgb or self.test.rgb


def _warn_of_position(reference: Cube, test: Cube) -> None:
    if mismatch := describe_position_mismatch(reference, test):
        first, second = distinct_names(reference, test)
        problem = f"{first} and {second} cover different ground: {mismatch}."
        warn(Note(problem, "Check the pairing, or put both on one grid.", kind="position"))


def _match_orientation(reference: Cube, test: Cube) -> Cube:
    """The test cube, flipped where it has the reference's coordinates in reverse."""
    ours, theirs = (end_coordinates(cube.metadata, *cube.shape[1:]) for cube in (reference, test))
    # Cubes with a projection are opened north up, so one that is not was flipped on purpose.
    if ours is None or theirs is None or all(has_projection(c.metadata) for c in (reference, test)):
        return test
    reverse = (np.abs(ours - theirs[:, ::-1]) < np.abs(np.diff(ours)) / 1000).all(axis=1)
    if not reverse.any():
        return test
    rows, columns = (slice(None, None, -1 if each else 1) for each in reverse)
    return replace_cube(test[:, rows, columns], name=test.name)


def why_mismatched(reference: Cube, test: Cube) -> str | None:
    """The reason that two cubes cannot be compared, with its fix, or None if they can."""
    if reference.shape != test.shape:
        return _why_shapes_differ(reference, test)
    ours, theirs = reference.wavelengths, test.wavelengths
    if ours is None or theirs is None:
        return None
    apart = differing_wavelengths(ours, theirs)
    if not apart.any():
        return None
    band = int(apart.argmax())
    first, second = distinct_names(reference, test)
    problem = (
        f"{first} ({describe_wavelengths(ours)}) and {second} "
        f"({describe_wavelengths(theirs)}) differ in wavelengths: band {band} is at {ours[band]:g} "
        f"and {theirs[band]:g} nm."
    )
    return Note(problem, _RESAMPLE, argument="resample")


def differing_wavelengths(ours: Array, theirs: Array) -> Array:
    """Which bands differ by more than a tenth of the band spacing."""
    return np.asarray(np.abs(ours - theirs) > band_spacing(ours) / 10 + 1e-9)


def distinct_names(reference: Cube, test: Cube) -> tuple[str, str]:
    """The cubes' names to open a message with. Their roles are added if the names are equal."""
    if reference.name == test.name:
        return f"The reference {reference.name}", f"the test {test.name}"
    return reference.name, test.name


def _why_shapes_differ(reference: Cube, test: Cube) -> str:
    first, second = distinct_names(reference, test)
    problem = f"{first} has shape {reference.shape} and {second} has {test.shape}, as (band, y, x)."
    if reference.shape[1:] == test.shape[1:]:
        return Note(problem, _RESAMPLE, argument="resample")
    if reference.shape[0] != test.shape[0] and sorted(reference.shape) == sorted(test.shape):
        advice = "One may have its bands along another axis: set its band_axis."
        return Note(problem, advice, argument="band_axis")
    if reference.shape[1:] == test.shape[:0:-1]:
        problem += " One may be transposed or rotated."
    return Note(problem, ALIGN_ADVICE, argument="align")
