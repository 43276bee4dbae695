"""The table of measures: built-in ones, then those of plugins and of the user."""

import importlib
import threading
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any

from psygnal import Signal

from napari_cqm.errors import CqmError, warn
from napari_cqm.measures import color
from napari_cqm.measures.bdmm import BDMM
from napari_cqm.measures.cc import CC
from napari_cqm.measures.core.spec import Measure
from napari_cqm.measures.errors import ERGAS, MAE, MPSNR, MRAE, MSE, PAE, PSNR, RMSE, SNR
from napari_cqm.measures.ms_ssim import MS_SSIM
from napari_cqm.measures.noise_ratio import NOISE_RATIO
from napari_cqm.measures.q2n import Q2N
from napari_cqm.measures.sam import SAM
from napari_cqm.measures.sid import SID
from napari_cqm.measures.sidm import SIDM
from napari_cqm.measures.similarity import SIMILARITY
from napari_cqm.measures.ssim import SSIM, SSIM3D
from napari_cqm.measures.uqi import UQI
from napari_cqm.options import unknown_name

if TYPE_CHECKING:
    import pandas as pd

PLUGIN_GROUP = "napari_cqm.plugins"

#: Our own measures, in the order that lists show them: group by group.
BUILT_IN = (
    *(SSIM3D, SSIM, MS_SSIM, BDMM, UQI, Q2N, CC),
    *(SIDM, SAM, SID, SIMILARITY),
    *(PSNR, MPSNR, SNR, MSE, RMSE, MAE, PAE, ERGAS, MRAE, NOISE_RATIO),
    *color.MEASURES,
)

#: Named sets of measures.
PRESETS: dict[str, tuple[str, ...]] = {
    "thesis": ("ssim3d", "sidm", "bdmm"),
    "paper": ("psnr", "mpsnr", "ssim", "sam", "ergas", "rmse"),
    "color": ("delta_e", "delta_ie", "scielab", "ssim_ipt", "q_color", "cmpsnr"),
    "perceptual": ("mdsi", "delta_e"),
}


class MeasureTable(Mapping[str, Measure]):
    """Measures by name, in any letter case.

    Plugins are imported when the table is first listed, or asked for a name that it lacks.
    """

    #: Emitted with the measure's name once it is added or replaced, in the thread that did it.
    #: A connected method does not keep its object alive.
    changed = Signal(str)

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(self) -> None:
        # Replaced whole on each change, so that other threads can go on listing it.
        self._rows = {measure.name: measure for measure in BUILT_IN}
        self._plugins_imported = False
        self._importing = threading.RLock()

    def __getitem__(self, name: str) -> Measure:
        key = str(name).lower()
        if key not in self._rows:
            self._import_plugins()
        return self._rows[key]

    def __iter__(self) -> Iterator[str]:
        self._import_plugins()
        return (measure.name for measure in self._rows.values())

    def __len__(self) -> int:
        self._import_plugins()
        return len(self._rows)

    def add(self, measure: Measure) -> None:
        """Add a user's measure, in place of an earlier one of the same name."""
        key = measure.name.lower()
        if key in PRESETS or key in (row.name for row in BUILT_IN):
            kind = "set of measures" if key in PRESETS else "measure"
            raise CqmError(
                f"{measure.name!r} is the name of a built-in {kind}. Rename the function, or pass "
                f"name='my_{key}'."
            )
        self._rows = self._rows | {key: measure}
        self.changed.emit(measure.name)

    def _import_plugins(self) -> None:
        with self._importing:
            if self._plugins_imported:
                return
            self._plugins_imported = True
            # Listeners hear nothing: whoever has listed the table has seen the plugins' rows.
            with self.changed.blocked():
                problems = [
                    problem
                    for plugin in entry_points(group=PLUGIN_GROUP)
                    for problem in self._import_plugin(plugin.name, plugin.value.partition(":")[0])
                ]
        for problem in problems:
            warn(problem)

    def _import_plugin(self, name: str, module: str) -> list[str]:
        """Import one plugin, and list what went wrong. It never displaces another's measure."""
        before = self._rows
        try:
            importlib.import_module(module.strip())
        except (Exception, SystemExit) as error:
            self._rows = before
            return [
                f"The plugin {name!r} is left out, as importing {module} raised "
                f"{type(error).__name__}: {error}. Update or uninstall its package."
            ]
        taken = [row.name for key, row in before.items() if self._rows[key] is not row]
        self._rows = self._rows | before
        return [
            f"The measure {each!r} of the plugin {name!r} is left out, as that name is in use."
            for each in taken
        ]


MEASURES = MeasureTable()


def find_measure(name: str) -> Measure:
    """The row for a name, with or without a variant after a colon."""
    plain = str(name).partition(":")[0].lower()
    if plain in MEASURES:
        return MEASURES[plain]
    raise unknown_name("measure", name, MEASURES)


def measure_names(asked: Any) -> list[str]:
    """The names, each once and each that of a measure, with a set's members in its place."""
    entries = [asked] if isinstance(asked, str) or not isinstance(asked, Iterable) else asked
    names = [
        name for entry in entries for name in PRESETS.get(str(entry).lower(), [_name_of(entry)])
    ]
    for name in names:
        find_measure(name)
    return list(dict.fromkeys(names))


def _name_of(entry: Any) -> Any:
    """A measure may be asked for by its function."""
    if not callable(entry):
        return entry
    for measure in MEASURES.values():
        if measure.function is entry:
            return measure.name
    name = getattr(entry, "__name__", entry)
    raise CqmError(f"The function {name} is not a measure yet. Pass it to register_measure first.")


def list_measures() -> "pd.DataFrame":
    """A table of the measures, with those that you or a plugin added.

    Returns
    -------
    pandas.DataFrame
        A row for each measure: its `name`, `title`, `group`, which way is `better`, its `unit`,
        what it `needs` of the cubes, its `options` with their defaults, a `summary` and a
        `citation`.

    Examples
    --------
    >>> import napari_cqm as cqm
    >>> cqm.list_measures().set_index("name").loc["ergas", "options"]
    {'ratio': 1.0}
    """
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
