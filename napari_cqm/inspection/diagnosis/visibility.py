"""The pixels whose color difference is visible."""

from typing import NamedTuple

import numpy as np

from napari_cqm.color.differences import JUST_NOTICEABLE
from napari_cqm.cube import Cube
from napari_cqm.errors import suppress_notes
from napari_cqm.inspection.diagnosis.findings import share_text
from napari_cqm.inspection.diagnosis.sample import Sample
from napari_cqm.measures.color.delta_e import DELTA_E
from napari_cqm.measures.core.run import Request, run_requests
from napari_cqm.pairs.pair import Pair
from napari_cqm.sources import Array, ArraySource

_THIRDS = (
    ("upper left", "top", "upper right"),
    ("left", "center", "right"),
    ("lower left", "bottom", "lower right"),
)


class Visibility(NamedTuple):
    #: The fraction of the pixels whose color differs by more than `JUST_NOTICEABLE`.
    fraction: float
    #: The largest difference, if it is above the threshold, and its (y, x).
    largest: float
    position: tuple[int, int]
    #: The ninth of the image with most of those pixels, and its fraction of them.
    area: str
    area_fraction: float


def find_visibility(pair: Pair, sample: Sample) -> Visibility | None:
    """None unless the pair has colors."""
    if DELTA_E.why_unavailable(pair.reference, pair.test):
        return None
    _, tiles, height, width = sample.test.shape
    wavelengths = None if pair.wavelengths is None else pair.wavelengths[sample.bands]
    if pair.rgb and len(sample.bands) < 3:
        return None

    def as_one_image(values: Array) -> Cube:
        source = ArraySource(values.reshape(-1, tiles * height, width))
        return Cube(source, wavelengths, 1.0, rgb=pair.rgb)

    stacked = Pair.of(as_one_image(sample.reference), as_one_image(sample.test))
    if DELTA_E.why_unavailable(stacked.reference, stacked.test):
        return None
    # Any warning was already given when the sample was read.
    with suppress_notes():
        (result,) = run_requests(stacked, [Request(DELTA_E, DELTA_E.defaults)])
    differences = np.nan_to_num(np.asarray(result.map)).reshape(tiles, height, width)
    differences[differences <= JUST_NOTICEABLE] = 0
    if not differences.any():
        return Visibility(0.0, 0.0, (0, 0), "", 0.0)
    pixels = sample.position(*np.nonzero(differences))
    y, x = pixels[differences[differences > 0].argmax()].tolist()
    ninths = np.bincount(pixels * 3 // pair.reference.shape[1:] @ (3, 1))
    row, column = divmod(int(ninths.argmax()), 3)
    fraction, most = float(result.details["visible_fraction"]), float(ninths.max() / len(pixels))
    return Visibility(fraction, float(differences.max()), (y, x), _THIRDS[row][column], most)


def describe_visibility(seen: Visibility, rgb: bool) -> str:
    light = "" if rgb else ", under D65"
    limit = f"a just noticeable difference ({JUST_NOTICEABLE:g} in CIEDE2000{light})"
    if not seen.fraction:
        return f"To the eye: no pixel's color differs by more than {limit}."
    where = "They are spread over the image"
    if seen.area_fraction > 2 / 9:
        where = f"The {seen.area} of the image has {share_text(seen.area_fraction)} of them"
    y, x = seen.position
    return (
        f"To the eye: {share_text(seen.fraction)} of the pixels differ in color by more than "
        f"{limit}. {where}, and the largest difference is {seen.largest:.1f} at y = {y}, x = {x}."
    )
