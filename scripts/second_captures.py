"""Real scenes, and simulated captures of them with a change of known size."""

from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize
from skimage.color import deltaE_ciede2000

import napari_cqm as cqm
from napari_cqm.color.cie import colour_science

#: The file, the part that is used, and any wavelengths that the file lacks.
SCENES = {
    "CAVE": ("stuffed_toys_ms", np.s_[:, 60:316, 130:386], (400, 700)),
    "natural": ("matlab/testMSI_2.mat", np.s_[:, :], (400, 700)),
    "AVIRIS": ("other/Indian_pines_corrected.npy", np.s_[:60, :], (400, 960)),
    "ROSIS": ("matlab/reg_pavia_dataset.mat", np.s_[:, :], (420, 850)),
    "IMEC": ("envi/sample.hdr", np.s_[:, 20:220, 140:380], None),
}
RADIUS = 10
Edit = Callable[[np.ndarray], np.ndarray]


def open_scene(folder: Path, name: str, *, whole: bool = False) -> cqm.Cube:
    """The scene in memory, scaled so that its brightest parts are near 0.8."""
    path, part, wavelengths = SCENES[name]
    band_axis = -1 if path.endswith((".mat", ".npy")) else None
    cube = cqm.open_cube(folder / "cubes" / path, band_axis=band_axis)
    values = cube.source.read()[part[:1] if whole else part].astype(np.float32)
    values *= 0.8 / np.quantile(values, 0.999)
    return cqm.as_cube(values, wavelengths=wavelengths or cube.wavelengths, data_range=1, name=name)


def like(cube: cqm.Cube, values: np.ndarray, name: str = "changed") -> cqm.Cube:
    return cqm.as_cube(values.astype("f4"), wavelengths=cube.wavelengths, data_range=1, name=name)


def disc(cube: cqm.Cube, center: tuple[float, float], radius: float = RADIUS) -> np.ndarray:
    y, x = np.ogrid[: cube.shape[1], : cube.shape[2]]
    return np.hypot(y - center[0], x - center[1]) <= radius


def some_place(cube: cqm.Cube, seed: int) -> tuple[int, int]:
    """A random place away from the border, in the brighter two thirds of the scene."""
    level = ndimage.uniform_filter(np.asarray(cube).mean(axis=0), 15)[20:-20, 20:-20]
    places = np.argwhere(level >= np.quantile(level, 1 / 3)) + 20
    y, x = np.random.default_rng(seed).choice(places)
    return int(y), int(x)


@cache
def _to_xyz(wavelengths: tuple[float, ...]) -> np.ndarray:
    colour, grid = colour_science(), np.arange(380, 781)
    weights = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"][grid].T
    weights = weights * colour.SDS_ILLUMINANTS["D65"][grid]
    spread = [np.interp(grid, wavelengths, band) for band in np.eye(len(wavelengths))]
    return np.asarray(weights @ np.transpose(spread) / weights[1].sum())


def size_of(cube: cqm.Cube, before: np.ndarray, after: np.ndarray) -> float:
    """ΔE00 by colour-science and scikit-image; without color, the change in units of 4%."""
    if cube.wavelengths is None or cube.wavelengths[0] > 420:
        return float(np.linalg.norm(after - before) / np.linalg.norm(before) / 0.04)
    matrix, colour = _to_xyz(tuple(cube.wavelengths)), colour_science()
    white = colour.XYZ_to_xy(matrix.sum(axis=1))
    return float(deltaE_ciede2000(*(colour.XYZ_to_Lab(matrix @ s, white) for s in (before, after))))


def fade(cube: cqm.Cube, where: np.ndarray, size: float, kind: str = "fade") -> cqm.Cube:
    """The scene with an area faded toward white, yellowed or darkened, by this `size_of`."""
    values = np.array(cube)
    inside, blue = values[:, where], np.linspace(1, 0, len(values))[:, None] ** 2
    step = {"fade": 0.9 - inside, "yellow": -blue * inside, "darken": -inside}[kind]
    before, toward = inside.mean(axis=1), step.mean(axis=1)
    amount = optimize.brentq(lambda t: size_of(cube, before, before + t * toward) - size, 0, 1)
    values[:, where] += amount * step
    return like(cube, values)


def capture(
    scene: cqm.Cube, seed: int, *, moved: bool = True, noise: float = 0.01, edit: Edit | None = None
) -> cqm.Cube:
    """The scene through a lens, with shot noise of σ `noise` at white.

    If `moved`, it is also rotated by up to 2°, shifted, softer, 2-7% darker from band to band, and
    lit with a tilt. `edit` alters it before the noise.
    """
    rng, values = np.random.default_rng([seed, moved]), np.asarray(scene)
    if edit is not None:
        values = edit(values)
    if moved:
        angle, center = np.radians(rng.uniform(1, 2)), (np.array(scene.shape[1:]) - 1) / 2
        turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        offset = center - turn @ center + rng.uniform(-3, 3, 2)
        values = np.array(
            [ndimage.affine_transform(v, turn, offset, mode="mirror") for v in values]
        )
        y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in scene.shape[1:]), indexing="ij")
        tilt = 1 + rng.uniform(-0.04, 0.04) * y + rng.uniform(-0.04, 0.04) * x
        values = values * tilt * np.linspace(0.93, 0.98, len(values))[:, None, None]
    values = ndimage.gaussian_filter(values, (0, *[0.8 if moved else 0.5] * 2))
    sigma = noise * np.sqrt(0.04 + np.maximum(values, 0))
    values = values + sigma * rng.standard_normal(values.shape, np.float32)
    return like(scene, values, "second" if moved else "first")
