"""The report of a diagnosis."""

from collections.abc import Mapping

import numpy as np

from napari_cqm.inspection.damage import worst_of_blocks
from napari_cqm.inspection.diagnosis.findings import TITLES, share_text
from napari_cqm.inspection.diagnosis.result import Diagnosis
from napari_cqm.measures.errors import psnr
from napari_cqm.rendering.thumbnails import step_for
from napari_cqm.reports import pairs
from napari_cqm.reports.methods import methods_of
from napari_cqm.reports.parts import Contents, ImageGrid, ImagePanel
from napari_cqm.results.table import Table
from napari_cqm.sources import Array, Region
from napari_cqm.tiling.maps import stitch_tiles
from napari_cqm.values import valid_source


def contents(why: Diagnosis) -> Contents:
    reference, test = why.reference, why.test
    score = psnr(reference, test, maps=False, **why._keywords)
    pixels = pairs.pixels_each(4)
    scene = pairs.SceneFigures(reference.name, {test.name: score}, pixels)
    scale, step = pairs.error_scale([scene]), step_for(reference.shape[1:], pixels)
    left = stitch_tiles(_rms, [valid_source(why.residual)], title="Mapping the residual")
    data_range = np.ravel(score.parameters["data_range"])[0]
    residual = ImagePanel("residual", worst_of_blocks(left, step) / data_range, scale)
    caption = "The error that is left by the fitted causes, on the same scale."
    curves: dict[str, Mapping[str, Array]] = {"RMSE / range": scene.band_errors}
    for label, values in {"gain": why.gain, "offset": why.offset, "noise σ": why.noise}.items():
        if np.isfinite(values).any():
            curves[label] = {test.name: values}
    shares = [[TITLES[cause], share_text(share)] for cause, share in why.shares.items()]
    return Contents(
        f"Why {test.name} differs from {reference.name}",
        {
            "Findings": [
                *why.sentences,
                Table(["cause", "share"], shares, caption="The squared error."),
            ],
            "Pictures": [*scene.figures(scale), ImageGrid("residual", caption, [[residual]])],
            "Bands": pairs.band_chart(reference, curves, "What was found in each band."),
            "Methods": methods_of(
                {"psnr": score},
                "The test was fitted as a shifted, blurred and wavelength-shifted reference, with "
                "a gain and an offset for each band, and with any causes that vary over the image "
                "or the bands. The residual was tested for defects, clipping, stripes, noise, lost "
                "spectral components and the marks of processing.",
            ),
        },
    )


def _rms(region: Region, padded: Region, values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.sqrt(np.nansum(values**2, axis=0) / np.isfinite(values).sum(axis=0)))
