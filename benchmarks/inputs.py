"""The cubes that are timed."""

from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

_AXES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}


def noisy_pair(shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A textured float32 cube on 0..1, and a copy with noise."""
    rng = np.random.default_rng(0)
    smooth = gaussian_filter(rng.random(shape, np.float32), 2)
    reference = np.clip(0.5 + 10 * (smooth - 0.5) + 0.1 * rng.random(shape, np.float32), 0, 1)
    return reference, np.clip(reference + 0.02 * rng.standard_normal(shape, np.float32), 0, 1)


def write_envi(path: Path, strip: np.ndarray, interleave: str = "bsq", repeats: int = 1) -> Path:
    """An ENVI file of a float32 cube, repeated down the image. Returns its header."""
    bands, rows, columns = strip.shape
    stored = np.ascontiguousarray(strip.transpose(_AXES[interleave]), "<f4")
    with path.with_suffix(".img").open("wb") as file:
        for part in stored if interleave == "bsq" else [stored]:
            for _ in range(repeats):
                file.write(part.data)
    wavelengths = ", ".join(f"{value:.3f}" for value in np.linspace(400, 1000, bands))
    path.with_suffix(".hdr").write_text(
        f"ENVI\nsamples = {columns}\nlines = {rows * repeats}\nbands = {bands}\ndata type = 4\n"
        f"interleave = {interleave}\nbyte order = 0\nreflectance scale factor = 1\n"
        f"wavelength units = nm\nwavelength = {{{wavelengths}}}\n"
    )
    return path.with_suffix(".hdr")
