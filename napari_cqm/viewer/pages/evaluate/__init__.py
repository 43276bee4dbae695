"""The Evaluate page: choose folders, see the table, and click a cell to load that pair."""

from napari_cqm.viewer.pages.evaluate.widget import EvaluateWidget

__all__ = ["EvaluateWidget"]
