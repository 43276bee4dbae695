"""Gaussian and impulse noise. Each voxel's noise depends on its position, not on the tiling."""

from dataclasses import dataclass

import numpy as np

from napari_cqm.compiled.blocks import block_of
from napari_cqm.cube import Cube
from napari_cqm.distortions._noise_kernels import add_gaussian, add_impulses
from napari_cqm.distortions.spec import CLIP, Distortion
from napari_cqm.errors import CqmError
from napari_cqm.io.inputs import as_cube
from napari_cqm.options import Option, document_options, fill_docstring
from napari_cqm.sources import Array, Region, Shape
from napari_cqm.typing import CubeLike
from napari_cqm.values import derive, value_range

_SIGMA = Option(
    "sigma", "σ", "The standard deviation, as a fraction of the range.", minimum=0, maximum=10
)
_IMPULSE = Option(
    "impulse", "Fraction", "The fraction of voxels set to 0 or to the range.", minimum=0, maximum=1
)
_SEED = Option("seed", "Seed", "The same seed gives the same noise.", "int", minimum=0)


def add_noise(
    cube: CubeLike,
    *,
    sigma: float | None = None,
    impulse: float | None = None,
    seed: int = 0,
    clip: bool = False,
) -> Cube:
    """Add Gaussian noise, impulse noise or both to a cube.

    With `sigma`, each value x becomes ``x + sigma · range · n``, where n is standard normal. With
    `impulse`, voxels are then set to 0 or to the range, with equal probability.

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
    A voxel's noise follows from the seed and its position alone, so it is the same for any chunks
    or scheduler. Give another seed to a second call whose noise should be independent.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> gray = cqm.as_cube(np.full((8, 64, 64), 500), data_range=1000)
    >>> round(np.std(cqm.add_noise(gray, sigma=0.02).data.compute()))
    20
    """
    cube = as_cube(cube)
    amounts = {
        option.name: option.checked(value, "add_noise")
        for option, value in ((_SIGMA, sigma), (_IMPULSE, impulse))
        if value is not None
    }
    if not amounts:
        raise CqmError("add_noise needs sigma or impulse, such as sigma=0.02 for 2% of the range.")
    seed, clip = _SEED.checked(seed, "add_noise"), CLIP.checked(clip, "add_noise")
    keys = np.random.SeedSequence(seed).generate_state(2, np.uint64)
    noise = _Noise(cube.shape, value_range(cube).value, keys, clip, **amounts)
    words = [f"{'noise' if key == 'sigma' else key} {value:g}" for key, value in amounts.items()]
    return derive(
        cube,
        noise,
        name=" ".join([cube.name, *words]),
        step={"operation": "add_noise", **amounts, "seed": seed, "clip": clip},
    )


fill_docstring(add_noise, options=document_options(add_noise, [_SIGMA, _IMPULSE, _SEED, CLIP]))


@dataclass(frozen=True)
class _Noise:
    shape: Shape
    data_range: float
    #: One stream for each kind of noise.
    keys: Array
    clip: bool
    sigma: float = 0.0
    impulse: float = 0.0

    def __call__(self, region: Region, padded: Region, values: Array) -> Array:
        noisy = np.array(values, order="C")
        bands, rows = np.ix_(*(np.arange(part.start, part.stop) for part in region[:2]))
        starts = (bands * self.shape[1] + rows) * self.shape[2] + region[2].start
        if self.sigma:
            deviation, scratch = self.sigma * self.data_range, np.empty((3, noisy.shape[2]))
            add_gaussian(block_of(noisy), starts, self.keys[0], deviation, scratch)
        if self.impulse:
            add_impulses(block_of(noisy), starts, self.keys[1], self.impulse, self.data_range)
        return np.clip(noisy, 0, self.data_range, out=noisy) if self.clip else noisy


GAUSSIAN_NOISE = Distortion(
    "noise",
    "Gaussian noise",
    "Adds independent Gaussian noise to every voxel.",
    add_noise,
    _SIGMA,
    unit="× range",
    default=0.02,
    series=(0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1),
    options=(_SEED, CLIP),
)
IMPULSE_NOISE = Distortion(
    "impulse",
    "Impulse noise",
    "Sets a fraction of the voxels to 0 or to the range: salt and pepper.",
    add_noise,
    _IMPULSE,
    unit="of voxels",
    default=0.01,
    series=(0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1),
    options=(_SEED,),
)
