import numpy as np
import pytest
from scipy import ndimage
from scipy.io import loadmat
from skimage.transform import warp

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.metadata.position import transform_points
from napari_cqm.preparation.alignment import pictures
from napari_cqm.preparation.alignment.warp import WarpedSource, corners, interpolate
from napari_cqm.sources import ArraySource
from tests.cubes import counting_cube

STILL = cqm.sample_cube()[2::7, 60:190, 40:200]
VALUES = np.asarray(STILL) / 10000
PLACE = "UTM, 1, 1, 500000, 4000000, 2, 2, 33, North, WGS-84, units=Meters"


def turn(degrees, scale=1.0):
    cos, sin = scale * np.cos(np.radians(degrees)), scale * np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]])


def captured_again(values, linear, shift=(2.3, -3.6)):
    """A darker, noisy and smaller view by SciPy's splines, and its true matrix."""
    scale, size = abs(np.linalg.det(linear)) ** 0.5, np.array(values.shape[1:])
    shape, matrix = (0.9 * scale * size).astype(int), np.eye(3)
    matrix[:2] = np.column_stack([linear, (shape - 1) / 2 - linear @ (size - 1) / 2 + shift])
    values = ndimage.gaussian_filter(values, (0, *[0.4 / scale * (scale < 0.9)] * 2))
    inverse = np.linalg.inv(matrix)
    test = np.array([ndimage.affine_transform(b, inverse, 0, shape, cval=np.nan) for b in values])
    return 0.7 * test + 0.05 + np.random.default_rng(0).normal(0, 0.01, test.shape), matrix


def error(found, matrix):
    """At the worst corner, in the test's pixels."""
    points = corners(found.test.shape[1:])
    return np.hypot(
        *(transform_points(found.matrix, points) - transform_points(matrix, points)).T
    ).max()


@pytest.fixture(scope="module")
def scenes(data_folder, cave):
    natural = cqm.open_cube(data_folder / "cubes" / "matlab" / "testMSI_2.mat", band_axis=-1)
    return {
        "toys": np.asarray(cave[10:21:2]) / 65535,
        "natural": np.asarray(natural[10:21:2], float),
    }


@pytest.mark.parametrize(
    ("scene", "linear", "model", "words"),
    [
        ("toys", np.eye(2), "shift", "pixels up and"),
        ("toys", turn(3, 1.04), "similarity", "3.00° counterclockwise, scaled by 1.04"),
        ("natural", turn(90), "shift", "by 90° counterclockwise"),
        ("natural", turn(0, 0.625), "similarity", "scaled by 0.62"),
        ("natural", turn(-140), "rigid", "140.00° clockwise"),
        ("natural", turn(-20, 1.3) @ np.diag([1, -1]), "similarity", "flipped left to right"),
        ("natural", np.array([[1.1, 0.06], [-0.02, 0.93]]), "affine", "along one direction"),
    ],
)
def test_known_warps_of_real_scenes_are_found(scenes, scene, linear, model, words):
    # The bands differ but interleave, as these lenses magnify blue and red unequally.
    test, matrix = captured_again(scenes[scene][1:4:2], linear)
    found = cqm.align(scenes[scene][::2], test)
    assert error(found, matrix) < 0.1
    assert (found.model, found.interpolated) == (model, True)
    assert words in str(found)


def test_pavia_meets_the_transform_that_its_authors_made_it_with(data_folder):
    file = data_folder / "cubes" / "matlab" / "reg_pavia_dataset.mat"
    stored = loadmat(file)
    found = cqm.align(file, stored["rgb1"])
    # Theirs acts on (x, y), and scales before it turns.
    linear = (stored["T"][:2, :2] * stored["s"].ravel())[::-1, ::-1]
    np.testing.assert_allclose(found.matrix[:2, :2], linear, atol=0.01)
    assert (found.test.shape, found.test.rgb, found.overlap) == ((3, 80, 50), True, 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda v: v, "in place"),
        (lambda v: v[:, 7:, :-30], "shifted 7 pixels up"),
        (lambda v: v[:, ::-1], "flipped top to bottom"),
        (lambda v: v.swapaxes(1, 2), "transposed"),
        (lambda v: np.rot90(v, -1, (1, 2))[:, 3:], "90° clockwise"),
        (lambda v: v[::-1, :, 1:], "bands ran backward"),
    ],
)
def test_whole_pixels_are_copied_exactly(change, words):
    found = cqm.align(VALUES, change(VALUES))
    values = np.asarray(found.test)
    inside = ~np.isnan(values)
    np.testing.assert_array_equal(values[inside], VALUES[inside])
    assert inside.sum() == change(VALUES).size == round(found.overlap * VALUES.size)
    assert words in found.description
    assert not found.interpolated


def test_a_finer_test_is_averaged_and_takes_the_references_place():
    fine = replace_cube(STILL, metadata={"map_info": PLACE})
    coarse = cqm.bin_cube(fine, spatial=3)
    found = cqm.align(coarse, fine)
    np.testing.assert_allclose(found.test, coarse, atol=10)
    assert found.test.metadata["map_info"] == coarse.metadata["map_info"]


