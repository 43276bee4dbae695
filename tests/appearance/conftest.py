import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.cube import Cube
from napari_cqm.sources import ArraySource


@pytest.fixture(scope="session")
def toys(cave):
    """Every fourth pixel of the CAVE scene."""
    values = np.ascontiguousarray(cave.source.read()[:, ::4, ::4])
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=65535, name="toys")


@pytest.fixture(scope="session")
def salinas(data_folder):
    """Salinas-A: int16, with one band of kurtosis 7,000."""
    from scipy.io import loadmat

    values = loadmat(data_folder / "cubes" / "matlab" / "SalinasA.mat")["salinasA"]
    return cqm.as_cube(values, band_axis=-1, name="Salinas-A")


class _CountingSource(ArraySource):
    task = ArraySource.__base__.task

    def __init__(self, array):
        super().__init__(array)
        self.reads = np.zeros(array.shape, int)

    def _read(self, region):
        self.reads[region] += 1
        return super()._read(region)


@pytest.fixture
def counted():
    """Makes a cube whose `source.reads` counts the reads of each voxel."""
    return lambda values, **facts: Cube(_CountingSource(values), **facts)
