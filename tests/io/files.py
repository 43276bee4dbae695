"""Small cubes and ENVI files for the tests of reading and writing."""

import numpy as np

from napari_cqm.progress import use_monitor
from napari_cqm.values import valid_source

WAVELENGTHS = [450.0, 500.0, 550.0, 600.0, 650.0, 700.0]
FIELDS = {
    "samples": "5",
    "lines": "4",
    "bands": "6",
    "header offset": "0",
    "data type": "2",
    "interleave": "bsq",
    "byte order": "0",
    "wavelength units": "Nanometers",
    "wavelength": "{450, 500, 550, 600, 650, 700}",
    "reflectance scale factor": "10000",
}


def ramp(shape=(6, 4, 5), dtype=np.int16):
    """1000 + 100 band + 10 y + x, so that a swap of axes shows."""
    band, y, x = np.indices(shape)
    return (1000 + 100 * band + 10 * y + x).astype(dtype)


def noise(shape, dtype=np.uint16, seed=0):
    return np.random.default_rng(seed).integers(0, 127, shape).astype(dtype)


def header_text(**changes):
    fields = FIELDS | {key.replace("_", " "): value for key, value in changes.items()}
    return "ENVI\n" + "".join(f"{k} = {v}\n" for k, v in fields.items() if v is not None)


def write_envi(folder, text=None, data=None, **changes):
    """The ramp as cube.hdr and cube.img, with some fields changed or, if None, dropped."""
    text = header_text(**changes) if text is None else text
    (folder / "cube.hdr").write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / "cube.img").write_bytes(ramp().astype("<i2").tobytes() if data is None else data)
    return folder / "cube.hdr"


def with_warnings(function, *arguments, **keywords):
    """The result, and the text of its warnings."""
    said = []
    with use_monitor(warn=said.append):
        return function(*arguments, **keywords), " ".join(said)


def assert_values(cube, values):
    """The whole cube, and boxes of it read straight from its source."""
    assert (cube.shape, cube.dtype) == (values.shape, values.dtype)
    rng = np.random.default_rng(1)
    for _ in range(4):
        starts = [int(rng.integers(size)) for size in values.shape]
        box = tuple(
            slice(start, int(rng.integers(start, size)) + 1)
            for start, size in zip(starts, values.shape, strict=True)
        )
        np.testing.assert_array_equal(cube.source._read(box), values[box])
    np.testing.assert_array_equal(cube.source.read(), values)


def valid_values(cube):
    """What the measures see: the values as floats, with NaN at every invalid voxel."""
    return valid_source(cube).read().astype(float)
