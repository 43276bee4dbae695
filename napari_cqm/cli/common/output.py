"""The OUTPUT of the commands that make a cube."""

from typing import TYPE_CHECKING

import click

from napari_cqm.cli.common.console import say_progress
from napari_cqm.cli.common.inputs import F, input_files, opening_options
from napari_cqm.errors import CqmError, suppress_notes

if TYPE_CHECKING:
    from napari_cqm.color.cie import Illuminant
    from napari_cqm.cube import Cube

SUFFIXES = (
    "OUTPUT's suffix picks the format: .hdr (ENVI), .zarr (OME-Zarr), .tif, or .png for an 8-bit "
    "picture of the cube."
)


def input_and_output(command: F) -> F:
    overwrite = click.option("--overwrite", is_flag=True, help="Replace OUTPUT if it exists.")
    source, target = click.argument("source", metavar="INPUT"), click.argument("output")
    return source(target(overwrite(opening_options(command))))


class Output:
    """A file to write. It is checked at once, as the cube may take long to prepare."""

    def __init__(self, path: str, overwrite: bool) -> None:
        from napari_cqm.io.files.paths import as_path
        from napari_cqm.io.formats import FORMATS
        from napari_cqm.io.save import check_output

        self._given, self.path, self._overwrite = path, as_path(path), overwrite
        suffix = self.path.suffix.lower()
        self.is_picture = suffix == ".png"
        if not self.is_picture and not any(suffix in kind.saved_as for kind in FORMATS):
            raise CqmError(
                f"Cannot tell from its suffix how to save {path}. Use .hdr for ENVI, .zarr for "
                "OME-Zarr, .tif for TIFF, or .png for a picture of the cube."
            )
        check_output(self.path, input_files(), overwrite=overwrite)

    def save(self, cube: "Cube", illuminant: "Illuminant" = "D65") -> None:
        from PIL import Image

        from napari_cqm.io.files.atomic import replacing
        from napari_cqm.io.guard import refuse_inputs
        from napari_cqm.io.save import FULL_SIZE, save_cube
        from napari_cqm.rendering.pictures import render

        if not self.is_picture:
            # These commands are asked for the values. `compress` writes the archives.
            with suppress_notes(FULL_SIZE):
                save_cube(cube, self.path, overwrite=self._overwrite)
            say_progress(f"Saved {self._given}")
            return
        refuse_inputs([self.path], [cube])
        picture = render(cube, illuminant=illuminant)
        with replacing(self.path, overwrite=self._overwrite) as temporary:
            Image.fromarray((255 * picture.values).round().astype("uint8")).save(temporary)
        say_progress(f"Saved {self._given} ({picture.label})")
