"""`check_chart`: a color chart's patches beside their true spectra."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import numpy.typing as npt

from napari_cqm.checks.chart_errors import error_budget, light_field, wavelength_shift
from napari_cqm.checks.chart_patches import chart_spectra, find_patches
from napari_cqm.color.cie import Illuminant, illuminant_name
from napari_cqm.color.differences import Formula
from napari_cqm.color.spaces import xyz_to_lab
from napari_cqm.color.spectra import Tristimulus, covers_visible
from napari_cqm.cube import Cube, describe_wavelengths
from napari_cqm.errors import CqmError, collect_notes, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.notes import Note, unique_notes
from napari_cqm.preparation.wavelengths import wavelengths_of
from napari_cqm.results.table import Table, Tabular, number_cell
from napari_cqm.sources import Array, ArraySource
from napari_cqm.typing import CubeLike, PathLike
from napari_cqm.values.ranges import value_range

if TYPE_CHECKING:
    import pandas as pd

_CAUSES = {
    "exposure": "overall brightness",
    "light": "uneven light",
    "tone": "tone (flare or a nonlinear response)",
    "wavelength_shift": "a wavelength shift",
}
# Published averages of the ColorChecker differ by this much, in CIEDE2000 and in nm.
_FLOOR, _SHIFT_FLOOR = 0.84, 1.2
_MIN_PART = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class ChartCheck(Tabular):
    """What `check_chart` found. Values by patch are in the chart's reading order.

    Attributes
    ----------
    measured, expected
        The patches' mean and true reflectance, as cubes with one pixel for each patch.
    names
        The patches' names.
    centers
        (patch, 2): each patch's (y, x) in the cube.
    delta_e, evened_delta_e
        CIEDE2000 by patch: as stored, and once a smooth field of light is fitted away. That field
        can absorb true error, so hold only `delta_e` to a limit. NaN without the visible range.
    wavelength_shift
        In nm. It is positive if features lie at longer wavelengths in the cube.
    causes
        How much of the mean `delta_e` goes with ``"exposure"``, ``"light"``, ``"tone"`` and
        ``"wavelength_shift"``, corrected in that order, and how much is ``"left"``.
    sentences, notes
        The outcome in words, and the doubts about it.
    """

    measured: Cube
    expected: Cube
    names: tuple[str, ...]
    centers: Array
    delta_e: Array
    evened_delta_e: Array
    wavelength_shift: float
    causes: Mapping[str, float]
    sentences: tuple[str, ...]
    notes: tuple[Note, ...]
    #: (2, patch, 3): CIELAB as measured and as expected.
    lab: Array

    def to_table(self) -> Table:
        """A row for each patch, and the sentences.

        Returns
        -------
        Table
            It converts to text, HTML, Markdown, LaTeX and CSV.
        """
        rows = [
            [name, *(number_cell(value, 2) for value in values)]
            for name, *values in zip(self.names, self.delta_e, self.evened_delta_e, strict=True)
        ]
        header = ["patch", "ΔE00", "with even light"]
        return Table(header, rows, self.measured.name, footer=[*self.sentences, *self.notes])

    def to_frame(self) -> "pd.DataFrame":
        """A row for each patch.

        Returns
        -------
        pandas.DataFrame
            Its name, y, x, delta_e and evened_delta_e, and its L, a and b as measured and expected.
        """
        import pandas as pd

        columns = {"patch": self.names, "y": self.centers[:, 0], "x": self.centers[:, 1]}
        columns |= {"delta_e": self.delta_e, "evened_delta_e": self.evened_delta_e}
        for prefix, lab in zip(("", "expected_"), self.lab, strict=True):
            columns |= {prefix + key: values for key, values in zip("Lab", lab.T, strict=True)}
        return pd.DataFrame(columns)


def check_chart(
    cube: CubeLike,
    corners: npt.ArrayLike,
    *,
    spectra: PathLike | CubeLike = "ColorChecker",
    grid: tuple[int, int] = (4, 6),
    illuminant: Illuminant = "D50",
) -> ChartCheck:
    """Compare the patches of a color chart in the scene with their true spectra.

    Parameters
    ----------
    cube : cube-like
        Reflectance, with wavelengths. Only the chart is read.
    corners : array-like or Points layer
        The (y, x) centers of the four corner patches, in order around the chart. Start at any.
    spectra : "ColorChecker", path or cube-like, default "ColorChecker"
        The true reflectances: BabelColor's average of the classic ColorChecker; or a table with a
        column of wavelengths and one for each patch, row by row; or a cube with a pixel for each.
    grid : (int, int), default (4, 6)
        The chart's rows and columns.
    illuminant : str or (wavelengths, power), default "D50"
        The light under which colors are computed.

    Returns
    -------
    ChartCheck
        Each patch's spectrum and color difference, and how much of the error has which cause.

    Raises
    ------
    CqmError
        If the corners hold no such chart.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> true = cqm.sample_cube("metamer_chart")[:, 20::34, 20::34]
    >>> scene = cqm.as_cube(np.kron(true, np.ones((10, 10))) / 1e4, wavelengths=(400, 700))
    >>> corners = [(5, 5), (5, 35), (25, 35), (25, 5)]
    >>> round(float(cqm.check_chart(scene, corners, spectra=true, grid=(3, 4)).delta_e.max()), 2)
    0.0
    """
    cube = as_cube(cube)
    bands = wavelengths_of(cube, "check_chart")
    names, known, truth = chart_spectra(spectra, grid)
    used = cube.good_bands & (bands >= known[0] - 1e-3) & (bands <= known[-1] + 1e-3)
    if not used.any():
        raise CqmError(
            f"{cube.name} ({describe_wavelengths(bands)}) has no band within the chart's spectra "
            f"({describe_wavelengths(known)})."
        )
    bands = bands[used]
    expected = np.array([np.interp(bands, known, each) for each in truth])
    with collect_notes() as notes:
        measured, centers = find_patches(cube, used, corners, expected.reshape(*grid, -1))
        scale = value_range(cube)
        if scale.origin.is_guess and scale.value != 1:
            problem = (
                f"{cube.name} states no range, so {scale.value:g} was taken as a perfect white."
            )
            advice = "Calibrate it to reflectance, or give data_range."
            warn(Note(problem, advice, kind="guessed_range", argument="data_range"))
    measured /= scale.value
    tristimulus = Tristimulus.of(bands, illuminant) if covers_visible(bands) else None

    def to_lab(values: Array) -> Array:
        if tristimulus is None:
            return np.full((len(values), 3), np.nan)
        return xyz_to_lab(tristimulus(values.T), tristimulus.white)

    def differences(ours: Array, theirs: Array) -> Array:
        return Formula("ciede2000")(to_lab(theirs), to_lab(ours))

    shift = wavelength_shift(measured, bands, known, truth)
    causes = error_budget(measured, bands, known, truth, grid, shift, differences)
    stored = differences(measured, expected)
    cubes = [
        Cube(ArraySource(values.T.reshape(-1, *grid)), bands, 1.0, name=name)
        for values, name in ((measured, f"The chart in {cube.name}"), (expected, "The true chart"))
    ]
    is_builtin = isinstance(spectra, str) and spectra.lower() == "colorchecker"
    return ChartCheck(
        cubes[0],
        cubes[1],
        names,
        centers,
        stored,
        differences(measured / light_field(measured, expected, grid)[:, None], expected),
        shift,
        causes,
        _sentences(names, stored, causes, shift, illuminant, is_builtin),
        unique_notes([*cube.notes, *notes]),
        np.array([to_lab(measured), to_lab(expected)]),
    )


def _sentences(
    names: tuple[str, ...],
    delta_e: Array,
    causes: Mapping[str, float],
    shift: float,
    illuminant: Any,
    is_builtin: bool,
) -> tuple[str, ...]:
    if np.isnan(delta_e).all():
        found = ["Cannot tell the colors: the bands do not cover 420-680 nm."]
    else:
        found = [
            f"The colors differ from the true ones by {np.nanmean(delta_e):.2f} ΔE00 on average "
            f"under {illuminant_name(illuminant)}, and by {np.nanmax(delta_e):.2f} in "
            f"{names[np.nanargmax(delta_e)]}."
        ]
        ranked = sorted(_CAUSES, key=lambda key: -causes[key])
        if parts := [
            f"{_CAUSES[key]} {causes[key]:.1f}" for key in ranked if causes[key] > _MIN_PART
        ]:
            found.append(
                f"Of that mean, a fit explains: {', '.join(parts)}. It leaves {causes['left']:.1f}."
            )
        if causes["exposure"] + causes["light"] > max(np.nanmean(delta_e) / 2, 1):
            found.append("Most of the error is the light or the white reference, not the camera.")
    if math.isnan(shift):
        found.append("Cannot tell a wavelength shift: none fits these spectra clearly best.")
    elif abs(shift) < 0.1:
        found.append("The wavelengths are not shifted.")
    else:
        way = "longer" if shift > 0 else "shorter"
        found.append(
            f"Features lie at {abs(shift):.1f} nm {way} wavelengths than in the true spectra."
        )
    if is_builtin:
        found.append(
            f"Published ColorCheckers differ by {_FLOOR} ΔE00 and {_SHIFT_FLOOR} nm, so smaller "
            "errors may be your chart's own."
        )
    return tuple(found)
