"""Alignment beside its model: what is fixed to the camera, inverted contrast, and rivals."""

import numpy as np
import pytest
from scipy import ndimage

import napari_cqm as cqm
from tests.preparation.test_alignment import captured_again, error, turn

Y, X = np.mgrid[:128, :128]
RNG = np.random.default_rng


def texture(seed, sigma=2.0, side=200):
    values = ndimage.gaussian_filter(RNG(seed).normal(size=(side, side)), sigma)
    return values / values.std()


def views(scene, shift=(-6, 9), noise=0.02):
    """Two noisy views, with the scene in the second moved by `shift`."""
    moved = ndimage.shift(scene, shift, mode="mirror")
    return [
        each[None, 30:158, 30:158] + RNG(seed).normal(0, noise, (1, 128, 128))
        for seed, each in enumerate((scene, moved), 10)
    ]


def assert_shift(found, shift=(-6, 9), within=0.1):
    matrix = np.eye(3)
    matrix[:2, 2] = shift
    assert error(found, matrix) < within, found.description


@pytest.mark.parametrize(
    ("folder", "names", "shift"),
    [
        ("align-fill-collar", "ab", (-6, 9)),
        ("align-fill-collar", "cd", (-6, 9)),
        ("align-collar-one-side", "ab", (-6, 9)),
        ("align-inverted-contrast", "ab", (-6, 9)),
        ("align-periodic", "ab", (-11, -2)),
    ],
)
def test_cases_from_bug_reports(data_folder, folder, names, shift):
    found = cqm.align(*(data_folder / "traps" / folder / f"{name}.tif" for name in names))
    assert_shift(found, shift)
    assert not found.ambiguous


def dark_outside(inside):
    return lambda values, seed: np.where(inside, values, RNG(seed).normal(-20, 0.02, values.shape))


FIXED = {
    "gray border": lambda values, _: np.where(np.minimum(Y, X) > 20, values, 0.5),
    "thin border": lambda values, _: np.where((Y % 127 > 0) & (X % 127 > 0), values, -999),
    "noisy frame": dark_outside((abs(Y - 64) < 44) & (abs(X - 64) < 44)),
    "round aperture": dark_outside(np.hypot(Y - 64, X - 64) < 55),
    "caption": lambda values, _: values + 30 * (Y > 100) * (texture(5, 1, 128) > 0),
    "dust": lambda values, _: values - 20 * (texture(6, 1.5, 128) > 2.3),
    "column offsets": lambda values, _: values + RNG(7).normal(0, 3, 128),
    "row gains": lambda values, _: (values + 20) * RNG(7).normal(1, 0.1, (128, 1)),
}


@pytest.mark.parametrize("shift", [(-6, 9), (0, 1.4), (0, 0)])
@pytest.mark.parametrize("kind", FIXED)
def test_what_is_fixed_to_the_camera_is_left_out(kind, shift):
    pair = (FIXED[kind](view, seed) for seed, view in enumerate(views(texture(0), shift)))
    assert_shift(cqm.align(*pair), shift, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gray border", "noisy frame"])
def test_a_shared_border_does_not_make_two_scenes_one(kind):
    pair = (FIXED[kind](texture(seed, side=128)[None], seed) for seed in (1, 2))
    with pytest.raises(cqm.CqmError, match="unrelated"):
        cqm.align(*pair)


def test_an_outline_on_black_is_enough():
    shape = (texture(3, 8) > 0.5).astype(float)
    assert_shift(cqm.align(shape[None, 30:158, 30:158], shape[None, 36:164, 21:149]))


def test_a_small_object_that_moves_does_not_move_the_scene():
    first, second = views(texture(0), (0, 0))
    first[0, 20:50, 20:50] = second[0, 26:56, 30:60] = texture(1, side=30)
    found = cqm.align(first, second)
    assert_shift(found, (0, 0))
    assert np.hypot(*np.subtract(found.worst_place, (38, 40))) < 20


@pytest.mark.parametrize(
    "linear", [np.eye(2), turn(3, 1.04), pytest.param(turn(35), marks=pytest.mark.slow)]
)
def test_inverted_contrast(toys, linear):
    values = np.asarray(toys[15]) / 65535
    test, matrix = captured_again(values, linear)
    found = cqm.align(values, 1 - test)
    assert error(found, matrix) < 0.2
    assert "contrast is inverted" in found.description


@pytest.mark.slow
def test_red_against_near_infrared(data_folder):
    file = data_folder / "cubes" / "other" / "Indian_pines_corrected.npy"
    values = np.load(file).astype(float)
    red, infrared = values[None, 10:130, 10:130, 29], values[None, 16:136, 1:121, 45]
    assert_shift(cqm.align(red, infrared), within=0.5)


@pytest.mark.parametrize(
    ("scene", "shift", "simplest"),
    [
        (np.add.outer(*[np.sin(np.arange(200) * np.pi / 8)] * 2), (-11, -2), (5, -2)),
        (texture(4) + texture(4)[::-1, ::-1], (-6, 9), (-6, 9)),
    ],
    ids=["lattice", "symmetric"],
)
def test_a_tie_takes_the_simplest_and_says_so(scene, shift, simplest):
    with pytest.warns(cqm.CqmWarning, match="ambiguous"):
        found = cqm.align(*views(scene, shift))
    assert_shift(found, simplest)
    assert found.ambiguous
    assert "ambiguous" in found.test.metadata["history"][-1]["description"]
    marked = cqm.align(*views(scene, shift), points=[((50, 50), np.add(shift, 50))])
    assert_shift(marked, shift)


def test_a_local_warp_is_reported_where_it_is():
    first, second = views(texture(0))
    bump = 4 * np.exp(-((Y - 90) ** 2 + (X - 45) ** 2) / 600)
    second = ndimage.map_coordinates(second[0], [Y + bump, X])[None]
    with pytest.warns(cqm.CqmWarning, match="No one transform fits"):
        found = cqm.align(first, second)
    assert np.hypot(*np.subtract(found.worst_place, (96, 36))) < 20
    assert found.correlation > 0.9


def test_a_charts_backdrop_is_left_out_of_both_images():
    chart = np.asarray(cqm.sample_cube("metamer_chart"))[::8]
    moved = np.pad(chart, ((0, 0), (9, 0), (30, 0)))[:, :-9, :-30]
    np.testing.assert_allclose(cqm.align(chart, moved).matrix[:2], [[1, 0, 9], [0, 1, 30]])
