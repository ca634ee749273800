"""Robust intervals against a sandwich worked out by hand, and the search for people whom the config does not name."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from statsmodels.datasets import modechoice

import hulacli
from hulacli.data.choices import person_columns
from hulacli.data.choices.person_columns import names_a_person
from tests.support import (
    QUICK,
    choice_config,
    hula,
    long_form,
    panel_config,
    simulate_choices,
    simulate_panel,
    write_case,
)


@pytest.fixture(scope="module")
def clustered(tmp_path_factory):
    table = simulate_panel(300, 12, 2, deviations=(1.0, 0.7))
    config = panel_config(table, {"seed": 1, "iterations": 1200, "chains": 2}, random=None)
    return table, hulacli.fit(config, table, output=tmp_path_factory.mktemp("run"))


def test_the_intervals_are_those_of_the_clustered_sandwich(clustered):
    table, run = clustered
    signs = np.where(table["brand"] == "B", 1.0, -1.0)
    design = signs[:, None] * np.c_[np.ones(len(table)), np.log(table["price_B"] / table["price_A"])]
    best = optimize.minimize(lambda beta: -special.log_ndtr(design @ beta).sum(), np.zeros(2)).x
    ratio = stats.norm.pdf(design @ best) / special.ndtr(design @ best)
    bread = np.linalg.inv(design.T @ (design * (ratio * (ratio + design @ best))[:, None]))
    sums = pd.DataFrame(design * ratio[:, None]).groupby(table["household"]).sum().to_numpy()
    errors, summary = np.sqrt(np.diag(bread @ sums.T @ sums @ bread)), run.summary[:2]
    assert (abs(np.log(summary["sd"] / errors)) < 4.5 / np.sqrt(2 * summary["ess_tail"])).all()
    assert (abs(summary["mean"] - best) < 4.5 * summary["mcse"]).all()
    assert summary["robust_sd_ratio"].tolist() == pytest.approx(errors / np.sqrt(bread.diagonal()), rel=0.02)
    assert np.log(summary["robust_sd_ratio"]).min() > 9 / np.sqrt(
        2 * summary["ess_tail"].min()
    )  # plain ones would fail
    assert run.draws["log_price"].std() == pytest.approx(summary["sd"]["log_price"])


def test_every_output_says_that_they_are_robust(clustered):
    table, run = clustered
    commands = [
        ["diagnose"],
        ["export", "--format", "latex"],
        ["export", "--format", "markdown"],
        ["effects", "--table"],
    ]
    outputs = [hula(command[0], run.path, *command[1:]).stdout for command in commands]
    for output in [*outputs, (run.path / "report.html").read_text(), run.diagnose().verdict]:
        assert "robust to clustering by household" in " ".join(output.split())


def test_predictions_are_the_pooled_models_and_their_intervals_are_wider(clustered, tmp_path):
    table, run = clustered
    config = choice_config(table, {"seed": 1, "iterations": 600, "chains": 2})
    pooled = hulacli.fit(config, table, output=tmp_path, overrides=["data.person=false"])
    ours, theirs = (each.predict(table[:30], intervals=True) for each in (run, pooled))
    np.testing.assert_allclose(ours["p_B"], theirs["p_B"], atol=0.003)
    assert ((ours["upper_B"] - ours["lower_B"]) / (theirs["upper_B"] - theirs["lower_B"])).min() > 1.2
    notes = json.loads(hula("compare", run.path, pooled.path, "--json").stdout)["notes"]
    assert any("robust" in note for note in notes)


def test_few_people_get_a_caveat(tmp_path):
    table = simulate_panel(12, 30, 5)
    run = hulacli.fit(panel_config(table, random=None), table, output=tmp_path)
    assert "few people" in next(check.advice for check in run.diagnose().checks if check.name == "robust_intervals")
    assert run.draws.filter(regex=r"sigma\[(.),\1\]").sum(axis=1).to_numpy() == pytest.approx(4)


def test_one_person_with_most_of_the_cases_gets_a_caveat_and_no_narrower_intervals(tmp_path):
    table = simulate_panel(81, [1000] + [3] * 80, 2)
    run = hulacli.fit(
        panel_config(table, {"seed": 1, "chains": 1, "iterations": 400}, random=None), table, output=tmp_path
    )
    assert "81% of the cases" in next(
        check.advice for check in run.diagnose().checks if check.name == "robust_intervals"
    )
    assert run.summary["robust_sd_ratio"].min() > 0.99


def test_only_names_of_ids_pass_for_people():
    assert all(map(names_a_person, ["ID", "hhid", "household_id", "RespondentID", "sys_RespNum", "houseid", "person"]))
    assert not any(
        map(names_a_person, ["hhinc", "n_persons", "adults_in_household", "responsetime", "is_member", "grid"])
    )


def caveat(folder, table, config=None):
    config = config or choice_config(table, QUICK | {"start": "mode"})
    checks = hulacli.fit(config, table, output=folder).diagnose().checks
    return next((check for check in checks if check.name == "panel"), None)


def test_a_column_named_like_a_person_gets_the_intervals_of_a_declared_one(clustered, tmp_path, monkeypatch):
    monkeypatch.setattr(person_columns, "_FIRST_ROWS", 500)
    table, declared = clustered
    config = choice_config(table, {"seed": 1})
    run = hulacli.fit(config, table.assign(shopper=table.index // 2), output=tmp_path)
    assert run.summary["robust_sd_ratio"][:2].tolist() == pytest.approx(
        declared.summary["robust_sd_ratio"][:2].tolist(), rel=0.03
    )
    assert "robust to clustering by household" in hulacli.load(tmp_path).diagnose().verdict
    assert "robust to clustering by household" in hula("export", tmp_path, "--format", "markdown").stdout


def test_person_false_turns_the_search_off(tmp_path):
    table = simulate_panel(300, 8)
    path = write_case(tmp_path, table, choice_config(table, QUICK | {"start": "mode"}))
    assert hula("fit", path, "--set", "data.person=false").exit_code == 0
    run = hulacli.load(tmp_path / "run")
    assert "robust_sd_ratio" not in run.summary and "panel" not in [check.name for check in run.diagnose().checks]
    assert "already finished" in hula("fit", run.path / "config.yaml").stderr
    assert "be false" in hula("fit", path, "--set", "data.person=true").stderr


@pytest.mark.parametrize(("name", "deviations"), [("v17", (0.8, 0.5)), ("RespID", (0, 1.2))], ids=str)
def test_a_column_of_people_is_found_and_only_its_name_makes_the_intervals_robust(tmp_path, name, deviations):
    table = simulate_panel(300, 8, deviations=deviations).rename(columns={"household": name})
    found = caveat(tmp_path, table.assign(region=table[name] % 5, year=2000 + table.index % 20))
    assert found.passed and f"'{name}'" in found.finding and f"data.person: {name}" in found.advice
    assert ("robust_sd_ratio" in hulacli.load(tmp_path).summary) == (name == "RespID")


@pytest.mark.parametrize("name", ["travel", "x"])
def test_greenes_travel_times_are_not_taken_for_people(tmp_path, name):
    table = modechoice.load_pandas().data.rename(columns={"invt": name})
    data = {"case": "individual", "alternative": "mode", "choice": "choice"}
    config = {"data": data, "model": {"attributes": ["ttme", "gc"]}, "sampler": QUICK | {"start": "mode"}}
    assert caveat(tmp_path, table, config) is None


def test_a_measurement_of_each_person_is_not_taken_for_their_id(tmp_path):
    table, amounts = simulate_panel(300, 8), np.random.default_rng(0).permutation(9000)
    table = table.assign(x=amounts[table["household"]], age=table["household"]).drop(columns="household")
    assert caveat(tmp_path, table) is None


def test_people_are_found_in_long_data_with_ids_of_text(tmp_path):
    table = long_form(simulate_panel(200, 8))
    table = table.assign(id=(table.index // 3).map("case {}".format), household=table["household"].map("h{}".format))
    data = {"case": "id", "alternative": "alt", "choice": "chosen"}
    config = {"data": data, "model": {"attributes": ["price"]}, "sampler": QUICK | {"start": "mode"}}
    assert "'household'" in caveat(tmp_path, table.sample(frac=1, random_state=0), config).finding


def test_a_cross_section_gets_no_caveat_whatever_groups_it(tmp_path):
    """Regions and years with large effects, a measurement that the model leaves out, and an id that means nothing."""
    table = simulate_choices(4000, income=1.2)
    rank = table["income"].rank(method="first").astype(int)
    shuffled = np.random.default_rng(0).permutation(100)
    columns = {"region": shuffled[rank // 41], "year": 1990 + shuffled[rank // 200], "v1": shuffled[rank // 100]}
    assert caveat(tmp_path, table.assign(**columns, km=rank // 10, household=table.index // 5)) is None
