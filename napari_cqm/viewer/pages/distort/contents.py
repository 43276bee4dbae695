"""The layers of a distorted cube and of a sweep. This reads pixels, so it belongs in a job."""

from typing import NamedTuple

from napari_cqm.cube import Cube
from napari_cqm.distortions.table import DISTORTIONS
from napari_cqm.experiments.sweeps import Sweep
from napari_cqm.io.layers import full_resolution
from napari_cqm.metadata.history import BYTES, COMPRESSION_RATIO
from napari_cqm.progress import current_monitor, progress
from napari_cqm.tiling import stage
from napari_cqm.viewer.layer_data import (
    LayerData,
    derived_data,
    layer_name,
    series_data,
)


class CubeContent(NamedTuple):
    cube: Cube
    bands: LayerData


def cube_content(cube: Cube) -> CubeContent:
    bands = derived_data(cube)
    if BYTES in cube.metadata:
        # Otherwise showing each band would decode all of a large cube.
        stage(cube.source, (1, 1, 1))
    if COMPRESSION_RATIO in cube.metadata and bands.data.ndim == 3 and not cube.rgb:
        _read_one_band(bands, cube.name)
    return CubeContent(cube, bands)


def _read_one_band(content: LayerData, name: str) -> None:
    """A reconstruction's first band costs a whole pass, which napari would make on its thread."""
    strips = full_resolution(content.data)[0].blocks.ravel()
    with progress(f"Projecting {name}", len(strips)) as advance:
        for strip in strips:
            current_monitor().check()
            strip.compute(scheduler="synchronous")
            advance()


def series_content(result: Sweep) -> LayerData:
    """The sweep as one layer."""
    distortion = DISTORTIONS[result.distortion]
    cubes = {distortion.describe(strength): cube for strength, cube in result.cubes.items()}
    return series_data(cubes, layer_name(f"{distortion.title} sweep", result.reference.name))
