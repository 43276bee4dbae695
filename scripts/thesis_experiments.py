"""Repeat the experiments of Kalenova (2009), section 5.3.1, and print them as Markdown tables.

Run ``python scripts/thesis_experiments.py FOLDER``, or set CQM_TEST_DATA to the test data's folder.
The Munsell chips are the thesis's. Its metamers were not available, so ours are computed from them.
"""

import csv
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from reporting import data_folder_from, new_parser, print_table

import napari_cqm as cqm
from napari_cqm.color.differences import JUST_NOTICEABLE
from napari_cqm.color.spectra import Tristimulus
from napari_cqm.sources import Array

TITLES = {
    **{f"similarity:{number}": f"metric {number}" for number in range(1, 13)},
    **{f"sidm:{kernel}": kernel for kernel in ("polynomial", "rbf", "sigmoid")},
}
#: The constants of the thesis's Figure 5.7 and Table 5.4. It gives no β for metric 7.
THESIS_CONSTANTS: dict[str, dict[str, Any]] = {
    "similarity:8": {"beta": 0.00012},
    "similarity:9": {"beta": 0.00012},
    "sidm": {"degree": 7, "sigma": 0.6, "gain": 1, "offset": -0.1},
}
#: Table 5.4's one pair that was seen under both lights, a passport: (D65, A), in TITLES' order.
_PASSPORT = [
    *[(1, 1), (0.8160, 0.8153), (1, 1), (1, 1), (0.8870, 0.8860), (0.8635, 0.8621)],
    *[(0.7039, 0.7017), (1, 1), (1, 1), (0.8160, 0.8132), (0.8870, 0.8854), (0.8973, 0.8970)],
    *[(1, 0.9532), (1, 0.9643), (0.9988, 0.9843)],
]
_HUES = ("5R", "5G", "5B")
_WAVELENGTHS = np.arange(380.0, 801)
#: The CIEDE2000 under illuminant A above which a pair counts as visibly different.
_VISIBLE = 2.0

Constants = Mapping[str, Mapping[str, Any]]
Chips = dict[tuple[str, float, float], Array]


class Series(NamedTuple):
    """Chips of one hue that differ in value alone, or in chroma alone."""

    name: str
    #: The value or chroma of each chip, rising.
    positions: Array
    #: (band, chip)
    spectra: Array


def munsell_chips(data_folder: Path) -> Chips:
    """The reflectances of the 1,269 matte chips, by (hue, value, chroma)."""
    folder = data_folder / "reference"
    spectra = np.loadtxt(folder / "Munsell1269.dat", delimiter=",")[:, 1:].T
    with (folder / "Munsell1269NotationInfo.dat").open(newline="") as file:
        names = [(row["H"], float(row["V"]), float(row["C"])) for row in csv.DictReader(file)]
    return dict(zip(names, spectra, strict=True))


def munsell_series(chips: Chips) -> dict[str, list[Series]]:
    """The value series at chroma 1, and the chroma series at value 6."""
    found: dict[str, list[Series]] = {"value": [], "chroma": []}
    for hue in _HUES:
        by_value = {v: chip for (h, v, c), chip in chips.items() if (h, c) == (hue, 1)}
        by_chroma = {c: chip for (h, v, c), chip in chips.items() if (h, v) == (hue, 6)}
        for kind, members in (("value", by_value), ("chroma", by_chroma)):
            positions = sorted(members)
            spectra = np.transpose([members[position] for position in positions])
            found[kind].append(Series(f"{hue} {kind}", np.array(positions), spectra))
    return found


def _cube(spectra: Array) -> cqm.Cube:
    return cqm.as_cube(spectra[:, None], band_axis=0, wavelengths=_WAVELENGTHS, data_range=1)


def similarities(first: Array, second: Array, constants: Constants, **light: str) -> Array:
    """(measure, pair) similarities of two (band, pair) sets of spectra."""
    options = {name: {**constants.get(name, {}), **light} for name in ("sidm", "similarity")}
    results = cqm.compare(_cube(first), _cube(second), TITLES, options={**constants, **options})
    return np.array([result.map for result in results.values()], float)[:, 0]


def _steps(series: Series, constants: Constants, weighting: str = "photopic") -> Array:
    """The similarity of each chip to the next."""
    return similarities(
        series.spectra[:, :-1], series.spectra[:, 1:], constants, weighting=weighting
    )


def _unevenness(steps: Array) -> Array:
    """The deviation of 1 - S over its mean, which is 0 if equal steps score equally."""
    return np.asarray((1 - steps).std(axis=1) / (1 - steps).mean(axis=1))


