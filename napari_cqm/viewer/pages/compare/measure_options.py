"""The options of the ticked measures."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QCheckBox, QFrame, QGridLayout, QScrollArea, QVBoxLayout, QWidget

from napari_cqm.errors import CqmError
from napari_cqm.measures.core.spec import Measure
from napari_cqm.measures.core.table import MEASURES
from napari_cqm.options import Option
from napari_cqm.viewer.widgets.controls import heading, plain_tip, tight
from napari_cqm.viewer.widgets.forms import OptionForm

_VARIANT_CHARACTERS_A_ROW = 42
_DATA_RANGE = Option(
    "data_range",
    "Data range",
    "The value that stands for 1 in both cubes. Left empty, it comes from each cube's file or "
    "from its values.",
    minimum=0,
    exclusive=True,
)


class Section(QWidget):
    """One measure's options. Its variants are boxes, so that several can run at once."""

    changed = Signal()

    def __init__(self, measure: Measure) -> None:
        super().__init__()
        self._measure = measure
        self.variants: dict[Any, QCheckBox] = {}
        others = [option for option in measure.options if option.name != measure.variant]
        self.form = OptionForm(measure.title, others, measure.defaults)
        layout = tight(QVBoxLayout(self))
        layout.addWidget(heading(measure.title))
        for option in measure.options:
            if option.name == measure.variant:
                layout.addLayout(self._variant_boxes(option))
        layout.addWidget(self.form)
        self.form.changed.connect(self.changed)
        self._on_variants()

    @property
    def names(self) -> list[str]:
        """What to ask `compare` for."""
        if not self.variants:
            return [self._measure.name]
        if not self._chosen:
            raise CqmError(
                f"Tick a {self._measure.variant} of {self._measure.title}, under Options."
            )
        return [f"{self._measure.name}:{choice}" for choice in self._chosen]

    @property
    def _chosen(self) -> list[Any]:
        return [choice for choice, box in self.variants.items() if box.isChecked()]

    def _variant_boxes(self, option: Option) -> QGridLayout:
        grid = tight(QGridLayout())
        columns = _VARIANT_CHARACTERS_A_ROW // (max(len(str(c)) for c in option.choices) + 4)
        for index, choice in enumerate(option.choices):
            box = self.variants[choice] = QCheckBox(str(choice))
            box.setToolTip(plain_tip(option.help))
            box.setChecked(choice == self._measure.defaults[option.name])
            box.toggled.connect(self._on_variants)
            grid.addWidget(box, *divmod(index, max(columns, 1)))
        return grid

    def _on_variants(self) -> None:
        if self._measure.variant:
            self.form.set_outside({self._measure.variant: self._chosen})
        self.changed.emit()


class MeasureOptions(QScrollArea):
    """A section for each ticked measure that has options."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self._sections: dict[str, Section] = {}
        self.shared = OptionForm("Compare", [_DATA_RANGE], {_DATA_RANGE.name: None})
        self.advanced = QCheckBox("Show rarely used options")
        self.advanced.setToolTip("Constants, exponents and weightings that seldom need changing.")
        self._ticked: Sequence[str] = ()
        content = QWidget()
        layout = self._column = tight(QVBoxLayout(content))
        layout.setSpacing(8)
        for part in (self.shared, self.advanced):
            layout.addWidget(part)
        layout.addStretch()
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setWidget(content)
        self.advanced.toggled.connect(self._refresh)
        self.shared.changed.connect(self.changed)

    def section(self, name: str) -> Section:
        """A measure's section. Building all would delay the page, so each waits for its use."""
        if name not in self._sections:
            later = list(MEASURES)[list(MEASURES).index(name) :]
            below = next((self._sections[n] for n in later if n in self._sections), self.advanced)
            section = self._sections[name] = Section(MEASURES[name])
            section.changed.connect(self.changed)
            section.hide()
            self._column.insertWidget(self._column.indexOf(below), section)
        return self._sections[name]

    def state(self) -> dict[str, Any]:
        """What the user has entered for the ticked measures, as plain values."""
        state: dict[str, Any] = {"": {"entries": self.shared.entries()}}
        for name in self._ticked:
            section = self.section(name)
            variants = [str(choice) for choice, box in section.variants.items() if box.isChecked()]
            state[name] = {"entries": section.form.entries(), "variants": variants}
        return state

    def set_state(self, state: Any) -> None:
        """Take what `state` gave. It may come from a file, so whatever does not fit is skipped."""
        with suppress(AttributeError, KeyError, TypeError):
            self.shared.set_entries(state[""]["entries"])
            for name in state.keys() & set(MEASURES):
                self.section(name).form.set_entries(state[name]["entries"])
                for choice, box in self.section(name).variants.items():
                    box.setChecked(str(choice) in state[name]["variants"])

    def add(self, measure: Measure) -> None:
        """Give a measure that was just registered a new section."""
        for name in [name for name in self._sections if MEASURES[name] is measure]:
            self._sections.pop(name).setParent(None)
        self._refresh()

    def in_words(self, name: str) -> str:
        """A measure's options that differ from their defaults, as the form shows them."""
        forms = self.section(name).form, self.shared
        return ", ".join(filter(None, (form.in_words() for form in forms)))

    def show_only(self, names: Sequence[str]) -> None:
        self._ticked = names
        self._refresh()

    def request(self, names: Sequence[str]) -> tuple[list[str], dict[str, dict[str, Any]]]:
        """The `measures` and `options` of `compare` for these measures."""
        options = {name: self.section(name).form.values() for name in names}
        asked = [variant for name in names for variant in self.section(name).names]
        return asked, {name: values for name, values in options.items() if values}

    def _refresh(self) -> None:
        for name in {*self._ticked, *self._sections}:
            section = self.section(name)
            section.form.show_advanced(self.advanced.isChecked())
            has_rows = bool(section.variants) or not section.form.is_empty
            section.setVisible(name in self._ticked and has_rows)
