"""Fits of panels, from the config to each person's tastes and predictions."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special

import hulacli
from hulacli.data.store import arrays
from hulacli.models.choice.probit.likelihood.panel import people as histories
from hulacli.models.choice.probit.likelihood.panel.kernel import BY_CASE
from hulacli.models.choice.probit.likelihood.panel.people import Effort
from hulacli.models.choice.probit.people.posterior import PanelPosterior
from hulacli.models.choice.probit.prediction import scoring
from hulacli.samplers.geometry import integration_error
from tests.models.probit.twins import TasteGrid
from tests.support import hula, long_form, panel_config, simulate_panel, write_case

SMALL = simulate_panel(60, 5)
LONG = {"case": ["household", "task"], "alternative": "alt", "choice": "chosen"}


def fit(folder, table=SMALL, **options):
    return hulacli.fit(panel_config(table, **options), table, output=folder)


def chances(predictions):
    return predictions.filter(regex="^p_").to_numpy()


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    table = simulate_panel(400, np.tile([1, 4, 8, 15], 100))
    sampler = {"seed": 1, "chains": 2, "iterations": 300, "burn_in": 100}
    run = fit(tmp_path_factory.mktemp("run"), table, sampler=sampler, random=["intercept[B]", "log_price"])
    return table, run


def test_the_default_method_recovers_the_truth_with_a_deviation_of_zero(tmp_path):
    run = fit(tmp_path, simulate_panel(300, 8, deviations=(0.8, 0)), sampler={"seed": 1})
    truth = {
        "intercept[B]": 0.3,
        "intercept[C]": -0.3,
        "log_price": -1,
        "sd[intercept[B]]": 0.8,
        "sd[intercept[C]]": 0.8,
    }
    truth = pd.Series(truth | {"cor[intercept[B],intercept[C]]": 0})
    assert run.diagnose().trusted
    assert ((run.summary["mean"][truth.index] - truth).abs() < 4 * run.summary["sd"][truth.index]).all()
    assert run.summary.loc["sd[log_price]", "q2.5"] < 0.05 and run.summary.loc["sd[log_price]", "q97.5"] < 0.45
    assert not run.summary.index.str.startswith("sigma").any()


def test_each_persons_tastes_and_predictions_equal_quadrature_over_the_draws(fitted):
    table, run = fitted
    people = pd.read_parquet(run.path / "people.parquet")
    assert list(people) == ["household", "cases", "intercept[B]", "sd[intercept[B]]", "log_price", "sd[log_price]"]
    assert people["household"].tolist() == table["household"].unique().tolist()
    assert people["cases"].tolist() == table["household"].value_counts()[people["household"]].tolist()
    new = table[:5].assign(household=[100, 101, 102, 103, -1])
    grids, predicted = [TasteGrid(draw, 31) for draw in run.draws[::10].to_dict("records")], run.predict(new)
    for row, got in zip(new.itertuples(), chances(predicted)):
        weights = [special.softmax(grid.log_joint(table[table["household"] == row.household])) for grid in grids]
        exact = np.array([[w @ grid.probability(row, name) for name in "ABC"] for grid, w in zip(grids, weights)])
        # A person's posterior is taken to be normal, which may cost 0.005.
        assert (abs(got - exact.mean(axis=0)) < 4 * exact.std(axis=0) / len(grids) ** 0.5 + 0.005).all()
        if row.household > 0:
            own = people.set_index("household").loc[row.household]
            first, second = np.array([[w @ grid.slope, w @ grid.slope**2] for grid, w in zip(grids, weights)]).T
            assert abs(own["log_price"] - first.mean()) < 4 * first.std() / len(grids) ** 0.5 + 0.005
            assert own["sd[log_price]"] == pytest.approx(np.sqrt(second.mean() - first.mean() ** 2), rel=0.1)
    assert predicted["household"].tolist() == new["household"].tolist()


def test_strangers_get_the_population_and_new_rows_do_not_inform_each_other(fitted, caplog):
    table, run = fitted
    new = table[:40]
    population = chances(run.predict(new, population=True))
    assert abs(chances(run.predict(new)) - population).max() > 0.1
    for strangers in (new.assign(household=7), new.assign(household=None), new.drop(columns="household")):
        caplog.clear()
        np.testing.assert_array_equal(chances(run.predict(strangers)), population)
        assert "everyone gets the population's tastes" in caplog.text
    np.testing.assert_array_equal(chances(run.predict(new[7:9])), chances(run.predict(new))[7:9])
    np.testing.assert_array_equal(chances(run.predict(new.astype({"household": str}))), chances(run.predict(new)))
    flagged = pd.read_csv(io.StringIO(hula("predict", run.path, "--population").stdout))
    np.testing.assert_allclose(chances(flagged), chances(run.predict(population=True)), atol=1e-6)


def test_a_known_persons_interval_holds_the_doubt_about_their_tastes(fitted):
    table, run = fitted
    own, anyone = (run.predict(table[:20], intervals=True, population=flag) for flag in (False, True))
    assert ((own["lower_B"] < own["p_B"]) & (own["p_B"] < own["upper_B"])).all()
    assert (own["upper_B"] - own["lower_B"]).median() > 3 * (anyone["upper_B"] - anyone["lower_B"]).median()


def test_the_in_score_predicts_each_case_from_the_persons_other_cases(fitted):
    table, run = fitted
    grid, logs = TasteGrid(run.summary["mean"].to_dict(), 31), []
    for _, cases in table.groupby("household"):
        each = np.array([grid.probability(row, row.brand) for row in cases.itertuples()])
        joint = grid.log_weights + np.log(each).sum(axis=0)
        logs += [special.logsumexp(joint) - special.logsumexp(joint - np.log(own)) for own in each]
    assert run.scores["in"]["log_score"] == pytest.approx(np.mean(logs), abs=0.003)
    flattering = np.log(chances(run.predict())[np.arange(len(table)), table["brand"].map("ABC".index)]).mean()
    assert flattering > run.scores["in"]["log_score"] + 0.05


@pytest.mark.parametrize("method", ["exact", "ep"])
def test_the_in_score_is_not_flattered_where_tastes_differ_widely(tmp_path, monkeypatch, request, method):
    """There the other cases' sites recall most of the choice that is left out."""
    if method == "ep":
        request.getfixturevalue("propagated")
    table = simulate_panel(250, 6, 2, deviations=(2.5, 2.5))
    run = fit(tmp_path / "all", table)
    mean, (nodes, weights) = run.summary["mean"], np.polynomial.hermite_e.hermegauss(120)
    first, second, correlation = *np.reshape(np.meshgrid(nodes, nodes), (2, -1)), mean["cor[intercept[B],log_price]"]
    slopes = mean["log_price"] + mean["sd[log_price]"] * (correlation * first + (1 - correlation**2) ** 0.5 * second)
    logs, weights = [], np.outer(weights, weights).ravel()
    for _, cases in table.groupby("household"):
        utilities = np.outer(np.log(cases["price_B"] / cases["price_A"]), slopes)
        utilities += mean["intercept[B]"] + mean["sd[intercept[B]]"] * first
        each = special.log_ndtr(np.where(cases["brand"] == "B", 1, -1)[:, None] * utilities)
        logs += [*np.log(np.exp(each.sum(axis=0)) @ weights / (np.exp(each.sum(axis=0) - each) @ weights))]
    assert run.scores["in"]["log_score"] == pytest.approx(np.mean(logs), abs=0.003)
    if method == "ep":
        # As on large data, a third of the cases stand for all. Plain cavities are 0.013 too high.
        monkeypatch.setattr(scoring, "_TURNS", (2, 2))
        assert fit(tmp_path / "some", table).scores["in"]["log_score"] == pytest.approx(np.mean(logs), abs=0.007)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_held_out_choice_cannot_reach_its_own_prediction(tmp_path, layout):
    table = simulate_panel(60, np.tile([1, 3, 6], 20))
    last = ~table["household"].duplicated(keep="last") & table["household"].duplicated(keep=False)
    changed = table.assign(brand=table["brand"].where(~last, table["brand"].map({"A": "B", "B": "C", "C": "A"})))
    runs = []
    for number, each in enumerate([table, changed]):
        config = panel_config(each, data={"holdout": "last"} | (LONG if layout == "long" else {}))
        if layout == "long":
            each, config["model"]["attributes"] = long_form(each), {"log_price": "log(price)"}
        runs.append(hulacli.fit(config, each, output=tmp_path / str(number)))
    first, second = (run.predict() for run in runs)
    pd.testing.assert_frame_equal(first, second)
    assert first["household"].tolist() == table["household"][last].tolist()
    assert layout == "long" or (first["row"] - 1).tolist() == table.index[last].tolist()
    assert layout == "wide" or list(first)[:2] == ["household", "task"]
    own = chances(first)[np.arange(len(first)), table["brand"][last].map("ABC".index)]
    assert runs[0].scores["out"]["log_score"] == pytest.approx(np.log(own).mean())
    assert runs[0].scores["out"]["log_score"] > runs[1].scores["out"]["log_score"]


