"""Checks on the numbers that callers give."""

import math
import numbers
from typing import Any

from napari_cqm.errors import CqmError


def checked_positive(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise CqmError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)
