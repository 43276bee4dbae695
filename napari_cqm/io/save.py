"""Saving a cube or a map in any format that can be written."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from napari_cqm.cube import Cube, replace_cube
from napari_cqm.errors import CqmError, warn
from napari_cqm.io.files.atomic import check_targets, replacing_all
from napari_cqm.io.files.paths import as_path
from napari_cqm.io.formats import FORMATS, TIFF, ZARR, Format
from napari_cqm.io.guard import refuse_inputs
from napari_cqm.io.inputs import as_cube
from napari_cqm.metadata.data_range import Basis, RangeOrigin
from napari_cqm.metadata.history import BITS_PER_SAMPLE, BYTES, COMPRESSION_RATIO, WORST
from napari_cqm.metadata.position import POSITION_KEYS
from napari_cqm.notes import Note
from napari_cqm.typing import CubeLike, PathLike
from napari_cqm.values import value_range

#: The codec whose lossy values stay small in a TIFF.
TIFF_CODEC = "lerc"
#: The kind of the warning that a compressed cube was saved at full size.
FULL_SIZE = "full_size"
_GDAL_SIDECARS = (".aux.xml", ".msk", ".ovr")


@runtime_checkable
class _Scored(Protocol):
    """A measure's `Result`, which this package cannot import."""

    @property
    def score(self) -> float: ...

    @property
    def map(self) -> Any: ...


def save_cube(
    cube: CubeLike | _Scored, path: PathLike, *, overwrite: bool = False, coded: bool = False
) -> None:
    """Save a cube, or a result's map, tile by tile.

    Wavelengths, range, no-data, bad bands, map position and the steps that made the data come
    back with `open_cube`. The file is written beside `path` and moved into place, so a failed or
    cancelled save leaves an old file whole.

    Parameters
    ----------
    cube
        Anything that `as_cube` takes, or a `Result`.
    path
        Its suffix picks the format: ``.hdr`` for ENVI (or ``.img``, ``.dat``, ``.raw``, ``.bsq``,
        ``.bil``, ``.bip``), ``.zarr`` for OME-Zarr, ``.tif`` or ``.tiff`` for TIFF.
    overwrite
        Whether to replace an existing file. A file that `cube` was made from is never replaced.
    coded
        Whether to save a cube from `compress` as an archive, with checksums. A ``.zarr`` store
        holds its coded bytes: it is the smallest, and needs napari-cqm to open. A ``.tif`` holds
        the same values in Deflate tiles, which any GeoTIFF reader opens; for a lossy one, compress
        with ``"lerc"``. Without `coded`, the decoded values are saved at their full size.

    Examples
    --------
    >>> import tempfile, numpy as np, napari_cqm as cqm
    >>> cube = cqm.as_cube(np.ones((4, 5, 6), np.uint16), wavelengths=(400, 700), data_range=4095)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cqm.save_cube(cube, f"{folder}/leaf.hdr")
    ...     cqm.open_cube(f"{folder}/leaf.hdr")
    <Cube 'leaf': 4 bands, 5 x 6 pixels, uint16, 400-700 nm, range 4095>
    """
    target = as_path(path)
    writer = _format_for(target).writer()
    given = cube
    cube = result_cube(cube, cube.map) if isinstance(cube, _Scored) else as_cube(cube)
    if cube.dtype.itemsize > 8:
        raise CqmError(f"{cube.name} holds {cube.dtype} values. Convert them to float64 to save.")
    doubt = _check_coded(cube, target) if coded else _full_size_note(cube, target)
    if BYTES in cube.metadata and not (coded and _format_for(target) is ZARR):
        sizes = BYTES, BITS_PER_SAMPLE, COMPRESSION_RATIO
        cube = replace_cube(
            cube, metadata={k: v for k, v in cube.metadata.items() if k not in sizes}
        )
    try:
        refuse_inputs([target], [given, cube])
        check_targets([target], overwrite)
        targets = writer.targets(target)
        refuse_inputs(targets, [given, cube])
    except OSError as error:
        raise CqmError(f"Cannot write {target}: {error.strerror or error}.") from error
    with replacing_all(targets, overwrite=overwrite) as temporaries:
        cube = with_inherited_range(cube)
        (writer.write_coded if coded else writer.write)(cube, temporaries)
    for suffix in _GDAL_SIDECARS:
        # They describe the file that was there before, and would override the new one.
        with suppress(OSError):
            Path(f"{targets[0]}{suffix}").unlink()
    if doubt:
        warn(doubt)


