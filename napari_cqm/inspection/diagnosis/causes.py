"""Choosing the causes to name: each must explain its part of the error better than its rivals.

The thresholds are empirical. ``scripts/diagnosis_causes.py`` shows what a change to one does.
"""

import math

import numpy as np

from napari_cqm.inspection.diagnosis.budget import Budget
from napari_cqm.inspection.diagnosis.defects import CLIPPED_ENDS
from napari_cqm.inspection.diagnosis.evidence import Evidence

# A smaller share gets no sentence. The model's own inexactness can reach it.
_MIN_SHARE = 0.02
_MIN_RESIDUAL_SHARE = 0.05
_MIN_CLIPPED_SHARE = 0.001
_GEOMETRIC = "shift", "band_shift", "keystone", "affine"
_MIMIC_PROCESSING = "gain", "tone_curve", "stripes", "affine"
_RESIDUAL = "unexplained", "stripes", "noise"
_SPECTRAL = "wavelength_shift", "smile", "spectral_blur"
_MIMIC_GAIN = *_SPECTRAL, "blur", "stripes", "tone_curve", "uneven_light", "uneven_offset"


class _Shares(dict[str, float]):
    def __missing__(self, cause: str) -> float:
        return 0.0

    def total(self, *causes: str) -> float:
        return sum(self[cause] for cause in causes)

    def largest(self, *causes: str) -> str:
        return max(causes, key=self.__getitem__)

    def claim(self, cause: str, amount: float) -> None:
        """Give the cause up to this much of the residual, the unexplained part first."""
        for part in _RESIDUAL:
            taken = min(self[part], max(amount, 0))
            self[part] -= taken
            self[cause] += taken
            amount -= taken

    def absorb(self, cause: str, *mimics: str, up_to: float) -> None:
        """Give the cause each mimic's share, if that is under `up_to` times its own."""
        limit = up_to * self[cause]
        for mimic in mimics:
            if 0 < self[mimic] < limit:
                self[cause] += self.pop(mimic)


def choose_causes(budget: Budget, evidence: Evidence) -> dict[str, float]:
    """The share of each cause that deserves a sentence."""
    shares = _Shares(budget.parts)
    shares["unexplained"] += shares.pop("lost")
    # Damage that is not modeled always looks a little like stripes and noise.
    limits = dict.fromkeys(("stripes", "noise"), max(_MIN_SHARE, shares["unexplained"] / 4))
    limits["noise"] = max(limits["noise"], shares["stripes"] / 10)
    if not (shares["noise"] and evidence.usable and evidence.white):
        limits["noise"] = max(limits["noise"], shares.total(*_SPECTRAL) / 10)
    limits |= dict.fromkeys(budget.defects.masks, 0) | {"unexplained": _MIN_RESIDUAL_SHARE}
    limits |= dict.fromkeys(CLIPPED_ENDS, _MIN_CLIPPED_SHARE)
    if shares["noise"] and evidence.usable and not _is_noise(evidence):
        shares["unexplained"] += shares.pop("noise")
    if shares["stripes"] >= _MIN_SHARE and not evidence.abrupt_lines:
        shares["unexplained"] += shares.pop("stripes")
    if shares.total(*_RESIDUAL) >= _MIN_RESIDUAL_SHARE:
        _explain_residual(shares, evidence)
    _absorb_side_effects(shares, budget)
    return {c: share for c, share in shares.items() if share >= limits.get(c, _MIN_SHARE)}


def _is_noise(evidence: Evidence) -> bool:
    """Noise adds fine detail, or differs from band to band. A filter's errors do neither."""
    return abs(evidence.band_correlation) < 0.15 or evidence.added_detail > 0.5


def _absorb_side_effects(shares: _Shares, budget: Budget) -> None:
    # Interpolation also smooths.
    shares.absorb(shares.largest(*_GEOMETRIC), "blur", up_to=0.05)
    shares.absorb(shares.largest("wavelength_shift", "smile"), "spectral_blur", up_to=0.15)
    if (gain := budget.model.gain) is None:
        return
    # On spectra of similar shape, a slight wavelength shift trades off against the gains.
    spacing = np.median(abs(np.diff(budget.model.positions))) if len(gain) > 1 else 1
    if abs(budget.model.wavelength_shift) < 0.05 * spacing:
        shares.absorb("gain", "wavelength_shift", up_to=0.3)
    # Gains take up part of whatever is fitted inexactly: slightly, or as a change of contrast.
    limit = 0.6 if budget.gain_in_means < 0.5 else 0.15 if np.median(abs(gain - 1)) < 0.03 else 0.04
    shares.absorb(shares.largest(*_MIMIC_GAIN), "gain", up_to=limit)
    if budget.gain_in_means < 0.5:
        shares.absorb(shares.largest("processing", "lost_components"), "gain", up_to=2)
    if budget.gain_in_worse_bands > 0.9:
        # The sentence on single bands covers it.
        shares.pop("gain", 0)


def _explain_residual(shares: _Shares, evidence: Evidence) -> None:
    """Try the rivals, the most specific first, until one of them claims the residual."""
    whole = shares.total(*_RESIDUAL)
    if _try_lost_components(shares, evidence, whole) or not evidence.usable:
        return
    rivals = [_try_quantization, _try_impulses, _try_grid]
    if shares.total("noise", "stripes") < 0.9 * whole:
        rivals += [
            _try_line_gains,
            _try_mixing,
            _try_local_shift,
            _try_local_change,
            _try_blur,
            _try_processing,
        ]
    for rival in rivals:
        if rival(shares, evidence, whole):
            return


def _is_most(shares: _Shares, amount: float) -> bool:
    """Whether this much of the residual is most of what noise and stripes do not explain."""
    return amount > max(0.6 * shares["unexplained"], _MIN_SHARE)


