"""Make the sample cubes in this folder: ``python sample_cubes/make.py``."""

from pathlib import Path

import numpy as np
from recipe.metamers import metamer_chart
from recipe.paints import WAVELENGTHS
from recipe.still_life import still_life
from spectral.io import envi

import napari_cqm as cqm

FOLDER = Path(__file__).parent
SCALE = 10000


def save(name, reflectance, description):
    """Write a band-sequential ENVI cube, and return the values as they are stored."""
    # Signed, because a reconstruction from few components dips below zero.
    stored = np.rint(np.asarray(reflectance) * SCALE).astype(np.int16)
    header = {
        "description": f"Synthetic. {description}",
        "wavelength": [f"{wavelength:g}" for wavelength in WAVELENGTHS],
        "wavelength units": "Nanometers",
        "reflectance scale factor": SCALE,
    }
    image = np.moveaxis(stored, 0, -1)
    path = str(FOLDER / f"{name}.hdr")
    envi.save_image(path, image, metadata=header, interleave="bsq", byteorder=0, force=True)
    return stored / SCALE


def main():
    scene = save("still_life", still_life(), "A ray-traced scene with measured reflectances.")
    compressed = cqm.pca_compress(scene, components=2)
    save("still_life_pca2", compressed, "The still life rebuilt from 2 principal components.")
    save("metamer_chart", metamer_chart(), "Each disk matches its patch under D65 but not under A.")


if __name__ == "__main__":
    main()
