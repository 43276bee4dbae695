"""The JSON record of our own metadata in saved files: see docs/stored-formats.md."""

import json
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.cube import Cube, checked_range
from napari_cqm.errors import warn
from napari_cqm.io.conventions.metadata import FileMetadata
from napari_cqm.io.files import limits
from napari_cqm.io.text.json_values import to_json
from napari_cqm.metadata.bands import PER_BAND_KEYS
from napari_cqm.metadata.data_range import RangeOrigin, ValueRange
from napari_cqm.metadata.position import POSITION_KEYS, same_position, transform_of
from napari_cqm.notes import Note

VERSION = 1
KEY = "napari_cqm"
# These describe the file that a cube was opened from, not the cube.
_NOT_SAVED = ("path", "variable", "saved_name")
_RANGE_CODES = {RangeOrigin.BIT_DEPTH: "bit_depth", RangeOrigin.GAIN: "gain"}
_LARGEST_ARRAY = 2**16


def saved_metadata(cube: Cube) -> dict[str, Any]:
    """The metadata to save, without per-band lists of the wrong length."""
    return {
        key: value
        for key, value in cube.metadata.items()
        if key not in _NOT_SAVED and (key not in PER_BAND_KEYS or np.size(value) == cube.shape[0])
    }


def make_record(cube: Cube) -> dict[str, Any]:
    """The cube's attributes and metadata, as strict JSON values."""
    record = {
        "version": VERSION,
        "name": cube.name,
        "rgb": cube.rgb,
        "wavelengths": None if cube.wavelengths is None else cube.wavelengths.tolist(),
        "data_range": cube.data_range,
        "nodata": cube.nodata,
        "bad_bands": np.flatnonzero(~cube.good_bands).tolist(),
        "bands": cube.shape[0],
        "shape": cube.shape[1:],
        "dtype": cube.dtype.name,
        "range_from": _RANGE_CODES.get(cube.range_origin),
        "metadata": saved_metadata(cube),
    }
    if cube.data_range is None and (guess := cube.guessed_range):
        record["guessed_range"] = {"value": guess.value, "from": guess.origin.name.lower()}
    # Opening the saved file warns again of gains that were not applied.
    if notes := [note for note in cube.notes if note.kind != "calibrate"]:
        record["notes"] = [{"kind": note.kind, "text": note.problem} for note in notes]
    return dict(to_json(record, non_finite=_tag_float, largest_array=_LARGEST_ARRAY))


@dataclass
class Record:
    """A record as it was saved. Another program may have changed the file since."""

    saved: FileMetadata
    #: None where the record does not say.
    bands: int | None
    shape: tuple[int, ...] | None
    dtype: str | None

    def add_to(self, declared: FileMetadata, outdated: Collection[str]) -> None:
        """Add what only the record holds, except the metadata keys that are outdated."""
        declared.ours, declared.rgb = True, self.saved.rgb
        declared.guessed_range, declared.notes = self.saved.guessed_range, self.saved.notes
        declared.extra |= {k: value for k, value in self.saved.extra.items() if k not in outdated}
        names, stated = self.saved.band_names, declared.band_names
        if (
            names
            and stated
            and list(map(_ascii_letters, names)) == list(map(_ascii_letters, stated))
        ):
            declared.band_names = names

    def differing_texts(self, declared: FileMetadata, keys: Iterable[str]) -> set[str]:
        """The keys whose text differs by more than the format's escaping."""
        saved, stated = self.saved.extra, declared.extra
        return {
            key for key in keys if _ascii_letters(saved.get(key)) != _ascii_letters(stated.get(key))
        }

    def outdated_position(self, declared: FileMetadata, shape: Sequence[int]) -> set[str]:
        """The keys of the saved position if it no longer holds for an image of this shape."""
        holds = self.shape in (None, tuple(shape))
        if transform_of(declared.extra) is not None:
            holds = same_position(self.saved.extra, declared.extra)
        return set() if holds else set(POSITION_KEYS)


def read_record(saved: Any, origin: str) -> Record | None:
    """A record from its JSON value or text. A damaged one gives a warning."""
    try:
        text = saved if isinstance(saved, str) else json.dumps(saved)
        fields: dict[str, Any] = json.loads(text, object_hook=_from_json)
        if fields["version"] > VERSION:
            warn(f"{origin} was saved by a later napari-cqm. Upgrade to read all of its metadata.")
        extra: dict[str, Any] = dict(fields["metadata"], saved_name=str(fields["name"]))
        if history := [dict(step) for step in extra.pop("history", ())]:
            extra["history"] = history
        bands = min(fields["bands"], limits.BANDS) if "bands" in fields else None
        bad_bands = set(fields.get("bad_bands", ()))
        origins = {code: origin for origin, code in _RANGE_CODES.items()}
        declared = FileMetadata(
            wavelengths=fields.get("wavelengths"),
            unit="nm",
            band_names=[str(name) for name in extra.pop("band_names", ())] or None,
            good_bands=[band not in bad_bands for band in range(bands or 0)],
            data_range=fields.get("data_range"),
            range_origin=origins.get(fields.get("range_from", ""), RangeOrigin.FILE),
            nodata=fields.get("nodata"),
            fwhm=extra.pop("fwhm", None),
            gains=extra.pop("gains", None),
            offsets=extra.pop("offsets", None),
            rgb=fields.get("rgb") is True,
            guessed_range=_guessed_range(fields.get("guessed_range")),
            notes=tuple(
                Note(str(each["text"]), kind=str(each["kind"])) for each in fields.get("notes", ())
            ),
            ours=True,
            extra=extra,
        )
        return Record(declared, bands, tuple(fields.get("shape", ())) or None, fields.get("dtype"))
    except (ValueError, TypeError, KeyError, RecursionError):
        warn(f"The napari-cqm metadata in {origin} is damaged, so it is ignored.")
        return None


def _guessed_range(saved: Any) -> ValueRange | None:
    if saved is None:
        return None
    guess = ValueRange(checked_range(saved["value"]), RangeOrigin[str(saved["from"]).upper()])
    return guess if guess.origin.is_guess else None


def _ascii_letters(text: object) -> str:
    """A text's ASCII letters and digits, which survive in every format."""
    return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", str(text).replace("µ", "u")))


def _tag_float(value: float) -> dict[str, str]:
    return {"$float": str(value)}


def _from_json(entry: dict[str, Any]) -> Any:
    return float(entry["$float"]) if entry.keys() == {"$float"} else entry