def _try_lost_components(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    explained, coherent, _, lost, truncated = evidence.spectral_map
    if lost < 0.1 or not _is_most(
        shares, whole * (max(explained, 2 * lost) if truncated else lost)
    ):
        return False
    if not truncated:
        # A spatial denoiser, or a spectral blur, also weakens the last components.
        if not evidence.usable or not coherent or shares.total(*_SPECTRAL) > 3 * whole:
            return False
        if evidence.softening.of_error > 0.5 and evidence.fine > 0.8:
            return False
    noise = shares["noise"] if explained < 0.9 and lost < 0.9 else 0
    shares.claim("lost_components", max(whole - noise, explained * whole))
    shares.absorb("lost_components", "gain", "tone_curve", "blur", up_to=0.5)
    shares.absorb("lost_components", *_SPECTRAL, up_to=5)
    return True


def _try_quantization(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    if not evidence.quantization_step:
        return False
    shares.claim("quantization", whole)
    shares.absorb("quantization", "gain", "tone_curve", "blur", up_to=1)
    return True


def _try_impulses(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    if (fraction := evidence.impulses[0]) < 0.4:
        return False
    shares.claim("impulse_noise", fraction * whole)
    return True


def _try_grid(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    if shares["stripes"] > whole / 2 or evidence.fine < 0.5 or not evidence.grid:
        return False
    if min(evidence.local_shift[0], evidence.filters.left) < 0.3:
        return False
    shares.claim("processing", whole * (1 if evidence.fine > 0.75 else evidence.fine))
    shares.absorb("processing", "blur", "noise", up_to=3)
    shares.absorb("processing", *_MIMIC_PROCESSING, up_to=0.3)
    return True


def _try_line_gains(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    """Stripes are sized by their weakest part, so some of them may remain."""
    if shares["stripes"] < whole / 4 or evidence.line_gains > 0.2:
        return False
    rest = max((1 - evidence.line_gains) * whole - shares["stripes"], 0)
    shares["stripes"] += (taken := min(rest, shares["unexplained"]))
    shares["unexplained"] -= taken
    return True


def _try_mixing(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    explained, coherent, *_ = evidence.spectral_map
    if (amount := explained * whole) < max(0.4 * shares["unexplained"], _MIN_SHARE):
        return False
    if 3 * amount < shares.total(*_SPECTRAL):
        # No spline interpolates exactly, so this belongs to the fitted cause.
        shares.claim(shares.largest(*_SPECTRAL), amount)
        return True
    nearly_all = explained > 0.9 or (coherent and amount > 0.9 * shares["unexplained"])
    if evidence.white or not nearly_all:
        return False
    shares.claim("band_mixing", amount)
    shares.absorb("band_mixing", "gain", "tone_curve", *_SPECTRAL, up_to=20)
    return True


def _try_local_shift(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    if shares["stripes"] > whole / 2:
        return False
    left = evidence.local_shift[0]
    # Large shifts of fine texture are not linear, but unlike a filter they remove no detail.
    amount = (1 - left) * whole * (1.5 if evidence.softening.of_error < 0.4 else 1)
    if not _is_most(shares, amount - shares["stripes"] / 4) or evidence.filters.left < left:
        return False
    shares.claim("local_shift", max((1 - left) * whole, shares["unexplained"]))
    if evidence.softening.of_blur < 0.65:
        shares.absorb("local_shift", "blur", up_to=math.inf)
    shares.absorb("local_shift", "shift", "affine", up_to=2)
    shares.absorb("local_shift", "noise", "stripes", up_to=0.5)
    return True


def _try_local_change(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    if shares["stripes"] > whole / 2 or not _is_most(shares, evidence.confined[0] * whole):
        return False
    shares.claim("local_change", evidence.confined[0] * whole)
    shares.absorb("local_change", "gain", "blur", "uneven_light", "uneven_offset", up_to=0.5)
    return True


def _try_blur(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    """A blur of another shape than the model's. It also drops a blur that removes no detail."""
    if shares["blur"] and evidence.softening.of_blur < 0.5:
        shares["unexplained"] += shares.pop("blur")
    # With no blur in the model, a linear filter is the interpolation of a shift.
    cause = "blur" if shares["blur"] else shares.largest(*_GEOMETRIC)
    if not shares[cause]:
        return False
    left = min(evidence.filters.left, evidence.local_blur)
    if (1 - left) * whole < 0.75 * shares["unexplained"] or evidence.filters.nonlinear * left > 0.1:
        return False
    shares.claim(cause, (1 - left) * whole)
    return True


def _try_processing(shares: _Shares, evidence: Evidence, whole: float) -> bool:
    lost_detail = evidence.softening.of_error > 0.5 and evidence.fine > 0.6
    # Errors that alternate from band to band are spectral.
    if (
        not lost_detail
        or evidence.band_correlation < -0.1
        or shares["unexplained"] < _MIN_RESIDUAL_SHARE
    ):
        return False
    # Noise, even the reference's, is white, and the same at edges as between them.
    fit = evidence.filters
    adaptive = not 0.7 < fit.edge_ratio_left < 1.4 or fit.nonlinear > 0.05
    if fit.left < 0.25 or not (fit.edge_ratio > 1.4 if evidence.white else adaptive):
        return False
    shares.claim("processing", shares["unexplained"])
    # Without a blur, a test that has lost detail cannot have gained much noise.
    shares.absorb("processing", "noise", up_to=3 if shares["blur"] else math.inf)
    shares.absorb("processing", "blur", up_to=10)
    shares.absorb("processing", *_MIMIC_PROCESSING, up_to=0.3)
    return True
