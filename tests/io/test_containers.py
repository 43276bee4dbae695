"""MATLAB, HDF5, NetCDF, Zarr, NumPy and LAN files, as other libraries write them."""

import pickle
import struct

import h5netcdf
import h5py
import hdf5storage
import numpy as np
import pytest
import scipy.io
import spectral
import zarr

import napari_cqm as cqm
from napari_cqm.io.files import limits
from napari_cqm.sources import RawSource
from tests.io.files import WAVELENGTHS, assert_values, noise, ramp, with_warnings

VALUES = ramp((6, 7, 9))
BANDS_LAST = np.ascontiguousarray(VALUES.transpose(1, 2, 0))


def _hdf5(path, variables, **options):
    with h5py.File(path, "w") as file:
        for name, values in variables.items():
            file.create_dataset(name, data=values, **(options if np.ndim(values) else {}))


def _zarr(path, variables, version):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name, values in variables.items():
        group.create_array(name, data=np.asarray(values))


WRITERS = {
    "v6.mat": scipy.io.savemat,
    "v7.mat": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v73.mat": lambda path, variables: hdf5storage.savemat(str(path), variables),
    "plain.h5": _hdf5,
    "gzip.h5": lambda path, variables: _hdf5(path, variables, compression="gzip"),
    "plain.npz": lambda path, variables: np.savez(path, **variables),
    "packed.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v2.zarr": lambda path, variables: _zarr(path, variables, 2),
    "v3.zarr": lambda path, variables: _zarr(path, variables, 3),
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write(**variables):
        WRITERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return write


def test_the_cube_and_its_wavelengths_are_found(write):
    path = write(
        preview=noise((20, 30, 3), "u1"),
        scene=BANDS_LAST,
        mask=np.ones((7, 9)),
        wl=np.array(WAVELENGTHS) / 1000,
    )
    cube = cqm.open_cube(path)
    assert_values(cube, VALUES)
    assert cube.wavelengths.tolist() == WAVELENGTHS
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(cube.source)).read(), VALUES)
    assert cqm.open_cube(path, variable="preview").rgb


def test_two_cubes_need_a_variable(write):
    path = write(clean=BANDS_LAST, noisy=BANDS_LAST + 1)
    with pytest.raises(cqm.CqmError, match=r"clean \(7 x 9 x 6 int16\), noisy .* variable="):
        cqm.open_cube(path)
    assert_values(cqm.open_cube(path, variable="noisy", band_axis=2), VALUES + 1)
    with pytest.raises(cqm.CqmError, match=r"no single variable 'x'.*clean"):
        cqm.open_cube(path, variable="x")


@pytest.mark.parametrize("name", ["v6.mat", "v7.mat", "v73.mat"])
def test_matlab_structs_and_matrices_of_spectra(tmp_path, name):
    scene = {
        "note": "é",
        "z": np.ones(3) * 1j,
        "cube": BANDS_LAST,
        "wavelength": np.array(WAVELENGTHS),
    }
    WRITERS[name](tmp_path / name, {"hsi": scene})
    for variable in (None, "hsi.cube"):
        assert_values(cqm.open_cube(tmp_path / name, variable=variable), VALUES)
    matrix = BANDS_LAST.reshape(63, 6, order="F")
    for index, spectra in enumerate([matrix, matrix.T]):
        WRITERS[name](tmp_path / f"{index}.mat", {"V": spectra, "nRow": 7.0, "nCol": 9.0})
        assert_values(cqm.open_cube(tmp_path / f"{index}.mat"), VALUES)


@pytest.mark.parametrize("name", ["v6.mat", "v7.mat", "v73.mat"])
def test_matlab_cells_and_struct_arrays(tmp_path, monkeypatch, name):
    cell = np.empty((2, 2), object)
    cell[0, 0], cell[1, 0], cell[0, 1], cell[1, 1] = "a", np.ones(0), BANDS_LAST, np.ones((3, 3))
    WRITERS[name](tmp_path / name, {"s": {"c": cell}, "wl": np.array(WAVELENGTHS)})
    cube = cqm.open_cube(tmp_path / name)
    assert_values(cube, VALUES)
    assert (cube.metadata["variable"], cube.wavelengths.tolist()) == ("s/c{3}", WAVELENGTHS)

    scans, path = np.zeros((1, 2), [("cube", object), ("wl", object)]), tmp_path / f"2{name}"
    for index in range(2):
        scans[0, index] = (BANDS_LAST + index, np.array(WAVELENGTHS) + index)
    WRITERS[name](path, {"scans": scans})
    with pytest.raises(cqm.CqmError, match=r"variable='scans\(1\)/cube'"):
        cqm.open_cube(path)
    cube = cqm.open_cube(path, variable="scans(2).cube")
    assert_values(cube, VALUES + 1)
    assert cube.wavelengths[0] == 451

    monkeypatch.setattr(limits, "ELEMENTS", 3)
    with pytest.raises(cqm.CqmError, match=r"no cube.*s/c \(2 x 2 cell\)"):
        cqm.open_cube(tmp_path / name)


