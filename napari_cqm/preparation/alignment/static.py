"""Masking what does not move with the scene: fill, stripes, frames and dust."""

import numpy as np

from napari_cqm.preparation.alignment.pictures import (
    GrayImage,
    ImagePair,
    gradients,
    local_correlation,
)
from napari_cqm.preparation.alignment.warp import interpolate
from napari_cqm.sources import Array

# Fewer equal pixels than this may lie side by side by chance.
_MIN_FILL_AREA = 32
_PROFILE_LINES = 64


def without_fill(images: ImagePair) -> tuple[ImagePair, tuple[str, ...]]:
    """The images without their areas of one constant value, and a word for them if any."""
    # A backdrop that is left out of one image only would leave an outline without a match.
    levels = _fill_levels(images[0].values) | _fill_levels(images[1].values)
    ours, theirs = (_fill_mask(image.values, levels) for image in images)
    if not (ours.any() or theirs.any()):
        return images, ()
    return (images[0].without(ours), images[1].without(theirs)), ("areas of one value",)


def _fill_levels(values: Array) -> set[float]:
    """Fill holds the lowest value, the highest, or the commonest along the image's edge."""
    edge = np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])
    levels, counts = np.unique(edge, return_counts=True, equal_nan=False)
    extremes = (extreme.reduce(values, axis=None) for extreme in (np.fmin, np.fmax))
    return {*extremes, levels[counts.argmax()]}


def _fill_mask(values: Array, levels: set[float]) -> Array:
    from scipy.ndimage import label, maximum_filter

    mask = np.zeros(values.shape, bool)
    for level in levels:
        if np.count_nonzero(equal := values == level) >= _MIN_FILL_AREA:
            areas = label(equal)[0]
            mask |= equal & (np.bincount(areas.ravel()) >= _MIN_FILL_AREA)[areas]
    # The pixels beside fill may be mixed with it.
    return np.asarray(maximum_filter(mask, 5)) if mask.any() else mask


def striped_axes(images: ImagePair) -> list[int]:
    """The axes along which both images have the same stripes, as a line scanner gives."""
    axes = []
    for axis in (0, 1):
        (ours, size), (theirs, _) = (_steps(image.values, axis) for image in images)
        energy = np.sqrt((ours @ ours) * (theirs @ theirs))
        # Neighboring detectors are independent, so a step up is followed by a step down.
        rough = ours[1:] @ ours[:-1] < -0.25 * (ours @ ours)
        if rough and ours @ theirs > 0.7 * energy and np.sqrt(np.mean(ours**2)) > 0.4 * size:
            axes.append(axis)
    return axes


def destripe(image: GrayImage, axes: list[int]) -> GrayImage:
    """The image without its stripes, taken as gains or as offsets, whichever explains more."""
    values = image.values
    for axis in axes:
        options = [values - _profile(values, axis)]
        if np.fmin.reduce(values, axis=None) > 0:
            gains = np.exp(_profile(np.log(values), axis))
            options.append(values / gains * np.mean(gains))
        values = min(options, key=lambda each: np.nansum(np.abs(np.diff(each, axis=axis))))
    return GrayImage(values, image.to_cube) if axes else image


def _steps(values: Array, axis: int) -> tuple[Array, float]:
    """The median step from each line to the next along an axis, and the size of a usual step."""
    lines = np.moveaxis(values, axis, 0)
    steps = np.ma.masked_invalid(np.diff(lines[:, :: -(-lines.shape[1] // _PROFILE_LINES)], axis=0))
    usual = np.median(np.abs(steps.compressed())) if steps.count() else 0.0
    return np.ma.median(steps, axis=1).filled(0), float(usual)  # type: ignore[no-untyped-call]


def _profile(values: Array, axis: int) -> Array:
    from scipy.ndimage import gaussian_filter1d

    levels = np.cumsum([0, *_steps(values, axis)[0]])
    return np.expand_dims(levels - gaussian_filter1d(levels, 8, mode="nearest"), 1 - axis)


def without_fixed_parts(images: ImagePair) -> ImagePair | None:
    """The images without the parts that agree in place far better than the rest, if any do."""
    from scipy.ndimage import maximum_filter

    small = images[0].at_most(256), images[1].at_most(256)
    valid = np.isfinite(small[0].values + small[1].values)
    ours, theirs = (gradients(image.values, valid) for image in small)
    misfit = 1 - local_correlation(ours, theirs)
    if not (known := np.isfinite(misfit)).any() or (usual := np.median(misfit[known])) < 0.005:
        return None
    fixed = maximum_filter(misfit < 0.1 * min(usual, 1), 3)
    energy = np.square(ours).sum(axis=0)
    if energy[fixed].sum() < 0.1 * energy.sum():
        return None
    mask = small[0].without(fixed | ~valid)
    return mask_like(images[0], mask), mask_like(images[1], mask)


def mask_like(image: GrayImage, other: GrayImage) -> GrayImage:
    """The image with NaN wherever another image of the same cube has it."""
    local = np.linalg.solve(other.to_cube, image.to_cube)
    return image.without(interpolate(np.isnan(other.values), local, image.values.shape, 0))
