"""The Compress page."""

from napari_cqm.viewer.pages.compress.widget import CompressWidget

__all__ = ["CompressWidget"]
