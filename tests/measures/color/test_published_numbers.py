import numpy as np
import pytest

import napari_cqm as cqm
from scripts import color_checks


def assert_met(rows, count, tolerance):
    assert len(rows) == count
    assert [row for row in rows if not abs(row.ours - row.published) <= tolerance] == []


def test_sharmas_pairs(data_folder):
    assert_met(color_checks.sharma_pairs(data_folder), 34, 5e-5)


def test_stress_of_the_five_formulas(data_folder):
    assert_met(color_checks.stress_values(data_folder), 5, 0.005)


def test_zhang_and_wandells_maps_from_the_same_xyz(data_folder):
    assert_met(color_checks.scielab_maps(data_folder), 6, 1e-3)


@pytest.mark.parametrize("density", [23, 60])
def test_zhang_and_wandells_maps_from_the_pictures(data_folder, small_tiles, density):
    with np.load(data_folder / "reference" / f"scielab_spd{density}.npz") as data:
        result = cqm.scielab(data["srgb_ref"], data["srgb_test"], samples_per_degree=density)
        # Their XYZ came from sRGB's matrix rounded to four decimals.
        np.testing.assert_allclose(result.map, data["delta_e"], atol=0.01)


def test_toet_and_lucassens_table_3(data_folder):
    rows = color_checks.toet_lucassen_table(data_folder)
    assert_met([row for row in rows if "beta" not in row.check], 14, 0.015)
    assert_met([row for row in rows if "beta" in row.check], 7, 0.075)
