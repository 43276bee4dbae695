"""ENVI headers in every spelling, and damaged ones."""

import gzip
import pickle
import random

import numpy as np
import pytest
import spectral
from hypothesis import given, settings
from hypothesis import strategies as st

import napari_cqm as cqm
from napari_cqm.io.files import limits
from napari_cqm.sources import RawSource
from tests.io.files import (
    FIELDS,
    WAVELENGTHS,
    assert_values,
    header_text,
    noise,
    ramp,
    with_warnings,
    write_envi,
)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("byte_order", [0, 1])
def test_what_spectral_writes(tmp_path, interleave, byte_order):
    for dtype in ["u1", "i2", "i4", "f4", "f8", "u2", "u4", "i8", "u8"]:
        values, header = noise((3, 4, 5), dtype), str(tmp_path / f"{dtype}.hdr")
        spectral.envi.save_image(
            header, values.transpose(1, 2, 0), interleave=interleave, byteorder=byte_order
        )
        assert_values(cqm.open_cube(header), values)


@settings(max_examples=150)
@given(st.randoms(use_true_random=False))
def test_any_spelling_of_a_header(tmp_path_factory, rng):
    def gap():
        return rng.choice(["", " ", "   ", "\t"])

    def case(text):
        return rng.choice([str, str.upper, str.lower, str.title])(text)

    unit, items = rng.choice(
        [
            ("nm", WAVELENGTHS),
            ("Nanometres", WAVELENGTHS),
            ("Unknown", WAVELENGTHS),
            ("µm", [each / 1000 for each in WAVELENGTHS]),
            ("microns", [each / 1000 for each in WAVELENGTHS]),
            ("", [each / 1000 for each in WAVELENGTHS]),
            ("cm-1", [1e7 / each for each in WAVELENGTHS]),
        ]
    )
    between = rng.choice([",", ", ", " , ", ",\n", "\n,", " ", ", ; next band\n", ",\n;x\n", "; "])
    listed = between.join(map(str, items)) + rng.choice(["", ",", "\n", ",\n"])
    fields = FIELDS | {"wavelength": rng.choice(["{", "{\n", "\n{ "]) + listed + "}"}
    fields["description"] = rng.choice(["{café; 5 µs}", "{\nbands = 99\n}", "{a {b} c}", "{a { b}"])
    lines = [
        f"{gap()}{case(key).replace(' ', rng.choice([' ', '_', '  ']))}{gap()}={gap()}{case(value)}"
        + rng.choice(["", " ", " ; a comment", "\n", "\n; bands = 3"])
        for key, value in fields.items()
        if key not in ("wavelength units", "description")
    ] + [f"wavelength units = {unit}", f"description = {fields['description']}"]
    rng.shuffle(lines)
    text = "\n".join([case("ENVI"), *lines]).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp437"]
    folder = tmp_path_factory.mktemp("spelling")
    cube = cqm.open_cube(write_envi(folder, text.encode(rng.choice(encodings))))
    np.testing.assert_array_equal(cube.source.read(), ramp())
    np.testing.assert_allclose(cube.wavelengths, WAVELENGTHS)
    assert cube.data_range == 10000


def mutated(content, rng):
    """Some bytes changed, cut, repeated or replaced by awkward words."""
    words = [b"{", b"}", b"=", b"\n", b";", b",", b"-1", b"0", b"nan", b"1e999", b"9" * 30, b"\xff"]
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 1, 2, 5, 30])
        insert = rng.choice([b"", rng.choice(words), rng.randbytes(1), content[start:stop] * 2])
        content = content[:start] + insert + content[stop:]
    return content


