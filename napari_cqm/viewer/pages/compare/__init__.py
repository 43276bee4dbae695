"""The Compare widget."""

from napari_cqm.viewer.pages.compare.widget import CompareWidget

__all__ = ["CompareWidget"]
