"""How long it takes to explain a pair, or check a cube, in memory."""

import numpy as np
from scipy import ndimage

import napari_cqm as cqm
from benchmarks.inputs import noisy_pair
from benchmarks.timing import Plan, add_row, shown, side_by_side, start_table


def explaining(plan: Plan) -> None:
    values, noisy = noisy_pair((31, 512, 512))
    # Each cause that is found adds work, so this has all five.
    shifted = ndimage.shift(values, (0.3, 0.6, -1.3), order=1, mode="nearest")
    moved = ndimage.gaussian_filter(shifted, (0, 1, 1))
    changed = moved * np.linspace(0.9, 1.1, 31, dtype=np.float32)[:, None, None] + (noisy - values)
    reference, test, noise = (
        cqm.as_cube(each, wavelengths=(400, 700), data_range=1) for each in (values, changed, noisy)
    )
    cases = {
        "`diagnose`, five causes": lambda: cqm.diagnose(reference, test),
        "`diagnose`, noise alone": lambda: cqm.diagnose(reference, noise),
        "`check_capture`": lambda: cqm.check_capture(noise),
        "`equivalents` of 3D-SSIM": lambda: cqm.equivalents(reference, noise),
    }
    start_table("31 x 512 x 512", "Time")
    for title, function in cases.items():
        if plan.includes(title):
            add_row(title, shown(side_by_side(plan.rounds, function)[0]))