def test_ids_that_have_lost_their_zeros_get_a_warning_wherever_new_data_comes_in(tmp_path):
    new = SMALL.assign(household=SMALL["household"] - 30)
    padded, words = new.assign(household=new["household"].map("{:03}".format)), "150 cases is a training person's"
    run = hulacli.fit(panel_config(padded), padded, test=new, output=tmp_path / "run")
    assert any(words in warning for warning in run.diagnose().warnings)
    new.to_csv(tmp_path / "new.csv", index=False)
    assert words in hula("predict", run.path, tmp_path / "new.csv").stderr
    assert words in hula("effects", run.path, "--data", tmp_path / "new.csv").stderr
    assert "leading zeros" not in hula("predict", run.path, run.path / "input.data").stderr


def test_a_holdout_by_person_takes_whole_people(tmp_path):
    run = fit(tmp_path, data={"holdout": 0.25, "holdout_by": "person"})
    held, trained = run.predict(), pd.read_parquet(run.path / "people.parquet")
    assert (held["household"].nunique(), len(held), len(trained)) == (15, 75, 45)
    assert not set(held["household"]) & set(trained["household"])
    np.testing.assert_array_equal(chances(held), chances(run.predict(population=True)))


def test_the_integration_check_fails_on_a_rule_that_is_too_rough(tmp_path, monkeypatch, propagated):
    def check(name):
        run = fit(tmp_path / name, simulate_panel(60, 10))
        return next(check for check in run.diagnose().checks if check.name == "integration_error")

    assert check("usual").passed
    effort = PanelPosterior._effort

    def siteless(self, rule):
        """With no sweeps there are no sites, so that each case is taken for another person's."""
        return effort(self, rule) if rule.exact or rule.roaming else Effort(BY_CASE, 0, 8, rule.key, self._gradients)

    monkeypatch.setattr(histories, "_SETTLING_SWEEPS", 0)
    monkeypatch.setattr(PanelPosterior, "_effort", siteless)
    monkeypatch.setattr(integration_error, "fit_quadratic", lambda *_: lambda theta: (0.0, 0 * theta))
    assert not check("rough").passed
    assert hula("diagnose", tmp_path / "rough").exit_code == 3


