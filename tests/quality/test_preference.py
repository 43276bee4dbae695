"""The fuzzy preference model, against the published tables, scikit-fuzzy and known surfaces."""

import numpy as np
import pandas as pd
import pytest
import skfuzzy
from skfuzzy import control

import napari_cqm as cqm
from napari_cqm.quality.preference.thesis import thesis_ratings

LEVELS = [0.5, 0.75, 1, 1.25, 1.5]


def peaked(colorfulness, vividness):
    return 8 - 8 * (colorfulness - 1.2) ** 2 - 2 * np.log(vividness / 0.7) ** 2


def test_the_tables_give_the_published_correlations():
    table = thesis_ratings()
    parts = [part for _, part in table.groupby("series")] + [table]
    found = [round(part["quality"].corr(part["naturalness"]), 4) for part in parts]
    assert found == [0.8196, 0.7018, 0.7752]


# scikit-fuzzy passes `out` to np.maximum by position.
@pytest.mark.filterwarnings("ignore:Passing more than 2 positional:DeprecationWarning")
@pytest.mark.parametrize("output", ["quality", "naturalness"])
def test_inference_agrees_with_scikit_fuzzy(output):
    system = cqm.preference_model(group="peaked")._systems[output]
    inputs = [control.Antecedent(np.linspace(0, 1, 1001), name) for name in "xy"]
    for variable, bells in zip(inputs, system.bells, strict=True):
        for index, bell in enumerate(bells):
            variable[str(index)] = skfuzzy.gbellmf(variable.universe, *bell)
    answer = control.Consequent(np.linspace(-0.5, 1.5, 1001), "z")
    rules = []
    for i, j in np.ndindex(3, 3):
        answer[f"{i}{j}"] = skfuzzy.trapmf(answer.universe, system.trapezoids[i, j])
        rules.append(control.Rule(inputs[0][str(i)] & inputs[1][str(j)], answer[f"{i}{j}"]))
    simulation = control.ControlSystemSimulation(control.ControlSystem(rules))
    points = np.vstack([np.random.default_rng(0).random((16, 2)), list(np.ndindex(2, 2))])
    theirs = []
    for x, y in points:
        simulation.inputs({"x": x, "y": y})
        simulation.compute()
        theirs.append(simulation.output["z"])
    # 0.01 points on a scale of 1-10.
    np.testing.assert_allclose(system(points), theirs, atol=0.01 / 9)


def test_the_fit_follows_the_mean_ratings():
    model = cqm.preference_model()
    means = thesis_ratings().groupby(["colorfulness", "vividness"])[["quality", "naturalness"]]
    for setting, row in means.mean().iterrows():
        found = model.predict(*setting)
        assert (found.quality, found.naturalness) == pytest.approx(tuple(row), abs=0.15)


def test_leaving_one_scene_out_within_its_group():
    folds = pd.concat(cqm.preference_model(group=g).cross_validate() for g in ("rising", "peaked"))
    assert len(folds) == 50
    assert folds["quality_error"].mean() <= 0.80
    assert folds["naturalness_error"].mean() <= 0.80


def test_the_scene_left_out_has_no_say_in_its_prediction():
    table = thesis_ratings().query("group == 'rising'").drop(columns="naturalness")
    altered = table.assign(quality=table["quality"].mask(table["scene"] == "inlab1", 1.0))
    before, after = (
        cqm.preference_model(ratings, scale=(1, 10)).cross_validate().set_index("scene")
        for ratings in (table, altered)
    )
    change = (after["predicted_quality"] - before["predicted_quality"]).abs()
    assert change["inlab1"].max() == 0
    assert change["inlab5"].max() > 3


def test_groups_differ_in_their_best_vividness():
    assert cqm.preference_model(group="rising").best().vividness == pytest.approx(3)
    assert cqm.preference_model(group="peaked").best().vividness == 1


def test_predictions_say_what_they_rest_on_and_where_they_stop():
    model = cqm.preference_model()
    assert "five scenes" in repr(model)
    assert "five scenes" in repr(model.predict())
    assert model.predict(1.3, 1).caution == ""
    assert "both settings" in model.predict(1.3, 2).caution
    beyond = model.predict(0, 9)
    assert beyond.outside
    assert "colorfulness 0 (rated: 0.55 to 1.6) and vividness 9" in beyond.caution
    assert beyond.quality == model.predict(0.55, 3).quality


def test_the_surface_holds_the_predictions():
    model = cqm.preference_model()
    surface = model.surface(7)
    found = model.predict(surface.colorfulness[5], surface.vividness[1])
    assert surface.quality[1, 5] == pytest.approx(found.quality)
    assert surface.naturalness[1, 5] == pytest.approx(found.naturalness)


