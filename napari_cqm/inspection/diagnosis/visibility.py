"""What an eye would see of the difference."""

from typing import NamedTuple

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import muted
from napari_cqm.inspection.diagnosis.sample import Sample
from napari_cqm.measures.color.delta_e import DELTA_IE
from napari_cqm.measures.core.run import Request, run_requests
from napari_cqm.pairs.pair import Pair
from napari_cqm.sources import Array, ArraySource

#: The just noticeable CIE76 difference.
THRESHOLD: float = DELTA_IE.defaults["threshold"]
_THIRDS = (
    ("upper left", "top", "upper right"),
    ("left", "center", "right"),
    ("lower left", "bottom", "lower right"),
)


class Visibility(NamedTuple):
    #: The share of the pixels whose color differs by more than `THRESHOLD`.
    share: float
    #: The largest difference, if it is above the threshold, and its (y, x).
    largest: float
    position: tuple[int, int]
    #: The ninth of the image with most of those pixels, and its share of them.
    area: str
    area_share: float


def find_visibility(pair: Pair, sample: Sample) -> Visibility | None:
    """None unless the pair has colors."""
    if DELTA_IE.why_unavailable(pair.reference, pair.test):
        return None
    _, tiles, height, width = sample.test.shape
    wavelengths = None if pair.wavelengths is None else pair.wavelengths[sample.bands]
    if pair.rgb and len(sample.bands) < 3:
        return None

    def as_one_image(values: Array) -> Cube:
        source = ArraySource(values.reshape(-1, tiles * height, width))
        return Cube(source, wavelengths, 1.0, rgb=pair.rgb)

    stacked = Pair.of(as_one_image(sample.reference), as_one_image(sample.test))
    if DELTA_IE.why_unavailable(stacked.reference, stacked.test):
        return None
    # Reading the sample gave whatever warning there is.
    with muted():
        (result,) = run_requests(stacked, [Request(DELTA_IE, DELTA_IE.defaults)])
    differences = np.nan_to_num(np.asarray(result.map)).reshape(tiles, height, width)
    if not differences.any():
        return Visibility(0.0, 0.0, (0, 0), "", 0.0)
    places = sample.position(*np.nonzero(differences))
    y, x = places[differences[differences > 0].argmax()].tolist()
    ninths = np.bincount(places * 3 // pair.reference.shape[1:] @ (3, 1))
    row, column = divmod(int(ninths.argmax()), 3)
    share, most = float(result.details["visible_fraction"]), float(ninths.max() / len(places))
    return Visibility(share, float(differences.max()), (y, x), _THIRDS[row][column], most)
