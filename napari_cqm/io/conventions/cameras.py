"""What a camera's software leaves with a raw capture: its references and its exposure time."""

import re
from pathlib import Path

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.files.limits import HEADER_BYTES
from napari_cqm.io.files.paths import first_bytes, fold_case
from napari_cqm.io.formats.envi.files import header_beside

# Each reference's name without its suffix, as Specim and as Headwall write it.
_NAMES = {
    "white": ("WHITEREF_{}", "whiteReference"),
    "dark": ("DARKREF_{}", "darkReference"),
    "white_dark": ("WHITEDARKREF_{}",),
}
# Specim's tint (one for each sensor), Resonon's shutter, HySpex's time and Headwall's comment.
_EXPOSURE = re.compile(
    r"(?im)^[ \t;]*(tint\d?|shutter|integration time|exposure(?: time)?(?: ?\(\w+\))?)[ \t]*="
    r"[ \t]*(\d+\.?\d*)[ \t\r]*$"
)


def reference_beside(raw: Cube, role: str) -> Path | None:
    """The file of a capture's "white", "dark" or "white_dark" reference, if it has a usual name."""
    # A cube that was cropped or flipped since no longer fits them.
    if "path" not in raw.metadata or "history" in raw.metadata:
        return None
    path = Path(raw.metadata["path"])
    # The header of scan.raw may be scan.raw.hdr.
    stem = Path(path.stem).stem if path.with_suffix("").is_file() else path.stem
    try:
        files = {fold_case(file.name): file for file in path.parent.iterdir()}
    except OSError as error:
        raise CqmError(f"Cannot look for references in {path.parent}: {error.strerror}.") from error
    for name in (form.format(each) for form in _NAMES[role] for each in (path.stem, stem)):
        for suffix in (path.suffix, ".hdr"):
            if (file := files.get(fold_case(name + suffix))) and file != path:
                return file
    return None


def stated_exposures(cube: Cube) -> dict[str, float]:
    """The exposure times in a cube's ENVI header, by the name of their field."""
    path = Path(cube.metadata.get("path", ""))
    if not path.is_file():
        return {}
    header = path if path.suffix.lower() == ".hdr" else header_beside(path)
    text = first_bytes(header, HEADER_BYTES).decode("latin-1") if header else ""
    return {key.lower(): float(value) for key, value in _EXPOSURE.findall(text) if float(value)}