@pytest.fixture(scope="module")
def by_hmc(tmp_path_factory):
    table, model = simulate_panel(150, 10, 2), {"correlated": False}
    sampler = {"seed": 1, "chains": 2, "iterations": 500}
    return table, model, fit(tmp_path_factory.mktemp("hmc"), table, sampler=sampler, **model).summary


@pytest.mark.parametrize(
    "sampler",
    [
        {"method": "mcmc", "iterations": 2400},
        {"method": "hula", "noise": "corrected", "iterations": 1100, "subsample": 0.7, "chains": 4},
        {"method": "hula-cv", "iterations": 900},
    ],
    ids=lambda sampler: sampler["method"],
)
def test_the_other_methods_agree_with_hmc(tmp_path, by_hmc, sampler):
    table, model, exact = by_hmc
    other = fit(
        tmp_path / "other", table, sampler={"seed": 1, "chains": 1, "burn_in": 300, "thin": 1} | sampler, **model
    ).summary
    assert list(exact.index) == ["intercept[B]", "log_price", "sd[intercept[B]]", "sd[log_price]"]
    assert (abs(other["mean"] - exact["mean"]) < 4.5 * np.hypot(other["mcse"], exact["mcse"]) + 0.1 * exact["sd"]).all()
    assert (
        abs(np.log(other["sd"] / exact["sd"]))
        < 4.5 * np.hypot(other["ess_bulk"] ** -0.5, exact["ess_tail"] ** -0.5) / 2**0.5
    ).all()


