"""The Distort widget."""

from napari_cqm.viewer.widgets.distort.widget import DistortWidget

__all__ = ["DistortWidget"]
