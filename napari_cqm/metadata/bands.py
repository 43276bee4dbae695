"""Per-band metadata."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from napari_cqm.metadata.camera import regroup_settings

#: The metadata key for each of ENVI's gain and offset fields.
ENVI_GAIN_KEYS = {
    "data gain values": "data_gains",
    "data offset values": "data_offsets",
    "data reflectance gain values": "reflectance_gains",
    "data reflectance offset values": "reflectance_offsets",
}
#: The keys that hold one entry for each band.
PER_BAND_KEYS = ("band_names", "fwhm", "gains", "offsets", *ENVI_GAIN_KEYS.values())


def picked_bands(metadata: Mapping[str, Any], count: int, picked: Sequence[int]) -> dict[str, Any]:
    """The metadata of some of a cube's `count` bands, in the order given."""
    new = without_bands(metadata, count)
    for key in PER_BAND_KEYS:
        if key in metadata and np.shape(metadata[key]) == (count,):
            new[key] = [metadata[key][band] for band in picked]
    for key, entries in _header_lists(metadata, count).items():
        new["header"][key] = ", ".join(entries[band].strip() for band in picked)
    return new | regroup_settings(metadata, count, np.array(picked)[:, None])


def without_bands(metadata: Mapping[str, Any], count: int) -> dict[str, Any]:
    """The metadata without its per-band lists. `count` is the number of bands."""
    new = {key: value for key, value in metadata.items() if key not in PER_BAND_KEYS}
    if isinstance(header := metadata.get("header"), Mapping):
        stale = {"default bands", *_header_lists(metadata, count)}
        new["header"] = {key: text for key, text in header.items() if key not in stale}
    return new | regroup_settings(metadata, count, None)


def _header_lists(metadata: Mapping[str, Any], count: int) -> dict[str, list[str]]:
    """The uninterpreted ENVI fields that have one entry per band."""
    header = metadata.get("header")
    fields = header.items() if isinstance(header, Mapping) else ()
    lists = {key: str(text).split(",") for key, text in fields if key != "default bands"}
    return {key: entries for key, entries in lists.items() if 1 < len(entries) == count}
