"""TIFF, pictures and folders of band images."""

import pickle

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_cqm as cqm
from napari_cqm.io.formats.tiff import pages as tiff_pages
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp, with_warnings

VALUES = noise((6, 37, 45))
PICTURE = noise((20, 30, 3), "u1")
LAYOUTS = {
    "pages": (VALUES, {}),
    "bare pages": (VALUES, {"metadata": None}),
    "planar": (VALUES, {"planarconfig": "separate"}),
    "interleaved": (VALUES.transpose(1, 2, 0), {"planarconfig": "contig"}),
    "ome": (VALUES, {"ome": True, "metadata": {"axes": "CYX"}}),
    "imagej": (VALUES, {"imagej": True}),
}
STORAGE = {
    "plain": {},
    "big-endian": {"byteorder": ">"},
    "lzw strips": {"compression": "lzw", "rowsperstrip": 5, "predictor": True},
    "deflate tiles": {"compression": "zlib", "tile": (16, 32), "byteorder": ">"},
}


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_tiff_layouts(tmp_path, layout, storage):
    stored, options = LAYOUTS[layout]
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, stored, photometric="minisblack", **options, **STORAGE[storage])
    cube = cqm.open_cube(path)
    assert_values(cube, VALUES)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cube.source)).read(), VALUES)
    content = path.read_bytes()
    for length in (6, len(content) // 2, len(content) * 9 // 10):
        path.write_bytes(content[:length])
        with pytest.raises(cqm.CqmError, match=r"a\.tif"):
            cqm.open_cube(path)


def test_a_band_or_a_spectrum_decodes_only_its_own_tiles(tmp_path, monkeypatch, memory_limit):
    tifffile.imwrite(tmp_path / "a.tif", VALUES, compression="zlib", tile=(16, 16))
    memory_limit(0)
    decoded, decode = [], tiff_pages._Decoder.__call__
    monkeypatch.setattr(tiff_pages._Decoder, "__call__", lambda *a: decoded.append(1) or decode(*a))
    cube = cqm.open_cube(tmp_path / "a.tif")
    assert not decoded
    np.testing.assert_array_equal(cube.data[2], VALUES[2])
    assert len(decoded) == 9
    np.testing.assert_array_equal(cube.data[:, 20, 20], VALUES[:, 20, 20])
    assert len(decoded) == 9 + 6


def test_bands_appended_one_by_one(tmp_path):
    for band in VALUES:
        tifffile.imwrite(tmp_path / "a.tif", band, append=True)
    assert_values(cqm.open_cube(tmp_path / "a.tif"), VALUES)


def test_a_bands_last_array_saved_as_pages_is_noticed(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VALUES.transpose(1, 2, 0))
    with pytest.warns(cqm.CqmWarning, match="guess is the last"):
        assert_values(cqm.open_cube(tmp_path / "a.tif"), VALUES)
    assert cqm.open_cube(tmp_path / "a.tif", band_axis=0).shape == (37, 45, 6)


def test_ome_wavelengths_pyramids_and_series(tmp_path):
    metadata = {"axes": "CYX", "Channel": {"EmissionWavelength": WAVELENGTHS}}
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as file:
        file.write(VALUES, subifds=1, metadata=metadata | {"Name": "left"})
        file.write(VALUES[:, ::2, ::2], subfiletype=1)
        file.write(VALUES + 1, metadata=metadata | {"Name": "right"})
    with pytest.raises(cqm.CqmError, match=r"left .* right .* variable="):
        cqm.open_cube(tmp_path / "a.ome.tif")
    cube = cqm.open_cube(tmp_path / "a.ome.tif", variable="left")
    assert_values(cube, VALUES)
    assert cube.wavelengths.tolist() == WAVELENGTHS


def test_a_time_series_of_cubes_is_refused(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", np.stack([VALUES] * 2), imagej=True, metadata={"axes": "TCYX"}
    )
    with pytest.raises(cqm.CqmError, match="T = 2, C = 6"):
        cqm.open_cube(tmp_path / "a.tif")


def _lsm_info(offset):
    """Zeiss's record of the sizes, followed by the two edges of each channel in meters."""
    info = np.zeros((), tifffile.TIFF.CZ_LSMINFO)
    info["MagicNumber"], info["StructureSize"] = 67127628, info.nbytes
    for axis, size in zip(("Channels", "Y", "X", "Z", "Time"), (*VALUES.shape, 1, 1), strict=True):
        info[f"Dimension{axis}"] = size
    info["OffsetChannelWavelength"] = offset + info.nbytes
    edges = np.add.outer(WAVELENGTHS, [-5, 5]) * 1e-9
    return info.tobytes() + np.int32(len(edges)).tobytes() + edges.tobytes()


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_lsm(tmp_path, compression):
    offset, options = 0, {"photometric": "minisblack", "planarconfig": "separate", "metadata": None}
    # The record holds its own place in the file, which the first writing reveals.
    for _ in range(2):
        info = _lsm_info(offset)
        with tifffile.TiffWriter(tmp_path / "a.lsm") as file:
            tag = (34412, "B", len(info), info, True)
            file.write(VALUES, extratags=[tag], compression=compression, **options)
            file.write(noise((3, 8, 8), "u1"), subfiletype=1, **options)
        offset = (tmp_path / "a.lsm").read_bytes().index(info)
    cube = cqm.open_cube(tmp_path / "a.lsm")
    assert_values(cube, VALUES)
    assert cube.wavelengths.tolist() == WAVELENGTHS
    assert cube.metadata["fwhm"] == pytest.approx([10] * 6)


def test_our_description_on_a_file_that_another_program_cut_down(tmp_path):
    cqm.save_cube(cqm.as_cube(VALUES, wavelengths=WAVELENGTHS), tmp_path / "a.tif")
    stale = tifffile.tiffcomment(tmp_path / "a.tif")
    options = {"photometric": "minisblack", "planarconfig": "separate", "metadata": None}
    tifffile.imwrite(tmp_path / "b.tif", VALUES[:2, :9], description=stale, **options)
    cube = cqm.open_cube(tmp_path / "b.tif")
    assert_values(cube, VALUES[:2, :9])
    assert cube.wavelengths is None


def test_gdal_sidecar(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", VALUES, photometric="minisblack", planarconfig="separate")
    bands = "".join(
        f'<PAMRasterBand band="{band}"><NoDataValue>7</NoDataValue><Scale>0.01</Scale>'
        f'<Metadata><MDI key="wavelength">{value}</MDI></Metadata></PAMRasterBand>'
        for band, value in enumerate(WAVELENGTHS, 1)
    )
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    cube = cqm.open_cube(tmp_path / "a.tif")
    assert (cube.wavelengths.tolist(), cube.nodata, cube.data_range) == (WAVELENGTHS, 7, 100)


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif", ".ppm"])
def test_pictures(tmp_path, suffix):
    Image.fromarray(PICTURE).save(tmp_path / f"color{suffix}")
    Image.fromarray(PICTURE[..., 0]).save(tmp_path / f"gray{suffix}")
    color, gray = (cqm.open_cube(tmp_path / f"{name}{suffix}") for name in ("color", "gray"))
    assert_values(color, PICTURE.transpose(2, 0, 1))
    assert_values(gray, PICTURE[None, ..., 0])
    assert (color.rgb, color.data_range, gray.rgb) == (True, 255, False)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("mode", ["RGBA", "P"])
def test_alpha_and_palettes(tmp_path, suffix, mode):
    image = Image.fromarray(PICTURE).convert(mode)
    image.save(tmp_path / f"a{suffix}")
    cube = cqm.open_cube(tmp_path / f"a{suffix}")
    assert cube.rgb
    assert_values(cube, np.asarray(image.convert("RGB")).transpose(2, 0, 1))


@pytest.mark.parametrize(("name", "options"), [("a.jpg", {}), ("a.tif", {"compression": "jpeg"})])
def test_jpeg(tmp_path, name, options):
    Image.fromarray(PICTURE).save(tmp_path / name, **options)
    with Image.open(tmp_path / name) as image:
        assert_values(cqm.open_cube(tmp_path / name), np.asarray(image).transpose(2, 0, 1))


def test_16_bit_color_keeps_its_low_byte(tmp_path):
    deep = PICTURE.astype("u2") * 300
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(deep))
    cube = cqm.open_cube(tmp_path / "a.png")
    assert_values(cube, deep.transpose(2, 0, 1))
    assert cube.data_range == 65535


def save_bands(folder, names, values=VALUES):
    for name, band in zip(names, values, strict=False):
        Image.fromarray(band).save(folder / name)
    return [folder / name for name in names]


@pytest.mark.parametrize(
    ("names", "wavelengths"),
    [
        ([f"band_{number}.png" for number in range(8, 14)], None),
        ([f"leaf3_{number}nm_10nm.tif" for number in range(800, 1100, 50)], range(800, 1100, 50)),
        ([f"{number / 1000}um.png" for number in WAVELENGTHS], WAVELENGTHS),
        ([f"{number:g}.png" for number in WAVELENGTHS], WAVELENGTHS),
        ([f"{number}_{'ubgyro'[number]}.png" for number in range(6)], None),
    ],
)
def test_band_images_in_natural_order(tmp_path, names, wavelengths):
    files = save_bands(tmp_path, names)
    Image.fromarray(PICTURE).save(tmp_path / "preview.jpg")
    (tmp_path / f"._{names[0]}").write_bytes(b"resource fork")
    for where in (tmp_path, files[::-1]):
        cube = cqm.open_cube(where)
        assert_values(cube, VALUES)
        np.testing.assert_equal(cube.wavelengths, wavelengths and list(wavelengths))


def test_gray_bands_saved_as_color(tmp_path):
    values = VALUES.astype("u1")
    files = save_bands(tmp_path, [f"b{n}.png" for n in range(6)], np.stack([values] * 3, axis=-1))
    assert_values(cqm.open_cube(tmp_path), values)
    Image.fromarray(noise((37, 45, 3), "u1")).save(files[0])
    with pytest.raises(cqm.CqmError, match=r"b0\.png is a color picture"):
        cqm.open_cube(tmp_path)


def test_a_folder_says_what_is_doubtful(tmp_path):
    save_bands(tmp_path, [f"leaf{n}.png" for n in (1, 2, 3, 5, 6)] + ["white.png"])
    cube, said = with_warnings(cqm.open_cube, tmp_path)
    assert_values(cube, VALUES[:5])
    assert "white.png" in said
    assert "skip the number 4" in said
    save_bands(tmp_path, ["dark1.png", "dark2.png"])
    with pytest.raises(cqm.CqmError, match=r"dark#\.png, leaf#\.png.*variable="):
        cqm.open_cube(tmp_path)
    (tmp_path / "wavelengths.txt").write_text("400\n410\n")
    assert cqm.open_cube(tmp_path, variable="dark#.png").wavelengths.tolist() == [400, 410]


def test_a_bad_band_image_is_named_at_once(tmp_path):
    files = save_bands(tmp_path, [f"b{n}.png" for n in range(4)])
    files[2].write_bytes(files[2].read_bytes()[:200])
    with pytest.raises(cqm.CqmError, match=r"b2\.png.*truncated"):
        cqm.open_cube(tmp_path)
    Image.fromarray(VALUES[0, :9]).save(files[2])
    with pytest.raises(cqm.CqmError, match=r"b2\.png is 9 x 45 uint16, but b0\.png is 37 x 45"):
        cqm.open_cube(tmp_path)


def test_tiff_arrays_with_unnamed_axes(tmp_path):
    path, values = tmp_path / "a.tif", noise((6, 7, 9))
    tifffile.imwrite(path, values.transpose(1, 2, 0), metadata={"wavelengths": WAVELENGTHS})
    assert_values(cqm.open_cube(path), values)
    tifffile.imwrite(path, noise((51, 22, 20)))
    with pytest.warns(cqm.CqmWarning, match="guess is the first, with 51 bands"):
        cqm.open_cube(path)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_near_infrared_that_is_marked_as_alpha_is_kept(tmp_path, dtype):
    path, values = tmp_path / "a.tif", noise((4, 17, 19), dtype)
    marked = {"photometric": "rgb", "extrasamples": ["unassalpha"], "metadata": None}
    tifffile.imwrite(path, values.transpose(1, 2, 0), **marked)
    with pytest.warns(cqm.CqmWarning, match="all four are kept"):
        cube = cqm.open_cube(path)
    assert_values(cube, values)
    assert_values(cqm.as_cube(cube.data[:3], rgb=True), values[:3])
    values[3], values[3, :4] = 255, 0
    tifffile.imwrite(path, values.transpose(1, 2, 0), **marked)
    assert_values(cqm.open_cube(path), np.where(values[3], values[:3], np.float32("nan")))


def test_tiff_planes_that_are_not_rgb(tmp_path):
    values = noise((4, 7, 9), "u1")
    # This is how tifffile marks four planes unless it is told otherwise.
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="rgb", planarconfig="separate")
    assert_values(cqm.open_cube(tmp_path / "a.tif"), values)
    Image.new("YCbCr", (9, 7)).save(tmp_path / "b.tif")
    assert not cqm.open_cube(tmp_path / "b.tif", calibrate=False).rgb


