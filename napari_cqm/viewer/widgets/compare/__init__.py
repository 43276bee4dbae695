"""The Compare widget."""

from napari_cqm.viewer.widgets.compare.widget import CompareWidget

__all__ = ["CompareWidget"]
