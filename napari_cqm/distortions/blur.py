"""Gaussian blur across the image and along the spectrum."""

from functools import partial
from typing import cast

import numpy as np

from napari_cqm.compiled.filters import correlate_separable
from napari_cqm.cube import Cube, replace_cube
from napari_cqm.distortions.spec import Distortion
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.options import Option, document_options, fill_docstring
from napari_cqm.sources import Array, Region, Shape
from napari_cqm.sources.derived import InPieces
from napari_cqm.sources.regions import within
from napari_cqm.typing import CubeLike
from napari_cqm.values import derive

_SIGMA = Option(
    "sigma", "σ", "The standard deviation along y and x, in pixels.", minimum=0, maximum=100
)
_SPECTRAL_SIGMA = Option(
    "spectral_sigma",
    "σ",
    "The standard deviation along the spectrum, in bands.",
    minimum=0,
    maximum=100,
)
# The kernel ends at this many standard deviations, as in SciPy's gaussian_filter.
_TRUNCATE = 4.0


def blur(
    cube: CubeLike, *, sigma: float | None = None, spectral_sigma: float | None = None
) -> Cube:
    """Blur a cube with a Gaussian, across the image or along the spectrum.

    The weights are ``exp(-d² / 2σ²)`` out to 4σ, and sum to 1. Edges are reflected. Give `sigma`,
    `spectral_sigma` or both; the spatial blur comes first.

    Parameters
    ----------
    cube : cube-like
        A `Cube`, a path, a napari layer, or a (band, y, x) array.
    {options}

    Returns
    -------
    Cube
        A lazy float cube with the same units, range and wavelengths. Invalid voxels are unchanged.

    Notes
    -----
    Around invalid voxels, the weights of the valid ones are renormalized. The spectral blur counts
    bands as they are stored, whatever their wavelengths; for a width in nm, use `resample`.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> line = np.zeros((9, 1, 1))
    >>> line[4] = 1
    >>> np.ravel(cqm.blur(cqm.as_cube(line, band_axis=0), spectral_sigma=1))[3:6].round(3).tolist()
    [0.242, 0.399, 0.242]
    """
    result = as_cube(cube)
    if sigma is None and spectral_sigma is None:
        raise CqmError("blur needs sigma, in pixels, or spectral_sigma, in bands.")
    # One after the other, so that no read needs a halo along all three axes.
    if sigma is not None:
        width = _SIGMA.checked(sigma, "blur")
        result = _gaussian(result, (0, width, width), f"blur {width:g}", sigma=width)
    if spectral_sigma is not None:
        width = _SPECTRAL_SIGMA.checked(spectral_sigma, "blur")
        result = _gaussian(result, (width, 0, 0), f"spectral blur {width:g}", spectral_sigma=width)
    return result


fill_docstring(blur, options=document_options(blur, [_SIGMA, _SPECTRAL_SIGMA]))


def _gaussian(cube: Cube, sigmas: tuple[float, ...], suffix: str, **step: float) -> Cube:
    halo = cast(Shape, tuple(int(_TRUNCATE * sigma + 0.5) for sigma in sigmas))
    result = derive(
        cube,
        partial(_smooth, tuple(map(_kernel, sigmas, halo))),
        name=f"{cube.name} {suffix}",
        step={"operation": "blur", **step},
        halo=halo,
    )
    return replace_cube(result, source=InPieces(result.source, halo), previous=cube)


def _kernel(sigma: float, radius: int) -> Array:
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2) if radius else np.ones(1)
    return np.asarray(weights / weights.sum())


def _smooth(taps: tuple[Array, ...], region: Region, padded: Region, values: Array) -> Array:
    # Along the spectrum, bands take the place of rows.
    down = 0 if len(taps[0]) > 1 else 1
    core = within(region, padded)

    # SciPy's gaussian_filter gives the same values, but takes about four times as long.
    def smooth(planes: Array) -> Array:
        planes = correlate_separable(
            planes.swapaxes(1, down), taps[down], taps[2], (core[down], core[2])
        )
        return planes.swapaxes(1, down)

    missing = np.isnan(values)
    if not missing.any():
        return smooth(values)
    total, weight = smooth(np.where(missing, np.float64(0), values)), smooth(1.0 - missing)
    return np.asarray(np.divide(total, weight, out=total, where=weight > 0))


SPATIAL_BLUR = Distortion(
    "blur",
    "Spatial blur",
    "Blurs each band with a Gaussian, as a soft lens would.",
    blur,
    _SIGMA,
    unit="px",
    default=1.5,
    series=(0.4, 0.5, 0.7, 1, 1.5, 2, 3, 4),
)
SPECTRAL_BLUR = Distortion(
    "spectral_blur",
    "Spectral blur",
    "Blurs each spectrum with a Gaussian, as wider filters would.",
    blur,
    _SPECTRAL_SIGMA,
    unit="bands",
    default=2,
    series=(0.5, 1, 1.5, 2, 3, 4, 6),
    why_unavailable=lambda cube: f"{cube.name} has one band" if cube.shape[0] == 1 else None,
)
