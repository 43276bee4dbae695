"""napari's writer, for File > Save."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from npe2 import PluginManager
from npe2.manifest.contributions import WriterContribution
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QProgressDialog

from napari_cqm.cube import LAYER_KEY, Cube, replace_cube
from napari_cqm.errors import CqmError, suppress_notes
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.layers import full_resolution
from napari_cqm.io.save import result_cube, save_cube
from napari_cqm.progress import Cancelled, use_monitor
from napari_cqm.viewer.layer_data import RESULT_KEY
from napari_cqm.viewer.widgets.controls import plain_label

#: The suffix that napari adds to a name without one. A cube then goes to ENVI, the rest to TIFF.
_UNDECIDED = ".envi"
_DIALOG_DELAY_MILLISECONDS = 500
_LOG = logging.getLogger(__name__)


def write_image(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Save an Image layer in the format of the path's suffix, and list what was written.

    Between writers that claim one suffix, napari takes whichever was registered first. So a layer
    that has nothing of a spectral cube to keep goes to the writer it would have had without us.
    """
    layer = SimpleNamespace(
        data=full_resolution(data[0] if attributes.get("multiscale") else data),
        name=attributes.get("name") or "layer",
        metadata=attributes.get("metadata") or {},
        rgb=attributes.get("rgb", False),
        # This is how `as_cube` tells a layer.
        data_to_world=None,
    )
    if str(path).endswith(_UNDECIDED):
        path = str(path).removesuffix(_UNDECIDED) + (".hdr" if _is_spectral(layer) else ".tif")
    if (other := _other_writer(path)) is not None and not _is_spectral(layer):
        takes_one = sum(each.max() for each in other.layer_type_constraints()) <= 1
        arguments = (data, attributes) if takes_one else ([(data, attributes, "image")],)
        if written := other.exec(args=(path, *arguments)):
            return [written] if isinstance(written, str) else list(written)
    try:
        with _progress_dialog():
            # napari has asked about replacing this path, but not about a data file beside it.
            save_cube(_cube(layer), path, overwrite=as_path(path).exists())
    except Cancelled:
        return []
    except CqmError as error:
        # `layer.save` swallows a ValueError, and says only that nothing was written.
        _LOG.warning("%s", error)
        raise
    return [path]


def _other_writer(path: str) -> WriterContribution | None:
    """Another plugin's writer for the path, chosen as npe2 does: by the longest suffix."""
    claims = [
        (len(suffix), writer)
        for writer in PluginManager.instance().iter_compatible_writers(["image"])
        for suffix in writer.filename_extensions
        if writer.plugin_name != "napari-cqm" and str(path).lower().endswith(suffix.lower())
    ]
    return max(claims, key=lambda claim: claim[0])[1] if claims else None


def _is_spectral(layer: Any) -> bool:
    """Whether the layer is one of our cubes or maps, or has wavelengths."""
    try:
        with suppress_notes():
            cube = _cube(layer)
    except CqmError:
        return False
    is_ours = LAYER_KEY in layer.metadata or RESULT_KEY in layer.metadata
    return is_ours or cube.wavelengths is not None


def _cube(layer: Any) -> Cube:
    values = layer.data
    if layer.rgb and values.shape[-1] == 4:
        raise CqmError(f"{layer.name} has an alpha channel, which a cube lacks. Save it as TIFF.")
    if (result := layer.metadata.get(RESULT_KEY)) is not None:
        return replace_cube(result_cube(result, values), name=layer.name)
    return as_cube(layer, band_axis=None if layer.rgb else 0)


@contextmanager
def _progress_dialog() -> Iterator[None]:
    """napari saves on the GUI thread, so a long save gets a dialog that keeps the window alive."""
    if QApplication.instance() is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    dialog = QProgressDialog(QApplication.activeWindow())
    dialog.setLabel(plain_label("Saving"))
    dialog.setWindowModality(Qt.WindowModality.ApplicationModal)
    dialog.setMinimumDuration(_DIALOG_DELAY_MILLISECONDS)
    dialog.setAutoReset(False)
    cancel = threading.Event()
    dialog.canceled.connect(cancel.set)

    def report(title: str, done: int, total: int) -> None:
        dialog.setLabelText(title)
        dialog.setMaximum(total)
        dialog.setValue(done)

    try:
        with use_monitor(report, cancel):
            yield
    finally:
        dialog.reset()
        dialog.deleteLater()
