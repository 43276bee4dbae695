"""Files that cameras and other programs wrote."""

import math

import numpy as np
import pytest

import napari_cqm as cqm
from napari_cqm.io.formats.envi.header import header_layout, read_fields
from tests.io.files import WAVELENGTHS, assert_values, ramp, with_warnings

GUESSED = {"SalinasA.mat", "testMSI_2.mat", "Indian_pines_corrected.npy"}
NOT_CUBES = {
    "NOT_ENVI_esri_style_plantcv": "ESRI",
    "NOT_ENVI_maxiv_stxm": "STXM",
    "enmap_library_berlin": "spectral library",
    "hylite_hypercloud": "point cloud",
}
# Bands, and the first wavelength in nm, as the headers' text gives them.
HEADERS = {
    "engeomap_cubus_gamsberg": (189, 426.820007),
    "enmap_berlin": (177, 460),
    "enmap_hires_berlin": (3, 665),
    "gdal_classes": (1, None),
    "gdal_rotation": (1, None),
    "gdal_rpc": (1, None),
    "headwall_mvx_darkReference": (301, 400),
    "hylite_image": (450, 378.19),
    "hyspc_example2_no_byte_order": (1738, 1e7 / 649.9),
    "hyspex_HySpexNIR": (288, 954.982492),
    "isofit_obs_ortdem": (11, None),
    "isofit_surface_model_ucsb": (2151, 350),
    "resonon_pika_georectified": (240, 394.6),
    "scyllarus_apples_small": (30, 430),
    "silmae_house_uint16_rad": (128, 456),
    "specim_fenix1k_Radiometric_8x2": (334, 380.85),
    "specim_fenix_Radiometric_4x2": (450, 378.19),
}
CAUSES = {
    "warn_longer_than_header": "longer than its header",
    "warn_wavelength_count": "6 bands but 5 wavelengths",
    "refuse_huge_claim": "header is wrong",
    "refuse_missing_data_file": "data file .* is missing",
    "refuse_truncated": "truncated",
    "refuse_unknown_interleave": "interleave = tiled",
}


def test_every_cube_opens_as_it_was_decoded_independently(data_folder, expected, subtests):
    for name, wanted in expected["cubes"].items():
        with subtests.test(name):
            cube, said = with_warnings(cqm.open_cube, data_folder / name)
            assert "band_axis" in said if name.rpartition("/")[2] in GUESSED else not said
            values = cube.data.compute()
            assert (list(values.shape), str(values.dtype)) == (wanted["shape"], wanted["dtype"])
            assert values.sum(dtype=float) == pytest.approx(wanted["sum"], rel=1e-12)
            assert values[tuple(wanted["probe"]["index"])] == wanted["probe"]["value"]
            ends = None if cube.wavelengths is None else list(cube.wavelengths[[0, -1]])
            assert ends == pytest.approx(wanted["wavelengths"], abs=1e-3)
            assert (cube.data_range, cube.nodata) == (
                wanted.get("data_range"),
                wanted.get("nodata"),
            )


def test_no_real_file_gives_a_false_alarm(data_folder):
    suffixes = {".hdr", ".mat", ".h5", ".tif", ".npy", ".png", ".bmp"}
    files = [f for name in ("cubes", "reference") for f in (data_folder / name).rglob("*")]
    cubes = [f for f in files if f.suffix in suffixes and f.name != "Spectra_224.mat"]
    notes = {f.name: with_warnings(cqm.open_cube, f)[0].notes for f in cubes}
    kinds = {name: [note.kind for note in each] for name, each in notes.items() if each}
    # These three hold a bare array, whose band axis can only be guessed.
    assert kinds == {name: ["band_axis"] for name in GUESSED}


def test_a_data_file_opens_as_its_header_does(data_folder):
    files = [file for file in (data_folder / "cubes/envi").iterdir() if file.suffix != ".hdr"]
    assert len(files) == 12
    for file in files:
        cube = cqm.open_cube(file)
        again = cqm.open_cube(cube.source.paths[1])
        assert (again.source.paths, repr(again)) == (cube.source.paths, repr(cube))


def test_every_header_parses_or_is_named_for_what_it_is(data_folder, tmp_path, subtests):
    for header in (data_folder / "envi_headers").iterdir():
        with subtests.test(header.name):
            if header.stem in NOT_CUBES:
                with pytest.raises(cqm.CqmError, match=f"{header.name}.*{NOT_CUBES[header.stem]}"):
                    cqm.open_cube(header)
                continue
            layout = header_layout(read_fields(header), header.name)
            with (tmp_path / header.stem).open("wb") as file:
                file.truncate(layout.offset + math.prod(layout.shape) * layout.dtype.itemsize)
            (tmp_path / header.name).write_bytes(header.read_bytes())
            cube = cqm.open_cube(tmp_path / header.name)
            first = None if cube.wavelengths is None else cube.wavelengths[0]
            assert (cube.shape[0], first) == pytest.approx(HEADERS[header.stem])


def test_every_awkward_file_has_its_outcome(data_folder, subtests):
    headers = list((data_folder / "awkward").glob("*.hdr"))
    assert len(headers) == 18
    for header in headers:
        with subtests.test(header.name):
            if header.name.startswith("refuse"):
                with pytest.raises(cqm.CqmError, match=CAUSES[header.stem]) as error:
                    cqm.open_cube(header)
                assert header.stem in str(error.value)
                continue
            cube, said = with_warnings(cqm.open_cube, header)
            assert_values(cube, ramp())
            assert CAUSES[header.stem] in said if header.name.startswith("warn") else not said
            assert cube.data_range == 10000
            if header.stem == "warn_wavelength_count":
                assert cube.wavelengths is None
            else:
                assert cube.wavelengths.tolist() == WAVELENGTHS


def test_a_file_with_no_cube_says_what_it_holds(data_folder):
    with pytest.raises(cqm.CqmError, match=r"no cube in .*Libs_endmembers \(1 x 336 cell\)"):
        cqm.open_cube(data_folder / "cubes/matlab/Spectra_224.mat")


def test_enmap_bad_bands_are_its_empty_ones(data_folder):
    cube = cqm.open_cube(data_folder / "cubes/other/enmap_potsdam_tile_96_96.tif")
    empty = (np.asarray(cube) == cube.nodata).all(axis=(1, 2))
    assert empty.sum() == 6
    np.testing.assert_array_equal(cube.good_bands, ~empty)
    assert cube.metadata["fwhm"][0] == 6.99561


def test_a_map_position_crosses_between_formats(data_folder, tmp_path):
    import spectral
    import tifffile

    cqm.save_cube(data_folder / "cubes/other/enmap_potsdam_tile_96_96.tif", tmp_path / "a.hdr")
    info = spectral.envi.read_envi_header(tmp_path / "a.hdr")["map info"]
    assert info[:10] == [
        "UTM",
        "1.0",
        "1.0",
        "365055.0",
        "5807085.0",
        "30.0",
        "30.0",
        "33",
        "North",
        "WGS-84",
    ]
    cqm.save_cube(data_folder / "cubes/envi/envi_rgbsmall_bil.hdr", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        position = file.geotiff_metadata
    assert position["ModelTiepoint"][3:5] == [-44.84032, -22.932584]
    assert position["GeographicTypeGeoKey"] == 4326
