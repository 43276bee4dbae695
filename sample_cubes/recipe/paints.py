"""Measured reflectances from colour-science, at the samples' wavelengths."""

import numpy as np

from napari_cqm.color.cie import colour_science

WAVELENGTHS = np.arange(400.0, 701.0, 10.0)


def chart(name):
    """The reflectance of each patch of a chart, by the patch's name."""
    return {
        patch: np.interp(WAVELENGTHS, spectrum.wavelengths, spectrum.values)
        for patch, spectrum in colour_science().SDS_COLOURCHECKERS[name].items()
    }


def color_checker():
    return chart("BabelColor Average")


def memory_colors():
    return chart("PMC")
