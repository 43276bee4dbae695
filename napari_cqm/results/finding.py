"""A finding of a diagnosis, a capture check or a search for changes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from napari_cqm.notes import Note, as_note


class _Fields(NamedTuple):
    cause: str
    share: float
    psnr_without: float
    text: Note


class Finding(_Fields):
    """One thing that was found, with what to do about it.

    It unpacks as its first four attributes.

    Attributes
    ----------
    cause : str
        A short name for programs, such as ``"noise"`` or ``"saturation"``.
    share : float
        The fraction of the squared error that it explains in a diagnosis, or the fraction of the
        cube that it affects in a check. NaN where neither applies.
    psnr_without : float
        In a diagnosis, the PSNR in dB that would be left without it. Otherwise NaN.
    text : str
        What was found and what to do, in plain sentences.
    bands : tuple of int
        The bands that it concerns, worst first. Empty if it concerns them all alike.
    place : tuple of two slices, or None
        The rows and columns where it shows best.
    failed : bool
        Whether it breaks a limit.
    """

    bands: tuple[int, ...] = ()
    place: tuple[slice, slice] | None = None
    failed: bool = False

    def __new__(
        cls,
        cause: str,
        share: float = math.nan,
        psnr_without: float = math.nan,
        text: str = "",
        *,
        bands: Sequence[Any] = (),
        place: tuple[slice, slice] | None = None,
        failed: bool = False,
    ) -> Self:
        finding = super().__new__(cls, cause, share, psnr_without, as_note(text))
        finding.bands, finding.place, finding.failed = tuple(map(int, bands)), place, failed
        return finding
