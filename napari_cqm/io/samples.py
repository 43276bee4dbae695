"""The synthetic cubes that ship with the package."""

from pathlib import Path

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.open import open_cube
from napari_cqm.io.sample_captures import CAPTURES, simulated_capture

SAMPLE_PREFIX = "sample:"
SAMPLE_NAMES = ("still_life", "still_life_pca2", "metamer_chart")


def sample_cube(name: str = "still_life") -> Cube:
    """Open one of the synthetic sample cubes: 31 bands, 400-700 nm in 10 nm steps.

    Parameters
    ----------
    name
        ``"still_life"`` is a ray-traced scene painted with measured reflectances, and
        ``"still_life_pca2"`` is that scene rebuilt from two principal components.
        ``"capture_1"`` and ``"capture_2"`` are two raw line scans of it, for `to_reflectance` and
        `align`. They are simulated on first use, into a temporary folder.
        ``"metamer_chart"`` has a disk in each patch that is invisible under D65 and shows under A.

    Returns
    -------
    Cube
        A lazy cube of reflectance, with a range of 10000; or a capture's 12-bit counts.

    Examples
    --------
    >>> sample_cube().shape
    (31, 224, 320)
    """
    return open_cube(sample_path(name))


def file_or_sample(path: str) -> Path:
    """The path of a file, or of a sample that is written as sample:NAME."""
    if path.startswith(SAMPLE_PREFIX):
        return sample_path(path.removeprefix(SAMPLE_PREFIX))
    return as_path(path)


def sample_path(name: str) -> Path:
    """The ENVI header of a sample cube."""
    names = *SAMPLE_NAMES, *CAPTURES
    if not isinstance(name, str) or name not in names:
        raise CqmError(f"There is no sample {name!r}. The samples are {', '.join(names)}.")
    if name in CAPTURES:
        return simulated_capture(name, sample_path("still_life"))
    package = Path(__file__).parents[1]
    # A wheel holds the folder inside the package, and a checkout beside it.
    for parent in (package, package.parent):
        if (path := parent / "sample_cubes" / f"{name}.hdr").is_file():
            return path
    raise CqmError(f"The sample {name}.hdr is missing from {package}. Reinstall napari-cqm.")
