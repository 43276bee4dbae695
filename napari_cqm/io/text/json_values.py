"""Python and NumPy values in JSON's types."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from napari_cqm.cube import Cube

_DEEPEST = 20
_LONGEST_DESCRIPTION = 1000


def to_json(
    value: Any,
    *,
    non_finite: Callable[[float], Any] = float,
    largest_array: float = math.inf,
    keep: Callable[[Any], bool] | None = None,
) -> Any:
    """The value as dicts, lists, text and numbers. Anything else becomes its description.

    JSON has no NaN or infinity, so each format spells them with `non_finite`. An array of several
    dimensions is described if it has over `largest_array` values. A dict loses the entries whose
    values `keep` refuses.
    """

    def convert(value: Any, depth: int) -> Any:
        if isinstance(value, np.generic):
            # A long double's item is itself.
            value = float(value) if isinstance(value, np.floating) else value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return non_finite(value)
        if value is None or isinstance(value, (str, int, float)):
            return value
        # A container may hold itself.
        if depth < _DEEPEST:
            if isinstance(value, Mapping):
                entries = (each for each in value.items() if keep is None or keep(each[1]))
                return {str(key): convert(item, depth + 1) for key, item in entries}
            if isinstance(value, (list, tuple, range)):
                return [convert(item, depth + 1) for item in value]
            if hasattr(value, "tolist"):
                shape = getattr(value, "shape", ())
                if len(shape) < 2 or math.prod(shape) <= largest_array:
                    return convert(value.tolist(), depth + 1)
        return _describe(value)

    return convert(value, 0)


def _describe(value: Any) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if hasattr(value, "shape") and not isinstance(value, Cube):
        return f"<array of shape {tuple(value.shape)}>"
    return str(value)[:_LONGEST_DESCRIPTION]
