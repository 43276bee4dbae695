"""What pictures declare: color spaces, transparency, orientation, positions and lossy coding."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from napari.layers import Image as Layer
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from scipy.ndimage import gaussian_filter

import napari_cqm as cqm
from napari_cqm.color.cie import colour_science
from napari_cqm.io.masks import checked_labels, checked_mask
from napari_cqm.metadata.position import epsg_of, transform_of
from tests.io.files import assert_values, ramp, valid_values, with_warnings

SMOOTH = gaussian_filter(np.random.default_rng(0).random((24, 32, 3)), (3, 3, 0))
SRGB = np.rint(40 + 170 * (SMOOTH - SMOOTH.min()) / np.ptp(SMOOTH)).astype(np.uint8)
ADOBE = imagecodecs.cms_profile("adobergb")
HOLE = np.zeros((24, 32), bool)
HOLE[5:13, 7:18] = True
LOSSLESS = {"webp": {"lossless": True, "exact": True}}


def in_space(name):
    """The picture in another RGB space, as colour-science converts it."""
    colour = colour_science()

    options = {"apply_cctf_decoding": True, "apply_cctf_encoding": True}
    return np.rint(255 * colour.RGB_to_RGB(SRGB / 255, "sRGB", name, **options)).astype(np.uint8)


def save(path, values, **options):
    image = values if isinstance(values, Image.Image) else Image.fromarray(values)
    image.save(path, **LOSSLESS.get(path.suffix[1:], {}), **options)
    return path


def assert_shows(path, wanted=SRGB, within=2):
    cube = cqm.open_cube(path)
    assert cube.rgb
    shown = np.moveaxis(np.asarray(cube) * (255 / (cube.data_range or 1)), 0, -1)
    assert np.abs(shown - wanted).max() <= within


def chunks(**contents):
    info = PngImagePlugin.PngInfo()
    for name, content in contents.items():
        info.add(name.encode(), content)
    return info


@pytest.mark.parametrize("suffix", ["png", "webp", "tif", "jpg"])
def test_a_profile_is_applied(tmp_path, suffix):
    stored = in_space("Adobe RGB (1998)")
    options = {"quality": 100, "subsampling": 0} if suffix == "jpg" else {}
    path = save(tmp_path / f"a.{suffix}", stored, icc_profile=ADOBE, **options)
    assert np.abs(stored - SRGB.astype(int)).max() > 15
    assert_shows(path, within=8 if options else 2)
    if not options:
        assert_values(cqm.open_cube(path, calibrate=False), np.moveaxis(stored, -1, 0))


@pytest.mark.parametrize(("dtype", "white"), [("u2", 65535), ("f4", 1)])
def test_a_profile_of_a_deep_tiff(tmp_path, dtype, white):
    stored = (in_space("Adobe RGB (1998)") / 255 * white).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="rgb", iccprofile=ADOBE)
    assert_shows(tmp_path / "a.tif")


@pytest.mark.parametrize("bits", [8, 16])
def test_a_profile_in_jpeg_2000(tmp_path, bits):
    stored = in_space("Adobe RGB (1998)")
    stored = stored if bits == 8 else stored.astype("u2") * 257
    data = bytes(imagecodecs.jpeg2k_encode(stored, codecformat="jp2"))
    header, old = data.index(b"jp2h") - 4, data.index(b"colr") - 4
    box = struct.pack(">I4s3B", 11 + len(ADOBE), b"colr", 2, 0, 0) + ADOBE
    size = struct.pack(">I", int.from_bytes(data[header : header + 4]) + len(box) - 15)
    data = data[:header] + size + data[header + 4 : old] + box + data[old + 15 :]
    (tmp_path / "a.jp2").write_bytes(data)
    assert_shows(tmp_path / "a.jp2")


def test_a_profile_in_bmp_and_gif(tmp_path):
    stored = in_space("Adobe RGB (1998)")
    pixels = stored[::-1, :, ::-1].tobytes()
    fields = 124, 32, 24, 1, 24, b"DEBM", 124 + len(pixels), len(ADOBE)
    header = b"BM" + struct.pack("<I4xI", 0, 138) + struct.pack("<I2i2H40x4s52xII4x", *fields)
    (tmp_path / "a.bmp").write_bytes(header + pixels + ADOBE)
    assert_shows(tmp_path / "a.bmp")
    data = save(tmp_path / "a.gif", stored[:8]).read_bytes()
    parts = (ADOBE[start : start + 255] for start in range(0, len(ADOBE), 255))
    block = b"!\xff\x0bICCRGBG1012" + b"".join(bytes([len(p)]) + p for p in parts) + b"\0"
    (tmp_path / "a.gif").write_bytes(data[:-1] + block + b";")
    assert_shows(tmp_path / "a.gif", SRGB[:8])


def test_adobe_rgb_in_exif_alone(tmp_path):
    exif = Image.Exif()
    exif[0x8769] = {0xA001: 0xFFFF, 0xA005: {1: "R03"}}
    assert_shows(save(tmp_path / "a.webp", in_space("Adobe RGB (1998)"), exif=exif))


def test_png_gamma_and_chromaticities(tmp_path):
    points = struct.pack(">8I", 31270, 32900, 64000, 33000, 21000, 71000, 15000, 6000)
    info = chunks(gAMA=struct.pack(">I", 45471), cHRM=points)
    assert_shows(save(tmp_path / "a.png", in_space("Adobe RGB (1998)"), pnginfo=info))
    linear = np.rint(255 * ((SRGB / 255 + 0.055) / 1.055) ** 2.4).astype(np.uint8)
    info = chunks(gAMA=struct.pack(">I", 100000))
    assert_shows(save(tmp_path / "a.png", linear, pnginfo=info), within=3)


@pytest.mark.parametrize(
    "options",
    [
        {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()},
        {"pnginfo": chunks(gAMA=struct.pack(">I", 45455))},
        {"pnginfo": chunks(cICP=bytes([1, 13, 0, 1]))},
    ],
)
def test_srgb_stays_exactly_as_stored(tmp_path, options):
    assert_shows(save(tmp_path / "a.png", SRGB, **options), within=0)
    assert_values(
        cqm.open_cube(save(tmp_path / "b.png", SRGB[..., 0], pnginfo=options.get("pnginfo"))),
        SRGB[None, ..., 0],
    )


@pytest.mark.parametrize(
    ("values", "options", "said"),
    [
        (SRGB, {"icc_profile": b"not a profile"}, "profile that cannot be used"),
        (SRGB, {"pnginfo": chunks(cICP=bytes([9, 16, 0, 1]))}, "cICP 9/16"),
        (SRGB[..., 0], {"pnginfo": chunks(gAMA=struct.pack(">I", 100000))}, "gamma of 1"),
        (SRGB[..., 0], {"icc_profile": imagecodecs.cms_profile("gray", gamma=1)}, "tone curve"),
        (SRGB * np.uint8([0, 1, 0]), {"icc_profile": ADOBE}, "clipped"),
    ],
)
def test_what_cannot_be_applied_is_mentioned(tmp_path, values, options, said):
    with pytest.warns(cqm.CqmWarning, match=said):
        cube = cqm.open_cube(save(tmp_path / "a.png", values, **options))
    assert [note.kind for note in cube.notes] == ["color"]


@pytest.mark.parametrize("kind", ["cielab", "icclab"])
@pytest.mark.parametrize("bits", [8, 16])
def test_lab(tmp_path, kind, bits):
    colour = colour_science()

    d50 = np.array([0.3457, 0.3585])
    lab = colour.XYZ_to_Lab(colour.sRGB_to_XYZ(SRGB / 255, d50, "Bradford"), d50)
    lab[..., 1:] += 128 * (kind == "icclab")
    stored = np.rint(lab * [(2**bits - 1) / 100, *[2 ** (bits - 8)] * 2]).astype(int)
    tifffile.imwrite(tmp_path / "a.tif", stored.astype(f"u{bits // 8}"), photometric=kind)
    assert_shows(tmp_path / "a.tif", within=4 if bits == 8 else 0.2)
    assert not cqm.open_cube(tmp_path / "a.tif", calibrate=False).rgb


def test_ycbcr_and_cmyk(tmp_path):
    assert_shows(save(tmp_path / "a.tif", Image.fromarray(SRGB).convert("YCbCr")), within=3)
    for name in ("b.tif", "b.jpg"):
        with pytest.warns(cqm.CqmWarning, match="CMYK without"):
            assert_shows(save(tmp_path / name, Image.fromarray(SRGB).convert("CMYK")), within=15)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_subsampled_ycbcr(tmp_path, orientation):
    ycc = np.asarray(Image.fromarray(SRGB).convert("YCbCr")).reshape(12, 2, 16, 2, 3)
    luma, chroma = ycc[..., 0].swapaxes(1, 2).reshape(12, 16, 4), ycc[..., 1:].mean(axis=(1, 3))
    data = np.concatenate([luma, chroma.round()], axis=-1).astype("u1").tobytes()
    tags = {256: 32, 257: 24, 258: 8, 259: 1, 262: 6, 273: 8, 274: orientation, 277: 3, 278: 24}
    tags[279] = len(data)
    entries = b"".join(struct.pack("<2H2I", code, 3, 1, value) for code, value in tags.items())
    directory = struct.pack("<H", len(tags)) + entries + bytes(4)
    (tmp_path / "a.tif").write_bytes(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + directory)
    assert_shows(tmp_path / "a.tif", upright(SRGB, orientation), within=20)


def upright(values, orientation):
    image = Image.fromarray(values)
    image.getexif()[274] = orientation
    return np.asarray(ImageOps.exif_transpose(image))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["png", "webp", "tif", "jpg"])
def test_orientation_applies_to_values_and_alpha(tmp_path, suffix, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    stored = SRGB if suffix == "jpg" else np.dstack([SRGB, ~HOLE * np.uint8(255)])
    path = save(tmp_path / f"a.{suffix}", stored, exif=exif)
    if suffix == "jpg":
        wanted = upright(np.asarray(Image.open(io.BytesIO(path.read_bytes()))), orientation)
    else:
        wanted = np.where(upright(HOLE, orientation)[..., None], np.nan, upright(SRGB, orientation))
    np.testing.assert_array_equal(valid_values(cqm.open_cube(path)), np.moveaxis(wanted, -1, 0))


def test_orientation_of_band_images_and_of_a_cube(tmp_path):
    exif, values = Image.Exif(), ramp(dtype=np.uint16)
    exif[274] = 6
    (tmp_path / "bands").mkdir()
    for number, plane in enumerate(values):
        save(tmp_path / "bands" / f"{number}.png", plane, exif=exif)
    options = {"photometric": "minisblack", "planarconfig": "separate"}
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(274, "H", 1, 6, True)], **options)
    for name in ("bands", "a.tif"):
        assert_values(cqm.open_cube(tmp_path / name), np.rot90(values, -1, (1, 2)))


@pytest.mark.parametrize("kind", ["gray", "key", "palette", "gif", "deep", "jp2", "deep jp2"])
def test_transparent_pixels_are_missing(tmp_path, kind):
    gray, alpha = np.where(HOLE, np.uint8(7), SRGB[..., 0]), ~HOLE * np.uint8(255)
    path = tmp_path / ("a.gif" if kind == "gif" else "a.jp2" if "jp2" in kind else "a.png")
    if "deep" in kind:
        encode = imagecodecs.jpeg2k_encode if "jp2" in kind else imagecodecs.png_encode
        path.write_bytes(encode(np.dstack([SRGB, alpha]).astype("u2") * 257))
    elif kind in ("gray", "jp2"):
        save(path, np.dstack([gray, alpha]))
    else:
        save(path, Image.fromarray(gray).convert("L" if kind == "key" else "P"), transparency=7)
    assert (np.isnan(valid_values(cqm.open_cube(path))) == HOLE).all()


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_partial_transparency_is_mentioned_and_opacity_is_not(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    assert_shows(save(path, np.dstack([SRGB, np.full((24, 32), 255, "u1")])), within=0)
    for level, said in ((128, "partly transparent in 100%"), (0, "0 everywhere")):
        with pytest.warns(cqm.CqmWarning, match=said):
            assert_shows(save(path, np.dstack([SRGB, np.full((24, 32), level, "u1")])), within=0)


def test_a_layers_fourth_channel_is_a_band_unless_it_is_like_alpha():
    values = np.random.default_rng(0).random((40, 40, 4)) * 0.8
    test = values + np.array([0, 0, 0, 0.2])
    assert cqm.psnr(Layer(values, rgb=True), Layer(test, rgb=True)).score == pytest.approx(20)
    assert cqm.as_cube(Layer(values, rgb=True), rgb=True).shape[0] == 3
    cube = cqm.as_cube(Layer(np.dstack([SRGB / 255, ~HOLE]), rgb=True))
    assert cube.rgb
    assert (np.isnan(valid_values(cube)) == HOLE).all()


@pytest.mark.parametrize("quality", [30, 75, 95])
@pytest.mark.parametrize("name", ["a.jpg", "rgb.jpg", "a.webp", "a.tif", "a.jp2", "again.png"])
def test_a_lossy_mask_is_read_as_it_was_drawn(tmp_path, name, quality):
    y, x = np.ogrid[:60, :70]
    drawn = (np.hypot(y - 27, x - 33) < 17) | ((y == 52) & (x > 9))
    image, path = Image.fromarray(drawn * np.uint8(255)), tmp_path / name
    if name == "again.png":
        image = Image.open(save(tmp_path / "a.jpg", image, quality=quality))
    options = {"compression": "jpeg"} if name == "a.tif" else {}
    options |= {"irreversible": True, "quality_layers": [6]} if name == "a.jp2" else {}
    (image.convert("RGB") if "rgb" in name else image).save(path, quality=quality, **options)
    mask, said = with_warnings(checked_mask, path, drawn.shape)
    np.testing.assert_array_equal(mask, drawn)
    assert bool(said) == (name == "again.png")


def test_lossy_labels_keep_their_levels_and_exact_ones_are_untouched(tmp_path):
    labels = np.zeros((60, 70), np.uint8)
    labels[5:30, 9:40], labels[35:55, 20:61] = 120, 240
    with pytest.warns(cqm.CqmWarning, match="levels 0, 120, 240"):
        read = checked_labels(save(tmp_path / "a.jpg", labels, quality=90), labels.shape)
    np.testing.assert_array_equal(read, labels)
    sizes = np.maximum(3000 // np.arange(1, 201) ** 2, 2)
    for many in (np.arange(4200), np.resize(np.repeat(np.arange(200), sizes), 6000)):
        many = many.reshape(60, -1).astype(np.uint8)
        read = checked_labels(save(tmp_path / "a.png", many), many.shape)
        np.testing.assert_array_equal(read, many)


@pytest.mark.parametrize(
    "names", ["a.tif a.tfw", "a.tif a.TFW", "a.tiff a.tiffw", "a.png a.pgw", "a.jpg a.wld"]
)
@pytest.mark.parametrize("numbers", ["2 0 0 -2 500001 3999999", "2 0.5 0.25 -2 500001 3999999"])
def test_a_world_file_is_read_as_gdal_reads_it(tmp_path, names, numbers):
    image, world = (tmp_path / name for name in names.split())
    save(image, SRGB)
    world.write_text("\r\n".join(numbers.split()) + "\r\n")
    (tmp_path / "a.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt())
    cqm.save_cube(image, tmp_path / "b.tif")
    with rasterio.open(image) as theirs, rasterio.open(tmp_path / "b.tif") as ours:
        assert tuple(ours.transform) == pytest.approx(tuple(theirs.transform))
        assert ours.crs.to_epsg() == 32633


@pytest.mark.parametrize(("driver", "name"), [("PNG", "a.png"), ("JP2OpenJPEG", "a.jp2")])
def test_the_position_that_gdal_gives_a_picture(tmp_path, driver, name):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(20, 0, 4e5, 0, -20, 5e6)}
    with rasterio.open(tmp_path / name, "w", driver, 32, 24, 1, dtype="uint16", **place) as file:
        file.write(SRGB[..., 0].astype("u2"), 1)
    metadata = cqm.open_cube(tmp_path / name).metadata
    assert transform_of(metadata).ravel().tolist() == list(place["transform"])
    assert epsg_of(metadata) == 32633


def test_sentinel_bands_include_b8a(tmp_path):
    names = ["B02", "B07", "B08", "B8A", "B11", "B12", "SCL"]
    for name, plane in zip(names, ramp((7, 4, 5), np.uint16), strict=True):
        save(tmp_path / f"T33UUU_20240101T100000_{name}_20m.png", plane)
    assert_values(cqm.open_cube(tmp_path), ramp(dtype=np.uint16))


def test_sound_but_unusual_pictures_open(tmp_path, monkeypatch):
    deep = SRGB[..., 0].astype("u2") * 16
    lossless = imagecodecs.jpeg8_encode(deep, lossless=True, bitspersample=12)
    (tmp_path / "a.jpg").write_bytes(lossless)
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(deep, codecformat="j2k"))
    for name in ("a.jpg", "a.jp2"):
        assert_values(cqm.open_cube(tmp_path / name), deep[None])
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert_shows(save(tmp_path / "large.png", SRGB), within=0)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("imagej", [False, True])
@pytest.mark.parametrize("shape", [(1, 20, 30), (1, 10, 30), (6, 20, 30)])
def test_a_description_that_gdal_copied_from_another_file_is_no_damage(tmp_path, imagej, shape):
    tifffile.imwrite(tmp_path / "a.tif", ramp((5, 20, 30), "u2"), imagej=imagej)
    values = ramp(shape, np.uint16)
    with rasterio.open(tmp_path / "b.tif", "w", "GTiff", *shape[::-1], dtype="uint16") as file:
        file.write(values)
        file.update_tags(TIFFTAG_IMAGEDESCRIPTION=tifffile.tiffcomment(tmp_path / "a.tif"))
    assert_values(cqm.open_cube(tmp_path / "b.tif"), values)


def test_an_unknown_compression_is_not_called_damage(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", SRGB, compression="zlib")
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+b") as file:
        file.pages[0].tags["Compression"].overwrite(34661)
    with pytest.raises(cqm.CqmError, match=r"JBIG.*not supported"):
        cqm.open_cube(tmp_path / "a.tif")


def test_the_reported_files(data_folder, monkeypatch, tmp_path):
    monkeypatch.chdir(data_folder / "traps")
    for name in ("b.png", "b.tif"):
        assert cqm.delta_e("icc-profile/a.png", f"icc-profile/{name}").score < 0.12
    for name in ("b.tif", "c.tif"):
        assert cqm.delta_e("tiff-lab-ycbcr/a.png", f"tiff-lab-ycbcr/{name}").score < 1
    assert cqm.psnr("tiff-orientation/a.tif", "tiff-orientation/b.tif").score == np.inf
    for folder, store in (("zarr-nested-undeclared", "old"), ("zarr-imagecodecs", "cube")):
        cube = cqm.open_cube(f"{folder}/{store}.zarr", band_axis=0)
        assert_values(cube, np.load(f"{folder}/truth.npy"))
    assert cqm.open_cube("sentinel-b8a/R20m").metadata["band_names"][6].endswith("B8A_20m")
    assert transform_of(cqm.open_cube("tiff-world-file/scene.tif").metadata)[0, 2] == 500000
    values = np.load("layer-four-bands/cube.npy")
    assert cqm.psnr(
        Layer(values), Layer(values + np.float32([0, 0, 0, 0.2]))
    ).score == pytest.approx(20, abs=1e-4)
    assert with_warnings(cqm.open_cube, "netcdf-sample-is-line/raw.nc")[0].shape == (8, 30, 40)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_jpeg_bands_with_wavelengths_are_converted_from_ycbcr_once(tmp_path):
    options = {"dtype": "uint8", "compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 100}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 32, 24, 3, **options) as file:
        file.write(np.moveaxis(SRGB, -1, 0))
        for band, wavelength in enumerate((650, 550, 450), 1):
            file.update_tags(band, wavelength=wavelength)
    values = np.moveaxis(np.asarray(cqm.open_cube(tmp_path / "a.tif"), int), 0, -1)
    assert np.abs(values - SRGB).mean() < 3


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_an_alpha_channel_that_jpeg_has_blurred(tmp_path):
    options = {"dtype": "uint8", "compress": "jpeg", "photometric": "rgb", "alpha": "yes"}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 32, 24, 4, **options) as file:
        file.write(np.moveaxis(np.dstack([SRGB, ~HOLE * np.uint8(255)]), -1, 0))
    assert (np.isnan(valid_values(cqm.open_cube(tmp_path / "a.tif"))) == HOLE).all()
