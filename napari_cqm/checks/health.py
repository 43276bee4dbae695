"""The result of `check_capture`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.notes import Note
from napari_cqm.results.finding import Finding
from napari_cqm.results.table import Table, Tabular
from napari_cqm.sources import Array

if TYPE_CHECKING:
    import pandas as pd

#: What can be unknown, in words.
SUBJECTS = {
    "saturation": "saturation",
    "range_used": "use of the sensor's range",
    "noise": "noise",
    "snr": "signal-to-noise ratio",
    "stripes": "stripes",
    "dead_columns": "dead columns",
    "bad_pixels": "dead and hot pixels",
    "band_shift": "band shift",
}


@dataclass(frozen=True, eq=False, repr=False)
class Health(Tabular):
    """What `check_capture` found. It prints its findings, the worst first.

    Attributes
    ----------
    cube
        The capture.
    noise, snr
        By band: the noise's standard deviation in stored units, and the mean over it. The mean is
        taken above the dark reference, if there is one. NaN where unknown.
    saturated
        By band: the fraction of the valid voxels that are saturated.
    stripes
        By band: the standard deviation of the columns' gains, from the white if there is one.
    saturation
        The level at which the sensor clips, or None if nothing shows it.
    range_used
        The brightest value as a fraction of the sensor's range; NaN if that is unknown.
    bad_bands, dead_columns
        The indices of bands that hold little but noise, and of columns that are dead, stuck or hot.
    bad_pixels
        The (y, x) of single dead or hot pixels, as an (n, 2) array.
    band_shift
        (band, 2): the (dy, dx) of each band's content from a middle band's, in pixels.
    findings
        What is wrong and what to do, the worst first.
    unknown
        For each thing that could not be told, the reason.
    notes
        Which references were used, and the warnings from opening the files.
    """

    cube: Cube
    noise: Array
    snr: Array
    saturated: Array
    stripes: Array
    saturation: float | None
    range_used: float
    bad_bands: Array
    dead_columns: Array
    bad_pixels: Array
    band_shift: Array
    findings: tuple[Finding, ...] = ()
    unknown: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    #: What the references say of the camera itself, for comparing with an earlier check.
    camera: Mapping[str, Any] = field(default_factory=dict)

    @property
    def passed(self) -> bool:
        """Whether every limit holds."""
        return not any(finding.failed for finding in self.findings)

    @property
    def summary(self) -> dict[str, float]:
        """The one value of each kind that is held to a limit; NaN where unknown."""
        good = ~np.isin(np.arange(len(self.snr)), self.bad_bands)

        def reduce(function: Any, values: Array) -> float:
            known = values[good & np.isfinite(values)]
            return float(function(known)) if known.size else np.nan

        return {
            "saturated": float(np.nan_to_num(self.saturated[good]).max(initial=0)),
            "range_used": self.range_used,
            "snr": reduce(np.median, self.snr),
            "stripes": reduce(np.median, self.stripes),
            "band_shift": reduce(np.max, shift_sizes(self.band_shift)),
            "bad_bands": len(self.bad_bands),
            "dead_columns": np.nan if "dead_columns" in self.unknown else len(self.dead_columns),
            "bad_pixels": np.nan if "bad_pixels" in self.unknown else len(self.bad_pixels),
        }

    @property
    def verdict(self) -> str:
        """One sentence on the whole."""
        if self.findings:
            return f"{self.cube.name} {'passes, with remarks' if self.passed else 'fails'}."
        snr = self.summary["snr"]
        return f"No fault was found in {self.cube.name}" + (
            f", whose SNR is about {float(f'{snr:.2g}'):g}." if snr > 0 else "."
        )

    @property
    def doubts(self) -> list[str]:
        """A sentence for each reason that something is unknown."""
        subjects: dict[str, list[str]] = {}
        for key, reason in self.unknown.items():
            subjects.setdefault(reason, []).append(SUBJECTS[key])
        return [
            f"Cannot tell the {' or the '.join(each)}: {why}." for why, each in subjects.items()
        ]

    def to_table(self) -> Table:
        """The verdict, the findings and what is unknown.

        Returns
        -------
        Table
            It converts to text and HTML.
        """
        if not self.findings:
            return Table(title=" ".join([self.verdict, *self.doubts]))
        return Table(
            title=self.verdict, footer=[*(each.text for each in self.findings), *self.doubts]
        )

    def to_frame(self) -> "pd.DataFrame":
        """A row for each band.

        Returns
        -------
        pandas.DataFrame
            Its band, wavelength, noise, snr, saturated, stripes, shift_y, shift_x and bad.
        """
        import pandas as pd

        bands = np.arange(len(self.snr))
        wavelengths = np.nan if self.cube.wavelengths is None else self.cube.wavelengths
        columns = {key: getattr(self, key) for key in ("noise", "snr", "saturated", "stripes")}
        shifts = {"shift_y": self.band_shift[:, 0], "shift_x": self.band_shift[:, 1]}
        bad = np.isin(bands, self.bad_bands)
        return pd.DataFrame(
            {"band": bands, "wavelength": wavelengths, **columns, **shifts, "bad": bad}
        )


def shift_sizes(shifts: Array) -> Array:
    """Each band's distance from the median band, as the middle one may be the odd one out."""
    known = np.isfinite(shifts)
    center = [
        np.median(axis[ok]) if ok.any() else 0 for axis, ok in zip(shifts.T, known.T, strict=True)
    ]
    return np.where(known.any(axis=1), np.hypot(*np.nan_to_num(shifts - center).T), np.nan)
