"""The Study page: set a study up, run its observers, and analyze their answers."""

from napari_cqm.viewer.pages.study.widget import StudyWidget

__all__ = ["StudyWidget"]
