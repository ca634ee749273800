import base64
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hulacli
from tests.support import QUICK, choice_config, hula, simulate_choices

TABLE = simulate_choices(400, 2).rename(columns={"price_B": "price_<b>$x$"}).replace({"B": "<b>$x$"})
SHORT = QUICK | {"iterations": 20, "chains": 1}


def fitted(path, sampler=SHORT, table=TABLE, model=None, **data):
    config = choice_config(table, sampler, **model or {})
    config["data"] |= {"holdout": 0.25} | data
    return hulacli.fit(config, table, output=path, threads=1).path


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compare")
    return [
        fitted(
            folder / "exact", {"method": "mcmc", "iterations": 1000, "burn_in": 101, "thin": 2, "chains": 2, "seed": 5}
        ),
        fitted(folder / "_a&b", QUICK),
        fitted(folder / "vb", {"method": "vb", "iterations": 1500, "seed": 2}),
    ]


def compared(*arguments):
    result = hula("compare", *arguments, "--json", "--threads", 1)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def answer(runs):
    return compared(*runs)


def test_the_numbers_are_those_of_the_run_folders(runs, answer):
    exact, other = (hulacli.load(path) for path in runs[:2])
    assert answer["reference"] == "exact"
    first, second, vb = answer["runs"]
    assert second["scores"] == other.scores
    assert first["seconds"] == exact.record["timings"]["sampling"]
    mine, theirs, found = (
        other.summary.loc["log_price"],
        exact.summary.loc["log_price"],
        second["parameters"]["log_price"],
    )
    assert found["shift"] == pytest.approx((mine["mean"] - theirs["mean"]) / theirs["sd"])
    assert found["sd_ratio"] == pytest.approx(mine["sd"] / theirs["sd"])
    assert found["ess_per_second"] == pytest.approx(mine["ess_bulk"] / second["seconds"])
    base = first["parameters"]["log_price"]
    assert base["ess_per_iteration"] == pytest.approx(base["ess_paper"] / (2 * len(exact.draws)))
    assert found["relative_ess_per_iteration"] == pytest.approx(found["ess_per_iteration"] / base["ess_per_iteration"])
    assert vb["parameters"]["log_price"]["ess_per_second"] is None and vb["lags"] is None


def test_traces_run_through_burn_in_by_iteration(runs, answer):
    traces = answer["runs"][0]["traces"]
    values = dict(zip(traces["iteration"], traces["values"]["log_price"]))
    early, late = (pd.read_parquet(runs[0] / f"{name}.parquet").query("chain == 0") for name in ("burn_in", "draws"))
    assert (min(values), max(values)) == (1, 999)
    assert (values[1], values[999]) == (early["log_price"].iloc[0], late["log_price"].iloc[-1])


def test_curves_are_the_binary_probits_at_the_mean_price(runs, answer):
    exact, other = (pd.DataFrame(run["curves"]) for run in answer["runs"][:2])
    curve, draws = exact[exact["column"] == "price_<b>$x$"], hulacli.load(runs[0]).draws
    ratios = np.log(curve["value"].to_numpy() / pd.read_parquet(runs[0] / "sample.parquet")["price_A"].mean())
    expected = stats.norm.cdf(draws["intercept[<b>$x$]"].to_numpy() + np.outer(ratios, draws["log_price"])).mean(axis=1)
    np.testing.assert_allclose(curve["estimate"], expected, atol=3e-3)
    assert answer["runs"][1]["curve_gap"] == pytest.approx(abs(other["estimate"] - exact["estimate"]).max())


def test_text_and_page(runs, tmp_path):
    result = hula("compare", *runs, "-o", tmp_path / "page.html", "--threads", 1)
    scores = [hulacli.load(path).scores["out"] for path in runs]
    expected = [f"{each['log_score']:.5f}" for each in scores] + [f"{scores[0]['naive_log_score']:.5f}"]
    assert re.search(r"out log-score(.*)", result.stdout)[1].split() == expected
    assert "narrow" in result.stdout and "Note: _a&b: Do not trust" in result.stdout
    page = (tmp_path / "page.html").read_text()
    assert "<b>" not in page and "intercept[&lt;b&gt;$x$]" in page and expected[0] in page
    figures = [base64.b64decode(image).decode() for image in re.findall(r'base64,([^"]+)', page)]
    assert len(figures) == 3 and all("_a&amp;b" in figure for figure in figures)


def test_another_reference_and_another_model(runs, tmp_path):
    plain = fitted(tmp_path / "exact", model={"attributes": {}, "characteristics": ["income"]})
    answer = compared(plain, "--reference", runs[0])
    assert [run["name"] for run in answer["runs"]] == [str(runs[0]), str(plain)]
    assert "model.attributes" in answer["notes"][0] and "no price curves" in answer["notes"][1]
    assert answer["runs"][1]["parameters"]["income[<b>$x$]"]["shift"] is None
    assert hula("compare", plain, runs[0], "-o", tmp_path / "page.html").exit_code == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"table": TABLE[:-1]}, "contents of data.path"),
        ({"where": "income > -1"}, "data.where"),
        ({"holdout": 0.2}, "data.holdout is 0.2"),
        ({"holdout_seed": 1}, "data.holdout_seed"),
    ],
)
def test_different_data_is_refused(runs, tmp_path, change, words):
    result = hula("compare", runs[0], fitted(tmp_path / "other", **change))
    assert result.exit_code == 2
    assert "different data" in result.stderr and words in result.stderr


def test_different_dropped_cases_are_refused(tmp_path):
    table = TABLE.assign(age=TABLE["income"] ** 2)
    table.loc[0, "income"] = table.loc[(table["brand"] != table["brand"][0]).idxmax(), "age"] = np.nan
    none, income, age = (
        fitted(tmp_path / str(place), table=table, model={"characteristics": names}, missing="drop", holdout=0)
        for place, names in enumerate(([], ["income"], ["age"]))
    )
    assert "dropped" in hula("compare", none, income).stderr
    assert "different data" in hula("compare", age, income).stderr


def test_usage_mistakes(runs, tmp_path):
    broken = shutil.copytree(runs[1], tmp_path / "broken")
    (broken / "run.json").write_text(json.dumps(hulacli.load(broken).record | {"status": "interrupted"}))
    for arguments, words in [
        ([runs[0]], "at least two"),
        ([runs[0], runs[0]], "named twice"),
        ([runs[0], tmp_path], "not a run folder"),
        ([runs[0], broken], "not finished"),
        ([*runs, "-o", tmp_path / "page.csv"], ".html"),
        ([*runs, "-o", tmp_path / "absent" / "page.html"], "does not exist"),
        ([*runs, "--column", "log_prize"], "log_price"),
    ]:
        result = hula("compare", *arguments)
        assert (result.exit_code, words in result.stderr) == (2, True), result.stderr