@pytest.mark.slow
def test_a_mutated_header_raises_only_our_error(tmp_path):
    text = header_text(
        fwhm="{9, 9, 9, 9, 9, 9}",
        bbl="{1, 0, 1, 1, 1, 1}",
        data_ignore_value="-9999",
        data_gain_values="{1, 2, 3, 4, 5, 6}",
        band_names="{a, b, c, d, e, f}",
        napari_cqm='{%7B"version":1,"name":"a","rgb":false,"metadata":%7B"history":[]%7D%7D}',
    )
    rng, opened, refused = random.Random(0), 0, []
    for _ in range(600):
        header = write_envi(tmp_path, mutated(text.encode(), rng))
        try:
            with_warnings(cqm.open_cube, header)[0].source.read()
            opened += 1
        except cqm.CqmError as error:
            refused.append(error)
    assert opened > 100
    assert len(refused) > 100
    # Each is a message of our own, not some other exception in our wrapper.
    assert all("cube." in str(error) and error.__cause__ is None for error in refused)


@pytest.mark.parametrize(
    ("changes", "wavelengths"),
    [
        ({"wavelength": "{700, 450, 650, 500, 600, 550}"}, [700, 450, 650, 500, 600, 550]),
        ({"wavelength": "{450,0, 500,0, 550,0, 600,0, 650,0, 700,0}"}, WAVELENGTHS),
        ({"wavelength": "{4500,5000,5500,6000,6500,7000}", "wavelength_units": "Å"}, WAVELENGTHS),
        ({"wavelength": "{1, 2, 3, 4, 5, 6}", "wavelength_units": None}, None),
        ({"wavelength": '"{450, 500, 550, 600, 650, 700}"'}, WAVELENGTHS),
        ({"wavelength_units": "Index"}, None),
        ({"wavelength": "{}"}, None),
    ],
)
def test_wavelength_lists(tmp_path, changes, wavelengths):
    found = cqm.open_cube(write_envi(tmp_path, **changes)).wavelengths
    assert (found if found is None else found.tolist()) == wavelengths


@pytest.mark.parametrize("pattern", ["{0} nm", "Band {2} ({1} Micrometers)", "Resize (b{2}) ({0})"])
def test_wavelengths_in_band_names(tmp_path, pattern):
    names = ", ".join(pattern.format(w, w / 1000, i) for i, w in enumerate(WAVELENGTHS))
    header = write_envi(tmp_path, wavelength=None, band_names=f"{{{names}}}")
    assert cqm.open_cube(header).wavelengths.tolist() == WAVELENGTHS


def test_widths_follow_the_unit(tmp_path):
    header = write_envi(
        tmp_path, wavelength="{.4,.5,.6,.7,.8,.9}", wavelength_units="um", fwhm="{.01}"
    )
    assert cqm.open_cube(header).metadata["fwhm"] == pytest.approx([10] * 6)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"wavelength": "{.4,.5,.6,.7,.8,.9}"}, "read as um"),
        ({"wavelength": "{0, 0, 0, 0, 0, 0}"}, "not all above 0"),
        ({"wavelength_units": "furlongs"}, "unknown unit"),
        ({"bbl": "{1, 0}"}, "2 bad-band flags"),
        ({"interleave": None}, "no interleave"),
        ({"data_ignore_value": "black"}, "no-data value"),
        ({"napari_cqm": "{oops}"}, "metadata .* is damaged"),
    ],
)
def test_doubtful_fields_warn(tmp_path, changes, cause):
    with pytest.warns(cqm.CqmWarning, match=cause):
        assert_values(cqm.open_cube(write_envi(tmp_path, **changes)), ramp())


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bands": None}, "does not give bands"),
        ({"lines": "-4"}, "lines = -4"),
        ({"samples": "5.5"}, "whole number"),
        ({"data_type": "6"}, "complex"),
        ({"byte_order": "2"}, "0 or 1"),
        ({"wavelength": "{450, 500"}, "never close"),
        ({"Bands": "3"}, "bands twice"),
        ({"major_frame_offsets": "{8, 0}"}, "frame offsets"),
        ({"reflectance_scale_factor": "10,000"}, "ambiguous"),
    ],
)
def test_impossible_fields_are_refused(tmp_path, changes, cause):
    with pytest.raises(cqm.CqmError, match=cause):
        cqm.open_cube(write_envi(tmp_path, **changes))


