"""The docs list the measures and presets that the code has."""

from pathlib import Path

import pytest

from napari_cqm.measures.core.table import MEASURES, PRESETS

DOCS = Path(__file__).parents[2] / "docs"


def test_the_table_of_measures_is_the_codes():
    section = (DOCS / "measures.md").read_text(encoding="utf-8").split("## All measures")[1]
    lines = section.split("\n## ")[0].splitlines()
    assert [line for line in lines if line.startswith("| `")] == [
        f"| `{m.name}` | {m.title} | {m.group} | {'higher' if m.higher_is_better else 'lower'} "
        f"| {m.summary} |"
        for m in MEASURES.values()
    ]
    # What the sentences above the table say.
    units = {"sam": "degrees"} | dict.fromkeys(["psnr", "mpsnr", "snr", "cmpsnr"], "dB")
    for m in MEASURES.values():
        assert m.unit == units.get(m.name, "")
        assert m.best == (float("inf") if m.unit == "dB" else int(m.higher_is_better))


@pytest.mark.parametrize("preset", PRESETS)
def test_each_preset_is_listed(preset):
    names = ", ".join(f"`{name}`" for name in PRESETS[preset])
    assert f"| {preset} | {names} |" in (DOCS / "choosing-a-measure.md").read_text(encoding="utf-8")
