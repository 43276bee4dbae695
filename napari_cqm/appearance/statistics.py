"""The mean, standard deviation and kurtosis of each band."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from napari_cqm.io.inputs import as_cube
from napari_cqm.results.table import Table, Tabular, one_line
from napari_cqm.sources import Array
from napari_cqm.text import count_of
from napari_cqm.typing import CubeLike
from napari_cqm.values import valid_source
from napari_cqm.values.moments import read_moments

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class BandStatistics(Tabular):
    """Arrays with one value per band, in the cube's stored units.

    Attributes
    ----------
    mean, std, kurtosis
        The mean, the population standard deviation and Pearson's kurtosis (3 for a Gaussian).
    count
        How many voxels were valid.
    wavelengths, name
        Those of the cube.
    """

    mean: Array
    std: Array
    kurtosis: Array
    count: Array
    wavelengths: Array | None
    name: str

    def to_frame(self) -> "pd.DataFrame":
        """The statistics as a pandas table with a row for each band."""
        import pandas as pd

        columns = {} if self.wavelengths is None else {"wavelength": self.wavelengths}
        columns |= {name: getattr(self, name) for name in ("mean", "std", "kurtosis", "count")}
        return pd.DataFrame(columns).rename_axis("band")

    def to_table(self) -> Table:
        """The statistics as a table.

        Returns
        -------
        Table
            A row for each band. Its footer gives each statistic's range.
        """
        title = f"Statistics of {self.name!r}, {count_of(len(self.mean), 'band')}"
        ranges = [f"{name}: {self._range(name)}" for name in ("mean", "std", "kurtosis")]
        return Table.from_frame(self.to_frame().reset_index(), title=title, footer=ranges)

    def __repr__(self) -> str:
        # A line for each of several hundred bands would flood a terminal.
        table = self.to_table()
        return "\n  ".join([one_line(table.title), *table.footer])

    def _range(self, name: str) -> str:
        values = getattr(self, name)
        if np.isnan(values).all():
            return "undefined"
        peak = np.nanargmax(values)
        place = f"band {peak}" if self.wavelengths is None else f"{self.wavelengths[peak]:g} nm"
        return f"{np.nanmin(values):.5g} to {values[peak]:.5g}, largest at {place}"


def band_statistics(cube: CubeLike) -> BandStatistics:
    """Each band's mean, standard deviation and kurtosis over its valid voxels, from one pass.

    ``std = sqrt(mean((x - mean)²))`` and ``kurtosis = mean((x - mean)⁴) / std⁴``. A constant band
    has no kurtosis (NaN); a band with nothing valid has NaN for all three. A cube with nothing
    valid is an error.

    Parameters
    ----------
    cube
        A Cube, or anything that `as_cube` takes.

    Returns
    -------
    BandStatistics
        The arrays `mean`, `std`, `kurtosis` and `count`. A notebook shows them as a table.

    Examples
    --------
    >>> import numpy as np, napari_cqm as cqm
    >>> cqm.band_statistics(np.array([[[1, 3], [1, 3]], [[0, 0], [0, 4]]]))
    Statistics of 'array', 2 bands
      mean: 1 to 2, largest at band 0
      std: 1 to 1.7321, largest at band 1
      kurtosis: 1 to 2.3333, largest at band 1
    """
    cube = as_cube(cube)
    moments = read_moments(valid_source(cube), f"Band statistics of {cube.name}")
    moments.require_valid(cube)
    return BandStatistics(
        moments.mean[:, 0],
        moments.std[:, 0],
        moments.kurtosis[:, 0],
        moments.count[:, 0].astype(np.int64),
        cube.wavelengths,
        cube.name,
    )
