"""Forms that magicgui builds from a list of options."""

import ast
import html
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from magicgui.widgets import Container, create_widget
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_cqm.errors import CqmError
from napari_cqm.io.text.typed import typed_number, typed_numbers
from napari_cqm.options import Option
from napari_cqm.viewer.widgets.controls import menu_text, narrow, plain_tip, tight

# Qt's own limit would cut a long list of wavelengths short.
_MOST_CHARACTERS = 2**24


def text_option(name: str, label: str, help: str) -> Option:
    """An option whose value is the text that was typed."""
    return Option(name, label, help, "choice", open_ended=True)


def number_text(value: Any) -> str:
    """One number or several, as text that reads back as the very same."""
    if value is None:
        return ""
    if hasattr(value, "__len__"):
        return "  ".join(map(number_text, value))
    return str(value) if isinstance(value, int) else repr(float(value)).removesuffix(".0")


class OptionForm(QWidget):
    """A row for each option that matters just now.

    Numbers go in text boxes, as magicgui's spin boxes round them. An empty box means the default.
    `title` opens the message about a bad value.
    """

    changed = Signal()
    #: Return was pressed in a text box.
    entered = Signal()

    def __init__(self, title: str, options: Sequence[Option], defaults: Mapping[str, Any]) -> None:
        super().__init__()
        self._title, self._defaults = title, defaults
        self._options = {option.name: option for option in options}
        self._advanced = False
        self._withheld: set[str] = set()
        self._outside: Mapping[str, Sequence[Any]] = {}
        #: magicgui's widgets, by option. Each one's `native` is the Qt control.
        self.controls = {option.name: self._control(option) for option in options}
        self._container: Any = Container(widgets=list(self.controls.values()))
        tight(self._container.native.layout())
        tight(QVBoxLayout(self)).addWidget(self._container.native)
        self._container.changed.connect(self._on_change)
        self._refresh()

    @property
    def is_empty(self) -> bool:
        return not any(map(self._is_shown, self._options.values()))

    def value(self, name: str) -> Any:
        """An option's checked value. A bad one raises `CqmError`."""
        option, default, entry = (
            self._options[name],
            self._defaults[name],
            self.controls[name].value,
        )
        if not _is_typed(option):
            return entry
        if option.kind == "choice":
            return entry or default
        if not entry.strip() or entry == self._text(option, default):
            return default
        if option.open_ended:
            return _literal(entry)
        try:
            numbers = typed_numbers(entry, count=option.count)
            if option.kind == "int" and entry.strip().isdecimal():
                # A float would round a long seed.
                numbers = [int(entry)]
            return option.checked(numbers[0] if len(numbers) == 1 else numbers, self._title)
        except ValueError:
            raise CqmError(
                f"{self._title}: {option.label} must be {option.expected}, not {entry!r}."
            ) from None

    def values(self) -> dict[str, Any]:
        """The options that matter and differ from their defaults."""
        found = {
            name: self.value(name) for name, row in self._options.items() if self._matters(row)
        }
        return {
            name: value
            for name, value in found.items()
            if value is not self._defaults[name] and value != self._defaults[name]
        }

    def in_words(self) -> str:
        """What `values` holds, such as "window 7, sigma 1.2"."""
        options = [(self._options[name], value) for name, value in self.values().items()]
        return ", ".join(f"{row.label.lower()} {self._text(row, value)}" for row, value in options)

    def set_value(self, name: str, value: Any) -> None:
        option, control = self._options[name], self.controls[name]
        control.value = self._text(option, value) if _is_typed(option) else value
        if _is_typed(option):
            control.native.setCursorPosition(0)

    def entries(self) -> dict[str, str | bool]:
        """What each control shows, unchecked."""
        return {
            name: getattr(control, "current_choice", control.value)
            for name, control in self.controls.items()
        }

    def set_entries(self, entries: Mapping[str, Any]) -> None:
        for name in entries.keys() & self.controls.keys():
            if hasattr(control := self.controls[name], "current_choice"):
                control.native.setCurrentText(str(entries[name]))
            else:
                control.value = type(control.value)(entries[name])

    def set_choices(self, name: str, choices: Mapping[str, Any]) -> None:
        """Give a list other entries, as {label: value}."""
        self.controls[name].choices = list(choices.items())

    def set_placeholder(self, name: str, text: str) -> None:
        self.controls[name].native.setPlaceholderText(text)

    def show_row(self, name: str, shown: bool) -> None:
        """An option whose row is hidden this way is left out of `values`."""
        self._withheld = self._withheld - {name} if shown else self._withheld | {name}
        self._refresh()

    def show_advanced(self, shown: bool) -> None:
        self._advanced = shown
        self._refresh()

    def set_outside(self, values: Mapping[str, Sequence[Any]]) -> None:
        """The values of options that are chosen elsewhere, for `Option.only_with`."""
        self._outside = values
        self._refresh()

    def _control(self, option: Option) -> Any:
        default = self._defaults[option.name]
        control: Any
        if _is_typed(option):
            control = create_widget(self._text(option, default), widget_type="LineEdit")
            control.native.setMaxLength(_MOST_CHARACTERS)
            control.native.setPlaceholderText("automatic" if default is None else control.value)
            control.native.returnPressed.connect(self.entered)
        elif option.kind == "bool":
            control = create_widget(bool(default), widget_type="CheckBox")
        else:
            choices = list(option.choices)
            if choices and default not in choices:
                choices.insert(0, default)
            labeled = [("automatic" if each is None else str(each), each) for each in choices]
            control = create_widget(widget_type="ComboBox", options={"choices": labeled})
            if choices:
                control.value = default
            narrow(control.native)
        control.name, control.tooltip = option.name, plain_tip(option.help)
        # A label reads markup, and a check box takes & for a shortcut.
        if option.kind == "bool":
            control.text = menu_text(option.label)
        else:
            control.label = f"<span>{html.escape(option.label)}</span>"
        return control

    @staticmethod
    def _text(option: Option, value: Any) -> str:
        if isinstance(value, (str, bool)):
            return str(value)
        return repr(value) if option.open_ended and value is not None else number_text(value)

    def _matters(self, option: Option) -> bool:
        if option.name in self._withheld:
            return False
        if option.only_with is None:
            return True
        name, allowed = option.only_with
        present = [self.value(name)] if name in self._options else self._outside.get(name, allowed)
        return any(value in allowed for value in present)

    def _is_shown(self, option: Option) -> bool:
        return self._matters(option) and (self._advanced or not option.advanced)

    def _on_change(self) -> None:
        self._refresh()
        self.changed.emit()

    def _refresh(self) -> None:
        for name, option in self._options.items():
            self.controls[name].visible = self._is_shown(option)


def _is_typed(option: Option) -> bool:
    """Whether it gets a text box."""
    if option.kind == "choice":
        return option.open_ended and len(option.choices) < 2
    return option.kind != "bool"


def _literal(text: str) -> Any:
    """The number or other Python value that the text spells, or else the text."""
    with suppress(ValueError, SyntaxError):
        if "," not in text or text.strip()[0] in "([":
            return ast.literal_eval(text.strip())
    with suppress(CqmError):
        return typed_number(text)
    return text
