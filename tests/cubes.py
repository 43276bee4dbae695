"""Small cubes, and a source that counts its reads."""

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_cqm.cube import Cube
from napari_cqm.sources import Source


def noisy_pair(shape, seed=0, noise=0.05, dtype=np.float32):
    """A textured cube on 0..1 and a noisy copy."""
    rng = np.random.default_rng(seed)
    reference = 0.6 * gaussian_filter(rng.random(shape), 1) + 0.4 * rng.random(shape)
    test = np.clip(reference + rng.normal(0, noise, shape), 0, 1)
    return reference.astype(dtype), test.astype(dtype)


class CountingSource(Source):
    """Counts how often each voxel is read, and can run a hook before each read."""

    def __init__(self, values, before_read=None, **layout):
        super().__init__(values.shape, values.dtype, **layout)
        self.values, self.before_read = values, before_read
        self.regions = []

    def _read(self, region):
        if self.before_read:
            self.before_read()
        self.regions.append(region)
        return self.values[region]

    @property
    def reads(self):
        counts = np.zeros(self.shape, int)
        for region in self.regions:
            counts[region] += 1
        return counts


def counting_cube(values, name="counted", before_read=None, **layout):
    return Cube(CountingSource(values, before_read, **layout), data_range=1, name=name)
