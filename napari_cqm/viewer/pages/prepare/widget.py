"""The Prepare page: from raw captures to a pair that can be compared."""

from types import MappingProxyType
from typing import Any

from qtpy.QtWidgets import QTabWidget

from napari_cqm.viewer.pages.prepare.align_tab import AlignTab
from napari_cqm.viewer.pages.prepare.crop_tab import CropTab
from napari_cqm.viewer.pages.prepare.folder_tab import FolderTab
from napari_cqm.viewer.pages.prepare.pair_view import PairView
from napari_cqm.viewer.pages.prepare.reflectance_tab import ReflectanceTab
from napari_cqm.viewer.widgets.base import CqmWidget
from napari_cqm.viewer.widgets.messages import Remedy


class PrepareWidget(CqmWidget):
    """Calibrates, crops, bins and aligns the pair. Each result takes its cube's role."""

    # "Reference" would stand right above the white and dark references.
    roles = MappingProxyType({"reference": "First cube", "test": "Second cube"})

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.view = PairView(self.context)
        self.reflectance, self.crop = ReflectanceTab(self.context), CropTab(self.context)
        self.align = AlignTab(self.context, self.view)
        self.folder = FolderTab(self.context)
        self.remedies = {"points": Remedy("Mark points", self.align.mark_reference.click)}
        self.tabs = QTabWidget()
        self.tabs.addTab(self.reflectance, "Reflectance")
        self.tabs.addTab(self.crop, "Crop and bin")
        self.tabs.addTab(self.align, "Align")
        self.tabs.addTab(self.folder, "Folder")
        self.body.addWidget(self.tabs, 1)
        self.footer.addWidget(self.view)