@pytest.mark.parametrize("name", ["WaveLen", "wavelength_vector", "wvlns", "wavs"])
def test_other_names_for_wavelengths(tmp_path, name):
    np.savez(tmp_path / "a.npz", cube=VALUES, **{name: WAVELENGTHS})
    assert cqm.open_cube(tmp_path / "a.npz").wavelengths.tolist() == WAVELENGTHS


def test_a_virtual_dataset_needs_its_sources(tmp_path):
    _hdf5(tmp_path / "part.h5", {"a": VALUES})
    layout = h5py.VirtualLayout(VALUES.shape, VALUES.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "a", VALUES.shape)
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("a", layout)
    assert_values(cqm.open_cube(tmp_path / "all.h5", band_axis=0), VALUES)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(cqm.CqmError, match=r"part\.h5, which is missing"):
        cqm.open_cube(tmp_path / "all.h5", band_axis=0)


def test_large_matlab_73_arrays_are_chunked_and_reversed(tmp_path):
    values = noise((31, 40, 50), "f4")
    hdf5storage.savemat(str(tmp_path / "a.mat"), {"a": values.transpose(1, 2, 0)})
    with pytest.warns(cqm.CqmWarning, match="guess is the last, with 31 bands"):
        cube = cqm.open_cube(tmp_path / "a.mat")
    assert max(cube.source.chunk_shape) > 1
    assert_values(cube, values)


@pytest.mark.parametrize("name", ["v6.mat", "plain.h5", "plain.npz"])
def test_uncompressed_values_are_read_in_place(tmp_path, name):
    WRITERS[name](tmp_path / name, {"a": BANDS_LAST.astype(">i2")})
    cube = cqm.open_cube(tmp_path / name, band_axis=-1)
    assert isinstance(cube.source, RawSource)
    assert_values(cube, VALUES)


def test_hdf5_opens_while_the_user_has_it_open(tmp_path):
    WRITERS["gzip.h5"](tmp_path / "a.h5", {"a": VALUES})
    with h5py.File(tmp_path / "a.h5") as file:
        assert_values(cqm.open_cube(tmp_path / "a.h5", band_axis=0), VALUES)
        assert_values(cqm.as_cube(file["a"]), VALUES)


def test_netcdf_dimensions_scale_and_fill_value(tmp_path):
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"x": 9, "time": 1, "wavelength": 6, "y": 7}
        bands = file.create_variable(
            "wavelength", ("wavelength",), data=1e7 / np.array(WAVELENGTHS)
        )
        bands.attrs["units"] = "cm^-1"
        stored = VALUES.transpose(2, 0, 1)[:, None]
        cube = file.create_variable("r", tuple(file.dimensions), data=stored, fillvalue=-1)
        cube.attrs["scale_factor"] = np.float32(1e-4)
    cube = cqm.open_cube(tmp_path / "a.nc")
    assert_values(cube, VALUES)
    np.testing.assert_allclose(cube.wavelengths, WAVELENGTHS)
    assert (cube.data_range, cube.nodata) == (10000, -1)


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gives_its_finest_level(tmp_path, version):
    group = zarr.open_group(tmp_path / "a.ome.zarr", mode="w", zarr_format=version)
    group.create_array("s0", data=VALUES[None, :, None], chunks=(1, 1, 1, 4, 4))
    group.create_array("s1", data=VALUES[None, :, None, ::2, ::2].copy())
    levels = [{"path": "s0"}, {"path": "s1"}]
    ome = {
        "multiscales": [{"axes": [{"name": name} for name in "tczyx"], "datasets": levels}],
        "omero": {"channels": [{"label": f"{each} nm"} for each in WAVELENGTHS]},
    }
    group.attrs.update(ome if version == 2 else {"ome": ome})
    cube = cqm.open_cube(tmp_path / "a.ome.zarr")
    assert_values(cube, VALUES)
    assert (cube.name, cube.wavelengths.tolist(), cube.source.chunk_shape) == (
        "a",
        WAVELENGTHS,
        (1, 4, 4),
    )


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_npy_in_any_order(tmp_path, order, axis):
    np.save(tmp_path / "a.npy", np.asarray(np.moveaxis(VALUES, 0, axis)[None], order=order))
    cube, said = with_warnings(cqm.open_cube, tmp_path / "a.npy", band_axis=axis)
    assert_values(cube, VALUES)
    assert ("without the axes of length 1" in said) == (axis > 0)
    assert_values(cqm.open_cube(tmp_path / "a.npy", band_axis=axis - 3), VALUES)
    assert_values(cqm.open_cube(tmp_path / "a.npy", wavelengths=WAVELENGTHS), VALUES)


