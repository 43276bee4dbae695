"""The Prepare page."""

from napari_cqm.viewer.pages.prepare.widget import PrepareWidget

__all__ = ["PrepareWidget"]
