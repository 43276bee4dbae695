"""The Cube settings page."""

from napari_cqm.viewer.pages.cube_settings.widget import CubeSettingsWidget

__all__ = ["CubeSettingsWidget"]
