import choix
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import napari_cqm as cqm
from napari_cqm import studies
from napari_cqm.studies.analysis import paired
from tests.studies.helpers import TRUTH, allowing, ratings, simulated_pairs, swatches


def errors(table, column, truth=TRUTH):
    true = table["stimulus"].map(truth)
    return (table[column] - table[column].mean() - true + true.mean()).abs()


def pairs(*rows):
    """(a, b, times a won, times b won), spread over ten simulated observers."""
    trials = [(a, b, c) for a, b, m, n in rows for c in [a] * m + [b] * n]
    table = pd.DataFrame(trials, columns=["a", "b", "chosen"])
    return table.assign(observer=table.index % 10)


@pytest.mark.parametrize("wins", [50, 60, 75, 90, 98])
def test_two_stimuli_give_the_angular_formula(wins):
    scale = studies.jnd_scale(pairs(("x", "y", wins, 100 - wins)), anchor="y").set_index("stimulus")
    assert scale["jnd"]["x"] == pytest.approx(
        12 / np.pi * np.arcsin((wins / 100) ** 0.5) - 3, abs=1e-6
    )
    assert studies.jnd([0, 0.25, 0.5, 1]) == pytest.approx([-3, -1, 0, 3])


def test_the_solver_finds_what_a_general_optimizer_does():
    random = np.random.default_rng(1)
    for _ in range(10):
        wins = random.poisson(random.choice([0, 1, 30], (6, 6))) * (1.0 - np.eye(6))
        wins += np.eye(6, k=1)
        wins += paired.pseudocounts(wins)

        def cost(scale, wins=wins):
            return -(wins * paired.log_probability(scale[:, None] - scale)[0]).sum()

        theirs = optimize.minimize(cost, np.zeros(6)).x
        assert paired.fit_scales(wins[None])[0] == pytest.approx(theirs - theirs.mean(), abs=1e-3)


@pytest.mark.parametrize("pooled", [True, False])
def test_real_trials_give_the_order_that_choix_gives(data_folder, pooled):
    path = data_folder / "reference" / "ex3_tmo_cmp_data.csv"
    trials = pd.read_csv(path)
    names = sorted(set(trials["condition_A"]))
    with allowing("unanimous"):
        scales = studies.jnd_scale(path, pool_scenes=pooled)
    assert scales["scene"].nunique() == (1 if pooled else 5)
    for scene, ours in scales.groupby("scene"):
        rows = trials if pooled else trials[trials["scene"] == scene]
        choices = [
            (names.index(row.condition_A), names.index(row.condition_B))[
                :: 2 * row.is_A_selected - 1
            ]
            for row in rows.itertuples()
        ]
        theirs = pd.Series(choix.ilsr_pairwise(len(names), choices), names)
        order, ours = list(theirs.sort_values(ascending=False).index), ours.set_index("stimulus")
        if scene == "exhibition":
            # The one exception: a near tie, which choix's logistic curve breaks the other way.
            assert abs(ours["jnd"][order[2]] - ours["jnd"][order[3]]) < 0.02
            order[2:4] = order[3], order[2]
        assert list(ours.index) == order


def test_incomplete_pairs_recover_a_scale_wider_than_three_jnds():
    truth = {f"s{index}": 0.8 * index for index in range(9)}
    scale = studies.jnd_scale(simulated_pairs(truth, observers=300, share=0.3))
    assert errors(scale, "jnd", truth).max() < 0.3


@pytest.mark.slow
def test_intervals_hold_the_truth_about_as_often_as_they_claim():
    truth, held = {"x": -0.6, "y": 0.0, "z": 0.6}, []
    for seed in range(60):
        with allowing("unanimous"):
            scale = studies.jnd_scale(simulated_pairs(truth, 15, seed=seed), confidence=0.8)
        held += list(scale["stimulus"].map(truth).between(scale["low"], scale["high"]))
    assert 0.72 < np.mean(held) < 0.9


def test_unanimous_pairs_give_a_finite_scale_with_open_intervals():
    chain = pairs(("x", "y", 10, 0), ("y", "z", 10, 0), ("x", "z", 10, 0))
    with pytest.warns(cqm.CqmWarning, match="unanimous for x over y, y over z"):
        scale = studies.jnd_scale(chain)
    gap = studies.jnd(10 / 10.5)
    assert scale["jnd"].tolist() == pytest.approx([gap, 0, -gap], abs=0.01)
    assert (scale["high"] - scale["low"]).between(1, 6).all()


def test_a_disconnected_design_names_its_groups():
    apart = pairs(("w", "x", 6, 4), ("y", "z", 6, 4))
    with pytest.raises(
        cqm.CqmError, match="disconnected: none of w, x was compared with any of y, z"
    ):
        studies.jnd_scale(apart)
    both = pd.concat([apart.assign(scene="one"), pairs(("w", "x", 6, 4)).assign(scene="two")])
    with pytest.warns(cqm.CqmWarning, match="disconnected in scene 'one'.*left out"):
        assert set(studies.jnd_scale(both)["scene"]) == {"two"}


