"""The camera settings in each maker's ENVI header."""

import math
import re
from collections.abc import Mapping

from napari_cqm.io.text.numerals import parse_number
from napari_cqm.metadata.camera import CameraSetting

_Fields = Mapping[str, tuple[float, ...]]

_NUMBER = r"[-+]?\d+(?:[.,]\d+(?![.\d]))?(?:e[-+]?\d+)?"
_TIME = r"(?:exposure|integration)(?: ?time)?"
# Headwall writes its settings in comments, and HySpex and Scyllarus in the description.
_IN_TEXT = re.compile(
    rf"(?:^|\s\s)[\s;]*({_TIME}(?: ?\(\w+\))?|(?:analog |digital )?gain|frameperiod)"
    rf"\s*[=:]\s*({_NUMBER}(?:, +{_NUMBER})*)",
    re.MULTILINE,
)
_MILLISECONDS = {"s": 1e3, "sec": 1e3, "ms": 1.0, "msec": 1.0, "us": 1e-3, "µs": 1e-3, "μs": 1e-3}


def header_settings(
    header: Mapping[str, str], free_text: str, bands: int
) -> dict[str, CameraSetting]:
    """The exposure, gain and ceiling in a header's fields, or in its description and comments."""
    texts = dict(_IN_TEXT.findall(free_text.lower())) | dict(header)
    fields = {key: values for key, text in texts.items() if (values := _numbers(str(text)))}
    settings = {
        "exposure": _exposure(fields, bands),
        "gain": _gain(fields, header),
        "ceiling": _ceiling(fields),
    }
    return {name: setting for name, setting in settings.items() if setting is not None}


def _numbers(text: str) -> tuple[float, ...]:
    """The numbers in a field that holds nothing else, apart from a comment."""
    items = re.split(r",\s+|,(?=\d*\.)", text.partition(";")[0].strip(", \n"))
    values = [parse_number(item.replace(",", ".")) for item in items]
    numbers = tuple(value for value in values if value is not None and math.isfinite(value))
    return numbers if len(numbers) == len(items) else ()


def _exposure(fields: _Fields, bands: int) -> CameraSetting | None:
    times = {key: values for key, values in fields.items() if min(values) > 0}
    if sensors := sorted(key for key in times if re.fullmatch(r"tint\d", key)):
        return _specim_exposure({key[-1]: times[key][0] for key in sensors}, fields, bands)
    for key, values in times.items():
        if not (match := re.fullmatch(rf"tint|shutter|{_TIME}(?: ?\(?(\w+)\)?)?", key)):
            continue
        if match[1] and match[1] not in _MILLISECONDS:
            continue
        # Specim's tint and Resonon's shutter are in ms, and HySpex's time is in µs.
        unit = match[1] or ("ms" if key in ("tint", "shutter") else None)
        unit = unit or ("us" if "frameperiod" in fields else None)
        if unit is None or len(values) not in (1, bands):
            return CameraSetting(values, False, key)
        return CameraSetting(tuple(value * _MILLISECONDS[unit] for value in values), True, key)
    return None


def _specim_exposure(times: Mapping[str, float], fields: _Fields, bands: int) -> CameraSetting:
    """A camera with two sensors gives each one's first and last band in vimg1 and vimg2."""
    if len(set(times.values())) == 1:
        return CameraSetting(tuple(times.values())[:1], True, "tint")
    per_band: list[float] = []
    for sensor, time in times.items():
        span = fields.get(f"vimg{sensor}", ())
        if len(span) == 2 and span[0] == len(per_band) + 1 and span[1] <= bands:
            per_band += [time] * (int(span[1]) - len(per_band))
    if len(per_band) == bands:
        return CameraSetting(tuple(per_band), True, "tint")
    return CameraSetting(tuple(times.values()), False, "tint")


def _gain(fields: _Fields, header: Mapping[str, str]) -> CameraSetting | None:
    keys = [key for key in fields if re.fullmatch(r"(analog |digital )?gain\d?( ?\(?db\)?)?", key)]
    if not keys:
        return None
    values = tuple(value for key in keys for value in fields[key])
    # Resonon's gain is in dB. Its infrared imagers have gain modes, whose numbers are not.
    is_infrared = re.search(r"(?i)(?<![a-z])n?ir(?![a-z])", header.get("imager type", ""))
    is_resonon = keys == ["gain"] and "shutter" in fields and not is_infrared
    in_decibels = is_resonon or all("db" in key for key in keys)
    if in_decibels and len(values) == len(keys) and abs(sum(values)) < 200:
        return CameraSetting((10 ** (sum(values) / 20),), True, " and ".join(keys))
    return CameraSetting(values, False, " and ".join(keys))


def _ceiling(fields: _Fields) -> CameraSetting | None:
    if (ceiling := fields.get("ceiling", (0,))[0]) > 0:
        return CameraSetting((ceiling,), True, "ceiling")
    # Binning may sum counts past the converter's range, and some cameras shift them to 16 bits.
    return CameraSetting(fields["bit depth"], False, "bit depth") if "bit depth" in fields else None
