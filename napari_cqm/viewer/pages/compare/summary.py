"""A sentence that says what a pair's difference comes to, which no similarity score does."""

from typing import Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.measures.color.delta_e import DELTA_E, DELTA_IE
from napari_cqm.measures.core.compare import compare
from napari_cqm.results.result import finite_values

#: CIE76 differences: one that is just noticeable, and one at which a color reads as another.
_NOTICEABLE, _ANOTHER_COLOR = DELTA_IE.defaults["threshold"], 10


def summarize(reference: Cube, test: Cube, **keywords: Any) -> str:
    """The visible color difference or, without color, the RMS error. It reads both cubes."""
    if DELTA_E.why_unavailable(reference, test):
        psnr = compare(reference, test, "psnr", maps=False, **keywords)["psnr"].score
        return f"The values differ by {100 * 10 ** (-psnr / 20):.2g}% of the data range (RMS)."
    (result,) = compare(reference, test, "delta_e:cie76", **keywords).values()
    assert result.map is not None
    limits = -1, _NOTICEABLE, _ANOTHER_COLOR
    pixels, visible, gross = sum(
        np.array([np.count_nonzero(part > limit) for limit in limits])
        for part in finite_values(result.map)
    ) + np.zeros(3, int)
    if not visible:
        return f"In daylight, no pixel's color differs visibly (ΔE is {_NOTICEABLE:g} at most)."
    sentence = (
        f"In daylight, the color differs visibly in {_percent(visible / pixels)} of the pixels "
        f"(ΔE above {_NOTICEABLE:g})"
    )
    if gross:
        sentence += f", and plainly in {_percent(gross / pixels)} (above {_ANOTHER_COLOR})"
    return f"{sentence}."


def _percent(fraction: float) -> str:
    return "under 1%" if fraction < 0.01 else f"{fraction:.0%}"
