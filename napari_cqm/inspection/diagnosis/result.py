"""`diagnose` and its result."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cqm.cube import Cube
from napari_cqm.errors import collect_notes, warn
from napari_cqm.inspection.changes.hint import TWO_CAPTURES, look_like_two_captures
from napari_cqm.inspection.diagnosis.budget import make_budget, share_key
from napari_cqm.inspection.diagnosis.defects import mask_suspects
from napari_cqm.inspection.diagnosis.findings import (
    TITLES,
    FindingWriter,
    describe_unknown,
    psnr_of,
    share_text,
)
from napari_cqm.inspection.diagnosis.fit import fit_model
from napari_cqm.inspection.diagnosis.model import band_positions
from napari_cqm.inspection.diagnosis.refine import mean_gain_and_offset, refine_model
from napari_cqm.inspection.diagnosis.residual import MIN_STRIPE, own_noise, residual_cube
from napari_cqm.inspection.diagnosis.sample import read_sample
from napari_cqm.inspection.diagnosis.visibility import describe_visibility, find_visibility
from napari_cqm.io.inputs import as_cube
from napari_cqm.io.masks import checked_mask
from napari_cqm.measures.core.run import DataRange, open_pair, range_notes
from napari_cqm.notes import Note, unique_notes
from napari_cqm.progress import progress
from napari_cqm.results.finding import Finding
from napari_cqm.results.table import Cell, Table, Tabular, one_line
from napari_cqm.sources import Array
from napari_cqm.text import count_of
from napari_cqm.typing import CubeLike, MaskLike

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Tabular):
    """What `diagnose` found. It prints as a few sentences.

    A size is 0 (a gain is 1) where its cause was not found, and NaN where the pair cannot
    determine it. Where a size varies over the image or the bands, it is the mean.

    Attributes
    ----------
    shares : dict of str to float
        The share of the squared error for ``shift``, ``blur``, ``wavelength_shift``, ``gain``
        (with the offset), ``stripes``, ``noise`` and ``unexplained``. They sum to 1, or are all 0
        for identical cubes. Finer causes count toward one of these: keystone toward ``shift``,
        smile toward ``wavelength_shift``, uneven light and a tone curve toward ``gain``. Defects,
        clipping and lost components count as unexplained.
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
        The σ of the reference's own noise in each band, from neighbors in its flattest parts.
    stripes : (float, float)
        σ from column to column and from row to row, in the reference's units.
    stuck_pixels : numpy.ndarray
        The (y, x) of each dead or stuck pixel.
    dead_columns : tuple of int
        The columns that hold one wrong value, in any band.
    clipped : float
        The fraction of the test's values that were clipped.
    worse_bands : tuple of int
        The bands whose error is far above their neighbors'.
    visible : float
        The fraction of pixels whose colors differ by more than 1 in CIEDE2000, which is just
        noticeable. It is NaN if the cubes have no color.
    psnr : float
        The pair's PSNR in dB.
    findings : tuple of Finding
        The causes that fit better than their rivals, largest first. They are finer than `shares`.
    sentences : tuple of str
        All that is printed: the score, the findings, what is visible, what is unknown, and notes.
    unknown : dict of str to str
        The causes that the pair cannot determine, each with the reason.
    notes : tuple of str
        What was guessed or doubted about the pair, as on a score.
    coverage : float
        The fraction of the selected pixels that were read. All values describe those pixels.
    residual : Cube
        The test minus the fitted model of it, computed only when used.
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
    dead_columns: tuple[int, ...]
    clipped: float
    worse_bands: tuple[int, ...]
    visible: float
    psnr: float
    findings: tuple[Finding, ...]
    sentences: tuple[str, ...]
    unknown: Mapping[str, str]
    notes: tuple[Note, ...]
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

    def to_table(self) -> Table:
        """The diagnosis as a table.

        Returns
        -------
        Table
            A row for each finding, with its share. The sentences are its footer.
        """
        rows = [[TITLES[f.cause], Cell(f.share, share_text(f.share))] for f in self.findings]
        title = f"{self.test.name} against {self.reference.name}"
        return Table(["cause", "share"] if rows else [], rows, title, footer=self.sentences)

    def __repr__(self) -> str:
        # The sentences already give each share.
        return "\n  ".join(map(one_line, [self.to_table().title, *self.sentences]))


