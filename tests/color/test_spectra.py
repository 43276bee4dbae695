import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.color import cie, srgb
from napari_cqm.color.spectra import Tristimulus, covers_visible, photopic_weights

TEN_NM = np.arange(400.0, 701, 10)


@pytest.fixture(scope="module")
def munsell(data_folder):
    """Wavelengths, and (wavelength, chip) reflectances at 1 nm."""
    files = (data_folder / "reference").glob("Munsell1269*.dat")
    table = np.loadtxt(max(files, key=lambda file: file.stat().st_size), delimiter=",")
    return table[:, 0], table[:, 1:]


@pytest.mark.parametrize("illuminant", ["D65", "A"])
def test_munsell_chips_at_10_nm_keep_their_1_nm_color(munsell, illuminant):
    colour = cie.colour_science()
    wavelengths, chips = munsell
    shape = colour.SpectralShape(380, 800, 1)
    cmfs = colour.MSDS_CMFS[cie.OBSERVERS["1931"]].copy().trim(shape)
    lamp = colour.SDS_ILLUMINANTS[illuminant].copy().align(shape)
    spectra = np.vstack([np.ones(len(wavelengths)), chips.T])
    fine = colour.msds_to_XYZ(spectra, cmfs, lamp, method="Integration", shape=shape)
    to_xyz = Tristimulus.of(TEN_NM, illuminant)
    coarse = to_xyz(chips[np.isin(wavelengths, TEN_NM)])
    differences = colour.delta_E(
        colour.XYZ_to_Lab(fine[1:] / 100, colour.XYZ_to_xy(fine[0])),
        colour.XYZ_to_Lab(coarse / 100, colour.XYZ_to_xy(to_xyz.white)),
        method="CIE 2000",
    )
    assert len(differences) == 1269
    assert differences.max() < 1.1


@pytest.mark.parametrize(
    ("illuminant", "observer", "white"),
    [
        ("D65", "1931", (95.047, 100, 108.883)),
        ("A", "2", (109.850, 100, 35.585)),
        ("d65", 1964, (94.811, 100, 107.304)),
    ],
)
def test_a_perfect_white_is_the_published_one_and_shows_neutral(illuminant, observer, white):
    to_xyz = Tristimulus.of(np.array([410.0, 690, 500, 500, 620]), illuminant, observer)
    xyz = to_xyz(np.ones((5, 1)))
    np.testing.assert_allclose(xyz[0], white, atol=0.02)
    np.testing.assert_allclose(srgb.xyz_to_srgb(xyz / 2, to_xyz.white), 0.735357, atol=1e-6)


def test_a_gap_is_the_same_as_a_missing_band(munsell):
    spectra = munsell[1][20:321:10, ::100]
    kept = ~np.isin(np.arange(31), [0, 7, 8, 30])
    wanted = Tristimulus.of(TEN_NM[kept])(spectra[kept])
    gappy = np.where(kept[:, None], spectra, np.nan)
    np.testing.assert_allclose(Tristimulus.of(TEN_NM)(gappy), wanted)
    np.testing.assert_allclose(Tristimulus.of(TEN_NM, good_bands=kept)(gappy), wanted)
    np.testing.assert_allclose(Tristimulus.of(TEN_NM[::-1])(gappy[::-1]), wanted)


def test_srgb_agrees_with_colour_science_and_inverts():
    colors = np.random.default_rng(0).random((200, 3)) ** 3
    xyz = srgb.srgb_to_xyz(colors)
    np.testing.assert_allclose(xyz, 100 * cie.colour_science().sRGB_to_XYZ(colors), atol=0.01)
    np.testing.assert_allclose(srgb.xyz_to_srgb(xyz, srgb.srgb_white()), colors, atol=1e-9)


def test_photopic_weights_do_not_depend_on_the_sampling(munsell):
    wavelengths, chips = munsell
    differences = chips[:, 1::50] - chips[:, :-1:50]
    norms = [
        np.linalg.norm(photopic_weights(wavelengths[rows])[:, None] * differences[rows], axis=0)
        for rows in (slice(None), slice(20, 321, 10))
    ]
    np.testing.assert_allclose(*norms, rtol=0.03)


def test_color_needs_good_bands_across_the_visible():
    assert covers_visible(TEN_NM)
    assert not covers_visible(TEN_NM, TEN_NM < 650)
    assert not covers_visible(None)


def test_an_illuminant_can_be_a_name_or_a_spectrum():
    np.testing.assert_array_equal(cie.illuminant_power("F2"), cie.illuminant_power("FL2"))
    for own in ([(700, 400), (3, 0)], {400: 0, 700: 3}):
        assert cie.illuminant_power(own, np.array([380, 500, 720])).tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    "options",
    [{"illuminant": "sun"}, {"illuminant": [(0.4, 0.7), (1, 1)]}, {"observer": "2015"}],
)
def test_an_unknown_lamp_or_observer_is_refused(options):
    with pytest.raises(cqm.CqmError, match=next(iter(options))):
        Tristimulus.of(TEN_NM, **options)


def test_the_tables_in_our_file_are_those_of_colour_science():
    colour = cie.colour_science()
    theirs = {**colour.SDS_ILLUMINANTS, **colour.MSDS_CMFS, **colour.colorimetry.SDS_LEFS_PHOTOPIC}
    assert {*cie.COMMON_ILLUMINANTS, *cie.OBSERVERS.values()} < set(cie._common_tables())
    for name, (wavelengths, values) in cie._common_tables().items():
        np.testing.assert_array_equal(wavelengths, theirs[name].wavelengths)
        np.testing.assert_array_equal(values, theirs[name].values)