@pytest.mark.parametrize(
    ("shape", "bands"),
    [((31, 60, 50), 31), ((60, 50, 31), 31), ((20, 20, 90), 90), ((1476, 16, 15), 15)],
)
def test_a_guessed_band_axis_is_said(tmp_path, shape, bands):
    np.save(tmp_path / "a.npy", np.zeros(shape, "u1"))
    with pytest.warns(cqm.CqmWarning, match=f"{bands} bands; set band_axis"):
        assert cqm.open_cube(tmp_path / "a.npy").shape[0] == bands


class _Marker:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_no_pickle_is_loaded(tmp_path):
    objects = np.full((2, 2, 2), _Marker(tmp_path / "loaded"))
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", cube=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(cqm.CqmError, match=f"{name}.*pickle"):
            cqm.open_cube(tmp_path / name)
    np.savez(tmp_path / "d.npz", cube=VALUES, wavelengths=objects)
    assert_values(cqm.open_cube(tmp_path / "d.npz", band_axis=0), VALUES)
    assert not (tmp_path / "loaded").exists()


@pytest.mark.filterwarnings("ignore:.*has no chunk files")
def test_a_chunk_past_the_limit_is_refused(tmp_path):
    shape = (2**11, 2**11, 2**11)
    zarr.create_array(tmp_path / "a.zarr", shape=shape, chunks=shape, dtype="u2")
    with pytest.raises(cqm.CqmError, match=r"16 GiB to unpack.*limit is 4 GiB"):
        cqm.open_cube(tmp_path / "a.zarr", band_axis=0)
    zarr.create_array(tmp_path / "b.zarr", shape=(limits.BANDS + 1, 2, 2), dtype="u2")
    with pytest.raises(cqm.CqmError, match="bands; the limit"):
        cqm.open_cube(tmp_path / "b.zarr", band_axis=0)


def _lan(order, values, packing, start=b"HEAD74", sizes="ii"):
    header = start + struct.pack(f"{order}hh6x{sizes}", packing, 6, 9, 7)
    stored = values.transpose(1, 0, 2).astype(values.dtype.newbyteorder(order))
    return header.ljust(128, b"\0") + stored.tobytes()


def test_lan_agrees_with_spectral(tmp_path):
    (tmp_path / "a.lan").write_bytes(_lan("<", VALUES, 2))
    image = spectral.open_image(str(tmp_path / "a.lan"))
    with image.fid:
        assert_values(cqm.open_cube(tmp_path / "a.lan"), image[:, :, :].transpose(2, 0, 1))


@pytest.mark.parametrize("order", "<>")
def test_old_and_8_bit_lan(tmp_path, order):
    values = VALUES.astype("u1")
    (tmp_path / "a.lan").write_bytes(_lan(order, values, 0, b"HEADER", "ff"))
    (tmp_path / "b.lan").write_bytes(_lan(order, values, 0))
    for name in ("a.lan", "b.lan"):
        assert_values(cqm.open_cube(tmp_path / name), values)


