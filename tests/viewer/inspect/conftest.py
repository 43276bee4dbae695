import numpy as np
import pytest

import napari_cqm as cqm
from tests.cubes import counting_cube
from tests.viewer.inspect.driving import User


@pytest.fixture
def pair(cave):
    """A crop of a real cube, and a copy that is a little darker and has two blots."""
    reference = np.asarray(cave.data[:, 340:380, 130:190]).astype(np.float32)
    test = reference * np.float32(0.998)
    test[20, 29:32, 44:47] += 20000
    test[6, 9:12, 14:17] += 9000
    return reference, test


@pytest.fixture
def cubes(pair):
    return [
        counting_cube(values, wavelengths=(400, 700), data_range=65535, name=name)
        for values, name in zip(pair, ("original", "processed"), strict=True)
    ]


@pytest.fixture
def inspect(qtbot, viewer, dock):
    """Opens the widget on these things."""

    def open_widget(*things):
        if things:
            cqm.show(list(things), viewer)
        user = User(qtbot, dock("Inspect"))
        viewer.fit_to_view()
        return user

    return open_widget
