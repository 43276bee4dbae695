"""TIFF metadata: the tags and sidecars of GDAL, OME, ImageJ, Zeiss and ENVI, and our record."""

import json
from collections import defaultdict
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import unescape

import numpy as np
import tifffile

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.conventions.attributes import TAGS, attribute_metadata, is_plain_tag, plain_name
from napari_cqm.io.conventions.metadata import FileMetadata, as_floats
from napari_cqm.io.conventions.record import KEY, Record, read_record
from napari_cqm.io.conventions.sidecars import add_sidecar_position
from napari_cqm.io.files.limits import HEADER_BYTES
from napari_cqm.io.formats.envi.files import describes_tiff, header_beside
from napari_cqm.io.formats.envi.header import header_metadata, read_fields
from napari_cqm.io.text.encodings import read_text
from napari_cqm.io.text.numerals import parse_number
from napari_cqm.metadata.bands import PER_BAND_KEYS
from napari_cqm.metadata.position import GEOTIFF_TAGS, transform_of, without_position
from napari_cqm.notes import Note
from napari_cqm.sources.masked import Missing

GDAL_METADATA, GDAL_NODATA = 42112, 42113
_ORIENTATION = 274
_LOSSY = tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG
_GDAL_ITEMS = {
    "netcdfdimwavelength": "wavelengths",
    "wavelength": "wavelengths",
    "centralwavelengthum": "wavelengths",
    "fwhm": "fwhm",
    "fwhmum": "fwhm",
    "bbl": "good_bands",
    "scale": "gains",
    "offset": "offsets",
    "description": "band_names",
}
_ITEM_DEFAULTS = {"good_bands": "1", "gains": "1", "offsets": "0", "band_names": ""}


def tiff_metadata(file: Any, series: Any, origin: str, *, sidecars: bool = True) -> FileMetadata:
    """The metadata of one series in the file, with or without that of the files beside it."""
    tags = series.keyframe.tags
    described = json_description(series.keyframe.description)
    record = described.pop(KEY, None)
    declared = attribute_metadata(described)
    if GDAL_NODATA in tags:
        declared.nodata = str(tags[GDAL_NODATA].value).replace(",", ".")
    if isinstance(time := tags.valueof("DateTime"), str) and time:
        declared.extra.setdefault(TAGS, {})["DateTime"] = time
    sidecar = Path(f"{file.filehandle.path}.aux.xml")
    try:
        if GDAL_METADATA in tags:
            _add_gdal(declared, _gdal_items(tags[GDAL_METADATA].value), series.keyframe)
        if sidecars and sidecar.is_file():
            text = read_text(sidecar, limit=HEADER_BYTES, quiet=True)
            _add_gdal(declared, _sidecar_items(text), series.keyframe)
        if file.is_ome:
            _add_ome(declared, file.ome_metadata, file.series.index(series))
    except (ElementTree.ParseError, ValueError) as error:
        warn(f"Some metadata of {origin} is damaged ({error}), so it is not used.")
    if file.is_imagej and isinstance(labels := (file.imagej_metadata or {}).get("Labels"), list):
        declared.band_names = labels
    if file.is_lsm:
        _add_lsm(declared, file.lsm_metadata or {})
    declared.extra |= geotiff_entry(tags)
    declared.orientation = int(tags.valueof(_ORIENTATION, 1))
    declared.lossy = series.keyframe.compression in _LOSSY
    # GDAL copies the description into a file of fewer bands, where only its own items are right.
    if isinstance(record, dict) and record.get("bands") == series.keyframe.samplesperpixel:
        record.setdefault("shape", _described_size(described))
        if saved := read_record(record, origin):
            _add_record(declared, saved, series.keyframe, origin)
    if sidecars:
        _add_envi_header(declared, Path(file.filehandle.path), series)
        add_sidecar_position(declared, Path(file.filehandle.path))
    return declared


def geotiff_entry(tags: Any) -> dict[str, Any]:
    """A page's GeoTIFF tags, as an entry of `Cube.metadata`."""
    values = {key: tags[code].value for key, (code, _) in GEOTIFF_TAGS.items() if code in tags}
    lists = {k: v if isinstance(v, str) else np.ravel(v).tolist() for k, v in values.items()}
    return {"geotiff": lists} if lists else {}


