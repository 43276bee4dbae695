"""Print how well `diagnose` finds known damage in real scenes, as Markdown tables.

Run ``python scripts/diagnosis_accuracy.py FOLDER``, or set CQM_TEST_DATA to the test data's folder.
"""

from collections.abc import Callable

import known_damage as known
import numpy as np
from known_damage import FIVE, damaged, like
from reporting import data_folder_from, new_parser, print_table
from scipy import ndimage

import napari_cqm as cqm


def errors(cube: cqm.Cube, noise: float = known.NOISE) -> list[str]:
    """Each size's error with five causes at once. For gain and noise it is the worst band's."""
    why = cqm.diagnose(cube, damaged(cube, *FIVE, noise=noise))
    return [
        f"{np.abs(np.subtract(why.shift, known.SHIFT)).max():.3f}",
        f"{abs(why.blur - known.BLUR):.3f}",
        f"{abs(why.wavelength_shift / known.band_step(cube) - known.BANDS_SHIFTED):.3f}",
        f"{100 * np.nanmax(abs(why.gain / known.gains(cube) - 1)):.1f}",
        f"{100 * abs(why.noise / noise - 1).max():.1f}",
    ]


def _each_band(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[cqm.Cube], cqm.Cube]:
    return lambda cube: like(cube, [function(band) for band in np.asarray(cube)])


OTHER_DAMAGE = {
    "PCA, 2 components": lambda cube: cqm.pca_compress(cube, 2),
    "JPEG, quality 30": lambda cube: known.jpeg(cube, 30),
    "3 x 3 median": _each_band(lambda band: ndimage.median_filter(band, 3)),
    "4 bits": lambda cube: cqm.quantize(cube, bits=4),
    "rotated by 1°": _each_band(
        lambda band: ndimage.rotate(band, 1, reshape=False, mode="nearest")
    ),
}


def main(arguments: list[str] | None = None) -> None:
    parser = new_parser(__doc__)
    folder = data_folder_from(parser, parser.parse_args(arguments))
    scenes = {name: known.open_scene(folder, name) for name in known.SCENES}
    chart = scenes["CAVE"]
    cases = {name: errors(cube) for name, cube in scenes.items()}
    cases["CAVE, 10 times the noise"] = errors(chart, 10 * known.NOISE)
    cases["CAVE, 24 x 24 pixels"] = errors(chart[:, 60:84, 60:84])
    header = ["scene", "shift, px", "blur, px", "wavelength, bands", "gain, %", "noise, %"]
    print_table("Errors with five causes", header, ([name, *row] for name, row in cases.items()))
    rows = []
    for name, damage in OTHER_DAMAGE.items():
        shares = [cqm.diagnose(cube, damage(cube)).shares for cube in scenes.values()]
        means = {cause: 100 * np.mean([each[cause] for each in shares]) for cause in shares[0]}
        rows.append([name, *(f"{mean:.1f}" for mean in means.values())])
    print_table("Shares of other damage", ["damage", *means], rows)


if __name__ == "__main__":
    main()
