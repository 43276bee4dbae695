"""The `view` command, which alone reaches napari and Qt."""

import os
import sys

import click

from napari_cqm.cli.common.console import Command
from napari_cqm.errors import CqmError

_DISPLAY_VARIABLES = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


@click.command(cls=Command, short_help="Open cubes in napari, with the plugin's widgets.")
@click.argument("files", metavar="[FILE]...", nargs=-1)
def view(files: tuple[str, ...]) -> None:
    """Open napari with each FILE as a layer, and the Compare and Inspect widgets.

    \b
    Examples:
      napari-cqm view sample:still_life sample:still_life_pca2
      napari-cqm view leaf.hdr leaf_decoded.tif
    """
    from napari_cqm.io.samples import file_or_sample

    paths = [file_or_sample(file) for file in files]
    # Without a display, Qt aborts the process rather than raising.
    if sys.platform == "linux" and not any(map(os.environ.get, _DISPLAY_VARIABLES)):
        raise CqmError("view needs a display, and DISPLAY is not set. Over SSH, connect with -X.")
    try:
        from napari_cqm.viewer.launch import launch

        launch(paths)
    except ImportError as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise CqmError(f"view cannot start napari: {cause}. Install napari-cqm[all].") from error
