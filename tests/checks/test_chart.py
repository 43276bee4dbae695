import numpy as np
import pytest
from skimage.transform import estimate_transform, warp

import napari_cqm as cqm
from napari_cqm.checks.chart_errors import wavelength_shift
from napari_cqm.checks.chart_patches import chart_spectra
from napari_cqm.color.cie import colour_science

TOYS = np.array([(328, 133), (325, 369), (464, 369), (466, 136)])
CORNERS = np.array([(25, 30), (18, 130), (85, 140), (90, 22)])
BANDS = np.arange(400, 701, 5)


def spectra(shift=0):
    patches = colour_science().SDS_COLOURCHECKERS["BabelColor Average"].values()
    return np.array([np.interp(BANDS - shift, each.wavelengths, each.values) for each in patches])


def photographed(values, light=1):
    """The chart in perspective, with noise."""
    cells = np.array([(0, 0), (5, 0), (5, 3), (0, 3)])
    to_chart = estimate_transform("projective", CORNERS[:, ::-1], cells)
    planes = [
        warp(each, to_chart, output_shape=(110, 160), order=0)
        for each in values.T.reshape(-1, 4, 6)
    ]
    noise = np.random.default_rng(0).normal(0, 0.003, (len(BANDS), 110, 160))
    return cqm.as_cube(np.array(planes) * light + noise, wavelengths=BANDS, data_range=1)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 2, 3, 0), (2, 1, 0, 3)])
def test_the_chart_among_the_toys(cave, order):
    chart = cqm.check_chart(cave, TOYS[list(order)])
    assert chart.delta_e.mean() == pytest.approx(7.21, abs=0.1)
    assert chart.evened_delta_e.mean() == pytest.approx(2.47, abs=0.15)
    assert "Most of the error is the light" in str(chart)
    assert chart.names[0] == "dark skin"
    np.testing.assert_allclose(chart.centers[0], TOYS[0])
    scored = cqm.delta_e(chart.expected, chart.measured, illuminant="D50")
    np.testing.assert_allclose(scored.map.ravel(), chart.delta_e, atol=1e-3)


@pytest.mark.parametrize(
    ("cause", "values", "light"),
    [
        ("exposure", spectra, 0.8),
        ("light", spectra, np.linspace(0.7, 1.3, 160)),
        ("tone", lambda: spectra() + 0.04, 1),
        ("wavelength_shift", lambda: spectra(3), 1),
    ],
)
def test_the_cause_is_named(cause, values, light):
    chart = cqm.check_chart(photographed(values(), light), CORNERS)
    assert max(chart.causes, key=chart.causes.get) == cause
    assert sum(chart.causes.values()) == pytest.approx(chart.delta_e.mean())
    assert chart.wavelength_shift == pytest.approx(3 * (cause == "wavelength_shift"), abs=0.3)


@pytest.mark.parametrize("shift", [0, 25])
@pytest.mark.parametrize(
    "change",
    [
        lambda v: v**0.45,
        lambda v: v * np.linspace(0.7, 1.2, len(BANDS)),
        lambda v: v[[*range(6), 7, 6, *range(8, 24)]],
    ],
    ids=["gamma", "color cast", "two wrong patches"],
)
def test_other_errors_do_not_pass_for_a_shift(change, shift):
    found = wavelength_shift(change(spectra(shift))[:, 5:], BANDS[5:], BANDS, spectra())
    assert found == pytest.approx(shift, abs=0.3)


def test_spectra_from_a_table(tmp_path):
    lines = [";".join(["nm", *(f"=patch {n}" for n in range(24))])]
    lines += [
        ";".join(f"{value:.2f}".replace(".", ",") for value in row)
        for row in np.column_stack([BANDS, 100 * spectra().T])
    ]
    (file := tmp_path / "chart.csv").write_text("\n".join(lines))
    chart = cqm.check_chart(photographed(spectra()), CORNERS, spectra=file)
    assert (chart.delta_e.max() < 0.3, chart.names[1], len(chart.to_frame())) == (
        True,
        "=patch 1",
        24,
    )
    assert "=patch 1" in cqm.save_report(chart, tmp_path / "chart.html").read_text()
    file.write_text("\n".join([lines[0], "nm" + ";%" * 24, *lines[1:]]))
    assert chart_spectra(file, (4, 6))[0] == chart.names
    file.write_text("\n".join(";".join(line.split(";")[::-1]) for line in lines))
    with pytest.raises(cqm.CqmError, match="wavelengths"):
        chart_spectra(file, (4, 6))
    file.write_text("\n".join([*lines[:5], lines[5].rpartition(";")[0], *lines[6:]]))
    with pytest.raises(cqm.CqmError, match="line 6"):
        cqm.check_chart(photographed(spectra()), CORNERS, spectra=file)


def test_places_without_a_chart_are_refused(cave):
    rng = np.random.default_rng(0)
    shifts = [(40, 0), (0, -47), (22, 22), *rng.integers((-320, -130), (-120, 140), (8, 2))]
    for shift in shifts:
        with pytest.raises(cqm.CqmError, match="do not hold this chart"):
            cqm.check_chart(cave, TOYS + shift)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corners": CORNERS[:3]}, "four"),
        ({"corners": CORNERS + 100}, "outside"),
        ({"corners": [(1, 1), (2, 2), (3, 3), (9, 9)]}, "do not enclose"),
        ({"grid": (3, 4)}, "There are 24"),
        ({"grid": 24}, "grid must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    cube = cqm.as_cube(np.ones((len(BANDS), 110, 160)), wavelengths=BANDS)
    with pytest.raises(cqm.CqmError, match=message):
        cqm.check_chart(cube, **{"corners": CORNERS, **options})