def check_output(path: PathLike, inputs: Iterable[Any], *, overwrite: bool) -> None:
    """Refuse an output that would replace an input, or that cannot be written.

    `inputs` are as for `refuse_inputs`. A cube's path stands for all the files of its format.
    """
    target, inputs = as_path(path), list(inputs)
    refuse_inputs([target], inputs)
    check_targets([target], overwrite)
    if any(target.suffix.lower() in kind.saved_as for kind in FORMATS):
        refuse_inputs(_format_for(target).writer().targets(target), inputs)


def with_inherited_range(cube: Cube) -> Cube:
    """A file cannot point to the cube whose range this one shares, so it gets a copy."""
    if cube.data_range is not None or cube.parent is None:
        return cube
    shared = value_range(cube)
    if shared.basis == Basis.GUESS:
        return replace_cube(cube, guessed_range=shared)
    if shared.origin == RangeOrigin.UINT8 and cube.dtype == "uint8":
        return cube
    origin = RangeOrigin.BIT_DEPTH if shared.basis == Basis.BIT_DEPTH else shared.origin
    return replace_cube(cube, data_range=shared.value, range_origin=origin)


def result_cube(result: Any, values: Any) -> Cube:
    """A result's map or volume, with the measure's parameters and the reference's position."""
    if values is None:
        raise CqmError(
            f"This {result.title} result has no map: the measure has none, or it was run "
            "with maps=False."
        )
    measured = {"reference": result.reference, "test": result.test}
    cubes = {role: cube for role, cube in measured.items() if cube is not None}
    step = {
        "operation": result.name,
        "parameters": dict(result.parameters),
        "score": result.score,
        "unit": result.unit,
        WORST: "low" if result.map_higher_is_better else "high",
    } | {role: cube.name for role, cube in cubes.items()}
    metadata = {
        key: cube.metadata[key]
        for cube in reversed(cubes.values())
        for key in POSITION_KEYS
        if key in cube.metadata and cube.shape[1:] == values.shape[-2:]
    }
    earlier = cubes["test"].metadata.get("history", ()) if "test" in cubes else ()
    metadata |= {"band_names": [result.title], "history": [*earlier, step]}
    made = as_cube(values, band_axis=0, name=result.title)
    alike = [cube.wavelengths for cube in cubes.values() if cube.shape == values.shape]
    return replace_cube(made, metadata=metadata, wavelengths=alike[0] if alike else None)


def _check_coded(cube: Cube, target: Path) -> Note | None:
    """Refuse what cannot be archived there, and note what will be larger than expected."""
    from napari_cqm.io.codecs.source import CodedSource

    if _format_for(target) not in (ZARR, TIFF):
        raise CqmError(
            f"An archive is a Zarr store or a TIFF. Save it as {target.with_suffix('.zarr')}."
        )
    if not isinstance(cube.source, CodedSource):
        raise CqmError(
            f"{cube.name} has no coded bytes to save. Only a cube straight from compress, or from "
            "a coded Zarr store, has them."
        )
    codec, step = cube.source.codec, (cube.metadata.get("history") or [{}])[-1]
    if _format_for(target) is ZARR or step.get("max_error") == 0:
        return None
    if "rate" in step:
        advice = f"Save it as {target.with_suffix('.zarr')}, or give max_error or keep instead."
        raise CqmError(Note("A TIFF cannot be held to a rate.", advice, argument="rate"))
    if codec == TIFF_CODEC:
        return None
    advice = f"Save it as {target.with_suffix('.zarr')}, or compress with codec={TIFF_CODEC!r}."
    fix: dict[str, Any] = {"argument": "codec", "value": TIFF_CODEC}
    if "max_error" not in step:
        raise CqmError(Note(f"A TIFF cannot hold what {codec} has coded.", advice, **fix))
    problem = f"{target.name} is as large as a lossless TIFF, which cannot hold {codec}'s bytes."
    return Note(problem, advice, kind=FULL_SIZE, **fix)


def _full_size_note(cube: Cube, target: Path) -> Note | None:
    """A note for a cube straight from `compress`. Decoding a coded store is no mistake."""
    if BYTES not in cube.metadata or cube.parent is None or getattr(cube.source, "store", True):
        return None
    problem = (
        f"{target.name} holds the decoded values of {cube.name}, not its "
        f"{cube.metadata[BYTES]:,} coded bytes."
    )
    advice = "For the small file, save it as .zarr with coded=True."
    return Note(problem, advice, kind=FULL_SIZE, argument="coded", value=True)


def _format_for(path: Path) -> Format:
    for kind in FORMATS:
        if path.suffix.lower() in kind.saved_as:
            return kind
    raise CqmError(
        f"Cannot tell from its suffix how to save {path}. Use .hdr for ENVI, .zarr for OME-Zarr "
        "or .tif for TIFF."
    )