def test_compare_aligns_pixels_and_wavelengths_in_one_step():
    whole = cqm.sample_cube()
    result = cqm.compare(STILL, whole[::-1, 50:, ::-1], "mse", align=True)["mse"]
    assert result.score == 0
    steps = [step["operation"] for step in result.test.metadata["history"]]
    assert steps == ["crop", "resample", "align"]


def test_a_large_image_is_binned_then_refined_in_windows(monkeypatch, scenes):
    monkeypatch.setattr(pictures, "_MAX_PIXELS", 128**2)
    monkeypatch.setattr("napari_cqm.preparation.alignment.search._WINDOW", 64)
    test, matrix = captured_again(scenes["toys"][:1], turn(2))
    reference = counting_cube(scenes["toys"][:1])
    assert error(cqm.align(reference, test), matrix) < 0.05
    assert reference.source.voxels < 1.2 * 512**2


@pytest.mark.parametrize("order", [0, 1, 3])
def test_tiles_of_a_warp_agree_with_the_whole(order, request):
    matrix = np.array([[0.9, -0.3, 20.2], [0.3, 0.9, -11.7], [0, 0, 1]])
    cube = cqm.Cube(WarpedSource(ArraySource(VALUES), matrix, (130, 160), order))
    whole = cube.source.read()
    if order < 3:
        theirs = ndimage.affine_transform(VALUES[0], matrix, order=order, mode="nearest")
        assert np.nanmedian(np.abs(whole[0] - theirs)) < 1e-12
    request.getfixturevalue("small_tiles")
    np.testing.assert_allclose(cube, whole, atol=1e-9)


@pytest.mark.parametrize("order", [1, 3])
def test_a_float32_warp_keeps_its_digits_on_an_offset(order):
    values = (VALUES + 1e4).astype(np.float32)
    matrix = np.array([[0.9, -0.3, 20.2], [0.3, 0.9, -11.7], [0, 0, 1]])
    single, double = (
        WarpedSource(ArraySource(each), matrix, (130, 160), order).read()
        for each in (values, values.astype(float))
    )
    np.testing.assert_allclose(single, double, rtol=2e-7)


def test_points_serve_where_the_images_cannot():
    flat = np.ones((2, 40, 50))
    found = cqm.align(flat, flat, points=[((5, 5), (7, 4))])
    np.testing.assert_array_equal(found.matrix[:2], [[1, 0, 2], [0, 1, -1]])
    assert "the points alone" in found.description

    test, matrix = captured_again(VALUES, turn(50, 1.2))
    places = np.array([[30, 50], [100, 60], [60, 120]])
    found = cqm.align(
        VALUES, test, points=np.stack([places, transform_points(matrix, places).round()], 1)
    )
    assert error(found, matrix) < 0.1


def test_positions_on_one_map_serve_for_tiny_cubes():
    placed = replace_cube(STILL, metadata={"map_info": PLACE})
    with pytest.warns(cqm.CqmWarning, match="map positions were used as they are"):
        found = cqm.align(placed[:, :10, :10], placed[:, 2:12, 3:13])
    np.testing.assert_array_equal(found.matrix[:2], [[1, 0, -2], [0, 1, -3]])
    with pytest.raises(cqm.CqmError, match="do not overlap"):
        cqm.align(placed[:, :10, :10], placed[:, 20:30, :10])


def noise(seed, sigma=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).random((1, 40, 40)), sigma)


@pytest.mark.parametrize(
    ("reference", "test"),
    [
        pytest.param(
            cqm.sample_cube("metamer_chart")[4::9], cqm.sample_cube()[4::9], marks=pytest.mark.slow
        ),
        (noise(0, 3), noise(1, 3)),
        (np.ones((1, 40, 40)), np.ones((1, 40, 40))),
        (np.full((1, 40, 40), np.nan), noise(0)),
        (np.repeat(noise(0)[:, :1], 40, axis=1),) * 2,
        (VALUES[:, :11, :9],) * 2,
    ],
    ids=["two charts", "unrelated", "flat", "empty", "stripes", "tiny"],
)
def test_no_transform_is_made_up(reference, test):
    with pytest.raises(cqm.CqmError, match=r"Cannot align.*points="):
        cqm.align(reference, test)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": [(1, 2)]}, "must be pairs"),
        ({"points": [((1, 2), (500, 2))]}, "is outside"),
        ({"points": [((1, 2), (5, 5)), ((50, 60), (5, 5))]}, "on each other"),
        ({"model": "elastic"}, "model must be one of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.align(VALUES, VALUES, **options)


def test_a_model_that_does_not_fit_is_warned_of():
    with pytest.warns(cqm.CqmWarning, match="shift model leaves"):
        cqm.align(VALUES, captured_again(VALUES, turn(5))[0], model="shift")


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("shape", [(30, 41), (1, 2)])
def test_interpolation_is_scikit_images(order, shape):
    rng = np.random.default_rng(0)
    plane = np.where(rng.random(shape) < 0.01, np.nan, rng.random(shape))
    matrix = np.array([[0.9913, 0.0707, -8.3], [-0.0619, 1.1031, -7.2111], [0, 0, 1]])
    as_xy = matrix[[1, 0, 2]][:, [1, 0, 2]]
    expected = warp(plane, as_xy, output_shape=(50, 57), order=order, mode="edge", clip=False)
    np.testing.assert_allclose(interpolate(plane, matrix, (50, 57), order), expected, atol=1e-12)