@pytest.mark.parametrize("kind", [2, 3, 5, 6])
@pytest.mark.parametrize(("white", "dtype"), [(127, "u1"), (4095, "u2")])
def test_netpbm_values_are_as_stored(tmp_path, kind, white, dtype):
    values = noise((3 if kind in (3, 6) else 1, 4, 5), dtype) * (white // 127)
    stored = values.transpose(1, 2, 0).astype(f">{dtype}")
    body = stored.tobytes() if kind > 3 else " ".join(map(str, stored.ravel())).encode()
    (tmp_path / "a.pgm").write_bytes(b"P%d\n# 1 2\n5 4\n%d\n" % (kind, white) + body)
    cube = cqm.open_cube(tmp_path / "a.pgm")
    assert_values(cube, values)
    assert (cube.data_range, cube.rgb) == (white, len(values) == 3)


@pytest.mark.parametrize("bands", [1, 3, 6])
@pytest.mark.parametrize(("dtype", "white"), [("u2", 4095), ("i2", None)])
def test_jpeg_2000_values_are_as_stored(tmp_path, bands, dtype, white):
    values = ramp((bands, 20, 30), dtype) - (0 if white else 1100)
    stored = np.ascontiguousarray(values.transpose(1, 2, 0).squeeze())
    content = imagecodecs.jpeg2k_encode(stored, 0, codecformat="jp2", bitspersample=12)
    (tmp_path / "a.jp2").write_bytes(content)
    cube = cqm.open_cube(tmp_path / "a.jp2")
    assert_values(cube, values)
    assert cube.data_range == white
    for length in (40, len(content) // 2):
        (tmp_path / "a.jp2").write_bytes(content[:length])
        with pytest.raises(cqm.CqmError, match=r"a\.jp2"):
            cqm.open_cube(tmp_path / "a.jp2")


def test_band_images_counted_after_a_dot(tmp_path):
    values = noise((4, 4, 5), "u1")
    for number, band in enumerate(values, start=8):
        Image.fromarray(band).save(tmp_path / f"scan1.{number}.png")
    assert_values(cqm.open_cube(tmp_path), values)


@pytest.mark.parametrize(
    "storage", [*STORAGE.values(), {"tile": (4, 16, 16), "compression": "zlib"}]
)
def test_a_volume(tmp_path, storage):
    tifffile.imwrite(
        tmp_path / "a.tif", VALUES, volumetric=True, photometric="minisblack", **storage
    )
    assert_values(cqm.open_cube(tmp_path / "a.tif"), VALUES)


@pytest.mark.parametrize(
    ("calibration", "true"),
    [
        ({"cf": 0, "c0": 2.0, "c1": 0.5}, lambda x: 2 + 0.5 * x),
        ({"cf": 1, "c0": 1.0, "c1": 2.0, "c2": 3.0}, lambda x: 1 + 2 * x + 3 * x**2),
        ({"cf": 5, "c0": 2.0, "c1": 0.5}, lambda x: 2 * np.sqrt(x)),
    ],
)
def test_imagejs_calibration(tmp_path, calibration, true):
    tifffile.imwrite(path := tmp_path / "a.tif", VALUES, imagej=True, metadata=calibration)
    np.testing.assert_allclose(cqm.open_cube(path), true(VALUES.astype(float)), rtol=1e-6)
    assert_values(cqm.open_cube(path, calibrate=False), VALUES)
    tifffile.imwrite(path, VALUES, imagej=True, metadata={"cf": 21})
    with pytest.warns(cqm.CqmWarning, match="unsupported ImageJ calibration"):
        assert_values(cqm.open_cube(path), VALUES)


def test_min_is_white(tmp_path):
    for number, band in enumerate(VALUES):
        tifffile.imwrite(tmp_path / f"b{number}.tif", 65535 - band, photometric="miniswhite")
    assert_values(cqm.open_cube(tmp_path), VALUES)
    mask = VALUES[0] > 60
    tifffile.imwrite(tmp_path / "mask.tif", mask)
    assert_values(cqm.open_cube(tmp_path / "mask.tif"), mask[None])
    tifffile.imwrite(tmp_path / "fax.tif", mask, software="a scanner", metadata=None)
    with Image.open(tmp_path / "fax.tif") as image:
        assert_values(cqm.open_cube(tmp_path / "fax.tif"), np.asarray(image)[None] != 0)
