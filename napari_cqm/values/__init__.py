"""Facts about one cube's values: validity, range and fill."""

from napari_cqm.values.derived import derive
from napari_cqm.values.ranges import value_range
from napari_cqm.values.validity import float_dtype, valid_source

__all__ = ["derive", "float_dtype", "valid_source", "value_range"]
