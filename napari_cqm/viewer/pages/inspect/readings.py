"""The spectra of the chosen cubes at a place. All of this runs in jobs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_cqm.inspection.overlay import Overlay
from napari_cqm.inspection.places import Pixel, areas_of
from napari_cqm.inspection.spectra import Spectrum, read_areas, read_spectrum
from napari_cqm.io.layers import Drawing
from napari_cqm.progress import current_monitor
from napari_cqm.sources import Array
from napari_cqm.viewer.pages.inspect.subjects import Footprint, locate

#: More places of one layer than this would bury one another.
MOST_PLACES = 200


@dataclass(frozen=True)
class Reading:
    name: str
    #: Where to mark it.
    world: Array
    #: For each cube, in the reference's units; None where the place is outside the cube.
    spectra: list[Spectrum | None]
    pixels: list[Pixel | None]
    detail: str
    #: The number of a label or a shape.
    label: int | None = None

    @property
    def title(self) -> str:
        return f"{self.name} ({self.detail})" if self.name else self.detail


@dataclass(frozen=True)
class Probe:
    """The chosen cubes as they lay at one moment."""

    overlay: Overlay
    footprints: Sequence[Footprint]

    def at_point(self, world: Any, name: str = "") -> Reading | None:
        """None if no cube lies there."""
        current_monitor().check()
        pixels = locate(world, self.footprints)
        if not any(pixels):
            return None
        spectra = [
            None if pixel is None else Spectrum(read_spectrum(cube, *pixel) * gain)
            for cube, gain, pixel in zip(
                self.overlay.cubes, self.overlay.gains, pixels, strict=True
            )
        ]
        y, x = next(filter(None, pixels))
        return Reading(name, np.asarray(world), spectra, pixels, f"y {y}, x {x}")

    def at_points(self, points: Array) -> tuple[list[Reading], int]:
        """The readings of the first points that lie on a cube, and how many were not looked at."""
        readings: list[Reading] = []
        for index, world in enumerate(points):
            if len(readings) == MOST_PLACES:
                return readings, len(points) - index
            if reading := self.at_point(world, f"Point {index + 1}"):
                readings.append(reading)
        return readings, 0

    def in_areas(self, drawings: Sequence[Drawing], noun: str) -> tuple[list[Reading], int]:
        """Like `at_points`, given a layer's drawing as it lies on each cube."""
        prints = self.footprints
        own = [areas_of(d, (f.shape[0], f.shape[1])) for d, f in zip(drawings, prints, strict=True)]
        every_label = sorted({label for areas in own for label in areas})
        labels = every_label[:MOST_PLACES]
        found = []
        for cube, footprint, mine in zip(self.overlay.cubes, prints, own, strict=True):
            areas = dict(mine)
            for other, theirs in zip(prints, own, strict=True):
                if footprint.lies_beside(other):
                    areas = theirs | areas
            found.append(read_areas(cube, {n: areas[n] for n in labels if n in areas}))
        readings = []
        for label in labels:
            area, footprint = next(
                (a[label], f) for a, f in zip(own, prints, strict=True) if label in a
            )
            spectra = [
                _scale(one.get(label), gain)
                for one, gain in zip(found, self.overlay.gains, strict=True)
            ]
            size = int(area.inside.sum())
            detail = f"{size:,} pixel{'s' * (size != 1)}"
            world = footprint.in_world(area.middle)
            readings.append(Reading(f"{noun} {label}", world, spectra, [], detail, label))
        return readings, len(every_label) - len(labels)


def _scale(spectrum: Spectrum | None, gain: float) -> Spectrum | None:
    if spectrum is None or spectrum.spread is None:
        return None
    return Spectrum(spectrum.values * gain, spectrum.spread * gain)
