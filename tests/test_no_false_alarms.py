"""Real files and ordinary damage to them give no warning but those listed here."""

import numpy as np
import pytest
from scipy import ndimage

import napari_cqm as cqm
from napari_cqm.cube import replace_cube
from napari_cqm.errors import collect_notes

NO_AXIS = "band_axis", "the format has no axis names, and the file no wavelengths"
#: The kind of each file's warning, and why it is right.
ALLOWED = {
    "SalinasA.mat": NO_AXIS,
    "testMSI_2.mat": NO_AXIS,
    "Indian_pines_corrected.npy": NO_AXIS,
}
#: These are not cubes, or are parts of one that is opened under another name.
NOT_CUBES = {"Spectra_224.mat": "it holds only a table of spectra"}


def upsample(cube, order):
    """The cube from a quarter of its resolution, as an array that knows nothing of its origin."""
    values = np.asarray(cube, np.float32)
    _, height, width = values.shape
    if order:
        padded = np.pad(values, [(0, 0), (0, -height % 4), (0, -width % 4)], "edge")
        small = padded.reshape(len(values), -1, 4, padded.shape[2] // 4, 4).mean(axis=(2, 4))
        large = np.array(
            [ndimage.zoom(band, 4, order=order, mode="nearest", grid_mode=True) for band in small]
        )
    else:
        large = values[:, ::4, ::4].repeat(4, axis=1).repeat(4, axis=2)
    return unrelated(cube, large[:, :height, :width])


def unrelated(cube, values):
    """The values with the cube's metadata, but with no parent to vouch for them."""
    source = cqm.as_cube(np.asarray(values), band_axis=0).source
    return replace_cube(cube, source=source, parent=None, name="test")


DAMAGE = {
    "blur": lambda cube: cqm.blur(cube, sigma=2),
    "noise": lambda cube: cqm.add_noise(cube, sigma=0.02),
    "PCA": lambda cube: cqm.pca_compress(cube, min(2, cube.shape[0])),
    "JPEG 2000": lambda cube: cqm.compress(
        cube, "jpeg2000", rate=1 if np.prod(cube.shape) > 4000 else 12
    ),
    "nearest": lambda cube: upsample(cube, 0),
    "cubic": lambda cube: upsample(cube, 3),
}


def real_files(data_folder):
    folder = data_folder / "cubes"
    suffixes = ".hdr", ".tif", ".mat", ".h5", ".npy"
    files = [file for file in sorted(folder.glob("*/*")) if file.suffix in suffixes]
    return [*files, folder / "stuffed_toys_ms", data_folder / "reference" / "mandrill.png"]


def test_every_real_file_opens_with_only_its_listed_warning(data_folder):
    found = {}
    for file in real_files(data_folder):
        if file.name in NOT_CUBES:
            continue
        with collect_notes(silently=True) as warnings:
            cqm.open_cube(file)
        found |= {file.name: [note.kind for note in warnings]} if warnings else {}
    assert found == {name: [kind] for name, (kind, _) in ALLOWED.items()}


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
def test_ordinary_damage_gives_no_warning(data_folder, damage):
    found = {}
    for file in real_files(data_folder):
        if file.name in NOT_CUBES or file.stem.endswith("_gt"):
            continue
        with collect_notes(silently=True):
            cube = cqm.open_cube(file)
        cube = cube[:: -(-cube.shape[0] // 32), :256, :256]
        with collect_notes(silently=True) as warnings:
            result = cqm.psnr(cube, unrelated(cube, DAMAGE[damage](cube)), maps=False)
        if warnings or result.lost_data:
            found[file.name] = result.notes
    assert not found


def test_two_years_of_one_place_are_a_pair(data_folder):
    assert not cqm.rmse(*sorted((data_folder / "cubes" / "other").glob("OSBS*.tif"))).notes
