"""The `compress` command."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from napari_cqm.cli.common.console import ReadingCommand, as_usage_error, each_file, printable
from napari_cqm.cli.common.inputs import input_files, open_file, opening_options
from napari_cqm.errors import CqmError

if TYPE_CHECKING:
    from napari_cqm.cube import Cube


@click.command(cls=ReadingCommand, short_help="Store cubes in as few bytes as your limits allow.")
@click.argument("source", metavar="INPUT")
@click.argument("output")
@click.option(
    "--codec",
    metavar="NAME",
    help="klt_jpeg2000, jpeg2000, jpegxl, jpegls, lerc or sperr. By default, one that can do "
    "what is asked: klt_jpeg2000 if possible, and lerc for a TIFF.",
)
@click.option(
    "--keep",
    "limits",
    metavar="MEASURE=LIMIT",
    multiple=True,
    help="The worst score to accept. Repeat it for several measures.",
)
@click.option(
    "--percentile",
    type=float,
    metavar="PERCENT",
    help="Hold this much of each map to its --keep limit, not the score. 100 is the worst pixel.",
)
@click.option("--rate", type=float, metavar="BITS", help="The most bits per sample.")
@click.option("--max-error", type=float, metavar="VALUE", help="The largest absolute error.")
@click.option(
    "-o",
    "--option",
    "settings",
    metavar="[MEASURE.]KEY=VALUE",
    multiple=True,
    help="An option of a measure in --keep.",
)
@click.option("--tiff", is_flag=True, help="Write GeoTIFFs into an OUTPUT that is a folder.")
@click.option("--drop-bad-bands", is_flag=True, help="Store bad bands blank, instead of exactly.")
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist. Inputs never are.")
@opening_options
def compress(source: str, output: str, **options: Any) -> None:
    """Compress INPUT to OUTPUT, or a folder of cubes to a folder of archives.

    A .zarr store is the smallest, and needs napari-cqm to open. A .tif is readable anywhere.

    Give --rate, or else --keep, --max-error or both. With none of them, nothing is lost.

    \b
    Examples:
      napari-cqm compress sample:still_life small.zarr --keep delta_e=1 --percentile 99
      napari-cqm compress leaf.hdr leaf.tif --max-error 2
      napari-cqm compress originals archive --keep delta_e=1 --keep ssim3d=0.99
    """
    from napari_cqm.distortions.compression import compress
    from napari_cqm.io.save import TIFF_CODEC, check_output, save_cube

    with as_usage_error():
        request = _request(options)
    inputs, targets = input_files(), _targets(source, output, options["tiff"])
    if is_tiff := _is_tiff(next(iter(targets.values()))):
        if "rate" in request:
            raise click.UsageError("A TIFF cannot be held to a --rate. Give --max-error or --keep.")
        request["codec"] = request["codec"] or TIFF_CODEC

    def store(path: str) -> str:
        # Through a link, the store that is replaced may be any of the inputs.
        at_risk = inputs if options["overwrite"] and targets[path].exists() else [path]
        check_output(targets[path], at_risk, overwrite=options["overwrite"])
        coded = compress(open_file(path, options), **request)
        save_cube(coded, targets[path], coded=True, overwrite=options["overwrite"])
        return _summary(coded, targets[path].stat().st_size if is_tiff else None)

    for path, summary in each_file(store, targets):
        click.echo(printable(f"{targets[path]}: {summary}"))


def _request(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `compress`, checked before any file is read."""
    from napari_cqm.cli.common.settings import parse_settings
    from napari_cqm.distortions.compression import MAX_ERROR, PERCENTILE, RATE
    from napari_cqm.io.codecs.table import find_codec
    from napari_cqm.measures.core.table import find_measure

    request = {
        each.name: each.checked(options[each.name], "compress")
        for each in (RATE, MAX_ERROR, PERCENTILE)
        if options[each.name] is not None
    }
    keep: dict[str, float] = {}
    for text in options["limits"]:
        name, _, limit = (part.strip().lower() for part in text.partition("="))
        if name in keep:
            raise CqmError(f"--keep names {name} twice.")
        try:
            keep[name] = float(limit)
        except ValueError:
            raise CqmError(f"Write --keep as in delta_e=1, not {text!r}.") from None
    if "rate" in request and (keep or "max_error" in request):
        raise CqmError("Give only one of --rate and the limits, --keep and --max-error.")
    if keep:
        measures = {name: find_measure(name) for name in keep}
        settings = parse_settings(options["settings"], measures)
        request |= {"keep": keep, "options": {name: own for name, own in settings.items() if own}}
    elif options["settings"] or "percentile" in request:
        raise CqmError("--option and --percentile are for the measures in --keep.")
    codec = None if options["codec"] is None else find_codec(options["codec"]).name
    return request | {"codec": codec, "drop_bad_bands": options["drop_bad_bands"]}


def _is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def _targets(source: str, output: str, tiff: bool) -> dict[str, Path]:
    """The output path of each input."""
    from napari_cqm.experiments.folders import cube_name, cubes_in
    from napari_cqm.io.files.paths import as_path, fold_case
    from napari_cqm.io.formats import is_zarr

    place, paths = as_path(output), cubes_in(source)
    is_store, suffix = (
        place.suffix.lower() == ".zarr" or _is_tiff(place),
        ".tif" if tiff else ".zarr",
    )
    if tiff and place.suffix.lower() == ".zarr":
        raise CqmError(f"--tiff writes TIFFs, so {output} cannot end in .zarr.")
    if paths is None:
        if not is_store and (is_zarr(place) or not place.is_dir()):
            raise CqmError(f"{output} must end in .zarr or .tif, or be a folder.")
        return {source: place if is_store else place / f"{cube_name(source)}{suffix}"}
    if is_store or is_zarr(place) or place.is_file():
        raise CqmError(f"{source} is a folder of cubes, so {output} must be a plain folder too.")
    [(name, count)] = Counter(fold_case(cube_name(path)) for path in paths).most_common(1)
    if count > 1:
        raise CqmError(f"{source} holds {count} cubes named {name}. Rename all but one.")
    place.mkdir(parents=True, exist_ok=True)
    return {path: place / f"{cube_name(path)}{suffix}" for path in paths}


def _summary(coded: "Cube", file_size: int | None) -> str:
    from napari_cqm.distortions.compression import describe_size
    from napari_cqm.distortions.score_limits import describe_statistics
    from napari_cqm.metadata.history import SCORES, STATISTICS

    scores = [f"{name} {score:.5g}" for name, score in coded.metadata.get(SCORES, {}).items()]
    maps = coded.metadata[STATISTICS].items()
    spreads = [f"{name} by pixel: {describe_statistics(values)}" for name, values in maps]
    return "; ".join([", ".join([describe_size(coded, file_size), *scores]), *spreads])