def gdal_items(page: Any, name: str) -> dict[int | None, str]:
    """The text of one of GDAL's items, for each band that has it, or under None for the file."""
    try:
        items = _gdal_items(page.tags[GDAL_METADATA].value) if GDAL_METADATA in page.tags else []
    except (ElementTree.ParseError, ValueError):
        return {}
    return {band: text for band, key, text in items if key == name}


def _described_size(described: dict[str, Any]) -> list[int]:
    sizes = dict(zip(str(described.get("axes")), described.get("shape") or (), strict=False))
    return [sizes[axis] for axis in "YX" if axis in sizes]


def _add_record(declared: FileMetadata, record: Record, page: Any, origin: str) -> None:
    """Merge in our record. GDAL's items take priority, since GDAL updates them on editing."""
    saved = record.saved
    outdated = record.outdated_position(declared, (page.imagelength, page.imagewidth))
    if GDAL_METADATA not in page.tags and declared.wavelengths is None and saved.wavelengths:
        problem = (
            f"Another program has rewritten {origin}. Its wavelengths, range and bad bands are the "
            "ones that napari-cqm saved."
        )
        warn(Note(problem, "Check that they still hold.", kind="rewritten"))
        for key in ("wavelengths", "unit", "fwhm", "band_names", "good_bands", "gains", "offsets"):
            setattr(declared, key, getattr(saved, key))
        declared.data_range = saved.data_range
        declared.nodata = saved.nodata if declared.nodata is None else declared.nodata
    gains = saved.gains or (1 if saved.rgb else 1 / (saved.data_range or 1))
    same_scale = _agree(declared.gains, gains, 1) and _agree(declared.offsets, saved.offsets, 0)
    if same_scale and (not saved.rgb or record.dtype in (None, "bool", page.dtype.name)):
        declared.data_range, declared.range_origin = saved.data_range, saved.range_origin
        declared.gains, declared.offsets = saved.gains, saved.offsets
    if not (same_scale and _agree(declared.wavelengths, saved.wavelengths, 0)):
        outdated |= set(PER_BAND_KEYS)
    if record.differing_texts(declared, [TAGS]) and TAGS in declared.extra:
        outdated.add(TAGS)
    record.add_to(declared, outdated)
    if not same_scale or record.dtype != page.dtype.name:
        declared.guessed_range = None


def _agree(one: Any, other: Any, default: float) -> bool:
    first, second = (as_floats(default if each is None else each) for each in (one, other))
    if first is None or second is None or len({len(first), len(second)} - {1}) > 1:
        return False
    return np.allclose(first, second, rtol=1e-9, atol=0)


def _add_envi_header(declared: FileMetadata, path: Path, series: Any) -> None:
    """Add the metadata that ENVI keeps in a header beside the TIFF."""
    header = header_beside(path) or header_beside(path.with_suffix(""))
    # A header that is older than our own file belongs to the file that ours replaced.
    if header is None or (declared.ours and header.stat().st_mtime < path.stat().st_mtime):
        return
    try:
        fields = read_fields(header)
    except CqmError:
        return
    if not describes_tiff(header, fields):
        return
    sizes = [parse_number(fields.get(key, "")) or 0 for key in ("bands", "lines", "samples")]
    if sorted(n for n in sizes if n != 1) != sorted(n for n in series.shape if n != 1):
        warn(f"{header} describes an image of another size than {path.name}, so it is not used.")
        return
    stated = header_metadata(fields, str(header))
    for key in ("wavelengths", "fwhm", "band_names", "good_bands", "gains", "offsets"):
        if getattr(stated, key) is not None:
            setattr(declared, key, getattr(stated, key))
    if stated.wavelengths is not None:
        declared.unit = stated.unit
    if stated.data_range is not None:
        declared.data_range, declared.range_origin = stated.data_range, stated.range_origin
    fills = [each for each in (declared.nodata, stated.nodata) if each is not None]
    declared.nodata = [value for each in fills for value in np.ravel(each).tolist()]
    placed = transform_of(declared.extra) is not None
    declared.extra |= without_position(stated.extra) if placed else stated.extra


