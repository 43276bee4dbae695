"""Zarr stores of other programs: old layouts, other codecs and the conventions for maps."""

import json

import imagecodecs
import numpy as np
import pytest
import zarr

import napari_cqm as cqm
from napari_cqm.metadata.position import epsg_of, transform_of
from tests.io.files import assert_values, ramp

VALUES = ramp(dtype=np.uint16)
CORNER = [30, 0, 400000, 0, -30, 5000000]


def version_2(folder, name_chunk, encode=np.ndarray.tobytes, **changes):
    node = {"zarr_format": 2, "shape": VALUES.shape, "chunks": [1, 4, 5], "dtype": "<u2"}
    node |= {"order": "C", "fill_value": 0, "filters": None, "compressor": None} | changes
    folder.mkdir()
    (folder / ".zarray").write_text(json.dumps(node))
    for band, plane in enumerate(VALUES if name_chunk else ()):
        (file := folder / name_chunk.format(band)).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(encode(plane))
    return folder


@pytest.mark.parametrize("chunk", ["{}/0/0", "{}.0.0"])
@pytest.mark.parametrize("declared", [{}, *({"dimension_separator": each} for each in "./")])
def test_chunks_are_found_however_they_are_named(tmp_path, chunk, declared):
    store = version_2(tmp_path / "a.zarr", chunk, **declared)
    assert_values(cqm.open_cube(store, band_axis=0), VALUES)


def test_a_store_without_chunks_says_so(tmp_path):
    with pytest.warns(cqm.CqmWarning, match="no chunk files"):
        cqm.open_cube(version_2(tmp_path / "a.zarr", None), band_axis=0)


@pytest.mark.parametrize("codec", ["jpeg2k", "png", "jpegls"])
def test_chunks_in_an_image_codec(tmp_path, codec):
    encode, compressor = getattr(imagecodecs, f"{codec}_encode"), {"id": f"imagecodecs_{codec}"}
    store = version_2(tmp_path / "a.zarr", "{}.0.0", encode, compressor=compressor)
    assert_values(cqm.open_cube(store, band_axis=0), VALUES)


def test_an_unknown_codec_is_named_and_not_called_damage(tmp_path):
    store = version_2(tmp_path / "a.zarr", "{}.0.0", compressor={"id": "wavpack"})
    with pytest.raises(cqm.CqmError, match="wavpack") as error:
        cqm.open_cube(store, band_axis=0)
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize("holder", ["array", "group", "root", "pyramid"])
@pytest.mark.parametrize(
    "attributes",
    [
        {"spatial:transform": CORNER},
        {"spatial:transform": [30, 0, 400015, 0, -30, 4999985], "spatial:registration": "node"},
        {"spatial:bbox": [400000, 4999880, 400150, 5000000]},
        {"spatial:bbox": [400015, 4999895, 400135, 4999985], "spatial:registration": "node"},
    ],
)
def test_the_position(tmp_path, holder, attributes):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w")
    group = root.create_group("fine")
    array = group.create_array("cube", data=VALUES, dimension_names=["k", "j", "i"])
    attributes = attributes | {"proj:code": "EPSG:32633", "spatial:dimensions": ["j", "i"]}
    if holder == "pyramid":
        root.create_group("coarse").create_array("cube", data=VALUES[:, ::2, ::2])
        attributes["multiscales"] = {"layout": [{"asset": "fine"}, {"asset": "coarse"}]}
    {"array": array, "group": group}.get(holder, root).attrs.update(attributes)
    cube = cqm.open_cube(tmp_path / "a.zarr")
    assert_values(cube, VALUES)
    assert transform_of(cube.metadata)[:2].ravel().tolist() == CORNER
    assert epsg_of(cube.metadata) == 32633


def test_sentinel_variables_keep_b8a_in_its_place(tmp_path):
    group = zarr.open_group(tmp_path / "a.zarr", mode="w")
    names = ["b02", "b07", "b08", "b8a", "b11", "b12"]
    for name, plane in zip(names, VALUES, strict=True):
        group.create_array(name, data=plane, dimension_names=["y", "x"])
    cube = cqm.open_cube(tmp_path / "a.zarr")
    assert cube.metadata["band_names"] == names
    assert_values(cube, VALUES)
