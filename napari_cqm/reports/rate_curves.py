"""The report of codecs' rates and distortions."""

from importlib.metadata import version

from napari_cqm.experiments.rate_curves import RateDistortion
from napari_cqm.io.codecs.source import release
from napari_cqm.reports import pairs
from napari_cqm.reports.methods import methods_of
from napari_cqm.reports.parts import Chart, Contents, Part, Plot
from napari_cqm.results.result import column_heading, legend
from napari_cqm.results.table import Table


def contents(found: RateDistortion) -> Contents:
    reference, results = found.reference, next(iter(found.results.values()))
    plots = [
        Plot("bits a sample", column_heading(name, result), found.curves(name), log_x=True)
        for name, result in results.items()
    ]
    differences: list[Part] = []
    if len(found.codecs) > 1:
        caption = (
            f"How many more bytes each codec needs than {found.codecs[0]} for the same score, in "
            "percent. A cell is empty where the two curves share no range of scores."
        )
        differences.append(
            Table.from_frame(found.bd_rates().iloc[1:].reset_index(), caption=caption)
        )
    # The damage is easiest to see at the lowest rate of those that most codecs reached.
    rates = [rate for _, rate in found.cubes]
    shown = max(sorted(set(rates)), key=rates.count)
    tests = {
        codec: scores[found.measures[0]]
        for (codec, rate), scores in found.results.items()
        if rate == shown
    }
    name, pixels = f"{reference.name} at {shown:g} bits", pairs.pixels_each(2 * len(tests) + 1)
    scene = pairs.Scene(name, tests, pixels)
    for cube in found.cubes.values():
        release(cube.source)
    return Contents(
        repr(found).partition("\n")[0],
        {
            "Scores": [
                Chart("curves", "The scores against the rate.", plots),
                Table.from_frame(
                    found.to_frame(), caption="The size and scores of each codec at each rate."
                ),
                *legend(results),
            ],
            "Bjøntegaard rate differences": differences,
            "Pictures": scene.figures(pairs.error_scale([scene])),
            "Bands": pairs.band_chart(
                reference,
                {"RMSE / range": scene.band_errors},
                f"The error of each band at {shown:g} bits a sample.",
            ),
            "Methods": methods_of(
                results,
                f"The codecs are those of imagecodecs {version('imagecodecs')}. Rates count all "
                "the bytes that are needed to decode the values. Rate differences follow "
                "Bjøntegaard (2001), with piecewise cubic Hermite interpolation.",
            ),
        },
    )