def test_a_known_surface_is_recovered_from_simulated_ratings():
    colorfulness, vividness = np.repeat(np.reshape(np.meshgrid(LEVELS, LEVELS), (2, -1)), 30, 1)
    noise = np.random.default_rng(0).normal(0, 0.5, colorfulness.shape)
    table = {"beta": colorfulness, "vividness": vividness, "simulated": True}
    model = cqm.preference_model(table | {"rating": peaked(colorfulness, vividness) + noise})
    surface, best = model.surface(), model.best()
    truth = peaked(surface.colorfulness, surface.vividness[:, None])
    assert np.abs(surface.quality - truth).mean() < 0.15
    assert peaked(best.colorfulness, best.vividness) > 7.8
    assert np.isnan(best.naturalness)
    assert best.caution == ""
    assert "simulated" in model.basis


def test_ratings_of_one_input_leave_the_other_outside():
    model = cqm.preference_model({"colorfulness": LEVELS, "naturalness": [1, 3, 4, 5, 2]})
    assert model.scale == (1, 5)
    assert model.best()[:2] == pytest.approx((1.25, 1), abs=0.15)
    assert model.predict(1, 2).outside


def test_a_spreadsheet_is_read_as_it_was_saved(tmp_path):
    path = tmp_path / "mine.csv"
    rows = ["Scene;Alpha;Beta;Quality", "Café;0,5;1;2,5", "", "Café;1;1;5", "Café;1;1,5;6,5"]
    path.write_text("\n".join(rows), encoding="cp1252")
    with pytest.warns(cqm.CqmWarning, match="cp1252"):
        model = cqm.preference_model(path)
    assert model.basis == "Based on one scene from mine.csv."
    assert [model.predict(c).quality for c in (0.5, 1, 1.5)] == pytest.approx(
        [2.5, 5, 6.5], abs=0.1
    )
    with pytest.raises(cqm.CqmError, match="one scene"):
        model.cross_validate()


def test_rows_without_a_setting_are_not_taken_for_the_original():
    with pytest.warns(cqm.CqmWarning, match="1 of the 3 ratings"):
        model = cqm.preference_model({"colorfulness": [0.5, 1, None], "quality": [2, 6, 1]})
    assert model.predict().quality == pytest.approx(6, abs=0.1)


@pytest.mark.parametrize(
    ("ratings", "options", "message"),
    [
        (None, {"group": "indoor"}, "'peaked' or 'rising'"),
        (None, {"scale": (1, 5)}, "run from 2.25 to 9.87"),
        (3, {}, "not int"),
        ({"quality": [1, 2]}, {}, "needs a column colorfulness"),
        ({"alpha": [0.5, 1]}, {}, "needs a column quality"),
        ({"kmax": [5, 10], "quality": [1, 2]}, {}, "kmax but no vividness"),
        ({"alpha": [0.5, 1], "quality": [1, "good"]}, {}, "holds 'good'"),
        ({"alpha": [0.5, 1], "quality": [1, np.inf]}, {}, "holds 'inf'"),
        ({"alpha": [1, 1], "quality": [1, 2]}, {}, "one setting only"),
        ({"vividness": [0, 1], "quality": [1, 2]}, {}, "vividness above 0"),
        ({"alpha": [], "quality": []}, {}, "no row"),
    ],
)
def test_unusable_ratings_are_explained(ratings, options, message):
    with pytest.raises(cqm.CqmError, match=message):
        cqm.preference_model(ratings, **options)


@pytest.mark.parametrize("setting", [(-1, 1), (1, 0), (np.nan, 1), (1, None)])
def test_impossible_settings_are_refused(setting):
    with pytest.raises(cqm.CqmError, match="1 for the original"):
        cqm.preference_model().predict(*setting)


@pytest.mark.parametrize(
    ("question", "rated"), [(None, "quality"), ("How natural is it?", "naturalness")]
)
def test_a_simulated_study_of_a_ruler_is_fitted(tmp_path, question, rated):
    values = np.asarray(cqm.sample_cube())[:, ::8, ::8]
    cube = cqm.as_cube(values, wavelengths=cqm.sample_cube().wavelengths)
    kmax = 1.5 * cqm.band_statistics(cube).kurtosis.max()
    ruler = cqm.quality_ruler(cube, settings=[(0.5, 1, None), (1, 1.4, None), (1, 1, kmax)])
    stimuli = {"original": cube, **ruler, "noisy": cqm.add_noise(cube, sigma=0.05)}
    options = {"method": "rating", "categories": 9, "question": question, "measures": []}
    study = cqm.studies.create_study(tmp_path / "ruler", stimuli, simulated=True, **options)
    with pytest.raises(cqm.CqmError, match="no answers yet"):
        cqm.preference_model(study)
    cqm.studies.simulate(study, dict(zip(stimuli, [0, -2, 2, -1, -3], strict=True)), observers=8)

    with pytest.warns(cqm.CqmWarning, match="8 of the 40 ratings"):
        model = cqm.preference_model(cqm.studies.open_study(study.folder))
    assert (model.outputs, model.scale) == ((rated,), (1, 9))
    assert "ruler (simulated)" in model.basis
    means = study.answers().groupby("stimulus")["rating"].mean()
    for name, setting in zip(stimuli, [(1, 1), (0.5, 1), (1.4, 1), (1, 1.5)], strict=False):
        assert getattr(model.predict(*setting), rated) == pytest.approx(means[name], abs=0.15)