def test_one_gain_is_the_range(tmp_path):
    header = write_envi(tmp_path, reflectance_scale_factor=None, data_gain_values="{0.0001}")
    assert cqm.open_cube(header).data_range == 10000


def test_gains_for_each_band_are_never_passed_over_in_silence(tmp_path):
    header = write_envi(
        tmp_path,
        data_gain_values="{1, 2, 3, 4, 5, 0.5}",
        data_offset_values="{0, 0, 0, 0, 0, -7}",
        data_ignore_value="1000",
    )
    with pytest.warns(cqm.CqmWarning, match="calibrate=True"):
        assert_values(cqm.open_cube(header), ramp())
    true = ramp(dtype="f4") * np.float32([1, 2, 3, 4, 5, 0.5])[:, None, None]
    true[5] -= 7
    true[0, 0, 0] = np.nan
    assert_values(cqm.open_cube(header, calibrate=True), true)
    for suffix in (".hdr", ".tif", ".zarr"):
        cqm.save_cube(cqm.open_cube(header, calibrate=False), tmp_path / f"copy{suffix}")
        assert_values(cqm.open_cube(tmp_path / f"copy{suffix}", calibrate=True), true)


@pytest.mark.parametrize("in_memory", [0, 2**20])
def test_gzip_with_an_offset_and_several_members(tmp_path, memory_limit, in_memory):
    memory_limit(in_memory)
    data = gzip.compress(b"abc") + gzip.compress(ramp().astype("<i2").tobytes())
    header = write_envi(tmp_path, data=data, header_offset="3")
    (tmp_path / "cube.img").rename(tmp_path / "cube.img.gz")
    cube = cqm.open_cube(header)
    assert_values(cube, ramp())
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cube.source)).read(), ramp())


def test_truncated_gzip_is_refused_at_once(tmp_path):
    header = write_envi(tmp_path, data=gzip.compress(ramp().tobytes())[:-20], file_compression="1")
    with pytest.raises(cqm.CqmError, match=r"cube\.img.*truncated"):
        cqm.open_cube(header)


def test_the_data_file_is_found_among_its_neighbors(tmp_path):
    header = write_envi(tmp_path)
    (tmp_path / "cube.img").rename(tmp_path / "CUBE.RAW")
    for name in ("cube.png", "cube.raw.aux.xml", "cube.sta", "cube2.img"):
        (tmp_path / name).write_bytes(bytes(240))
    assert_values(cqm.open_cube(header), ramp())
    (tmp_path / "cube.dat").write_bytes(bytes(240))
    with pytest.raises(cqm.CqmError, match=r"CUBE\.RAW, cube\.dat"):
        cqm.open_cube(header)
    assert_values(cqm.open_cube(tmp_path / "CUBE.RAW"), ramp())


def test_opening_4_gb_reads_no_pixels(tmp_path, monkeypatch):
    header = write_envi(tmp_path, samples="20000", lines="18000")
    with (tmp_path / "cube.img").open("r+b") as file:
        file.truncate(6 * 18000 * 20000 * 2)
    regions, read = [], RawSource._read
    monkeypatch.setattr(RawSource, "_read", lambda s, box: regions.append(box) or read(s, box))
    cube = cqm.open_cube(header)
    assert cube.data.nbytes > 2**32
    assert not regions
    assert cube.data[:, 0, 1].compute()[0] == 1001
    assert sum(np.prod([part.stop - part.start for part in box]) for box in regions) == 6


def test_an_oversized_header_is_refused(tmp_path):
    header = write_envi(tmp_path)
    with header.open("r+b") as file:
        file.truncate(limits.HEADER_BYTES + 1)
    with pytest.raises(cqm.CqmError, match="16 MiB"):
        cqm.open_cube(header)


def test_band_axis_cannot_scramble_a_file_that_states_it(tmp_path):
    with pytest.warns(cqm.CqmWarning, match="band_axis is ignored"):
        assert_values(cqm.open_cube(write_envi(tmp_path), band_axis=-1), ramp())
