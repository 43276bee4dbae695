"""Viewing conditions."""

import math
import numbers

from napari_cqm.errors import CqmError

_CM_PER_INCH = 2.54


def samples_per_degree(distance_cm: float, pixels_per_inch: float) -> float:
    """How many pixels fill one degree of visual angle, for `scielab` and `cmpsnr`.

    It is ``2 · distance · tan(0.5°)`` times the pixels per unit length. `pixels_per_inch` counts
    the image's pixels as shown, so halve a display's figure for an image zoomed to 200%.

    Examples
    --------
    >>> round(samples_per_degree(distance_cm=60, pixels_per_inch=96), 1)
    39.6
    """
    for name, value in (("distance_cm", distance_cm), ("pixels_per_inch", pixels_per_inch)):
        if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise CqmError(f"{name} must be a number above 0, not {value!r}.")
    return float(2 * distance_cm * math.tan(math.radians(0.5)) * pixels_per_inch / _CM_PER_INCH)
