"""The table of distortions."""

from napari_cqm.distortions.blur import SPATIAL_BLUR, SPECTRAL_BLUR
from napari_cqm.distortions.compression import CODEC_DISTORTIONS
from napari_cqm.distortions.noise import GAUSSIAN_NOISE, IMPULSE_NOISE
from napari_cqm.distortions.pca import PCA
from napari_cqm.distortions.quantization import BIT_DEPTH, LALPHABETA
from napari_cqm.distortions.spec import Distortion
from napari_cqm.options import unknown_name

_ROWS = (PCA, GAUSSIAN_NOISE, IMPULSE_NOISE, SPATIAL_BLUR, SPECTRAL_BLUR, BIT_DEPTH, LALPHABETA)
DISTORTIONS: dict[str, Distortion] = {row.name: row for row in (*_ROWS, *CODEC_DISTORTIONS)}


def find_distortion(name: str) -> Distortion:
    """Look up a distortion by name."""
    plain = str(name).lower().replace("-", "_")
    if plain in DISTORTIONS:
        return DISTORTIONS[plain]
    by_function = next(
        (row.name for row in DISTORTIONS.values() if row.function.__name__ == plain), None
    )
    raise unknown_name("distortion", name, DISTORTIONS, by_function)
