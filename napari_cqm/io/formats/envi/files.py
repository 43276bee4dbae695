"""Pairing an ENVI header with its data file."""

import re
from pathlib import Path

from napari_cqm.io.files.paths import fold_case, same_name

_DATA_SUFFIXES = {"", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".cube", ".gz"}
# Sidecar files, which share a cube's name but do not hold its values.
_SIDECARS = {
    *(".hdr", ".xml", ".aux", ".sta", ".stx", ".enp", ".ovr", ".prj", ".roi", ".bak", ".log"),
    *(".txt", ".csv", ".json", ".yaml", ".yml", ".md", ".pdf", ".ini", ".html", ".xlsx", ".py"),
    *(".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".mat", ".npy", ".npz", ".h5"),
    *(".nc", ".zip", ".lcf", ".times", ".nav", ".kml", ".qml", ".md5"),
}


def looks_like_header(start: bytes) -> bool:
    """Whether a file's first bytes are ENVI's, in any encoding."""
    letters = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return bool(re.match(rb"(?i)envi[ \t]*[\r\n]", letters))


def header_beside(data: Path) -> Path | None:
    """The header of a data file: x.img.hdr, or else x.hdr."""
    names = [data.name]
    if data.suffix.lower() not in _SIDECARS:
        names.append(data.stem)
        if data.suffix.lower() == ".gz":
            names.append(Path(data.stem).stem)
    for name in names:
        for suffix in (".hdr", ".HDR", ".Hdr"):
            if (header := data.with_name(name + suffix)).is_file():
                return header
    wanted = {fold_case(f"{name}.hdr") for name in names}
    matches = (file for file in data.parent.iterdir() if fold_case(file.name) in wanted)
    return min(filter(Path.is_file, matches), default=None)


def data_beside(header: Path) -> list[Path]:
    """The files that could hold a header's values, those with usual suffixes first."""
    stem = fold_case(header.stem)
    files = []
    for file in header.parent.iterdir():
        name = fold_case(file.name)
        unpacked = name.removesuffix(".gz")
        suffix = Path(unpacked).suffix
        named_alike = stem in (name, unpacked) or (
            Path(unpacked).stem == stem and suffix not in _SIDECARS
        )
        if named_alike and file.is_file() and same_name(header_beside(file) or header, header):
            files.append(file)
    return sorted(files, key=lambda file: (not has_data_suffix(file, header), file.name))


def has_data_suffix(file: Path, header: Path) -> bool:
    return fold_case(file.name) == fold_case(header.stem) or file.suffix.lower() in _DATA_SUFFIXES


def describes_tiff(header: Path, fields: dict[str, str]) -> bool:
    """Whether a header beside a TIFF of its name belongs to that TIFF, not to a raw file."""
    if "tiff" in fields.get("file type", "").lower():
        return True
    return all(file.suffix.lower() in (".tif", ".tiff") for file in data_beside(header))
