"""The table of file formats, and format detection.

Each format's module has ``read(path, variable) -> ReadResult``. A writable format also has a writer
module with ``targets(path)`` and ``write(cube, paths)``. The modules are imported on first use, so
that napari's reader can decline a file cheaply.
"""

import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from napari_cqm.errors import CqmError
from napari_cqm.io.files.paths import first_bytes
from napari_cqm.io.formats.envi.files import header_beside, looks_like_header

if TYPE_CHECKING:
    from napari_cqm.io.conventions.metadata import ReadResult


@dataclass(frozen=True)
class Format:
    title: str
    module: str
    suffixes: tuple[str, ...] = ()
    #: A regular expression for the file's first bytes.
    signature: bytes | None = None
    #: The suffixes that `save_cube` takes for it.
    saved_as: tuple[str, ...] = ()

    def reader(self) -> Callable[[Any, str | None], "ReadResult"]:
        read: Callable[[Any, str | None], ReadResult] = self._import(self.module).read
        return read

    def writer(self) -> ModuleType:
        return self._import(self.module.replace(".reader", ".writer"))

    def _import(self, module: str) -> ModuleType:
        return importlib.import_module(f"{__name__}.{module}")


_ENVI_SUFFIXES = (".hdr", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip")
ENVI = Format("ENVI", "envi.reader", _ENVI_SUFFIXES, saved_as=_ENVI_SUFFIXES)
MATLAB = Format("MATLAB", "matlab", (".mat",), rb"MATLAB|.{124}(\x00\x01IM|\x01\x00MI)")
HDF5 = Format(
    "HDF5", "hdf5.reader", (".h5", ".hdf5", ".he5", ".hdf", ".hspy", ".nc", ".nc4"), rb"\x89HDF\r\n"
)
NETCDF3 = Format("NetCDF-3", "netcdf3", (".cdf",), rb"CDF[\x01\x02\x05]")
ZARR = Format("Zarr", "zarr.reader", (".zarr",), saved_as=(".zarr",))
TIFF = Format(
    "TIFF",
    "tiff.reader",
    (".tif", ".tiff", ".btf", ".lsm"),
    rb"II[*+]\0|MM\0[*+]",
    (".tif", ".tiff"),
)
NUMPY = Format("NumPy", "npy", (".npy", ".npz"), rb"\x93NUMPY|PK\x03\x04.{26}[^\0]{1,200}\.npy")
LAN = Format("ERDAS LAN", "lan", (".lan", ".gis"), rb"HEAD74|HEADER")
PICTURE = Format(
    "a picture",
    "pictures.reader",
    (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".webp", ".jp2", ".gif"),
    rb"\x89PNG|\xff\xd8\xff|BM.{4}\0{4}|P[1-6]\s|RIFF.{4}WEBP|\0\0\0\x0cjP  |GIF8"
    rb"|\xff\x4f\xff\x51",
)
BAND_IMAGES = Format("band images", "pictures.band_images")
FORMATS = (ENVI, MATLAB, HDF5, NETCDF3, ZARR, TIFF, NUMPY, LAN, PICTURE, BAND_IMAGES)

#: The variable that opens a palette picture as its indices, for use as labels.
INDICES = "indices"
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
# Opening one of these opens its store.
_ZARR_FILES = (*ZARR_MARKERS, ".zattrs")
# A type code, rows, columns, a flag for complex values, and the name's length and first letter.
_MATLAB_4 = rb"[\0-\x34]\0{3}.{8}[\0\1]\0{3}.\0{3}[A-Za-z]"
_UNSUPPORTED = {
    rb"\x0e\x03\x13\x01": "is an HDF4 file. Convert it to HDF5",
    rb".{4}ftyp(hei|avi|mif)|\0{3}\x0cJXL ": "is a HEIF, AVIF or JPEG XL picture. Save it as PNG",
    rb"EHFA_HEADER": "is an ERDAS Imagine file. Export it as ENVI or GeoTIFF",
    rb"version https://git-lfs": "is a Git LFS pointer, not the data. Run git lfs pull",
    rb"\s*<(!DOCTYPE html|!doctype html|html)": "is a web page, not the data. Download it again",
    rb"\x80[\x02-\x05]": "looks like a pickle, which is never loaded. Save it with numpy.save",
    rb"PK\x03\x04": "is a zip archive. Unpack it first",
}


def format_of(path: Path) -> Format:
    """Detect the format of an existing file or folder. Content takes priority over the suffix."""
    if path.is_dir():
        return ZARR if is_zarr(path) or path.suffix.lower() == ".zarr" else BAND_IMAGES
    suffix = path.suffix.lower()
    if path.name in _ZARR_FILES:
        return ZARR
    start = first_bytes(path, 512)
    if suffix == ".hdr" or looks_like_header(start):
        return ENVI
    by_suffix = next((kind for kind in FORMATS if suffix in kind.suffixes), None)
    by_content = next(
        (kind for kind in FORMATS if kind.signature and re.match(kind.signature, start, re.DOTALL)),
        None,
    )
    # Raw values can begin like anything, so a header beside them settles it.
    if by_suffix in (None, ENVI) and header_beside(path):
        return ENVI
    if by_content is not None:
        return by_content
    for signature, cause in _UNSUPPORTED.items():
        if re.match(signature, start) and not (suffix == ".npz" and start[:2] == b"PK"):
            raise CqmError(f"{path} {cause}.")
    # HDF5's signature may come after a user block.
    if by_suffix in (ENVI, HDF5) or suffix == ".npz":
        return by_suffix or NUMPY
    if by_suffix is MATLAB and re.match(_MATLAB_4, start, re.DOTALL):
        raise CqmError(f"{path} is a MATLAB v4 file. Save it again with -v7.")
    if by_suffix is not None:
        raise CqmError(
            f"{path} does not begin as {by_suffix.title} should, so it is damaged or has the wrong "
            "suffix. Copy or export it again."
        )
    raise CqmError(
        f"{path} is not in a supported format, and has no ENVI header beside it. Use ENVI, "
        "MATLAB, HDF5, NetCDF, Zarr, TIFF, npy, npz, ERDAS LAN or pictures."
    )


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in ZARR_MARKERS)


def name_of(path: Path) -> str:
    """The file's name without its format's suffixes."""
    if path.name in _ZARR_FILES:
        path = path.parent
    known = {".ome", ".gz", *(suffix for kind in FORMATS for suffix in kind.suffixes)}
    if path.is_file() and re.fullmatch(r"\.[a-z]\w{1,4}", path.suffix.lower()):
        path = path.with_suffix("")
    while path.suffix.lower() in known:
        path = path.with_suffix("")
    return path.name if path.name not in ("", "..") else path.resolve().name or "cube"
