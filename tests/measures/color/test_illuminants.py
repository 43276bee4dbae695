"""Metamerism, ΔE under several lights, XYZ and CIELAB, against colour-science."""

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.color.cie import GRID, colour_science
from napari_cqm.measures.color.delta_e import describe_visibility
from tests.cubes import counting_cube

WAVELENGTHS = np.arange(400, 701, 10)
TABLES = np.random.default_rng(0).uniform(0.1, 0.8, (2, 12, 31))
PAIR = [cqm.as_cube(table[None], band_axis=-1, wavelengths=WAVELENGTHS) for table in TABLES]
PICTURE = np.random.default_rng(0).integers(0, 256, (5, 6, 3), np.uint8)


def their_colors(table, illuminant, observer="CIE 1931 2 Degree Standard Observer"):
    """XYZ and CIELAB of (sample, band) reflectances."""
    colour = colour_science()
    shape, light = colour.SpectralShape(360, 830, 1), colour.SDS_ILLUMINANTS[illuminant]
    light = colour.SpectralDistribution(np.interp(GRID, light.wavelengths, light.values), GRID)
    spectra = np.array([np.interp(GRID, WAVELENGTHS, row) for row in [*table, np.ones(31)]])
    xyz = colour.msds_to_XYZ(
        spectra, colour.MSDS_CMFS[observer], light, method="Integration", shape=shape
    )
    return xyz[:-1], colour.XYZ_to_Lab(xyz[:-1] / 100, colour.XYZ_to_xy(xyz[-1]))


@pytest.mark.parametrize("illuminant", ["D65", "A", "FL11"])
def test_xyz_and_lab(illuminant):
    xyz, lab = their_colors(TABLES[0], illuminant, "CIE 1964 10 Degree Standard Observer")
    for convert, expected in (cqm.to_xyz, xyz), (cqm.to_lab, lab):
        found = convert(PAIR[0], illuminant=illuminant, observer="1964")
        np.testing.assert_allclose(found[0], expected, atol=1e-8)


def test_lab_of_a_picture():
    colour = colour_science()
    expected = colour.XYZ_to_Lab(colour.sRGB_to_XYZ(PICTURE / 255))
    np.testing.assert_allclose(cqm.to_lab(PICTURE), expected, atol=0.03)
    with pytest.warns(cqm.CqmWarning, match="illuminant and observer are ignored"):
        cqm.to_lab(PICTURE, illuminant="A")


@pytest.mark.usefixtures("small_tiles")
def test_lab_is_lazy_and_is_what_delta_e_compares():
    values = np.random.default_rng(0).random((2, 31, 20, 30), np.float32)
    values[0, :, 3, 4], values[:, 7, 5] = np.nan, np.nan
    cubes = [counting_cube(each, wavelengths=WAVELENGTHS) for each in values]
    first, second = map(cqm.to_lab, cubes)
    assert (first.shape, cubes[0].source.voxels) == ((20, 30, 3), 0)
    distances = np.linalg.norm(np.asarray(first - second), axis=-1)
    np.testing.assert_allclose(distances, cqm.delta_e(*cubes, method="cie76").map, rtol=1e-6)
    with pytest.raises(cqm.CqmError, match="no wavelengths"):
        cqm.to_xyz(values[1])


@pytest.mark.parametrize(("method", "theirs"), [("ciede2000", "CIE 2000"), ("cie76", "CIE 1976")])
def test_the_metamerism_index(method, theirs):
    index = getattr(colour_science().difference, "Lab_to_metamerism_index", None)
    if index is None:
        pytest.skip("this colour-science has no metamerism index")
    labs = [their_colors(table, light)[1] for light in ("FL2", "D50") for table in TABLES[::-1]]
    result = cqm.metamerism(*PAIR, illuminant="D50", test_illuminant="FL2", method=method)
    np.testing.assert_allclose(result.map[0], index(*labs, "Additive", theirs), rtol=1e-6)


def test_several_lights_take_one_pass_and_name_the_worst():
    reference = counting_cube(TABLES[0].T[:, None], wavelengths=WAVELENGTHS)
    lights = cqm.compare_illuminants(reference, PAIR[1])
    assert reference.source.reads.max() == 1
    expected = {
        name: colour_science().delta_E(*(their_colors(table, name)[1] for table in TABLES)).mean()
        for name in lights
    }
    frame = lights.to_frame().set_index("illuminant")
    assert frame["mean"].to_dict() == pytest.approx(expected)
    assert lights.worst == max(expected, key=expected.get)
    assert f"The worst light is {lights.worst}." in repr(lights)


def test_a_light_of_ones_own_needs_a_name():
    lamp = [400, 700], [1, 1]
    lights = cqm.compare_illuminants(*PAIR, {"flat": lamp, "E": "E"})
    assert lights["flat"].score == pytest.approx(lights["E"].score)
    for wrong in [lamp], [], None:
        with pytest.raises(cqm.CqmError, match="a list of CIE names, or a dict"):
            cqm.compare_illuminants(*PAIR, wrong)


@pytest.mark.parametrize("function", [cqm.metamerism, cqm.compare_illuminants])
def test_a_picture_has_no_color_under_another_light(function):
    with pytest.raises(cqm.CqmError, match="is an RGB picture"):
        function(PICTURE, PICTURE)


def test_the_sentence_on_what_an_eye_sees():
    test = TABLES[0] * np.where(np.arange(12) < 3, 1.3, 1.001)[:, None]
    result = cqm.delta_e(PAIR[0], cqm.as_cube(test[None], band_axis=-1))
    assert (
        "25% of the pixels differ visibly in color (above 1 in CIEDE2000)"
        in describe_visibility(result)
    )
    assert describe_visibility(cqm.delta_e(PAIR[0], PAIR[0])).startswith("No pixel's color")
    assert not describe_visibility(cqm.delta_e(*PAIR, method="cie76"))
