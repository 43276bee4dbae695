"""Repeating one cube's steps on a folder of scans."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from napari_cqm.cube import Cube
from napari_cqm.errors import CqmError
from napari_cqm.experiments.folders import cubes_in
from napari_cqm.io.conventions.cameras import is_reference
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.formats import PICTURE, name_of
from napari_cqm.io.open import open_cube
from napari_cqm.io.samples import file_or_sample
from napari_cqm.io.save import save_cube
from napari_cqm.notes import Note
from napari_cqm.preparation.recipes import paths_in
from napari_cqm.preparation.steps import repeat_steps, repeatable_steps
from napari_cqm.typing import PathLike


def find_scans(paths: Sequence[PathLike], skip: Sequence[Path] = ()) -> dict[str, Path]:
    """Each scan, by its path within its folder. Subfolders count; references and `skip` do not."""
    skipped = {path.resolve() for path in skip}
    scans = {}
    for given, top in zip(paths, map(file_or_sample, map(str, paths)), strict=True):
        found = list(_walk(top, skipped)) if top.is_dir() else [top]
        # Cameras save previews beside their cubes.
        cubes = [each for each in found if each.suffix.lower() not in PICTURE.suffixes] or found
        if not cubes:
            raise CqmError(f"{top} holds no scans.")
        for path in cubes:
            inner = path.parent.relative_to(top) if path != top else Path()
            scans[str(given if path == top else path)] = Path(
                top.name if len(paths) > 1 and path != top else "", inner, name_of(path)
            )
    return scans


def repeat_job(
    like: Cube,
    paths: Sequence[PathLike],
    output: PathLike,
    *,
    suffix: str = ".hdr",
    overwrite: bool = False,
    opener: Callable[[str], Cube] = open_cube,
) -> tuple[Callable[[str], Path], list[str]]:
    """A job that repeats the steps on one scan and saves it, and the scans, for `run_batch`."""
    folder = as_path(output)
    references = paths_in([step.get("references", {}) for step in repeatable_steps(like)])
    scans = find_scans(paths, [folder, *references])
    targets = {scan: folder / f"{name}{suffix}" for scan, name in scans.items()}
    first = {target: scan for scan, target in reversed(targets.items())}
    # A result of the same name in another format would count as its scan's header or data.
    inputs = set(map(_stem, [*map(Path, scans), *references]))

    def job(scan: str) -> Path:
        target = targets[scan]
        if first[target] != scan:
            raise CqmError(f"{scan} and {first[target]} would both be saved as {target}.")
        if _stem(target) in inputs:
            problem = f"Saving {target} would replace an input."
            raise CqmError(Note(problem, "Choose another output folder.", kind="input_replaced"))
        cube = repeat_steps(like, opener(scan))
        target.parent.mkdir(parents=True, exist_ok=True)
        save_cube(cube, target, overwrite=overwrite)
        return target

    return job, list(scans)


def _stem(path: Path) -> Path:
    return path.resolve().with_name(name_of(path))


def _walk(folder: Path, skipped: set[Path]) -> Iterator[Path]:
    listed: list[str] | None = []
    # A folder may hold only subfolders.
    with suppress(CqmError):
        listed = cubes_in(str(folder))
    if listed is None:
        yield folder
        return
    stems = set(map(_stem, skipped))
    yield from (
        p for p in map(Path, listed) if not (p.is_dir() or is_reference(p) or _stem(p) in stems)
    )
    for inner in sorted(folder.iterdir()):
        hidden = inner.name.startswith(".") or inner.is_symlink()
        if inner.is_dir() and not (hidden or is_reference(inner) or inner.resolve() in skipped):
            yield from _walk(inner, skipped)
