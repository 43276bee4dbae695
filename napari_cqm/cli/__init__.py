"""The command line.

The modules imported here declare the commands. They import all but click inside their functions, so
that ``--help`` answers at once.
"""

import click

from napari_cqm import __version__
from napari_cqm.cli import (
    changes,
    check,
    compare,
    compress,
    diagnose,
    evaluate,
    info,
    measures,
    prepare,
    repeat,
    transform,
    verify,
    view,
)


@click.group(
    "napari-cqm",
    commands=[
        info.info,
        check.check,
        compare.compare,
        diagnose.diagnose,
        changes.changes,
        evaluate.evaluate,
        measures.measures,
        prepare.reflectance,
        prepare.crop,
        prepare.bin_command,
        prepare.align,
        repeat.repeat,
        transform.adjust,
        transform.distort,
        compress.compress,
        verify.verify,
        transform.convert,
        view.view,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="napari-cqm")
def main() -> None:
    """Measure how a spectral cube differs from its original, and make altered cubes.

    \b
    Examples:
      napari-cqm compare sample:still_life sample:still_life_pca2
      napari-cqm compare originals decoded -m psnr -m sam --format csv > scores.csv
      napari-cqm info leaf.hdr

    Each command has its own --help. Only view needs a display.
    """
