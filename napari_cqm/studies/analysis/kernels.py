"""The SIDM's kernel parameters, fitted to observers or to color differences."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_cqm.color.cie import Illuminant
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.inputs import as_cube
from napari_cqm.measures.core.compare import compare
from napari_cqm.measures.core.weights import Weighting
from napari_cqm.measures.sidm import SIDM, kernel_values
from napari_cqm.measures.spectral_geometry import Geometry
from napari_cqm.pairs.pair import Pair
from napari_cqm.sources import Array
from napari_cqm.studies import measurements
from napari_cqm.studies.analysis.answers import AnswersLike, answers_of, study_of
from napari_cqm.studies.analysis.judgments import flag_simulated, warn_if_few
from napari_cqm.studies.analysis.pidm import mean_pidm
from napari_cqm.studies.analysis.scores import Observed, correlation
from napari_cqm.studies.storage.manifest import read_measured
from napari_cqm.studies.study import Study
from napari_cqm.text import list_of
from napari_cqm.typing import CubeLike

#: Each kernel's parameters and the limits of the search.
_LIMITS = {
    "rbf": {"sigma": (1e-3, 100.0), "power": (0.2, 4.0)},
    "polynomial": {"degree": (0.1, 1e5)},
    "sigmoid": {"gain": (0.1, 1e3), "offset": (0.01, 10.0)},
}
_MOST_PIXELS = 20_000
# Scores closer together than this are equal in practice, however well they correlate.
_LEAST_SPREAD = 1e-9


class KernelFit(NamedTuple):
    #: Keywords for `sidm`.
    parameters: dict[str, Any]
    #: "pearson", where higher is better, or "rmse" or "stress", where lower is.
    criterion: str
    #: The criterion with the default parameters, and with the fitted ones on the same data.
    before: float
    after: float
    #: What was `observed` and the fitted `similarity`, for each stimulus or sampled pixel.
    points: pd.DataFrame


def fit_kernel(study: AnswersLike, *, kernel: str = "rbf") -> KernelFit:
    """Fit a kernel's parameters to a study that has a reference.

    The fit maximizes Pearson's correlation of the SIDM score with the observers' values, or for
    painted maps minimizes the RMS difference from the mean PIDM. It uses the 4,096 pixels of each
    stimulus that the study keeps. A parameter that the data do not determine gives a warning.

    Parameters
    ----------
    study : Study or path
        A study that has a reference and answers, or its folder.
    kernel : {"rbf", "polynomial", "sigmoid"}
        The kernel of `sidm` whose parameters are fitted.

    Returns
    -------
    KernelFit
        The `parameters` for `sidm`, and the criterion `before` and `after` the fit.

    References
    ----------
    Kalenova (2009), Eqs. 5.1-5.3.

    Examples
    --------
    >>> import tempfile, warnings, numpy as np, napari_cqm as cqm
    >>> cube = cqm.as_cube(np.full((7, 8, 8), 0.5), wavelengths=(400, 700), data_range=1)
    >>> noisy = {f"σ {sigma}": cqm.add_noise(cube, sigma=sigma) for sigma in (0.1, 0.2)}
    >>> design = dict(method="pidm", reference=cube, measures=["sidm"], simulated=True)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = cqm.studies.create_study(folder, noisy, **design)
    ...     session = study.session("simulated")
    ...     for _ in noisy:
    ...         session.answer(study.maps(next(filter(None, session.trial.shown)))["sidm"])
    ...     with warnings.catch_warnings(action="ignore"):  # one observer is too few
    ...         fit = cqm.studies.fit_kernel(study)
    >>> fit.criterion, fit.after < 0.01
    ('rmse', True)
    """
    kernel = SIDM.checked({"kernel": kernel})["kernel"]
    if (opened := study_of(study)) is None:
        raise CqmError(
            "Fitting a kernel takes spectra, which a table lacks. Give a study's folder."
        )
    table = answers_of(opened, "Fitting a kernel")
    observed = Observed.of(opened, table)
    samples = [
        read_measured(opened.folder, opened._find(name, scene)[1])
        for scene, name in observed.values.index
    ]
    kept = np.array([bool(each) and np.isfinite(each["norms"]).any() for each in samples])
    needed = 1 if opened.method == "pidm" else len(_LIMITS[kernel]) + 2
    if kept.sum() < needed:
        raise CqmError(
            f"Fitting this kernel takes {needed} or more stimuli with answers that were measured "
            f"against a reference, and {opened.folder.name} has {kept.sum()}."
        )
    samples = list(itertools.compress(samples, kept))
    if opened.method == "pidm":
        fit = _fit_to_marks(kernel, opened, observed.values.index[kept], samples)
    else:
        fit = _fit_to_scale(kernel, observed, kept, samples)
    warn_if_few(table)
    if (illuminant := opened._manifest.made_with.get("illuminant")) not in (None, "D65"):
        fit.parameters["illuminant"] = illuminant
    return fit._replace(points=flag_simulated(fit.points, table))


def fit_kernel_to_colors(
    reference: CubeLike,
    test: CubeLike,
    *,
    differences: str | ArrayLike = "cie76",
    kernel: str = "rbf",
    illuminant: Illuminant = "D65",
) -> KernelFit:
    """Fit a kernel so that ``1 - similarity`` is in proportion to the pixels' color differences.

    The thesis fits to CIELAB and names no criterion. Ours is STRESS, ``100 · sqrt(1 - (x·y)² / (x·x
    · y·y))``, which is 0 for exact proportion. At most 20,000 pixels are sampled.

    Parameters
    ----------
    reference, test : cube-like
        An original and a changed version of it.
    differences : str or array-like
        A method of `delta_e`, or your own (y, x) array.
    kernel : {"rbf", "polynomial", "sigmoid"}
        The kernel of `sidm` whose parameters are fitted.
    illuminant : str or array-like
        The illuminant for the color differences and the spectral weights.

    Returns
    -------
    KernelFit
        The `parameters` for `sidm`, and the criterion `before` and `after` the fit.

    References
    ----------
    Kalenova (2009), Eqs. 5.1-5.3.

    Examples
    --------
    >>> dark = np.full((4, 8, 8), 0.3)
    >>> light = dark + np.linspace(0, 0.4, 64).reshape(8, 8)
    >>> from napari_cqm import sidm
    >>> fit = fit_kernel_to_colors(dark, light, differences=1 - sidm(dark, light, sigma=0.3).map)
    >>> round(fit.parameters["sigma"], 2)
    0.3
    """
    kernel = SIDM.checked({"kernel": kernel})["kernel"]
    pair = Pair.of(as_cube(reference), as_cube(test))
    if isinstance(differences, str):
        options = {"delta_e": {"method": differences, "illuminant": illuminant}}
        result = compare(pair.reference, pair.test, "delta_e", options=options)["delta_e"]
        differences = np.asarray(result.map)
    shape = pair.reference.shape[1:]
    if np.shape(differences) != shape:
        raise CqmError(
            f"differences must have the pixels' shape, {shape}, not {np.shape(differences)}."
        )
    pixels = measurements.sampled_pixels(shape, _MOST_PIXELS)
    norms = measurements.norms_at(pair, Weighting.of(pair, "auto", illuminant), pixels)
    target = np.asarray(differences)[tuple(pixels)].astype(float)
    valid = np.isfinite(target + norms[2])
    target, spectra = target[valid], Geometry(*norms[:, valid])
    if np.count_nonzero(target) <= len(_LIMITS[kernel]) or (target < 0).any():
        raise CqmError("The fit takes differences of 0 or more, and at least three above 0.")

    def stress(similarity: Array) -> float:
        loss = 1 - similarity
        if not loss.any():
            return 100.0
        residual = target - loss * (loss @ target) / (loss @ loss)
        return float(100 * np.linalg.norm(residual) / np.linalg.norm(target))

    parameters, before, after, values = _search(kernel, spectra, stress)
    if not isinstance(illuminant, str) or illuminant != "D65":
        parameters["illuminant"] = illuminant
    points = pd.DataFrame({"observed": target, "similarity": values})
    return KernelFit(parameters, "stress", before, after, points)


def _fit_to_scale(
    kernel: str, observed: Observed, kept: Array, samples: list[dict[str, Array]]
) -> KernelFit:
    norms = [each["norms"][:, np.isfinite(each["norms"][2])] for each in samples]
    sizes = np.array([each.shape[1] for each in norms])
    target = observed.center(observed.values.to_numpy(), kept)
    if not np.ptp(target):
        raise CqmError("Observers judged all the stimuli alike, so there is nothing to fit.")

    def scores(similarity: Array) -> Array:
        return np.asarray(np.add.reduceat(similarity, sizes.cumsum() - sizes) / sizes)

    def disagreement(similarity: Array) -> float:
        every = np.zeros(len(kept))
        every[kept] = scores(similarity)
        if np.ptp(every[kept]) < _LEAST_SPREAD:
            return 0.0
        return -float(np.nan_to_num(correlation(observed.center(every, kept), target)))

    parameters, before, after, values = _search(kernel, Geometry(*np.hstack(norms)), disagreement)
    points = (
        observed.values[kept].rename("observed").reset_index().assign(similarity=scores(values))
    )
    return KernelFit(parameters, "pearson", -before, -after, points)


def _fit_to_marks(
    kernel: str, study: Study, stimuli: pd.MultiIndex, samples: list[dict[str, Array]]
) -> KernelFit:
    painted = [
        mean_pidm(study.marks(name, scene=scene))[tuple(each["pixels"])]
        for (scene, name), each in zip(stimuli, samples, strict=True)
    ]
    norms = np.hstack([each["norms"] for each in samples])
    valid = np.isfinite(norms[2])
    target = np.concatenate(painted)[valid]
    parameters, before, after, values = _search(
        kernel,
        Geometry(*norms[:, valid]),
        lambda similarity: float(np.sqrt(np.mean((similarity - target) ** 2))),
    )
    points = pd.DataFrame({"observed": target, "similarity": values})
    return KernelFit(parameters, "rmse", before, after, points)


def _search(
    kernel: str, spectra: Geometry, cost: Callable[[Array], float]
) -> tuple[dict[str, Any], float, float, Array]:
    """The best parameters, the cost before and after, and the similarities that they give."""
    from scipy.optimize import minimize

    names = ("sigma", "power", "degree", "gain", "offset", "normalize")
    defaults = {name: value for name, value in SIDM.defaults.items() if name in names}
    limits = {name: span for name, span in _LIMITS[kernel].items() if name in defaults}
    bounds = np.log(list(limits.values()))

    def parameters_at(point: Any) -> dict[str, Any]:
        found = dict(zip(limits, map(float, np.exp(point)), strict=True))
        if kernel == "sigmoid":
            # The search runs over gain + offset, which has to stay above 0.
            found["offset"] -= found["gain"]
        return found

    def similarity_at(point: Any) -> Array:
        return kernel_values(spectra, kernel, **defaults | parameters_at(point))

    def cost_at(point: Any) -> float:
        return cost(similarity_at(point))

    default_point = [
        defaults[name] + (defaults["gain"] if name == "offset" else 0) for name in limits
    ]
    grid = [
        np.log(default_point),
        *itertools.product(*(np.linspace(a, b, 9)[1:-1] for a, b in bounds)),
    ]
    options = {"xatol": 1e-4, "fatol": 1e-9}
    start = np.array(min(grid, key=cost_at))
    simplex = np.vstack([start, start + 0.3 * np.eye(len(start))])
    best = minimize(
        cost_at,
        start,
        method="Nelder-Mead",
        bounds=bounds,
        options=options | {"initial_simplex": simplex},
    ).x
    after, steps = cost_at(best), 0.3 * np.eye(len(best))
    flat = [min(cost_at(best + step), cost_at(best - step)) - after < 1e-7 for step in steps]
    undetermined = (np.abs(best[:, None] - bounds) < 0.05).any(axis=1) | flat
    if undetermined.any():
        warn(
            f"The data do not determine {list_of(itertools.compress(limits, undetermined))}: the "
            "fit ended on a plateau or at a limit of the search. The kernel may not suit them."
        )
    parameters = {"kernel": kernel, **parameters_at(best)}
    return parameters, cost_at(grid[0]), after, similarity_at(best)
