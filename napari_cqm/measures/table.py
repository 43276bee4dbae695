"""The one table of measures. A new measure is a module and a row here."""

import difflib
from typing import TYPE_CHECKING

from napari_cqm.errors import CqmError
from napari_cqm.measures.blockwise import BDMM
from napari_cqm.measures.kernel_similarity import SIDM
from napari_cqm.measures.spec import Measure
from napari_cqm.measures.structural import SSIM, SSIM3D

if TYPE_CHECKING:
    import pandas as pd

MEASURES: dict[str, Measure] = {measure.name: measure for measure in (SSIM3D, SSIM, BDMM, SIDM)}

#: Sets of measures that are often wanted together.
PRESETS: dict[str, tuple[str, ...]] = {"thesis": ("ssim3d", "sidm", "bdmm")}


def find_measure(name: str) -> Measure:
    """The row for a name, with or without a variant after a colon."""
    plain = str(name).partition(":")[0].lower()
    if plain in MEASURES:
        return MEASURES[plain]
    close = difflib.get_close_matches(plain, MEASURES, n=1)
    hint = f"Did you mean {close[0]!r}? " if close else ""
    raise CqmError(f"There is no measure {name!r}. {hint}The measures are {', '.join(MEASURES)}.")


def list_measures() -> "pd.DataFrame":
    """A table of the measures, with each one's name, meaning, direction, needs and options."""
    import pandas as pd

    return pd.DataFrame(
        {
            "name": measure.name,
            "title": measure.title,
            "group": measure.group,
            "better": "higher" if measure.higher_is_better else "lower",
            "unit": measure.unit,
            "needs": "; ".join(need.label for need in measure.needs),
            "options": measure.defaults,
            "summary": measure.summary,
            "citation": measure.citation,
        }
        for measure in MEASURES.values()
    )
