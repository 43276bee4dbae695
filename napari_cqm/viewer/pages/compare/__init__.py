"""The Compare page."""

from napari_cqm.viewer.pages.compare.widget import CompareWidget

__all__ = ["CompareWidget"]