def test_one_answer_gives_a_finite_scale_and_warnings():
    with pytest.warns(cqm.CqmWarning, match="unanimous|1 observer, and ISO 20462") as caught:
        scale = studies.jnd_scale(pairs(("x", "y", 1, 0)))
    assert len(caught) == 2
    assert np.isfinite(scale[["jnd", "low", "high"]]).all(axis=None)


@pytest.mark.parametrize(
    ("method", "analysis", "column"),
    [
        ("pairs", studies.jnd_scale, "jnd"),
        ("ranking", studies.jnd_scale, "jnd"),
        ("rating", studies.mean_opinion_scores, "mos"),
        ("rating", lambda study: studies.categorical_scale(study).stimuli, "scale"),
    ],
)
def test_each_method_recovers_simulated_observers(tmp_path, monkeypatch, method, analysis, column):
    monkeypatch.setattr("os.fsync", lambda _: None)
    study = studies.create_study(
        tmp_path / "s", swatches(), method=method, categories=9, repeats=5, simulated=True
    )
    result = analysis(studies.simulate(study, TRUTH, observers=30))
    assert list(result["stimulus"]) == list(TRUTH)[::-1]
    assert errors(result, column).max() < 0.25
    assert result["simulated"].all()
    if method == "ranking":
        assert list(studies.mean_ranks(study)["stimulus"]) == list(TRUTH)[::-1]


def test_opinion_scores_agree_with_scipy():
    given = np.random.default_rng(0).integers(1, 11, 20)
    trimmed = studies.mean_opinion_scores(ratings({"x": given})).iloc[0]
    assert trimmed["mos"] == pytest.approx(stats.trim_mean(given, 0.05))
    interval = stats.mstats.trimmed_mean_ci(given, (0.05, 0.05))
    assert [trimmed["low"], trimmed["high"]] == pytest.approx(interval)
    plain = studies.mean_opinion_scores(ratings({"x": given}), trim=False).iloc[0]
    interval = stats.ttest_1samp(given, 0).confidence_interval()
    assert (plain["low"], plain["high"]) == pytest.approx(tuple(interval))


def test_too_few_ratings_are_not_trimmed():
    with pytest.warns(cqm.CqmWarning, match="3 observers|are kept|no interval") as caught:
        scores = studies.mean_opinion_scores(ratings({"x": [1, 1, 4], "y": [1]}))
    assert (scores["mos"].tolist(), len(caught)) == ([2, 1], 3)


def test_the_categorical_scale_finds_uneven_boundaries():
    boundaries, even = [-1.2, -0.9, 0.3, 1.5], stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    given = {name: np.digitize(true + even, boundaries) + 1 for name, true in TRUTH.items()}
    with pytest.warns(cqm.CqmWarning, match="ratings of always are unanimous"):
        found = studies.categorical_scale(ratings(given | {"always": [5] * 10}))
    assert errors(found.stimuli, "scale").max() < 0.03
    assert found.boundaries["boundary"].tolist() == pytest.approx(boundaries, abs=0.03)


@pytest.mark.parametrize(
    ("given", "message"),
    [({"x": [1, 2], "y": [4, 5]}, "disconnected"), ({"x": [3, 3], "y": [3, 3]}, "not unanimous")],
)
def test_ratings_without_overlap_have_no_categorical_scale(given, message):
    with pytest.raises(cqm.CqmError, match=message):
        studies.categorical_scale(ratings(given))


def test_the_preference_distribution_shares_ties_and_divides_by_width():
    table = ratings({"x": [5, 5] + [1] * 8, "y": [5, 5] + [3] * 8, "z": [1] * 8 + [4, 4]})
    table["beta"] = table["stimulus"].map({"x": 1, "y": 2, "z": 5})
    found = studies.preference_distribution(table, "beta")
    assert found["fraction"].tolist() == pytest.approx([0.1, 0.7, 0.2])
    assert found["density"].tolist() == pytest.approx([0.1 / 1, 0.7 / 2, 0.2 / 3])
    with pytest.raises(cqm.CqmError, match="Those that do are beta"):
        studies.preference_distribution(table, "alpha")


def test_the_quality_loss_function_of_simulated_observers_is_recovered():
    values = {f"at {value}": value for value in (0.55, 0.75, 1.0, 1.3, 1.6)}
    truth = {name: -4 * (value - 1.3) ** 2 for name, value in values.items()}
    loss = studies.quality_loss(simulated_pairs(truth, 300), values)
    assert loss["offset"].tolist() == pytest.approx([-0.75, -0.55, -0.3, 0, 0.3])
    assert loss["jnd"].tolist() == pytest.approx(list(truth.values()), abs=0.25)


def test_the_wrong_kind_of_answers_is_named():
    with pytest.raises(cqm.CqmError, match="takes ratings, and these answers are pairs"):
        studies.mean_opinion_scores(simulated_pairs())
