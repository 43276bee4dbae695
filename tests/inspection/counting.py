"""A cube that records what is read from it."""

import math
import threading

from napari_cqm.cube import Cube
from napari_cqm.sources import Source
from napari_cqm.sources.regions import shape_of


class CountingSource(Source):
    def __init__(self, values, **options):
        super().__init__(values.shape, values.dtype, **options)
        self.values, self.regions, self.threads = values, [], set()
        #: Clear it to hold up the reads of other threads than the main one.
        self.gate = threading.Event()
        self.gate.set()

    def _read(self, region):
        self.regions.append(region)
        self.threads.add(threading.current_thread())
        if threading.current_thread() is not threading.main_thread():
            assert self.gate.wait(60)
        return self.values[region]

    @property
    def voxels(self):
        return sum(math.prod(shape_of(region)) for region in self.regions)

    def forget(self):
        self.regions.clear()
        self.threads.clear()


def counting_cube(values, **facts):
    return Cube(CountingSource(values), **facts)
