"""The Appearance page."""

from napari_cqm.viewer.pages.appearance.widget import AppearanceWidget

__all__ = ["AppearanceWidget"]
