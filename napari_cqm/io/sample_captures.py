"""Two raw line scans of the still life, simulated on first use so that the package stays small."""

import tempfile
import threading
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.io.open import open_cube
from napari_cqm.io.save import save_cube
from napari_cqm.sources import Array, ArraySource

_SHAPE, _REFERENCE_ROWS, _FULL_SCALE = (200, 288), 20, 4095
_WRITING = threading.Lock()


class Setup(NamedTuple):
    """How the scene lay under the camera, and the count of a white at the lamp's brightest."""

    degrees: float
    scale: float
    shift: tuple[float, float]
    white: float
    #: Spots that differ from the still life: (y, x, radius, share, the reflectance mixed in).
    spots: tuple[tuple[int, int, int, float, float], ...] = ()


CAPTURES = {
    "capture_1": Setup(0, 1, (0, 0), white=3000),
    # One spot has faded, and a glint saturates the sensor.
    "capture_2": Setup(
        2, 1.03, (3.4, -5.7), white=3800, spots=((150, 200, 11, 0.25, 0.6), (70, 100, 2, 1, 2))
    ),
}


def simulated_capture(name: str, scene: Path) -> Path:
    """The header of a capture, with its references beside it under Specim's names."""
    with _WRITING:
        header = Path(_folder().name, f"{name}.hdr")
        if not header.exists():
            _write(CAPTURES[name], open_cube(scene), header)
    return header


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="napari-cqm-captures-", ignore_cleanup_errors=True)


def _write(setup: Setup, scene: Cube, header: Path) -> None:
    rng = np.random.default_rng(int(setup.white))
    bands, width = scene.shape[0], _SHAPE[1]
    lamp = np.linspace(0.4, 1, bands)[:, None, None] * (1 - 0.3 * np.linspace(-1, 1, width) ** 2)
    light = setup.white * lamp * rng.uniform(0.97, 1.03, (bands, 1, width))
    dark = rng.uniform(90, 130, (bands, 1, width))
    panel = np.ones((_REFERENCE_ROWS, 1))
    for prefix, seen in (("WHITEREF_", panel), ("DARKREF_", 0 * panel), ("", _view(setup, scene))):
        signal = np.maximum(seen * light, 0)
        counts = np.rint(rng.normal(signal + dark, np.sqrt(4 + signal / 20))).clip(0, _FULL_SCALE)
        source = ArraySource(counts.astype(np.uint16))
        cube = Cube(source, scene.wavelengths, name=f"Synthetic {prefix}{header.stem}")
        save_cube(cube, header.with_name(prefix + header.name), overwrite=True)


def _view(setup: Setup, scene: Cube) -> Array:
    """The reflectance under each of the camera's pixels."""
    from scipy.ndimage import affine_transform, gaussian_filter

    values = scene.source.read() / scene.data_range
    rows, columns = np.ogrid[: scene.shape[1], : scene.shape[2]]
    for y, x, radius, share, level in setup.spots:
        values += share * (np.hypot(rows - y, columns - x) < radius) * (level - values)
    cos, sin = np.cos(np.radians(setup.degrees)), np.sin(np.radians(setup.degrees))
    linear = np.array([[cos, sin], [-sin, cos]]) / setup.scale
    centers = (np.array([scene.shape[1:], _SHAPE]) - 1) / 2
    offset = centers[0] - linear @ (centers[1] + setup.shift)
    # No lens is as sharp as a ray tracer.
    values = gaussian_filter(values, (0, 0.7, 0.7))
    return np.array([affine_transform(v, linear, offset, _SHAPE, mode="nearest") for v in values])