@pytest.mark.parametrize("name", [name for name in WRITERS if "zarr" not in name])
def test_a_truncated_file_is_refused_at_once(tmp_path, name):
    WRITERS[name](tmp_path / name, {"a": noise((6, 20, 30))})
    content = (tmp_path / name).read_bytes()
    for length in (0, 3, 100, len(content) // 2, len(content) - 9):
        (tmp_path / name).write_bytes(content[:length])
        with pytest.raises(cqm.CqmError, match=name):
            with_warnings(cqm.open_cube, tmp_path / name)


def test_content_counts_for_more_than_the_suffix(tmp_path):
    WRITERS["plain.h5"](tmp_path / "a.mat", {"a": VALUES})
    assert_values(cqm.open_cube(tmp_path / "a.mat", band_axis=0), VALUES)
    for name, content, cause in [
        ("a.tif", b"some words", "wrong suffix"),
        ("a.h5", b"<!DOCTYPE html>", "web page"),
        ("a.nc", b"CDF\x01", "NetCDF-3"),
        ("b.raw", b"1234", "no ENVI header"),
        ("a.xyz", b"1234", "not in a supported format"),
    ]:
        (tmp_path / name).write_bytes(content)
        with pytest.raises(cqm.CqmError, match=f"{name}.*{cause}"):
            cqm.open_cube(tmp_path / name)


def test_matlab_4_is_named(tmp_path):
    scipy.io.savemat(tmp_path / "old.mat", {"band": np.ones((20, 30))}, format="4")
    with pytest.raises(cqm.CqmError, match=r"old\.mat is a MATLAB v4 file"):
        cqm.open_cube(tmp_path / "old.mat")


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_hdf5_links(tmp_path, compression):
    _hdf5(tmp_path / "part.h5", {"raw/a": VALUES, "wl": WAVELENGTHS}, compression=compression)
    with h5py.File(tmp_path / "part.h5", "a") as file:
        file["entry/data"], file["raw/loop"] = h5py.SoftLink("/raw/a"), h5py.SoftLink("/raw")
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["scan"] = h5py.ExternalLink("part.h5", "/raw/a")
        file["wavelength"] = h5py.ExternalLink("part.h5", "/wl")
    for name, variable in [("part.h5", None), ("part.h5", "entry/data"), ("all.h5", None)]:
        cube = cqm.open_cube(tmp_path / name, variable=variable)
        assert_values(cube, VALUES)
        assert cube.wavelengths.tolist() == WAVELENGTHS
    (tmp_path / "part.h5").unlink()
    with pytest.raises(cqm.CqmError, match=r"scan \(link to something that is missing"):
        cqm.open_cube(tmp_path / "all.h5")


def test_prismas_unused_bands_and_scale(tmp_path):
    _hdf5(
        tmp_path / "a.he5",
        {"HDFEOS/SWATHS/PRS_L1_HCO/Data Fields/SWIR_Cube": VALUES.swapaxes(0, 1)},
    )
    with h5py.File(tmp_path / "a.he5", "a") as file:
        file.attrs["List_Cw_Swir"], file.attrs["List_Cw_Swir_Flags"] = (
            [1300, 1200, 1100, 1000, 0, 0],
            [1, 1, 1, 1, 0, 0],
        )
        file.attrs["ScaleFactor_Swir"], file.attrs["Offset_Swir"] = 100.0, 0.0
    cube = cqm.open_cube(tmp_path / "a.he5")
    assert_values(cube, VALUES)
    assert (cube.wavelengths.tolist(), cube.data_range) == ([1300, 1200, 1100, 1000, 900, 800], 100)
    assert cube.good_bands.tolist() == [True] * 4 + [False] * 2


@pytest.mark.parametrize(
    ("lists", "said", "kept"),
    [
        ({"wl": [550.0] * 6}, "are all 550 nm", False),
        ({"wl": [31.0, 32, 33, 34, 35, 37]}, "would run from 31 to 37 nm", False),
        ({"wl": [4e8, 5e8, 6e8, 7e8, 8e8, 9e8]}, "would run from", False),
        ({"wl": [450.0, 450, 550, 600, 650, 700]}, "2 bands at 450 nm", True),
        ({"wl": [1000.0, 1500, 2000, 2500, 3000, 3500]}, "may be wavenumbers", True),
        ({"wl": [1800.0, 1600, 1400, 1200, 1000, 900]}, "may be wavenumbers", True),
        ({"wl": WAVELENGTHS, "wave": [*WAVELENGTHS[1:], 900]}, "a guess", True),
        ({"illuminant/wavelength": WAVELENGTHS}, "a guess", True),
    ],
)
def test_doubtful_wavelengths_are_never_taken_in_silence(tmp_path, lists, said, kept):
    _hdf5(tmp_path / "a.h5", {"cube": VALUES, **lists})
    with pytest.warns(cqm.CqmWarning, match=said):
        assert (cqm.open_cube(tmp_path / "a.h5").wavelengths is not None) == kept
