"""`diagnose`, and what it returns."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.inspection.diagnosis.budget import make_budget
from napari_cqm.inspection.diagnosis.findings import (
    Wording,
    describe_unknown,
    describe_visibility,
    percent,
    psnr_of,
)
from napari_cqm.inspection.diagnosis.fit import fit_model
from napari_cqm.inspection.diagnosis.model import band_positions
from napari_cqm.inspection.diagnosis.residual import MIN_STRIPE, own_noise, residual_cube
from napari_cqm.inspection.diagnosis.sample import read_sample
from napari_cqm.inspection.diagnosis.visibility import find_visibility
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.measures.core.run import DataRange
from napari_cqm.pairs.pair import Pair
from napari_cqm.progress import progress
from napari_cqm.results.finding import Finding
from napari_cqm.results.table import Table
from napari_cqm.sources import Array
from napari_cqm.typing import CubeLike

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """What `diagnose` found. It prints as a few sentences.

    A size is 0 (a gain is 1) where its cause was not found, and NaN where the pair cannot tell.

    Attributes
    ----------
    shares : dict of str to float
        The share of the squared error for ``shift``, ``blur``, ``wavelength_shift``, ``gain``
        (with the offset), ``stripes``, ``noise`` and ``unexplained``. They sum to 1, or are all 0
        for identical cubes. Stuck pixels and clipping count as unexplained.
    shift : (float, float)
        Where the test's content lies from the reference's, as (dy, dx) in pixels.
    blur : float
        A Gaussian's σ in pixels. It is negative if the test is the sharper one.
    wavelength_shift : float
        In nm, or in bands without wavelengths. It is positive if features lie at longer
        wavelengths in the test.
    gain, offset, noise : numpy.ndarray
        A value for each band. The offset and the noise's σ are in the reference's units.
    reference_noise : numpy.ndarray
        The σ of the reference's own noise in each band, from neighbors in its calmest parts.
    stripes : (float, float)
        σ from column to column and from row to row, in the reference's units.
    stuck_pixels : numpy.ndarray
        The (y, x) of each dead or stuck pixel.
    clipped : float
        The share of the test's values that were clipped.
    worse_bands : tuple of int
        The bands whose error is far above their neighbors'.
    visible : float
        The share of pixels beyond a just noticeable color difference, or NaN if the cubes have no
        color. `delta_ie` maps them.
    psnr : float
        The pair's PSNR in dB.
    findings : tuple
        The causes worth naming, largest first: named tuples of (cause, share, psnr_without, text).
    sentences : tuple of str
        All that is printed: the score, the findings, what an eye would see, and what is unknown.
    unknown : dict of str to str
        The causes that the pair cannot tell, each with the reason.
    coverage : float
        The share of the selected pixels that were read. Every figure is of those pixels.
    residual : Cube
        The test less the shifted, blurred and apply_gain reference, computed only when used.
    reference, test : Cube
        The cubes that were compared.
    """

    shares: Mapping[str, float]
    shift: tuple[float, float]
    blur: float
    wavelength_shift: float
    gain: Array
    offset: Array
    noise: Array
    reference_noise: Array
    stripes: tuple[float, float]
    stuck_pixels: Array
    clipped: float
    worse_bands: tuple[int, ...]
    visible: float
    psnr: float
    findings: tuple[Finding, ...]
    sentences: tuple[str, ...]
    unknown: Mapping[str, str]
    coverage: float
    residual: Cube
    reference: Cube
    test: Cube
    # The mask and the ranges, for a report.
    _keywords: Mapping[str, Any]

    def to_frame(self) -> "pd.DataFrame":
        """The findings as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each finding: its `cause`, `share`, `psnr_without` and `text`.
        """
        import pandas as pd

        return pd.DataFrame(self.findings, columns=list(Finding._fields))

    def __repr__(self) -> str:
        return "\n  ".join([self._title, *self.sentences])

    def _repr_html_(self) -> str:
        return Table(title=self._title, footer=self.sentences).to_html()

    @property
    def _title(self) -> str:
        return f"{self.test.name} against {self.reference.name}"


def diagnose(
    reference: CubeLike, test: CubeLike, *, mask: Any = None, data_range: DataRange = None
) -> Diagnosis:
    """Find out why two cubes differ, and how much of the error each cause makes.

    It fits ``test ≈ gain · (shifted, blurred, wavelength-shifted reference) + offset``, with a
    gain and an offset for each band. In what is left, it looks for stuck pixels, clipping, stripes
    and noise. The rest is unexplained.

    Parameters
    ----------
    reference, test : cube-like
        The original and the cube to explain, of one shape. Each is a `Cube`, a path, a napari
        layer, or a (band, y, x) array.
    mask : array-like or layer, optional
        The pixels to explain: a (y, x) array, or a Labels or Shapes layer.
    data_range : float or (float, float), optional
        The value that stands for 1, as for `compare`.

    Returns
    -------
    Diagnosis
        Each cause's share and size, sentences that say them, and the residual.

    Notes
    -----
    Of a cube with over ten million voxels, it reads tiles that hold about that many, and says so.
    Damage that lies wholly between those tiles is missed; a mask directs them.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = cqm.sample_cube()
    >>> why = cqm.diagnose(cube, cqm.add_noise(cqm.blur(cube, sigma=1.5), sigma=0.01))
    >>> [finding.cause for finding in why.findings], round(why.blur, 1)
    (['blur', 'noise'], 1.5)
    """
    pair = Pair.of(as_cube(reference), as_cube(test), data_range)
    selected = None if mask is None else checked_mask(mask, pair.reference.shape[1:], reference)
    sample = read_sample(pair, selected)
    with progress("Explaining", 3) as step:
        fit = fit_model(sample, band_positions(pair.wavelengths, sample.bands))
        step()
        budget = make_budget(sample, fit.model)
        step()
        seen = find_visibility(pair, sample)
        step()
    model, unknown, scale = budget.model, dict(fit.unknown), pair.data_range
    long_enough = np.array(sample.test.shape[2:]) >= MIN_STRIPE
    if not long_enough.any():
        unknown["stripes"] = "the image is too small"
    own = own_noise(sample.reference)
    findings = Wording(budget, sample, pair.wavelengths, scale, own).findings()

    def by_band(values: Any) -> Array:
        every = np.full(pair.reference.shape[0], np.nan)
        every[sample.bands] = values
        return every

    def sentences() -> Iterator[str]:
        if sample.coverage < 1:
            tiles = f"{len(sample.corners)} tiles with {percent(sample.coverage)} of the pixels"
            yield f"The cubes are large, so all of this is from a sample: {tiles}."
        if not budget.error:
            yield "The values that were compared are identical: there is nothing to explain."
            return
        yield f"PSNR is {psnr_of(budget.error):.1f} dB. The shares are of the squared error."
        yield from (finding.text for finding in findings)
        if seen is not None:
            yield describe_visibility(seen, pair.rgb)
        yield from describe_unknown(unknown)

    columns, rows = np.where(long_enough, np.sqrt(budget.stripes) * scale, np.nan).tolist()
    clipped = sum(np.count_nonzero(voxels) for voxels in budget.defects.clipped.values())
    return Diagnosis(
        shares=budget.shares,
        shift=(math.nan, math.nan) if "shift" in unknown else model.shift,
        blur=math.nan if "blur" in unknown else model.blur,
        wavelength_shift=math.nan if "wavelength_shift" in unknown else model.wavelength_shift,
        gain=by_band(np.where(fit.gain_known, 1 if model.gain is None else model.gain, np.nan)),
        offset=by_band(0 if model.offset is None else model.offset * scale),
        noise=by_band(np.sqrt(budget.noise) * scale),
        reference_noise=by_band(own * scale),
        stripes=(columns, rows),
        stuck_pixels=sample.position(*np.nonzero(budget.defects.stuck)),
        clipped=float(clipped / np.count_nonzero(~np.isnan(sample.test))),
        worse_bands=tuple(int(sample.bands[band]) for band in budget.worse_bands),
        visible=math.nan if seen is None else seen.share,
        psnr=psnr_of(budget.error),
        findings=tuple(findings),
        sentences=tuple(sentences()),
        unknown=unknown,
        coverage=sample.coverage,
        residual=residual_cube(pair, model, sample.bands),
        reference=pair.reference,
        test=pair.test,
        _keywords={"mask": selected, "data_range": data_range},
    )
