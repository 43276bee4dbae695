import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

import napari_cqm as cqm
from napari_cqm import studies
from tests.studies.helpers import TRUTH, allowing, ratings, simulated_pairs, spectra


@pytest.fixture(autouse=True)
def _no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)


def test_the_coefficients_agree_with_scipy():
    random = np.random.default_rng(0)
    given = np.rint(np.arange(8)[:, None] / 2 + random.normal(size=(8, 12)))
    score = np.rint(np.arange(8) + 2 * random.normal(size=8))
    names = [f"s{index}" for index in range(8)]
    scores = pd.DataFrame({"stimulus": names, "sam": -score, "mine": -score, "other": -score})
    table = ratings(dict(zip(names, given, strict=True)))
    found = studies.agreement(table, scores, lower_is_better=["mine"]).set_index("measure")
    mos = stats.trim_mean(given, 1 / 12, axis=1)
    expected = np.array(
        [
            stats.spearmanr(mos, score)[0],
            stats.pearsonr(mos, score)[0],
            np.mean([stats.kendalltau(column, score)[0] for column in given.T]),
        ]
    )
    assert found.index[-1] == "other"
    for name, sign in {"sam": 1, "mine": 1, "other": -1}.items():
        assert list(found.loc[name, ["spearman", "pearson", "kendall"]]) == pytest.approx(
            sign * expected
        )


def test_jnds_are_compared_within_each_scene():
    trials = pd.concat(
        [simulated_pairs(observers=60, seed=n).assign(scene=f"s{n}") for n in (0, 1)]
    )
    rows = [
        (f"s{n}", name, true + 100 * n, true**2) for n in (0, 1) for name, true in TRUTH.items()
    ]
    found = studies.agreement(
        trials, pd.DataFrame(rows, columns=["scene", "stimulus", "true", "bent"])
    )
    best, worst = found.itertuples()
    assert (best.measure, best.spearman) == ("true", pytest.approx(1))
    assert best.pearson > 0.99
    assert best.midpoint == pytest.approx(1, abs=0.2)
    assert best.log_likelihood > worst.log_likelihood + 0.1


def test_infinite_constant_and_missing_scores_are_told_of():
    given = {"w": [5] * 10, "x": [4] * 10, "y": [2] * 10, "z": [1] * 10, "extra": [3] * 10}
    scores = {
        name: {"psnr": v, "flat": 1} for name, v in zip("wxyz", [np.inf, 40, 20, 10], strict=True)
    }
    with pytest.warns(cqm.CqmWarning, match="scores of psnr|flat do not vary|for extra") as caught:
        found = studies.agreement(ratings(given), scores)
    assert len(caught) == 3
    assert list(found.loc[0, ["spearman", "pearson", "kendall"]]) == pytest.approx([1, 1, 1])


def test_the_psychometric_fit_is_the_binomial_optimum():
    strength = np.linspace(20, 50, 9)

    def chance(midpoint, spread):
        return (1 + special.expit((strength - midpoint) / spread)) / 2

    correct = np.random.default_rng(0).binomial(400, chance(33, 3))
    fit = studies.fit_psychometric(strength, correct, trials=400)
    theirs = optimize.minimize(
        lambda p: -stats.binom.logpmf(correct, 400, chance(*p)).sum(), [33, 3]
    )
    assert fit[:2] == pytest.approx(theirs.x, abs=0.01)
    assert fit[:2] == pytest.approx([33, 3], abs=0.7)


@pytest.mark.parametrize("correct", [[10, 10, 10], [5, 5, 5], [5, 10, 10], [10, 7, 5]])
def test_answers_without_a_slope_give_a_finite_curve_and_a_warning(correct):
    with pytest.warns(cqm.CqmWarning, match="do not determine"):
        assert np.isfinite(studies.fit_psychometric([1, 2, 3], correct, trials=10)).all()


def test_the_linear_metric_agrees_with_scikit_learn():
    random = np.random.default_rng(0)
    features = random.normal(50, 10, (40, 2))
    target = features @ [1, 0.37] + random.normal(size=40)
    scores = pd.DataFrame(features, columns=["p", "q"]).assign(stimulus=range(40))
    means = pd.DataFrame({"stimulus": range(40), "mos": target})
    fit = studies.fit_linear_metric(means, scores)
    theirs = cross_val_predict(LinearRegression(), features, target, cv=LeaveOneOut())
    assert fit.predictions["predicted"].tolist() == pytest.approx(theirs)
    assert fit.correlation == pytest.approx(stats.pearsonr(theirs, target)[0])
    assert fit.weights["weight"].tolist() == pytest.approx([1, 0.37], abs=0.04)
    with pytest.raises(cqm.CqmError, match="follows from the others"):
        studies.fit_linear_metric(means, scores.assign(r=2 * scores["p"]))
    with pytest.raises(cqm.CqmError, match="takes 5 stimuli, and there are 4"):
        studies.fit_linear_metric(means[:4], scores)


