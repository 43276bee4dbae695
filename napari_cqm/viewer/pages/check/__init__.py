"""The Check page: one capture's health, a color chart in it, and its focus."""

from napari_cqm.viewer.pages.check.widget import CheckWidget

__all__ = ["CheckWidget"]
