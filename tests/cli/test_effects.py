"""`hula effects` and the what-ifs of `hula predict`, as a user meets them."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import hulacli
from tests.markets import binary, fitted, long, printed, wide
from tests.support import QUICK, choice_config, hula, simulate_choices


def test_the_table_the_csv_and_the_json_agree():
    run = wide()[1]
    csv, content = printed("effects", run.path), json.loads(hula("effects", run.path, "--json").stdout)
    assert list(csv["column"].unique()) == ["price_A", "price_B", "price_C", "income"]
    pd.testing.assert_frame_equal(pd.DataFrame(content["rows"]), csv, check_dtype=False)
    assert (content["effect"], content["cases"], content["population"]) == ("elasticities", 600, 600)
    lines = hula("effects", run.path, "--table").stdout.splitlines()
    assert lines[2].split() == ["column", "A", "B", "C"]
    assert [float(cell) for cell in lines[3].split()[1::2]] == pytest.approx(csv["estimate"][:3], abs=0.006)


def test_columns_are_found_by_name_pattern_or_covariate():
    run = binary()[1]
    for name in ("price_{alt}", "log_price"):
        assert set(printed("effects", run.path, "--column", name)["column"]) == {"price_A", "price_B"}
    assert set(printed("effects", run.path, "--column", "log_price[B]")["column"]) == {"price_B"}


def test_changes_apply_in_order_and_a_pattern_applies_at_once():
    table, run = binary()
    found = run.predict(change=["price_A = price_A + income**2", "price_{alt} = price_A * price_{alt}"])
    first = table["price_A"] + table["income"] ** 2
    expected = run.predict(table.assign(price_A=first**2, price_B=first * table["price_B"]))
    np.testing.assert_allclose(found["p_A"], expected["p_A"], rtol=1e-5)
    # `income` is not in the model, so it is not in sample.parquet either.
    after = printed("effects", run.path, "--change", "price_A = price_A + income**2").query("quantity == 'after'")
    assert after["estimate"].iloc[0] == pytest.approx(run.predict(table.assign(price_A=first))["p_A"].mean(), abs=1e-3)


def test_other_cases_can_come_from_standard_input():
    table, run = binary()
    dear = table[table["price_A"] > 1.5].drop(columns="brand")
    found = printed("effects", run.path, "--withdraw", "A", "--data", "-", stdin=dear.to_csv(index=False))
    assert found["estimate"][0] == pytest.approx(run.predict(dear)["p_A"].mean(), abs=1e-3)
    assert list(found.query("quantity == 'after'")["estimate"]) == pytest.approx([0, 1])


def test_a_moved_run_answers_from_its_sample_of_training_cases(tmp_path):
    table = simulate_choices(300, alternatives=2).assign(price_A=1 + np.arange(300) / 1000, keep=np.arange(300) >= 50)
    config = choice_config(table)
    run = fitted(table, config | {"data": config["data"] | {"holdout": 0.2, "where": "keep"}})
    whole = printed("effects", run.path)
    kept = set(((pd.read_parquet(run.path / "sample.parquet")["price_A"] - 1) * 1000).round().astype(int) + 1)
    assert kept == set(range(51, 301)) - set(run.predict()["row"])

    moved = shutil.move(run.path, tmp_path / "moved")
    (run.path.parent / "data.parquet").unlink()
    pd.testing.assert_frame_equal(printed("effects", moved), whole)
    result = hula("effects", moved, "--cases", 50)
    assert "a random 50 of the 200 training cases. That adds a standard error" in result.stderr
    (moved / "sample.parquet").write_text("damaged")
    result = hula("effects", moved)
    assert result.exit_code == 2 and "no longer at" in result.stderr


def test_a_csv_with_gaps_words_and_availability(tmp_path):
    table, random = simulate_choices(400, seed=6), np.random.default_rng(6)
    table["has_C"] = ((table["brand"] == "C") | (random.random(400) < 0.6)).astype(int)
    table["price_C"] = table["price_C"].astype(str).where(table["has_C"] == 1, "not sold")
    table["member"] = random.choice(["yes", "no"], 400)
    table.loc[:9, "price_A"] = np.nan
    table.to_csv(tmp_path / "data.csv", index=False)
    config = choice_config(table, available={"C": "has_C == 1"}, characteristics={"joined": "member == 'yes'"})
    config["data"] |= {"path": str(tmp_path / "data.csv"), "missing": "drop"}
    run = hulacli.fit(config, output=tmp_path / "run", threads=1)

    def share(*changes):
        return run.predict(change=changes)["p_C"].mean()

    found = printed("effects", run.path, "--marginal").set_index(["column", "alternative"])["estimate"]
    assert found["price_C", "C"] == pytest.approx(
        (share("price_C += 0.01") - share("price_C -= 0.01")) / 0.02, rel=0.02
    )
    assert found["member=yes", "C"] == pytest.approx(share("member = 'yes'") - share("member = 'no'"), abs=0.002)
    assert printed("effects", run.path, "--curve", "price_C").query("alternative == 'C'")["estimate"].min() > 0
    assert share("has_C = 0") == 0
    for change, message in [("price_B -= 1", "After `price_B -= 1`"), ("member = 1", "holds text")]:
        result = hula("predict", run.path, "--change", change)
        assert result.exit_code == 2 and message in result.stderr


def test_willingness_to_pay_warns_when_price_may_not_matter():
    table = simulate_choices(200, alternatives=2, price=0.0)
    # Each case twice, once with each choice: the price coefficient is centred on zero whatever the seed.
    table = pd.concat([table.assign(brand="A"), table.assign(brand="B")], ignore_index=True)
    assert "may be zero" in hula("effects", fitted(table, choice_config(table)).path, "--wtp").stderr
    assert "may be zero" not in hula("effects", binary()[1].path, "--wtp").stderr


@pytest.mark.parametrize(
    ("market", "arguments", "message"),
    [
        (wide, ["effects", "--column", "prize_A"], "Did you mean 'price_A'"),
        (wide, ["effects", "--column", "region", "--elasticities"], "Use --marginal"),
        (wide, ["effects", "--curve", "region"], "is a category"),
        (wide, ["effects", "--curve", "price_A", "--between", -1, 1], "not finite"),
        (wide, ["effects", "--curve", "price_A", "--between", 2, "nan"], "the lower first"),
        (wide, ["effects", "--wtp", "--marginal"], "one thing at a time"),
        (wide, ["effects", "--wtp", "--price", "income"], "belongs to one alternative"),
        (wide, ["effects", "--plot", "picture.gif"], ".png, .svg or .pdf"),
        (wide, ["effects", "--change", "price_A == 2"], "cannot read"),
        (wide, ["effects", "--change", "log_price *= 2"], "reads no column 'log_price'"),
        (wide, ["effects", "--change", "income[A] = 2"], "cannot be changed for A alone"),
        (wide, ["effects", "--change", "region = south"], "a level that the training data did not have"),
        (wide, ["effects", "--change", "price_A = 0"], "After `price_A = 0`"),
        (wide, ["predict", "--change", "price_A = nothing"], "no column 'nothing'"),
        (wide, ["predict", "--withdraw", "D"], "not one of the alternatives"),
        (wide, ["predict", "--withdraw", "A", "--scores", "scores.json"], "--scores cannot go with"),
        (binary, ["predict", "--withdraw", "A", "--withdraw", "B"], "every alternative"),
        (long, ["predict", "--withdraw", "car", "--withdraw", "bus"], "leaves no alternative"),
        (long, ["effects", "--change", "income[car] += 1"], "differs between the rows"),
    ],
)
def test_mistakes_get_a_message(market, arguments, message):
    result = hula(arguments[0], market()[1].path, *arguments[1:])
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr


def test_a_model_without_choices_is_refused():
    table = simulate_choices(100).assign(hours=lambda t: t["income"].clip(0))
    model = {"type": "tobit", "outcome": "hours", "covariates": ["price_A"], "lower": 0}
    run = fitted(table, {"data": {}, "model": model, "sampler": QUICK})
    for arguments in (["effects"], ["predict", "--withdraw", "A"], ["predict", "--intervals"]):
        result = hula(*arguments, run.path)
        assert result.exit_code == 2 and "is a tobit model" in result.stderr
    page = (run.path / "report.html").read_text()
    assert "Traces and ranks" in page and "Predicted against observed" not in page


@pytest.fixture(scope="module")
def awkward():
    """A run whose labels would be broken mathematics, markup, and a hidden legend entry."""
    names = {"A": r"$\nope$", "B": "<b>", "C": "_c"}
    table = simulate_choices(150)
    config = choice_config(table, alternatives=names, attributes={"price": {k: f"price_{k}" for k in names}})
    return fitted(table, config)


@pytest.mark.parametrize(
    ("options", "suffix", "start"),
    [
        ([], "png", b"\x89PNG"),
        (["--marginal"], "pdf", b"%PDF"),
        (["--wtp"], "svg", b"<?xml"),
        (["--withdraw", "<b>"], "svg", b"<?xml"),
        (["--curve", "price_A"], "svg", b"<?xml"),
    ],
)
def test_each_effect_has_a_table_and_a_plot_whose_labels_stay_text(awkward, tmp_path, options, suffix, start):
    result = hula("effects", awkward.path, *options, "--table", "--plot", tmp_path / f"plot.{suffix}")
    assert result.exit_code == 0 and "<b>" in result.stdout
    content = (tmp_path / f"plot.{suffix}").read_bytes()
    assert content.startswith(start) and (suffix != "svg" or b"_c" in content)
