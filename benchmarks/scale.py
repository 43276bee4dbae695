"""Cubes of 4 GB: peak memory, growth with size, and how quickly they can be browsed."""

import tempfile
from pathlib import Path

from benchmarks import browsing
from benchmarks.inputs import noisy_pair, write_envi
from benchmarks.timing import add_row, in_fresh_process, shown, start_table

_STEPS = {
    "compare": "`compare`",
    "adjust": "`adjust_appearance` with kmax, saved",
    "compress": "`pca_compress`, saved",
}
_STRIP_ROWS = 16
#: (title, bands, strips, columns, interleave, whether it is given as a dask array)
_CASES = (
    ("BSQ, a tenth of the pixels", 250, 13, 2000, "bsq", False),
    ("BSQ", 250, 130, 2000, "bsq", False),
    ("BSQ as a dask array, a band a chunk", 250, 130, 2000, "bsq", True),
    ("BIL", 250, 130, 2000, "bil", False),
    ("BIP", 250, 130, 2000, "bip", False),
    ("BIL, 2,000 bands", 2000, 45, 720, "bil", False),
)


def time_and_peak(step: str, paths: list[str], by_band: bool, folder: Path) -> str:
    """Each step runs in a process of its own, so that the peak is its own."""
    arguments = step, paths, by_band, str(folder / "out.hdr")
    output = in_fresh_process(f"from benchmarks.large_step import main; main{arguments!r}")
    time_taken, peak = map(float, output.split())
    for file in folder.glob("out*"):
        file.unlink()
    return f"{shown(time_taken)}, {peak / 1e6:.0f} MB"


def main() -> None:
    browsed = []
    start_table("A float32 pair", "Shape", "Each file", *_STEPS.values())
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for title, bands, strips, columns, interleave, by_band in _CASES:
            pair = noisy_pair((bands, _STRIP_ROWS, columns))
            paths = [
                str(write_envi(folder / role, strip, interleave, strips))
                for role, strip in zip("ab", pair, strict=True)
            ]
            add_row(
                title,
                f"{bands} x {strips * _STRIP_ROWS} x {columns}",
                f"{pair[0].nbytes * strips / 1e9:.1f} GB",
                *(time_and_peak(step, paths, by_band, folder) for step in _STEPS),
            )
            if title == interleave.upper():
                browsed.append([title, *browsing.browse(paths)])
    start_table("4 GB file", *browsing.COLUMNS)
    for cells in browsed:
        add_row(*cells)
