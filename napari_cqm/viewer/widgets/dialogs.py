"""File dialogs, which start in the last folder used, and the list of recent files."""

import html
from pathlib import Path

from qtpy.QtCore import QSettings
from qtpy.QtWidgets import QFileDialog, QMessageBox, QWidget

_MOST_RECENT = 10


def ask_files(parent: QWidget, title: str) -> list[str]:
    paths = QFileDialog.getOpenFileNames(parent, title, last_folder())[0]
    return list(map(_remember_folder, paths))


def ask_file(parent: QWidget, title: str, kinds: str = "") -> str:
    """A file to read, or "" if the user backs out."""
    return _remember_folder(QFileDialog.getOpenFileName(parent, title, last_folder(), kinds)[0])


def ask_folder(parent: QWidget, title: str) -> str:
    """A folder, or "" if the user backs out."""
    return _remember_folder(QFileDialog.getExistingDirectory(parent, title, last_folder()))


def ask_save_path(parent: QWidget, name: str, kinds: dict[str, str]) -> Path | None:
    """Ask where to save; `kinds` is {suffix: description}. None if the user backs out.

    The user has agreed to overwrite whatever is at the path.
    """
    filters = {f"{description} (*{suffix})": suffix for suffix, description in kinds.items()}
    chosen, used = QFileDialog.getSaveFileName(
        parent, "Save", str(Path(last_folder(), name)), ";;".join(filters)
    )
    if not chosen:
        return None
    path = Path(_remember_folder(chosen))
    if path.suffix.lower() in kinds:
        return path
    path = path.with_name(path.name + filters.get(used, next(iter(kinds))))
    # The dialog asked about the name without this suffix.
    if path.exists():
        question = html.escape(f"{path.name} exists. Replace it?")
        answer = QMessageBox.question(parent, "Save", f"<qt>{question}</qt>")
        return path if answer == QMessageBox.StandardButton.Yes else None
    return path


def last_folder() -> str:
    folder = str(_settings().value("folder", ""))
    return folder if Path(folder).is_dir() else ""


def recent_files() -> list[Path]:
    """Those that still exist, the latest first."""
    return [path for path in map(Path, _stored_recent()) if path.exists()]


def add_recent(path: str | Path) -> None:
    paths = dict.fromkeys([str(Path(path).absolute()), *_stored_recent()])
    _settings().setValue("recent", "\n".join(list(paths)[:_MOST_RECENT]))


def _stored_recent() -> list[str]:
    return str(_settings().value("recent", "")).splitlines()


def _remember_folder(path: str) -> str:
    if path:
        _settings().setValue("folder", str(Path(path).parent))
    return path


def _settings() -> QSettings:
    return QSettings(QSettings.Format.IniFormat, QSettings.Scope.UserScope, "napari-cqm", "files")
