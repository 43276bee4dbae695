import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.cube import Cube
from tests.cubes import CountingSource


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


@pytest.fixture
def counted():
    """Makes a cube whose `source.reads` counts the reads of each voxel."""
    return lambda values, **facts: Cube(CountingSource(values), **facts)
