"""The entries of File > Open Sample."""

from typing import Any

from napari_cqm.io.samples import CAPTURES, FAULTY_CAPTURE, sample_cube
from napari_cqm.viewer.layer_data import LayerData, color_data, cube_data


def still_life() -> list[Any]:
    return [content.for_napari() for content in _contents("still_life")]


def still_life_pca2() -> list[Any]:
    return [content.for_napari() for content in _contents("still_life_pca2")]


def metamer_chart() -> list[Any]:
    return [content.for_napari() for content in _contents("metamer_chart", ("D65", "A"))]


def raw_captures() -> list[Any]:
    return [cube_data(sample_cube(name)).for_napari() for name in CAPTURES]


def faulty_capture() -> list[Any]:
    return [cube_data(sample_cube(FAULTY_CAPTURE)).for_napari()]


def _contents(name: str, lights: tuple[str, ...] = ("D65",)) -> list[LayerData]:
    """The cube under its true-color pictures, as one gray band says little of a scene."""
    cube = sample_cube(name)
    # Programs look these layers up by name.
    pictures = (
        color_data(cube, name, illuminant=light).with_name(f"{light} color: {name}")
        for light in lights
    )
    return [cube_data(cube), *pictures]
