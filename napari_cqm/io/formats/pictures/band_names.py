"""Sorting band images into series by their file names."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from napari_cqm.io.formats import PICTURE, TIFF

_NUMBER = re.compile(r"([0-9]+(?:\.[0-9]+)?)")
_WHOLE_NUMBER = re.compile(r"([0-9]+)")
# A letter may follow a band's number, as in Sentinel-2's B8A and ASTER's B3N.
_BAND_LETTER = re.compile(r"(?<![a-z])(b(?:and)?_?#)[a-z](?![a-z#])")
# Sentinel-2's and Landsat's products skip band numbers, and keep masks beside the bands.
_SATELLITE_BAND = re.compile(r"(T\d\d[A-Z]{3}_\d{8}T\d{6}|L[COTEM]0\d_L[12]\w+)_B\d.*")


def is_satellite_band(file: Path) -> bool:
    return bool(_SATELLITE_BAND.fullmatch(file.stem))


def is_image(path: Path) -> bool:
    # Names that begin with a dot are hidden files, such as the ones macOS leaves on a USB stick.
    return path.suffix.lower() in PICTURE.suffixes + TIFF.suffixes and path.name[0] != "."


def images_in(folder: Path) -> list[Path]:
    """The folder's images in natural order, or those of its only subfolder if it has none."""
    entries = [entry for entry in folder.iterdir() if entry.name[0] != "."]
    images = [entry for entry in entries if is_image(entry) and entry.is_file()]
    if not images and len(inner := [entry for entry in entries if entry.is_dir()]) == 1:
        images = [entry for entry in inner[0].iterdir() if is_image(entry) and entry.is_file()]
    return in_natural_order(images)


def in_natural_order(files: Iterable[Path]) -> list[Path]:
    """Sorted so that band_2 comes before band_10."""
    files = list(files)
    number = _WHOLE_NUMBER if _counts_after_a_dot(files) else _NUMBER

    def key(file: Path) -> tuple[list[str | float], Path]:
        parts = number.split(file.stem.casefold())
        return [float(part) if index % 2 else part for index, part in enumerate(parts)], file

    return sorted(files, key=key)


def _counts_after_a_dot(files: list[Path]) -> bool:
    """Whether the names run scan1.9, scan1.10, so that the dot is not a decimal point."""
    ends = [re.search(r"([0-9]+)\.([0-9]+)[^0-9]*$", file.stem) for file in files]
    numbers = {(end[1], end[2]) for end in ends if end}
    return any((whole, "9") in numbers for whole, part in numbers if part == "10")


def numbers_in(file: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(file.stem)]


def series_in(files: list[Path]) -> dict[str, list[Path]]:
    """Files whose names differ only in their numbers, under a pattern such as band_#.png."""
    groups: dict[str, list[Path]] = defaultdict(list)
    for file in files:
        groups[(_NUMBER.sub("#", file.stem) + file.suffix).lower()].append(file)
    for pattern in list(groups):
        plain = _BAND_LETTER.sub(r"\1", pattern)
        # Several files with one letter are a series of their own.
        if plain != pattern and len(groups[pattern]) == 1 and plain in groups:
            groups[plain] = in_natural_order(groups[plain] + groups.pop(pattern))
    return {pattern: members for pattern, members in groups.items() if len(members) > 1}
