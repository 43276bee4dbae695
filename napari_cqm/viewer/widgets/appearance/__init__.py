"""The Appearance widget."""

from napari_cqm.viewer.widgets.appearance.widget import AppearanceWidget

__all__ = ["AppearanceWidget"]
