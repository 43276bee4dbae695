"""The analyses on offer: for each, the call that it makes and how its result is shown."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from napari_cqm import studies
from napari_cqm.errors import CqmError
from napari_cqm.sources import Array
from napari_cqm.viewer.calls import Code, call
from napari_cqm.viewer.pages.study.answers import AnswerSet

_JUDGED = ("pairs", "rating", "ranking")
_ANSWERS = Code("answers")
_CRITERIA = {"pearson": "Pearson's r", "rmse": "RMS difference", "stress": "STRESS"}


@dataclass(frozen=True)
class Choices:
    """The page's controls, read on the GUI thread."""

    pool_scenes: bool
    attribute: str | None
    kernel: str
    stimulus: tuple[str, str] | None
    scores: str | None
    #: The reference's and the test's cube, and what stands for each in the copied call.
    cubes: list[tuple[Any, Any]]


@dataclass(frozen=True)
class ChartSpec:
    #: "dots" has a row for each name in the column `y`.
    kind: Literal["dots", "curve", "scatter", "map"]
    #: The columns that are drawn, and the axes' titles.
    x: str = ""
    y: str = ""
    labels: tuple[str, str] = ("", "")
    #: What is drawn, if it is not the outcome's table.
    points: pd.DataFrame | None = None
    boundaries: list[float] = field(default_factory=list)
    image: Array | None = None


@dataclass(frozen=True)
class AnalysisResult:
    """The result of an analysis, as the page shows it."""

    table: pd.DataFrame
    #: The table's columns that fit the dock, and their headings.
    shown: dict[str, str]
    chart: ChartSpec
    #: The Python that repeats it.
    code: list[str]
    note: str


@dataclass(frozen=True)
class Analysis:
    title: str
    #: The methods whose answers it takes; none if it takes layers.
    methods: tuple[str, ...]
    #: The controls that it reads.
    controls: tuple[str, ...]
    run: Callable[[Any, Choices], AnalysisResult]
    needs_study: bool = False

    def suits(self, opened: AnswerSet | None) -> bool:
        if not self.methods:
            return True
        if opened is None or (self.needs_study and opened.study is None):
            return False
        return opened.method in self.methods


def _analyze(
    name: str, opened: AnswerSet, *arguments: Any, **options: Any
) -> tuple[Any, list[str]]:
    opened.warn_again()
    result = getattr(studies, name)(opened.study or opened.answers, *arguments, **options)
    return result, [f"result = {call(f'studies.{name}', _ANSWERS, *arguments, **options)}"]


def _scale(
    name: str, column: str, label: str, note: str
) -> Callable[[AnswerSet, Choices], AnalysisResult]:
    def run(opened: AnswerSet, choices: Choices) -> AnalysisResult:
        table, code = _analyze(name, opened, pool_scenes=choices.pool_scenes)
        boundaries = []
        if name == "categorical_scale":
            table, boundaries = table.stimuli, list(table.boundaries["boundary"])
        shown = {
            "stimulus": "Stimulus",
            column: column.replace("_", " "),
            "low": "Low",
            "high": "High",
        }
        text = f"{note} Bars are 95% intervals."
        chart = ChartSpec("dots", column, "stimulus", (label, ""), boundaries=boundaries)
        return AnalysisResult(table, shown, chart, code, text)

    return run


def _attribute(choices: Choices) -> str:
    if not choices.attribute:
        raise CqmError(
            "These stimuli vary in no known number. Use a ruler or a sweep, or add a column of "
            "values to the ratings' file."
        )
    return choices.attribute


def _preference(opened: AnswerSet, choices: Choices) -> AnalysisResult:
    table, code = _analyze("preference_distribution", opened, _attribute(choices))
    shown = {name: name for name in ("value", "fraction", "density")}
    note = "How often each value was an observer's favorite in a scene."
    chart = ChartSpec("curve", "value", "density", (_attribute(choices), "Density"))
    return AnalysisResult(table, shown, chart, code, note)


def _loss(opened: AnswerSet, choices: Choices) -> AnalysisResult:
    table, code = _analyze("quality_loss", opened, _attribute(choices))
    best = table["value"][table["jnd"].idxmax()]
    shown = {name: name for name in ("value", "jnd", "low", "high")}
    labels = f"{choices.attribute} from the best", "Quality (JNDs)"
    note = f"Quality is best at {choices.attribute} = {best:.3g}. Bars are 95% intervals."
    return AnalysisResult(table, shown, ChartSpec("curve", "offset", "jnd", labels), code, note)


