"""The vector functions against NumPy's."""

import numba
import numpy as np
import pytest

from napari_cqm.compiled import elementary
from napari_cqm.compiled.vectors import FLOATS, load_until, start_of, store_until

RANDOM = np.random.default_rng(0)
POSITIVE = np.r_[10 ** RANDOM.uniform(-200, 200, 2000), RANDOM.uniform(0.01, 9, 2000), 1, np.nan]
ANGLES = np.r_[RANDOM.uniform(-2000, 2000, 4000), np.arange(-720, 721, 45), np.nan]


def on_lanes(function, *arguments):
    """The function of one or two arrays, which must leave alone what follows its output."""
    one_argument = numba.njit(lambda first, second: function(first))
    both = function if len(arguments) == 2 else one_argument

    @numba.njit
    def run(first, second, out):
        for x in range(0, len(out), FLOATS):
            a = load_until(start_of(first), x, len(out))
            b = load_until(start_of(second), x, len(out))
            store_until(start_of(out), x, len(out), both(a, b))

    out = np.full(len(arguments[0]) + FLOATS, 7.0)
    run(arguments[0], arguments[-1], out[:-FLOATS])
    assert (out[-FLOATS:] == 7).all()
    return out[:-FLOATS]


@pytest.mark.parametrize(
    ("ours", "theirs", "values", "tolerance"),
    [
        ("cube_root", np.cbrt, POSITIVE, {"rtol": 1e-15}),
        ("log", np.log, POSITIVE, {"rtol": 1e-15}),
        ("exp", np.exp, ANGLES / 3, {"rtol": 1e-15}),
        ("sin", lambda x: np.sin(np.radians(x)), ANGLES, {"rtol": 0, "atol": 1e-14}),
        ("cos", lambda x: np.cos(np.radians(x)), ANGLES, {"rtol": 0, "atol": 1e-14}),
    ],
)
def test_it_agrees_with_numpy(ours, theirs, values, tolerance):
    computed = on_lanes(getattr(elementary, ours), values)
    np.testing.assert_allclose(computed, theirs(values), **tolerance)


def test_directions_agree_with_numpy_on_and_off_the_axes():
    grid = np.reshape(np.meshgrid(*[[-1, 0, 1, np.nan]] * 2), (2, -1))
    x, y = np.hstack([RANDOM.normal(size=(2, 4001)), grid])
    expected = np.degrees(np.arctan2(y, x)) % 360
    np.testing.assert_allclose(on_lanes(elementary.polar_angle, x, y), expected, rtol=1e-15)
