import numpy as np
import pytest

import napari_cqm as cqm


@pytest.fixture(scope="session")
def scene():
    """A busy corner of the still life, in memory."""
    values = np.asarray(cqm.sample_cube().data[:, 120:167, 100:153])
    values.setflags(write=False)
    return cqm.as_cube(values, wavelengths=(400, 700), data_range=10000, name="scene")