def test_a_small_memory_budget_gives_the_same_draws_and_tastes(tmp_path, monkeypatch):
    table = simulate_panel(3000, 4)
    config = panel_config(table, {"method": "hmc", "iterations": 5, "burn_in": 1, "chains": 1, "seed": 1})
    roomy, released = hulacli.fit(config, table, output=tmp_path / "roomy"), []
    monkeypatch.setattr(arrays, "_OVERHEAD", 599.9e6)
    monkeypatch.setattr(arrays, "release", lambda array, release=arrays.release: released.append(release(array)))
    tight = hulacli.fit(config | {"memory": "600MB"}, table, output=tmp_path / "tight")
    assert released and tight.draws.equals(roomy.draws) and tight.people.equals(roomy.people)


def test_hula_cv_takes_the_exact_likelihood_where_the_approximation_is_too_rough(tmp_path, monkeypatch, propagated):
    table, sampler = simulate_panel(100, 8, 2), {"seed": 1, "chains": 2, "iterations": 400}
    expected = fit(tmp_path / "hmc", table, sampler=sampler, correlated=False).summary
    monkeypatch.setattr(integration_error, "_APPROXIMATE_POINTS", ())
    run = fit(tmp_path / "exact", table, sampler=sampler | {"method": "hula-cv"}, correlated=False)
    assert run.record["settings"]["integrator"] == "importance"
    errors = np.hypot(run.summary["mcse"], expected["mcse"])
    assert (abs(run.summary["mean"] - expected["mean"]) < 4.5 * errors + 0.1 * expected["sd"]).all()


def test_without_a_person_each_case_is_its_own(tmp_path):
    run = fit(tmp_path, SMALL.drop(columns="household"), data={"person": None}, random=["log_price"])
    people = pd.read_parquet(run.path / "people.parquet")
    assert people["row"].tolist() == list(range(1, 301)) and (people["cases"] == 1).all()
    np.testing.assert_array_equal(chances(run.predict()), chances(run.predict(population=True)))


def test_a_moved_run_predicts_and_a_lost_file_is_made_again(tmp_path):
    config = write_case(tmp_path, SMALL, panel_config(SMALL))
    expected = hulacli.fit(config).predict(SMALL)
    shutil.copytree(tmp_path / "run", tmp_path / "moved")
    pd.testing.assert_frame_equal(hulacli.load(tmp_path / "moved").predict(SMALL), expected)
    (tmp_path / "run" / "tastes.npy").unlink()
    result = hula("predict", config)
    assert result.exit_code == 2 and "tastes.npy" in result.stderr
    pd.testing.assert_frame_equal(hulacli.fit(config).predict(SMALL), expected)


def test_effects_equal_differences_of_each_persons_own_predictions(fitted):
    table, run = fitted
    rows = pd.DataFrame(json.loads(hula("effects", run.path, "--column", "price_B", "--json").stdout)["rows"])
    low, high = (chances(run.predict(change=f"price_B *= {factor}")).mean(axis=0) for factor in (1 / 1.05, 1.05))
    np.testing.assert_allclose(rows["estimate"], np.log(high / low) / 2 / np.log(1.05), atol=0.01)
    assert ((rows["upper"] - rows["lower"]) > 0.05).all()