@pytest.mark.usefixtures("small_tiles")
def test_simulated_painters_give_back_their_map_and_their_kernel(tmp_path):
    cube, versions = spectra(32)
    test = versions["off 0.2"]
    truth = cqm.sidm(cube, test, sigma=0.35).map
    study = studies.create_study(
        tmp_path / "s",
        {"x": test},
        method="pidm",
        reference=cube,
        measures=["sidm", "sam"],
        simulated=True,
    )
    studies.simulate(study, {"x": truth}, observers=20)
    pidm = studies.mean_pidm(study.marks("x"))
    assert np.abs(pidm - truth).mean() < 0.03
    results = cqm.compare(cube, test, ["sidm", "sam"])
    found = studies.pidm_deviation(pidm, study.maps("x"))
    pd.testing.assert_frame_equal(found, studies.pidm_deviation(pidm, results))
    found, angles = found.set_index("measure"), results["sam"].map
    difference = abs(results["sidm"].score - pidm.mean())
    assert found["difference_of_means"]["sidm"] == pytest.approx(difference, abs=1e-6)
    deviation = np.abs(1 - angles / angles.max() - pidm).mean()
    assert found["mean_deviation"]["sam"] == pytest.approx(deviation, abs=1e-6)
    fit = studies.fit_kernel(study)
    assert fit.parameters == {
        "kernel": "rbf",
        "sigma": pytest.approx(0.35, rel=0.1),
        "power": pytest.approx(2, rel=0.1),
    }
    refitted = cqm.sidm(cube, test, **fit.parameters).map
    assert fit.after == pytest.approx(np.sqrt(np.mean((refitted - pidm) ** 2)), rel=1e-4)


def test_a_kernel_is_fitted_to_simulated_ratings(tmp_path):
    cube, versions = spectra()
    scores = {
        n: cqm.sidm(cube, v, kernel="polynomial", degree=80).score for n, v in versions.items()
    }
    study = studies.create_study(
        tmp_path / "s",
        versions,
        method="rating",
        categories=10,
        repeats=6,
        reference=cube,
        measures="sidm",
        simulated=True,
    )
    studies.simulate(study, {name: 8 * score - 4.5 for name, score in scores.items()}, observers=60)
    fit = studies.fit_kernel(study, kernel="polynomial")
    assert fit.parameters["degree"] == pytest.approx(80, rel=0.3)
    assert fit.before < 0.97 < 0.995 < fit.after


def test_vanishing_similarities_are_no_fit(tmp_path):
    cube, _ = spectra()
    values = np.asarray(cube)
    versions = {
        f"off {k}": cqm.as_cube(values + k, wavelengths=(400, 700), data_range=1)
        for k in (0.02, 0.05, 0.1, 0.2, 0.4)
    }
    study = studies.create_study(
        tmp_path / "s", versions, method="rating", reference=cube, measures="sidm", simulated=True
    )
    studies.simulate(study, dict(zip(versions, [2, 1, 0, -1, -2], strict=True)))
    with allowing("do not determine"):
        fit = studies.fit_kernel(study)
    points = fit.points
    assert points["similarity"].max() > 0.01
    assert fit.after == pytest.approx(stats.pearsonr(points["observed"], points["similarity"])[0])


def test_a_kernel_that_can_only_single_out_the_original_is_not_called_settled(tmp_path):
    cube, versions = spectra()
    stimuli = {"original": cube} | versions
    study = studies.create_study(
        tmp_path / "s", stimuli, method="rating", reference=cube, measures="sidm", simulated=True
    )
    studies.simulate(study, dict(zip(stimuli, [2, -2, -1, 0, 1, 2], strict=True)))
    with pytest.warns(cqm.CqmWarning, match="do not determine"):
        studies.fit_kernel(study)


@pytest.mark.parametrize(
    "true",
    [
        {"kernel": "rbf", "sigma": 0.4, "power": 1.3},
        {"kernel": "polynomial", "degree": 25},
        {"kernel": "sigmoid", "gain": 3, "offset": -1.5},
    ],
)
def test_each_kernel_is_recovered_from_its_own_differences(true):
    cube, versions = spectra(24)
    differences = 30 * (1 - cqm.sidm(cube, versions["off 0.2"], **true).map)
    fit = studies.fit_kernel_to_colors(
        cube, versions["off 0.2"], differences=differences, kernel=true["kernel"]
    )
    assert fit.parameters.keys() == true.keys()
    for name in true.keys() - {"kernel"}:
        assert fit.parameters[name] == pytest.approx(true[name], rel=0.01)


def test_fitting_munsell_chips_to_cielab_lowers_the_stress_that_colour_computes(data_folder):
    from napari_cqm.color.cie import colour_science

    chips = np.loadtxt(data_folder / "reference" / "Munsell1269.dat", delimiter=",")[20:321:10, 1:]
    first, second = (
        cqm.as_cube(part.reshape(31, 4, 317), wavelengths=(400, 700), data_range=1)
        for part in (chips[:, :-1], chips[:, 1:])
    )
    with allowing("limit"):
        fit = studies.fit_kernel_to_colors(first, second)
    differences = cqm.delta_e(first, second, method="cie76").map.ravel()
    for parameters, stress in (({}, fit.before), (fit.parameters, fit.after)):
        loss = 1 - cqm.sidm(first, second, **parameters).map.ravel()
        assert stress == pytest.approx(
            100 * colour_science().index_stress(loss, differences), abs=0.01
        )
    assert fit.after < fit.before - 5


def test_one_measure_may_be_named_bare_but_a_map_needs_its_name():
    scores = pd.DataFrame({"stimulus": list("vwxyz"), "mine": range(5), "other": [2, 0, 3, 1, 1]})
    means = scores[["stimulus"]].assign(rating=-scores["mine"])
    fit = studies.fit_linear_metric(means, scores, measures="mine")
    assert fit.weights[["measure", "weight"]].values.tolist() == [["mine", -1]]
    with pytest.raises(cqm.CqmError, match="Give maps as"):
        studies.pidm_deviation(np.eye(2), np.eye(2))