def json_description(text: str) -> dict[str, Any]:
    """The metadata that tifffile keeps as JSON."""
    try:
        return dict(json.loads(text)) if text.startswith("{") else {}
    except ValueError:
        return {}


def _parse(text: str) -> ElementTree.Element:
    # Entities can grow without bound, and none of these formats uses them.
    if len(text) > 4 * HEADER_BYTES or "<!ENTITY" in text:
        raise ValueError("its XML is too long or defines entities")
    return ElementTree.fromstring(text.strip())


def _gdal_items(text: str) -> list[tuple[int | None, str, str]]:
    """(band, name, text) for each item; the band is None for the whole file."""
    return [
        (
            int(item.attrib["sample"]) if "sample" in item.attrib else None,
            item.get("name", ""),
            unescape(item.text or ""),
        )
        for item in _parse(text).iter("Item")
    ]


def _sidecar_items(text: str) -> list[tuple[int | None, str, str]]:
    root = _parse(text)
    items: list[tuple[int | None, str, str]] = []
    items += [(None, each.get("key", ""), each.text or "") for each in root.findall("Metadata/MDI")]
    for band in root.iter("PAMRasterBand"):
        index = int(band.get("band", "1")) - 1
        items += [(index, each.get("key", each.tag), each.text or "") for each in band.iter()]
    return items


def _add_gdal(declared: FileMetadata, items: list[tuple[int | None, str, str]], page: Any) -> None:
    shared = attribute_metadata({name: text for band, name, text in items if band is None})
    for key in ("wavelengths", "unit", "fwhm", "good_bands", "data_range", "nodata"):
        if (value := getattr(shared, key)) is not None and value != "":
            setattr(declared, key, value)
    if tags := {k: text for band, k, text in items if band is None and is_plain_tag(k, text)}:
        declared.extra[TAGS] = declared.extra.get(TAGS, {}) | tags
    lists: dict[str, dict[int, str]] = defaultdict(dict)
    for band, name, text in items:
        if band is not None:
            lists[plain_name(name)][band] = text.strip()
    if "wavelength" in lists:
        lists.pop("centralwavelengthum", None)
        lists.pop("fwhmum", None)
    elif "centralwavelengthum" in lists:
        lists["wavelengthunits"] = {0: "um"}
    for name, key in _GDAL_ITEMS.items():
        if name in lists:
            values = [
                lists[name].get(b, _ITEM_DEFAULTS.get(key)) for b in range(page.samplesperpixel)
            ]
            setattr(declared, key, [value for value in values if value is not None])
    declared.unit = next(iter(lists["wavelengthunits"].values()), declared.unit)
    if fills := lists["nodatavalue"]:
        own = declared.nodata if isinstance(declared.nodata, str) else "nan"
        by_band = [float(fills.get(band, own)) for band in range(page.samplesperpixel)]
        alike = len(set(map(str, by_band))) == 1
        declared.nodata = by_band[0] if alike else None
        declared.missing = Missing(by_band=() if alike else tuple(by_band))


def _add_ome(declared: FileMetadata, text: str, index: int) -> None:
    images = _parse(text).findall("{*}Image")
    channels = images[index].findall("{*}Pixels/{*}Channel") if index < len(images) else []
    if channels and all(channel.get("Name") for channel in channels):
        declared.band_names = [channel.attrib["Name"] for channel in channels]
    for key in ("EmissionWavelength", "ExcitationWavelength"):
        values = [channel.get(key) for channel in channels]
        if len(set(values)) > 1 and all(values):
            declared.wavelengths, declared.unit = values, channels[0].get(f"{key}Unit", "nm")
            return


def _add_lsm(declared: FileMetadata, metadata: dict[str, Any]) -> None:
    edges = np.asarray(metadata.get("ChannelWavelength", ()), float)
    if edges.ndim == 2 and edges.size and (edges > 0).all():
        declared.wavelengths, declared.unit = edges.mean(axis=1), "m"
        declared.fwhm = np.ptp(edges, axis=1)
    declared.band_names = metadata.get("ChannelColors", {}).get("ColorNames") or None
