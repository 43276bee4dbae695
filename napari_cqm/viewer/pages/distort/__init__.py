"""The Distort page."""

from napari_cqm.viewer.pages.distort.widget import DistortWidget

__all__ = ["DistortWidget"]
