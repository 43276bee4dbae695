"""Small cubes, and a source that counts its reads."""

import math
import threading

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_cqm.cube import Cube
from napari_cqm.sources import Source
from napari_cqm.sources.regions import shape_of


def noisy_pair(shape, seed=0, noise=0.05, dtype=np.float32):
    """A textured cube on 0..1 and a noisy copy."""
    rng = np.random.default_rng(seed)
    reference = 0.6 * gaussian_filter(rng.random(shape), 1) + 0.4 * rng.random(shape)
    test = np.clip(reference + rng.normal(0, noise, shape), 0, 1)
    return reference.astype(dtype), test.astype(dtype)


class CountingSource(Source):
    """Records what is read and by which threads, and can run a hook before each read."""

    def __init__(self, values, before_read=None, **layout):
        super().__init__(values.shape, values.dtype, **layout)
        self.values, self.before_read = values, before_read
        self.regions, self.threads = [], set()
        #: Clear it to hold up the reads of other threads than the main one.
        self.gate = threading.Event()
        self.gate.set()

    def _read(self, region):
        if self.before_read:
            self.before_read()
        self.regions.append(region)
        self.threads.add(threading.current_thread())
        if threading.current_thread() is not threading.main_thread():
            assert self.gate.wait(60)
        return self.values[region]

    def forget(self):
        self.regions.clear()
        self.threads.clear()

    @property
    def voxels(self):
        return sum(math.prod(shape_of(region)) for region in self.regions)

    @property
    def reads(self):
        counts = np.zeros(self.shape, int)
        for region in self.regions:
            counts[region] += 1
        return counts


def counting_cube(values, name="counted", before_read=None, **keywords):
    """`keywords` are the source's layout and the cube's facts."""
    layout = {
        key: keywords.pop(key) for key in ("chunk_shape", "bands_together") if key in keywords
    }
    facts = {"data_range": 1, "name": name, **keywords}
    return Cube(CountingSource(values, before_read, **layout), **facts)