def diagnose(
    reference: CubeLike,
    test: CubeLike,
    *,
    mask: MaskLike | None = None,
    data_range: DataRange = None,
) -> Diagnosis:
    """Find out why two cubes differ, and how much of the error each cause makes.

    It fits ``test ≈ gain · (shifted, blurred, wavelength-shifted reference) + offset``, with a
    gain and an offset for each band. It then tries causes that vary over the image or the bands,
    such as uneven light, keystone and smile. In the residual it looks for defects, clipping,
    stripes, noise, lost spectral components and the marks of processing.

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
    Damage that lies wholly between those tiles is missed; use a mask to choose where they lie.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cube = cqm.sample_cube()
    >>> why = cqm.diagnose(cube, cqm.add_noise(cqm.blur(cube, sigma=1.5), sigma=0.01))
    >>> [finding.cause for finding in why.findings], round(why.blur, 1)
    (['blur', 'noise'], 1.5)
    """
    with collect_notes() as notes:
        cubes = as_cube(reference), as_cube(test)
        selected = None if mask is None else checked_mask(mask, cubes[0].shape[1:], reference)
    with open_pair(*cubes, data_range, notes) as pair, collect_notes(silently=True) as warnings:
        sample = read_sample(pair, selected)
    with progress("Explaining", 4) as step:
        usable = mask_suspects(sample)
        uniform = fit_model(sample, usable, band_positions(pair.wavelengths, sample.bands))
        step()
        fit = refine_model(usable, uniform)
        del usable
        step()
        budget = make_budget(sample, fit.model)
        if fit is not uniform and not budget.model.terms:
            fit, budget = uniform, make_budget(sample, uniform.model)
        step()
        own, scale = own_noise(sample.reference), pair.data_range
        writer = FindingWriter(budget, sample, pair.wavelengths, scale, own)
        findings = writer.findings()
        seen = find_visibility(pair, sample)
        step()
    for note in warnings:
        if note.kind != "align":
            warn(note)
    # Misalignment is never a warning here, and is a note only if no finding explains it.
    if any(share_key(f.cause) == "shift" or f.cause == "local_shift" for f in findings):
        warnings = [note for note in warnings if note.kind != "align"]
    model, unknown, defects = budget.model, dict(fit.unknown), budget.defects.masks
    long_enough = np.array(sample.test.shape[2:]) >= MIN_STRIPE
    if not long_enough.any():
        unknown["stripes"] = "the image is too small"

    def by_band(values: Array) -> Array:
        every = np.full(pair.reference.shape[0], np.nan)
        every[sample.bands] = values
        return every

    def sentences() -> Iterator[str]:
        if sample.coverage < 1:
            tiles = count_of(len(sample.corners), "tile")
            part = f"{tiles} with {share_text(sample.coverage)} of the pixels"
            yield f"The cubes are large, so all of this is from a sample: {part}."
        if not budget.error:
            yield "The values that were compared are identical: there is nothing to explain."
            return
        yield f"PSNR is {psnr_of(budget.error):.1f} dB. The shares are of the squared error."
        yield from (finding.text for finding in findings)
        if seen is not None:
            yield describe_visibility(seen, pair.rgb)
        yield from describe_unknown(unknown)
        if writer.suggests_two_captures or look_like_two_captures(*cubes):
            yield TWO_CAPTURES

    columns, rows = np.where(long_enough, np.sqrt(budget.stripes) * scale, np.nan).tolist()
    clipped = sum(np.count_nonzero(defects.get(end, 0)) for end in ("low", "high"))
    dy, dx = model.band_shifts.mean(axis=0).tolist() if "band_shift" in model.terms else model.shift
    wavelength_shift = model.wavelength_shift + float(model.field("smile", model.lattice).mean())
    gain, offset = mean_gain_and_offset(model, sample)
    dead = sample.position(*np.nonzero(budget.defects.pixels("dead_columns")))
    notes = [*pair.notes, *warnings, *sample.notes]
    notes = list(unique_notes([*notes, *range_notes(pair, notes)]))
    return Diagnosis(
        shares=budget.shares,
        shift=(math.nan, math.nan) if "shift" in unknown else (dy, dx),
        blur=math.nan if "blur" in unknown else model.blur,
        wavelength_shift=math.nan if "wavelength_shift" in unknown else wavelength_shift,
        gain=by_band(np.where(fit.gain_known, gain, np.nan)),
        offset=by_band(offset * scale),
        noise=by_band(np.sqrt(budget.noise) * scale),
        reference_noise=by_band(own * scale),
        stripes=(columns, rows),
        stuck_pixels=sample.position(*np.nonzero(budget.defects.stuck_pixels)),
        dead_columns=tuple(np.unique(dead[:, 1]).tolist()),
        clipped=float(clipped / np.count_nonzero(~np.isnan(sample.test))),
        worse_bands=tuple(int(sample.bands[band]) for band in budget.worse_bands),
        visible=math.nan if seen is None else seen.fraction,
        psnr=psnr_of(budget.error),
        findings=tuple(findings),
        sentences=(*sentences(), *(f"Note: {note}" for note in notes)),
        unknown=unknown,
        notes=tuple(notes),
        coverage=sample.coverage,
        residual=residual_cube(pair, model, sample.bands),
        reference=pair.reference,
        test=pair.test,
        _keywords={"mask": selected, "data_range": data_range},
    )