def _curvature(steps: Array) -> Array:
    """The RMS distance of 1 - S from a straight line over its mean, which is 0 for a line."""
    position = np.arange(steps.shape[1])
    line = np.polynomial.polynomial.polyval(
        position, np.polynomial.polynomial.polyfit(position, steps.T, 1)
    )
    return np.asarray((steps - line).std(axis=1) / (1 - steps).mean(axis=1))


def report_series(chips: Chips, constants: Constants) -> None:
    """Print each series step by step, and then how even and how straight the responses are."""
    columns: dict[str, Array] = {}
    for kind, family in munsell_series(chips).items():
        weighted, flat = [], []
        for series in family:
            steps = _steps(series, constants)
            header = [f"{a:g}-{b:g}" for a, b in itertools.pairwise(series.positions)]
            _print(f"Munsell {series.name}", dict(zip(header, steps.T, strict=True)), ".6f")
            # The first step, 2.5-3 in value or 1-2 in chroma, is half the size of the others.
            weighted.append(steps[:, 1:])
            flat.append(_steps(series, constants, "flat")[:, 1:])
        columns[f"{kind}: uneven"] = np.mean([_unevenness(steps) for steps in weighted], axis=0)
        columns[f"{kind}: curved"] = np.mean([_curvature(steps) for steps in weighted], axis=0)
        columns[f"{kind}: curved, flat"] = np.mean([_curvature(steps) for steps in flat], axis=0)
    _print("Response to equal Munsell steps", columns, ".2f")


def metamers(chips: Chips, count: int = 100) -> tuple[Array, Array]:
    """(band, pair) reflectances that match under D65 and differ visibly under A.

    A chip's partner adds the part of its difference from another chip that D65 does not show.
    """
    spectra = np.transpose(list(chips.values()))
    first, donors = (spectra[:, order] for order in _two_shuffles(spectra.shape[1]))
    seen = Tristimulus.of(_WAVELENGTHS, "D65").matrix
    second = donors - np.linalg.pinv(seen) @ (seen @ (donors - first))
    apart = cqm.delta_e(_cube(first), _cube(second), illuminant="A").map
    assert apart is not None
    usable = (second.min(axis=0) >= 0) & (second.max(axis=0) <= 1) & (apart[0] > _VISIBLE)
    chosen = np.flatnonzero(usable)[:count]
    return first[:, chosen], second[:, chosen]


def _two_shuffles(count: int) -> tuple[Array, Array]:
    # The legacy generator's stream is frozen, so the pairs are the same under every NumPy.
    random = np.random.RandomState(0)
    return random.permutation(count), random.permutation(count)


def report_metamers(chips: Chips, constants: Constants) -> None:
    """Print each measure's mean over the metameric pairs, beside the thesis's figures."""
    first, second = metamers(chips)
    daylight, tungsten = (
        similarities(first, second, constants, illuminant=light) for light in ("D65", "A")
    )
    lower = (tungsten < daylight).sum(axis=1)
    rows = [
        [title, *(f"{value:.4f}" for value in (*thesis, d65.mean(), a.mean())), str(count)]
        for title, thesis, d65, a, count in zip(
            TITLES.values(), _PASSPORT, daylight, tungsten, lower, strict=True
        )
    ]
    d65, a = (cqm.delta_e(_cube(first), _cube(second), illuminant=light) for light in ("D65", "A"))
    worse = np.count_nonzero(np.asarray(a.map) > np.asarray(d65.map))
    rows.append(["CIEDE2000", "", "", f"{d65.score:.4f}", f"{a.score:.4f}", str(worse)])
    index = cqm.metamerism(_cube(first), _cube(second))
    visible = np.count_nonzero(np.asarray(index.map) > JUST_NOTICEABLE)
    rows.append(["metamerism", "", "", "", f"{index.score:.4f}", str(visible)])
    header = ["measure", "thesis, D65", "thesis, A", "ours, D65", "ours, A", "pairs worse under A"]
    print_table(f"{first.shape[1]} metameric pairs", header, rows)


def _print(heading: str, columns: Mapping[str, Array], style: str) -> None:
    rows = [
        [title, *(format(column[index], style) for column in columns.values())]
        for index, title in enumerate(TITLES.values())
    ]
    print_table(heading, ["measure", *columns], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = new_parser(__doc__)
    parser.add_argument(
        "--defaults", action="store_true", help="use napari-cqm's constants, not the thesis's"
    )
    parsed = parser.parse_args(arguments)
    chips = munsell_chips(data_folder_from(parser, parsed))
    constants = {} if parsed.defaults else THESIS_CONSTANTS
    report_series(chips, constants)
    report_metamers(chips, constants)


if __name__ == "__main__":
    main()
