"""Finding the white and dark references that a camera's software saves beside a capture."""

import re
from pathlib import Path

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.io.files.paths import fold_case

# Each reference's name without its suffix, as Specim and as Headwall write it.
_NAMES = {
    "white": ("WHITEREF_{}", "whiteReference"),
    "dark": ("DARKREF_{}", "darkReference"),
    "white_dark": ("WHITEDARKREF_{}",),
}


def reference_beside(raw: Cube, role: str) -> Path | None:
    """The file of a capture's "white", "dark" or "white_dark" reference, if it has a usual name."""
    # A cube that was cropped or flipped since no longer fits them.
    if "path" not in raw.metadata or "history" in raw.metadata:
        return None
    path = Path(raw.metadata["path"])
    # The header of scan.raw may be scan.raw.hdr.
    stem = Path(path.stem).stem if path.with_suffix("").is_file() else path.stem
    return _file_beside(
        path, [form.format(each) for form in _NAMES[role] for each in (path.stem, stem)]
    )


def is_reference(path: Path) -> bool:
    """Whether a file has a name that cameras give to a white or dark reference."""
    forms = (form.removesuffix("{}") for each in _NAMES.values() for form in each)
    return fold_case(path.name).startswith(tuple(map(fold_case, forms)))


def own_dark_beside(white: Cube) -> Path | None:
    """The dark that was saved with a white reference, if both have their usual names."""
    if "path" not in white.metadata or "history" in white.metadata:
        return None
    path = Path(white.metadata["path"])
    stems = dict.fromkeys((path.stem, Path(path.stem).stem))
    names = [
        form.format(match[1] or "")
        for stem in stems
        if (match := re.fullmatch(r"(?i)WHITEREF_(.+)|whiteReference", stem))
        for form in (*_NAMES["white_dark"], *_NAMES["dark"])
    ]
    return _file_beside(path, names) if names else None


def _file_beside(path: Path, names: list[str]) -> Path | None:
    try:
        files = {fold_case(file.name): file for file in path.parent.iterdir()}
    except OSError as error:
        raise CqmError(f"Cannot look for references in {path.parent}: {error.strerror}.") from error
    for name in names:
        for suffix in (path.suffix, ".hdr"):
            if (file := files.get(fold_case(name + suffix))) and file != path:
                return file
    return None
