"""Decoding text files, and guessing legacy code pages."""

import codecs
import re
import unicodedata
from pathlib import Path

from napari_cqm.errors import CqmError, warn
from napari_cqm.io.files import limits
from napari_cqm.io.files.paths import as_path, check_readable, reading
from napari_cqm.notes import Note
from napari_cqm.typing import PathLike

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
#: The candidate code pages, most likely first.
CODE_PAGES = {
    "cp1252": "Western European",
    "cp1250": "Central European",
    "cp1251": "Cyrillic",
    "cp1253": "Greek",
    "cp932": "Japanese",
    "cp949": "Korean",
    "gb18030": "Simplified Chinese",
    "cp950": "Traditional Chinese",
    "euc_jp": "Japanese (EUC)",
    "cp1254": "Turkish",
    "cp1257": "Baltic",
    "cp1255": "Hebrew",
    "cp1256": "Arabic",
    "cp874": "Thai",
    "cp1258": "Vietnamese",
    "iso8859_2": "Central European (ISO)",
    "koi8_r": "Russian (KOI8)",
    "cp866": "Russian (DOS)",
    "cp850": "Western European (DOS)",
    "cp852": "Central European (DOS)",
    "mac_roman": "Western European (Mac)",
}
_COMMON = list(CODE_PAGES)[:8]
_EAST_ASIAN = {"CJK", "HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA", "HANGUL", "IDEOGRAPHIC"}
_SIGNS = set("\xa0°±µ²³×§€£©®«»–—\u2018’“”„…·•、。・「」\u3000\uff08\uff09\uff05\uff0c\uff1a")
_SAMPLE_BYTES = 2**16


def read_text(
    path: PathLike,
    *,
    limit: int = limits.TABLE_BYTES,
    quiet: bool = False,
    encoding: str | None = None,
    encoding_taken_by: str | None = None,
) -> str:
    """A file's text, with no byte-order mark and with "\\n" for every line end.

    Without `encoding`, a legacy code page has to be guessed, which gives a warning unless `quiet`
    is set. The warning offers the ``encoding=`` of the function named in `encoding_taken_by`.
    """
    file = as_path(path)
    check_readable(file)
    with reading(file):
        if file.stat().st_size > limit and file.is_file():
            raise CqmError(
                f"{file} is larger than {limits.describe_bytes(limit)}, the limit for such a file."
            )
        data = file.read_bytes()
    text, guess = (
        decode_text(data) if encoding is None else (_decode_as(data, encoding, file), None)
    )
    # Fixed-width exports pad their text with zeros; binary files have other control codes too.
    if "\0" in text and re.search(r"[\x01-\x08]", text):
        raise CqmError(f"{file} is not a text file. Save it as plain text or CSV.")
    if guess and not quiet:
        problem = f"{file} is not Unicode, so it was read as {guess}."
        advice = "If letters look wrong, save it as UTF-8"
        if encoding_taken_by is None:
            warn(Note(problem, f"{advice}.", kind="encoding"))
        else:
            others = [
                f'encoding="{page}" for {words[0][:20]}'
                for page, words in plausible_readings(data).items()
                if page != guess
            ]
            advice += f", or give {encoding_taken_by} {', '.join(others) or 'another encoding='}."
            warn(Note(problem, advice, argument="encoding"))
    return text.replace("\0", "")


def decode_text(data: bytes) -> tuple[str, str | None]:
    """The text in some bytes, and the code page if one had to be guessed. This never fails."""
    guess = None
    if wide := _wide_encoding(data):
        text = data.decode(wide, "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            # This Japanese encoding has only ASCII's bytes, so it would pass for UTF-8.
            text = data.decode("iso2022_jp" if b"\x1b$B" in data else "utf-8")
        except UnicodeDecodeError:
            text, guess = _decode_legacy(data)
    return _normalize(text), guess


def _decode_as(data: bytes, encoding: str, file: Path) -> str:
    try:
        return _normalize(data.decode(encoding))
    except (LookupError, TypeError):
        problem, advice = f"There is no encoding {encoding!r}.", 'Name one such as "cp932".'
    except UnicodeError:
        fitting = ", ".join(plausible_readings(data))
        problem, advice = f"{file} is not in {encoding}.", f"Try {fitting or 'another'}."
    raise CqmError(Note(problem, advice, argument="encoding"))


def _normalize(text: str) -> str:
    # Programs pad with zeros, DOS ends a file with Ctrl-Z, and joined files repeat the mark.
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\0\x1a"))


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:1024].rstrip(b"\0")
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(data: bytes) -> tuple[str, str]:
    text = data.decode(errors="surrogateescape")
    if 3 * len(_STRAY_BYTE.findall(text)) <= len(re.findall(r"[^\0-\x7f]", text)):
        fixed = _STRAY_BYTE.sub(
            lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text
        )
        return fixed, "UTF-8 mixed with cp1252"
    guess = guess_code_page(data)
    return data.decode(guess, "replace"), guess


def guess_code_page(data: bytes) -> str:
    """The likeliest code page. A few words seldom settle it, so say that it is a guess."""
    readings = {} if b"\0" in data else plausible_readings(data)
    # Detectors do badly on a few letters. Kana hardly come about by chance, and Western text has
    # its accents one or two at a time.
    for page in ("cp932", "euc_jp", "gb18030"):
        if re.search("[ぁ-ヶ]{2}", " ".join(readings.get(page, ()))):
            return page
    has_runs = re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data)
    if b"\0" in data or not has_runs:
        return "cp1252"
    from charset_normalizer import from_bytes

    pages = [page for page in _COMMON if page in readings] or list(readings) or _COMMON
    best = from_bytes(_sample(data), cp_isolation=pages).best()
    return best.encoding if best else pages[0]


def plausible_readings(data: bytes) -> dict[str, list[str]]:
    """The non-ASCII words under each code page that fits, without duplicate readings."""
    sample, readings = _sample(data), dict[str, list[str]]()
    for page in CODE_PAGES:
        try:
            text = unicodedata.normalize("NFC", sample.decode(page))
        except UnicodeDecodeError:
            continue
        words = list(dict.fromkeys(re.findall(r"[A-Za-z]*[^\0-\x7f][^\0-@\[-`{-\x7f]*", text)))
        # Longer text may have a symbol here and there.
        is_text = sum(map(_is_plausible, words)) >= 0.8 * len(words) > 0
        if is_text and words not in readings.values():
            readings[page] = words
    return readings


def _sample(data: bytes) -> bytes:
    lines = dict.fromkeys(line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(lines)
    return sample[: sample.find(b"\n", _SAMPLE_BYTES) + 1] or sample


def _is_plausible(word: str) -> bool:
    """Whether a word has letters of one script and normal capitalization."""
    letters = "".join(letter for letter in word if letter not in _SIGNS)
    if any(unicodedata.category(letter)[0] not in "LMN" for letter in letters):
        return False
    scripts = {unicodedata.name(letter, "?").split()[0] for letter in letters} - {"COMBINING"}
    if scripts & _EAST_ASIAN:
        return scripts <= _EAST_ASIAN | {"LATIN", "FULLWIDTH"}
    only_accents = scripts == {"LATIN"} and len(letters) > 3 and not re.search("[A-Za-z]", letters)
    capitals = [letter for letter in letters[1:] if letter.isupper() and not letter.isascii()]
    odd_capitals = capitals and not letters.isupper()
    return len(scripts) <= 1 and not (only_accents or odd_capitals or "HALFWIDTH" in scripts)
