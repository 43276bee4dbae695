"""The sentences under the sliders."""

import numpy as np

from napari_cqm.appearance.preview import Preview, Previewer


def own_kurtosis(previewer: Previewer | None) -> str:
    if previewer is None:
        return "Largest kurtosis: –"
    kurtosis, wavelengths = previewer.before.kurtosis[:, 0], previewer.model.cube.wavelengths
    if np.isnan(kurtosis).all():
        return "Largest kurtosis: none, as every band is constant"
    peak = np.nanargmax(kurtosis)
    place = f"in band {peak}" if wavelengths is None else f"at {wavelengths[peak]:.0f} nm"
    return f"Largest kurtosis: {kurtosis[peak]:,.2f} {place}"


def out_of_range(preview: Preview | None) -> str:
    if preview is None:
        return "Pushed out of range: –"
    sides = [
        f"{'<0.1%' if share < 0.001 else f'{share:.1%}'} {side}"
        for share, side in ((preview.below, "below"), (preview.above, "above"))
        if share
    ]
    return f"Pushed out of range: {', '.join(sides) or 'none'}"


def reduction(previewer: Previewer) -> str:
    if previewer.step == 1:
        return ""
    return f"The preview is reduced {previewer.step} times. Apply gives the full size."
