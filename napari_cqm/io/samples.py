"""The synthetic sample cubes. The raw captures are simulated on first use."""

import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.open import open_cube
from napari_cqm.io.save import save_cube
from napari_cqm.scratch import Scratch
from napari_cqm.sources import Array, ArraySource

SAMPLE_PREFIX = "sample:"
SAMPLE_NAMES = ("still_life", "still_life_pca2", "metamer_chart")
_SHAPE, _REFERENCE_ROWS, _FULL_SCALE = (200, 288), 20, 4095
_WRITING = threading.Lock()


def sample_cube(name: str = "still_life") -> Cube:
    """Open one of the synthetic sample cubes: 31 bands, 400-700 nm in 10 nm steps.

    Parameters
    ----------
    name
        ``"still_life"`` is a ray-traced scene painted with measured reflectances, and
        ``"still_life_pca2"`` is that scene rebuilt from two principal components.
        ``"capture_1"`` and ``"capture_2"`` are two raw line scans of it, for `to_reflectance` and
        `align`. They are simulated on first use, into a temporary folder.
        ``"faulty_capture"`` is a third, with faults for `check_capture` to find.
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
    names = *SAMPLE_NAMES, *CAPTURES, FAULTY_CAPTURE
    if not isinstance(name, str) or name not in names:
        raise CqmError(f"There is no sample {name!r}. The samples are {', '.join(names)}.")
    if name not in SAMPLE_NAMES:
        return simulated_capture(name, sample_path("still_life"))
    package = Path(__file__).parents[1]
    # A wheel holds the folder inside the package, and a checkout beside it.
    for parent in (package, package.parent):
        if (path := parent / "sample_cubes" / f"{name}.hdr").is_file():
            return path
    raise CqmError(f"The sample {name}.hdr is missing from {package}. Reinstall napari-cqm.")


class CaptureSetup(NamedTuple):
    """The scene's pose under the camera, and the white's count at the lamp's peak."""

    degrees: float
    scale: float
    shift: tuple[float, float]
    white: float
    #: Spots that differ from the still life: (y, x, radius, fraction, the reflectance mixed in).
    spots: tuple[tuple[int, int, int, float, float], ...] = ()
    faulty: bool = False


FAULTY_CAPTURE = "faulty_capture"
_FAULTY = CaptureSetup(0, 1, (0, 0), white=4150, spots=((70, 100, 9, 1, 2),), faulty=True)
CAPTURES = {
    "capture_1": CaptureSetup(0, 1, (0, 0), white=3000),
    # One spot has faded, and a glint saturates the sensor.
    "capture_2": CaptureSetup(
        2, 1.03, (3.4, -5.7), white=3800, spots=((150, 200, 11, 0.25, 0.6), (70, 100, 2, 1, 2))
    ),
}


def simulated_capture(name: str, scene: Path) -> Path:
    """The header of a capture, with its references beside it under Specim's names."""
    with _WRITING:
        header = _folder().path / f"{name}.hdr"
        header.parent.mkdir(exist_ok=True)
        if not header.exists():
            _write_capture(CAPTURES.get(name, _FAULTY), open_cube(scene), header)
    return header


@cache
def _folder() -> Scratch:
    return Scratch()


def _write_capture(setup: CaptureSetup, scene: Cube, header: Path) -> None:
    rng = np.random.default_rng(int(setup.white))
    bands, width = scene.shape[0], _SHAPE[1]
    lamp = np.linspace(0.4, 1, bands)[:, None, None] * (1 - 0.3 * np.linspace(-1, 1, width) ** 2)
    light = setup.white * lamp * rng.uniform(0.97, 1.03, (bands, 1, width))
    dark = rng.uniform(90, 130, (bands, 1, width))
    if setup.faulty:
        # A filter cuts the first two bands, and one detector column is dead.
        light[:2] *= 0.004
        light[..., 190] = 0
    panel = np.ones((_REFERENCE_ROWS, 1))
    for prefix, seen in (
        ("WHITEREF_", panel),
        ("DARKREF_", 0 * panel),
        ("", _camera_view(setup, scene)),
    ):
        signal = np.maximum(seen * light, 0)
        counts = np.rint(rng.normal(signal + dark, np.sqrt(4 + signal / 20))).clip(0, _FULL_SCALE)
        source = ArraySource(counts.astype(np.uint16))
        cube = Cube(source, scene.wavelengths, name=f"Synthetic {prefix}{header.stem}")
        save_cube(cube, header.with_name(prefix + header.name), overwrite=True)


def _camera_view(setup: CaptureSetup, scene: Cube) -> Array:
    """The reflectance under each of the camera's pixels."""
    from scipy.ndimage import affine_transform, gaussian_filter

    values = scene.source.read() / scene.data_range
    rows, columns = np.ogrid[: scene.shape[1], : scene.shape[2]]
    for y, x, radius, fraction, level in setup.spots:
        values += fraction * (np.hypot(rows - y, columns - x) < radius) * (level - values)
    cos, sin = np.cos(np.radians(setup.degrees)), np.sin(np.radians(setup.degrees))
    linear = np.array([[cos, sin], [-sin, cos]]) / setup.scale
    centers = (np.array([scene.shape[1:], _SHAPE]) - 1) / 2
    offset = centers[0] - linear @ (centers[1] + setup.shift)
    # No lens is as sharp as a ray tracer.
    values = gaussian_filter(values, (0, 0.7, 0.7))
    # In the faulty capture, one band lies a pixel and a half to the side.
    offsets = offset + np.outer(np.arange(len(values)) == 22, (0, 1.5 * setup.faulty))
    views = zip(values, offsets, strict=True)
    return np.array([affine_transform(v, linear, at, _SHAPE, mode="nearest") for v, at in views])
