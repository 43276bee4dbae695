"""Band weights: flat, or by the eye's sensitivity."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_cqm.color.cie import Illuminant, illuminant_name
from napari_cqm.color.spectra import covers_visible, photopic_weights
from napari_cqm.errors import CqmError
from napari_cqm.measures.core.spec import ILLUMINANT
from napari_cqm.options import Option
from napari_cqm.pairs.pair import Pair
from napari_cqm.pairs.tile import PairTile
from napari_cqm.sources import Array

WEIGHTING_OPTIONS = (
    Option(
        "weighting",
        "Band weighting",
        "photopic weights bands by the illuminant and the eye's sensitivity; flat weights them "
        "alike; auto is photopic where the wavelengths cover 420-680 nm.",
        "choice",
        ("auto", "photopic", "flat"),
    ),
    replace(ILLUMINANT, only_with=("weighting", ("auto", "photopic"))),
)


@dataclass(frozen=True)
class Weighting:
    #: "photopic" or "flat".
    kind: str
    weights: Array
    description: str

    @classmethod
    def of(cls, pair: Pair, weighting: str, illuminant: Illuminant) -> "Weighting":
        wavelengths = pair.wavelengths
        if weighting == "flat" or (weighting == "auto" and not covers_visible(wavelengths)):
            return cls("flat", np.ones(pair.reference.shape[0]), "flat weighting")
        weights = np.zeros(1) if wavelengths is None else photopic_weights(wavelengths, illuminant)
        if not weights.any():
            raise CqmError(
                f"Photopic weighting needs wavelengths in the visible range, and "
                f"{pair.reference.name} has none. Give its wavelengths, or use weighting='flat'."
            )
        return cls("photopic", weights, f"photopic weighting under {illuminant_name(illuminant)}")

    def apply(self, tile: PairTile) -> PairTile:
        """The tile with each band multiplied by its weight."""
        if self.kind == "flat":
            return tile
        weights = self.weights[tile.padded[0], None, None].astype(tile.reference.dtype)
        return tile.with_values(tile.reference * weights, tile.test * weights)

    @property
    def details(self) -> dict[str, Any]:
        """What a result says of the weighting."""
        return {"weighting": self.kind, "ignored_bands": int(np.count_nonzero(self.weights == 0))}
