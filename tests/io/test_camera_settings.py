"""Exposure, gain and ceiling: read from each maker's header, and kept through later steps."""

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.io.formats.envi.header import header_metadata, read_fields
from napari_cqm.metadata.camera import CameraSetting, camera_setting, signal_ratio
from tests.io.files import header_text, write_envi

TWO_SENSORS = {"tint1": 28, "tint2": 8, "vimg1": "{1, 2}", "vimg2": "{3, 6}"}
MAKERS = {
    "resonon": header_text(shutter=10, gain=20, ceiling=4095, bit_depth=12),
    "headwall": header_text() + ";Exposure (ms) = 10\n;analog gain = 13.9\n;digital gain = 0\n",
    "hyspex": header_text(description="{\n Frameperiod = 45624\n Integration time = 10000\n}"),
    "specim": header_text(tint="10,0"),
    "fenix": header_text(**TWO_SENSORS),
}


def settings_of(cube):
    names = "exposure", "gain", "ceiling"
    return {name: camera_setting(cube.metadata, name, cube.shape[0]) for name in names}


def test_real_headers(data_folder, subtests):
    wanted = {
        "headwall_mvx_darkReference": ([100.0033437], (13.8999996, 0)),
        "hyspex_HySpexNIR": ([8.5], None),
        "scyllarus_apples_small": ([200], (1,)),
        "specim_fenix1k_Radiometric_8x2": ([40] * 88 + [7.4992] * 246, None),
        "specim_fenix_Radiometric_4x2": ([28] * 174 + [7.9992] * 276, None),
    }
    for header in (data_folder / "envi_headers").iterdir():
        if header.stem.startswith(("NOT", "enmap_library", "hylite_hypercloud")):
            continue
        with subtests.test(header.name):
            fields = read_fields(header)
            metadata, bands = header_metadata(fields, "").extra, int(fields["bands"])
            exposure, gain = (camera_setting(metadata, key, bands) for key in ("exposure", "gain"))
            times, gains = wanted.get(header.stem, (None, None))
            assert (exposure and list(exposure.values)) == pytest.approx(times)
            assert exposure is None or exposure.certain
            assert (gain and gain[:2]) == (gains and (gains, False))


def test_resonon_states_all_three(tmp_path):
    found = settings_of(cqm.open_cube(write_envi(tmp_path, MAKERS["resonon"])))
    assert [each[:2] for each in found.values()] == [((10,), True), ((10,), True), ((4095,), True)]


def test_unknown_meanings_are_marked(tmp_path):
    found = settings_of(cqm.open_cube(write_envi(tmp_path, exposure=5, gain=2, bit_depth=12)))
    assert [each[:2] for each in found.values()] == [((5,), False), ((2,), False), ((12,), False)]


@pytest.mark.parametrize("name", ["a.hdr", "a.tif", "a.zarr", "coded.zarr"])
@pytest.mark.parametrize("maker", MAKERS)
def test_settings_survive_saving(tmp_path, maker, name):
    cube = cqm.open_cube(write_envi(tmp_path, MAKERS[maker]))[1:]
    before, coded = settings_of(cube), name.startswith("coded")
    assert before["exposure"][:2] == ((28, 8, 8, 8, 8) if maker == "fenix" else (10,), True)
    cqm.save_cube(cqm.compress(cube, "lerc") if coded else cube, tmp_path / name, coded=coded)
    assert settings_of(cqm.open_cube(tmp_path / name)) == before


def test_per_band_times_follow_the_bands(tmp_path):
    cube = cqm.open_cube(write_envi(tmp_path, **TWO_SENSORS))
    assert settings_of(cube[3:])["exposure"][:2] == ((8,), True)
    assert settings_of(cqm.bin_cube(cube, spatial=2, spectral=2))["exposure"].values == (28, 8, 8)
    assert settings_of(cqm.bin_cube(cube, spectral=3))["exposure"][:2] == ((28, 8), False)


def test_an_edit_to_a_saved_header_counts(tmp_path):
    cqm.save_cube(write_envi(tmp_path, tint=10), saved := tmp_path / "a.hdr")
    saved.write_text(saved.read_text().replace("\ntint = 10", "\ntint = 20"))
    assert settings_of(cqm.open_cube(saved))["exposure"].values == (20,)


@pytest.mark.parametrize(
    ("name", "first", "second", "ratio"),
    [
        ("exposure", ((28, 8), True, "tint"), ((4,), True, "shutter"), [7, 2]),
        ("exposure", ((6,), False, "exposure"), ((3,), False, "exposure"), [2]),
        ("exposure", ((6,), False, "exposure"), ((3,), True, "tint"), None),
        ("gain", ((6,), False, "gain"), ((3,), False, "gain"), None),
        ("gain", ((0,), False, "gain"), ((0,), False, "gain"), [1]),
    ],
)
def test_ratios(name, first, second, ratio):
    np.testing.assert_equal(
        signal_ratio(name, CameraSetting(*first), CameraSetting(*second)), ratio
    )