def _agreement(opened: AnswerSet, choices: Choices) -> AnalysisResult:
    table, code = _analyze("agreement", opened, scores=choices.scores)
    shown = {name: name for name in ("measure", "spearman", "pearson", "kendall")}
    labels = "Spearman's correlation", ""
    note = (
        "The best first. Kendall's tau is the mean over single observers, so it is lower. The "
        "export adds each psychometric fit."
    )
    return AnalysisResult(
        table, shown, ChartSpec("dots", "spearman", "measure", labels), code, note
    )


def _pidm(opened: AnswerSet, choices: Choices) -> AnalysisResult:
    assert opened.study is not None
    assert choices.stimulus is not None
    scene, name = choices.stimulus
    marks, maps = opened.study.marks(name, scene=scene), opened.study.maps(name, scene=scene)
    mean, where = studies.mean_pidm(marks), f"({name!r}, scene={scene!r})"
    code = [f"pidm = cqm.studies.mean_pidm(answers.marks{where})"]
    shown = {
        "measure": "measure",
        "mean_deviation": "deviation",
        "difference_of_means": "of means",
        "correlation": "r",
    }
    table = pd.DataFrame(columns=list(shown))
    if maps:
        table = studies.pidm_deviation(mean, maps)
        code.append(f"result = cqm.studies.pidm_deviation(pidm, answers.maps{where})")
    table = table.assign(simulated=True) if opened.simulated else table
    note = f"Observers: {len(marks)}. White is identical, and black not alike."
    return AnalysisResult(table, shown, ChartSpec("map", image=mean), code, note)


def _kernel(opened: AnswerSet, choices: Choices) -> AnalysisResult:
    fit, code = _analyze("fit_kernel", opened, kernel=choices.kernel)
    return _kernel_outcome(fit, code, "Observers")


def _kernel_to_colors(_: AnswerSet | None, choices: Choices) -> AnalysisResult:
    if len(choices.cubes) < 2:
        raise CqmError("Pick a reference and a test cube, whose color differences the fit follows.")
    cubes, codes = zip(*choices.cubes, strict=True)
    fit = studies.fit_kernel_to_colors(*cubes, kernel=choices.kernel)
    code = call("studies.fit_kernel_to_colors", *codes, kernel=choices.kernel)
    return _kernel_outcome(fit, [f"result = {code}"], "CIE76 difference")


def _kernel_outcome(fit: Any, code: list[str], observed: str) -> AnalysisResult:
    rows = [(name, value) for name, value in fit.parameters.items() if isinstance(value, float)]
    table = pd.DataFrame(rows, columns=["parameter", "value"])
    table = table.assign(simulated=True) if "simulated" in fit.points else table
    note = (
        f"{_CRITERIA[fit.criterion]}: {fit.before:.3g} with the defaults, and {fit.after:.3g} "
        "fitted, on the same data."
    )
    shown, labels = {"parameter": "parameter", "value": "value"}, (observed, "Fitted similarity")
    chart = ChartSpec("scatter", "observed", "similarity", labels, points=fit.points)
    return AnalysisResult(table, shown, chart, code, note)


ANALYSES = (
    Analysis(
        "Mean opinion scores",
        ("rating",),
        ("pool_scenes",),
        _scale(
            "mean_opinion_scores", "mos", "Mean opinion score", "Without the highest and lowest."
        ),
    ),
    Analysis(
        "Categorical scale",
        ("rating",),
        ("pool_scenes",),
        _scale(
            "categorical_scale",
            "scale",
            "Standard deviations",
            "Dashed lines separate the categories.",
        ),
    ),
    Analysis(
        "Mean ranks",
        ("ranking",),
        ("pool_scenes",),
        _scale("mean_ranks", "mean_rank", "Mean rank", "1 is the best."),
    ),
    Analysis(
        "JND scale",
        _JUDGED,
        ("pool_scenes",),
        _scale("jnd_scale", "jnd", "Quality (JNDs)", "A lead of 1 is preferred 75% of the time."),
    ),
    Analysis("Quality loss function", _JUDGED, ("attribute",), _loss),
    Analysis("Preference distribution", _JUDGED, ("attribute",), _preference),
    Analysis("Mean PIDM", ("pidm",), ("stimulus",), _pidm, needs_study=True),
    Analysis("Agreement of the measures", (*_JUDGED, "pidm"), ("scores",), _agreement),
    Analysis(
        "Kernel fitted to the study", (*_JUDGED, "pidm"), ("kernel",), _kernel, needs_study=True
    ),
    Analysis(
        "Kernel fitted to color differences", (), ("kernel", "reference", "test"), _kernel_to_colors
    ),
)
