"""Print the tables of docs/compression.md and draw its curves. It needs the real test data.

Usage: python scripts/compression_curves.py DATA_FOLDER [codecs] [plain]
"""

import math
import sys
from pathlib import Path

import imagecodecs
import numpy as np

import napari_cqm as cqm
from napari_cqm.io.codecs.table import CODECS
from napari_cqm.reports.figures import draw_figure
from napari_cqm.reports.parts import Chart, LinePlot

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "compression.png"
RATES = 0.1, 0.25, 0.5, 1, 2


def add_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def start_table(*titles):
    print()
    add_row(*titles)
    print("|---" * len(titles) + "|")


def codecs(scenes):
    plots, titles, rows = [], [], {codec: [] for codec in CODECS}
    for name, cube in scenes.items():
        found, bound = cqm.rate_distortion(cube, CODECS, RATES), round(cube.data_range / 1000)
        plots.append(
            LinePlot("bits per sample", "PSNR (dB)", found.curves("psnr"), name, log_x=True)
        )
        titles += [f"{name}, BD-rate", "lossless", f"±{bound}"]
        differences = found.bd_rates("jpeg2000")["psnr"]
        for codec, row in rows.items():
            row.append("" if codec == "jpeg2000" else f"{differences[codec]:+.0f}%")
            coded = (cqm.compress(cube, codec, max_error=each) for each in (0, bound))
            row.extend(f"{each.metadata['bits_per_sample']:.2f}" for each in coded)
    start_table("codec", *titles)
    for codec, row in rows.items():
        add_row(f"`{codec}`", *row)
    PICTURE.write_bytes(draw_figure(Chart("curves", "", plots), "png"))


def plain(scenes):
    """One basis for the whole cube, 16-bit scores and one codestream, beside ours at its rate."""
    start_table(
        "scene", "bits per sample", "its basis not counted", "its basis at 2 bytes per value"
    )
    # Four blocks that differ as much as they can: the scene, reversed, dimmed, and nearly black.
    values = np.asarray(scenes["CAVE"])
    mosaic = np.block([[values, values[::-1]], [values // 4, values // 64]])
    for name, cube in (scenes | {"CAVE, four blocks": cqm.as_cube(mosaic, band_axis=0)}).items():
        spectra = np.asarray(cube, float).reshape(cube.shape[0], -1)
        spectra -= spectra.mean(axis=1)[:, None]
        scores = np.linalg.eigh(spectra @ spectra.T)[1].T @ spectra
        unit = np.abs(scores).max() / 32767
        levels = np.rint(scores / unit).astype(np.int16).reshape(cube.shape)
        targets = {"CAVE": (68, 78), "Indian Pines": (56, 67)}.get(name, (72,))
        for target in targets:
            stream = imagecodecs.jpeg2k_encode(
                levels, target, codecformat="j2k", planar=True, mct=False, reversible=False
            )
            decoded = unit * imagecodecs.jpeg2k_decode(stream, planar=True).reshape(scores.shape)
            theirs = math.sqrt(np.mean((decoded - scores) ** 2))
            # Its basis and mean are free, or take two bytes a number.
            sizes = len(stream), len(stream) + 2 * len(scores) * (len(scores) + 1)
            rates = [8 * size / scores.size for size in sizes]
            ours = (np.asarray(cqm.compress(cube, rate=rate), float) for rate in rates)
            errors = (math.sqrt(np.mean((each - np.asarray(cube)) ** 2)) for each in ours)
            gains = (f"{20 * math.log10(theirs / error):+.2f} dB" for error in errors)
            add_row(name, f"{rates[0]:.3f}", *gains)


def main(folder, *tables):
    cubes = Path(folder, "cubes")
    pines = np.load(cubes / "other" / "Indian_pines_corrected.npy")
    scenes = {
        "CAVE": cqm.as_cube(np.asarray(cqm.open_cube(cubes / "stuffed_toys_ms")), data_range=65535),
        "Indian Pines": cqm.as_cube(pines, band_axis=-1, data_range=pines.max()),
    }
    for table in (codecs, plain):
        if table.__name__ in tables or not tables:
            table(scenes)


if __name__ == "__main__":
    main(*sys.argv[1:])