def test_willingness_to_pay_is_given_across_people(fitted):
    table, run = fitted
    row = json.loads(hula("effects", run.path, "--wtp", "--json").stdout)["rows"][0]
    mean, noise = run.summary["mean"], np.random.default_rng(0).normal(size=(2, 400_000))
    correlation = mean["cor[intercept[B],log_price]"]
    slope = mean["log_price"] + mean["sd[log_price]"] * (
        correlation * noise[0] + np.sqrt(1 - correlation**2) * noise[1]
    )
    values = mean["intercept[B]"] + mean["sd[intercept[B]]"] * noise[0]
    ratios = np.where(slope < 0, values / -slope * table["price_B"].mean(), 1e9 * np.sign(values))
    assert row["coefficient"] == "intercept[B]"
    assert [row[key] for key in ("q25", "estimate", "q75")] == pytest.approx(
        np.percentile(ratios, [25, 50, 75]), abs=0.04
    )
    assert row["wrong_sign"] == pytest.approx(
        special.ndtr(run.draws["log_price"] / run.draws["sd[log_price]"]).mean(), abs=1e-3
    )
    assert "wrong_sign" in hula("effects", run.path, "--wtp", "--table").stdout


def test_the_report_and_the_exports_have_the_tastes(fitted, tmp_path):
    import xarray

    _, run = fitted
    page = (run.path / "report.html").read_text()
    assert "Tastes across people" in page and page.count("% of people") == 2 and "charts are missing" not in page
    assert hula("export", run.path, "-o", tmp_path / "draws.nc").exit_code == 0
    with xarray.open_dataset(tmp_path / "draws.nc", group="posterior") as posterior:
        np.testing.assert_array_equal(
            posterior["sd"].sel(sd_dim="log_price").values.ravel(), run.draws["sd[log_price]"]
        )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"random": ["price"]}, "Did you mean 'log_price'"),
        ({"random": ["income"], "characteristics": ["income"]}, "is a characteristic"),
        ({"intercepts": False}, "has no intercepts"),
        ({"random": None, "correlated": False}, "about random coefficients"),
        ({"random": "all", "attributes": {f"x{k}": f"price_{{alt}} ** {k}" for k in range(1, 64)}}, "the limit is 64"),
        ({"data": {"person": None, "holdout": "last"}}, "needs data.person"),
        ({"data": {"person": None, "holdout": 0.2, "holdout_by": "person"}}, "needs data.person"),
        ({"data": {"holdout": "first"}}, "or `last`"),
        ({"data": {"person": "houshold"}}, "Did you mean 'household'"),
        ({"data": {"person": "gap"}}, "row 4 (counting from 1): the case has no person"),
        ({"data": {"person": "marked"}}, "the case has no person (marked is 'NA')"),
        ({"data": {"person": "one"}}, "two people or more"),
        *(({"sampler": {"method": name}}, f"{name} cannot fit this model") for name in ("vb", "ula", "mala")),
    ],
)
def test_bad_input_names_its_cause(tmp_path, change, words):
    table = SMALL.assign(gap=SMALL["household"].mask(SMALL.index == 3), one=1)
    table["marked"] = table["household"].astype(str).mask(SMALL.index == 3, "NA")
    result = hula("fit", write_case(tmp_path, table, panel_config(table, **change)))
    assert (result.exit_code, (tmp_path / "run").exists()) == (2, False)
    assert words in result.stderr


def test_a_case_with_two_persons_is_refused(tmp_path):
    table = long_form(SMALL).assign(id=lambda rows: rows.index // 3)
    table.loc[4, "household"] += 1
    config = panel_config(SMALL, data=LONG | {"case": "id"}, attributes={"log_price": "log(price)"})
    result = hula("fit", write_case(tmp_path, table, config))
    assert result.exit_code == 2 and "rows 4 (counting from 1), 5: one case has two persons" in result.stderr


def test_nearly_everyone_having_one_case_gets_a_warning(tmp_path):
    table = simulate_panel(100, [3] * 5 + [1] * 95)
    assert "95% of the people" in hula("fit", write_case(tmp_path, table, panel_config(table)), "--dry-run").stdout


def test_another_model_refuses_a_person_by_name(tmp_path):
    config = {"data": {"person": "household"}, "model": {"type": "tobit", "outcome": "income", "lower": 0}}
    result = hula("fit", write_case(tmp_path, SMALL, config))
    assert result.exit_code == 2 and "data.person" in result.stderr
