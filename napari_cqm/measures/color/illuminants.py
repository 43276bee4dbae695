"""A pair's color difference under several illuminants."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from napari_cqm.color.cie import Illuminant
from napari_cqm.errors import CqmError
from napari_cqm.measures.color.delta_e import DELTA_E, describe_visibility
from napari_cqm.measures.core.run import DataRange, Request, measure_all
from napari_cqm.measures.core.spec import CUBE_PARAMETERS, SHARED_PARAMETERS, SPECTRA
from napari_cqm.options import fill_docstring
from napari_cqm.results.result import Comparison
from napari_cqm.results.table import Table
from napari_cqm.typing import CubeLike, MaskLike

#: Two daylights, a filament lamp, two fluorescent lamps and a white LED.
EVERYDAY_ILLUMINANTS = ("D65", "D50", "A", "FL2", "FL11", "LED-B3")


class IlluminantComparison(Comparison):
    """The results of `compare_illuminants`: a mapping from each light's name to its ΔE `Result`.

    Attributes
    ----------
    worst : str
        The light with the largest mean ΔE.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cube = cqm.sample_cube()
    >>> list(cqm.compare_illuminants(cube, cube, ["D65", "A"]))
    ['D65', 'A']
    """

    @property
    def worst(self) -> str:
        return max(self, key=lambda name: self[name].score)

    def to_frame(self) -> Any:
        """The scores as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each `illuminant`, with the `mean` and `max` of its ΔE. For CIEDE2000,
            `visible` is the fraction of the pixels that are above 1.
        """
        return self.to_table().to_frame()

    def to_table(self) -> Table:
        """The scores as they print.

        Returns
        -------
        Table
            The columns of `to_frame`, and a sentence on the worst light.
        """
        worst = self[self.worst]
        keys = {"max": "max", "visible": "visible_fraction"}
        keys = {column: key for column, key in keys.items() if key in worst.details}
        rows = [
            [name, each.score, *map(each.details.get, keys.values())] for name, each in self.items()
        ]
        verdict = f"The worst light is {self.worst}. " if worst.score else ""
        return Table(
            ["illuminant", "mean", *keys],
            rows,
            title=f"{worst.convention.partition(',')[0]} of {super().to_table().title}",
            notes=[result.notes for result in self.values()],
            footer=list(filter(None, [f"{verdict}{describe_visibility(worst)}".strip()])),
        )


def compare_illuminants(
    reference: CubeLike,
    test: CubeLike,
    illuminants: Iterable[str] | Mapping[str, Illuminant] = EVERYDAY_ILLUMINANTS,
    *,
    method: str = "ciede2000",
    observer: str | int = "1931",
    mask: MaskLike | None = None,
    data_range: DataRange = None,
    maps: bool = True,
) -> IlluminantComparison:
    """The color difference ΔE under each of several lights, from one pass.

    Parameters
    ----------
    {cubes}
    illuminants : list of str or dict, default ("D65", "D50", "A", "FL2", "FL11", "LED-B3")
        CIE names, or a dict from your own names to anything that `delta_e` takes as `illuminant`.
    method : str, default "ciede2000"
        A formula of `delta_e`.
    observer : {"1931", "1964"}, default "1931"
        The CIE standard observer.
    {shared}

    Returns
    -------
    IlluminantComparison
        The `Result` of `delta_e` under each light's name, and the `worst` of those names.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> chart = cqm.sample_cube("metamer_chart")
    >>> lights = cqm.compare_illuminants(chart[:, 20::35, 8::35], chart[:, 20::35, 20::35])
    >>> round(lights["D65"].score, 1), lights.worst
    (0.0, 'FL11')
    """
    lights: dict[Any, Any] = {}
    if isinstance(illuminants, Mapping):
        lights = dict(illuminants)
    elif isinstance(illuminants, Iterable):
        names = [illuminants] if isinstance(illuminants, str) else list(illuminants)
        lights = {name: name for name in names} if all(isinstance(n, str) for n in names) else {}
    if not lights or not all(isinstance(name, str) for name in lights):
        raise CqmError(
            "illuminants must be a list of CIE names, or a dict such as "
            "{'my lamp': (wavelengths, power), 'daylight': 'D65'}."
        )
    measure, options = replace(DELTA_E, needs=(SPECTRA,)), {"method": method, "observer": observer}
    requests = [Request(measure, {"illuminant": light, **options}) for light in lights.values()]
    results = measure_all(reference, test, requests, mask=mask, data_range=data_range, maps=maps)
    return IlluminantComparison(dict(zip(lights, results, strict=True)))


fill_docstring(compare_illuminants, cubes=CUBE_PARAMETERS, shared=SHARED_PARAMETERS)
