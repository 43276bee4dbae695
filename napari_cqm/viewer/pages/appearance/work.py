"""The page's background jobs. Nothing here touches Qt or a viewer."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from napari_cqm.appearance.curves import Setting
from napari_cqm.appearance.model import AppearanceModel
from napari_cqm.appearance.preview import Preview, Previewer
from napari_cqm.appearance.ruler import ruler_of
from napari_cqm.color.spectra import why_no_color
from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.sources import ArraySource
from napari_cqm.sources.cache import memory_limit
from napari_cqm.viewer.layer_data import (
    LayerData,
    as_preview,
    color_data,
    derived_data,
    layer_name,
    picture_data,
    series_data,
)


@dataclass(frozen=True)
class Subject:
    """The chosen cube and regions, and the model that was last made of them."""

    cube: Cube
    #: Each is a `Drawing` or None.
    regions: Any
    mask: Any
    known: AppearanceModel | None = None

    def model(self) -> AppearanceModel:
        """The known model, unless its input may have changed without napari announcing it."""
        fresh = AppearanceModel(self.cube, self.regions, mask=self.mask)
        in_memory = any(isinstance(leaf, ArraySource) for leaf in self.cube.source.leaves())
        if self.known is None or in_memory:
            return fresh
        return (
            self.known.with_name(self.cube.name) if self.known.regions == fresh.regions else fresh
        )


def prepare(subject: Subject) -> Previewer | LayerData:
    """While the mask marks nothing, there is only the original picture to paint on."""
    if subject.mask and not subject.mask.plane(subject.cube.shape[1:]).any():
        return as_preview(color_data(subject.cube, "").with_name(_preview_name(subject.cube)))
    return Previewer(subject.model())


def prepare_for_kmax(previewer: Previewer) -> None:
    if previewer.model.cube.source.nbytes <= memory_limit() / 2:
        # Too many regions for a kmax are no reason to refuse α and β.
        with suppress(CqmError):
            previewer.preview(Setting(kmax=3))


def preview(previewer: Previewer, setting: Setting, clip: bool) -> tuple[Preview, LayerData]:
    found, name = previewer.preview(setting, clip), _preview_name(previewer.model.cube)
    return found, as_preview(picture_data(found.picture, name, previewer.step))


def _preview_name(cube: Cube) -> str:
    return layer_name("false-color preview" if why_no_color(cube) else "preview", cube.name)


def apply(subject: Subject, setting: Setting, clip: bool) -> LayerData | None:
    """The adjusted cube, or None if it is the original."""
    model = subject.model()
    cube = model.adjust(setting, clip)
    if note := model.describe_negatives(setting, clip):
        warn(note)
    return None if cube is model.cube else derived_data(cube)


def ruler(subject: Subject, settings: Any, clip: bool) -> LayerData:
    cubes = ruler_of(subject.model(), settings, clip)
    kind = f"{settings if isinstance(settings, str) else 'quality'} ruler"
    if why_no_color(subject.cube):
        kind += " in false color"
    return series_data(cubes, layer_name(kind, subject.cube.name))
