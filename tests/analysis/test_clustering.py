"""Robust intervals against a sandwich worked out by hand, and the search for people whom the config does not name."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import hulacli
from hulacli.data.repeats import names_a_person
from tests.support import QUICK, choice_config, hula, long_form, panel_config, simulate_choices, simulate_panel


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
    pooled = hulacli.fit(choice_config(table, {"seed": 1, "iterations": 600, "chains": 2}), table, output=tmp_path)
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


@pytest.mark.parametrize(
    ("name", "deviations"), [("household", (0.8, 0.5)), ("v17", (0.8, 0.5)), ("RespID", (0, 1.2))], ids=str
)
def test_a_column_of_people_is_found_and_named(tmp_path, name, deviations):
    table = simulate_panel(300, 8, deviations=deviations).rename(columns={"household": name})
    found = caveat(tmp_path, table.assign(region=table[name] % 5, year=2000 + table.index % 20))
    assert found.passed and f"'{name}'" in found.finding and "too narrow" in found.finding
    assert f"data.person: {name}" in found.advice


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
