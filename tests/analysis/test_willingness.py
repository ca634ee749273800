"""`hula effects --wtp`, where people differ or the price is not a plain column."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from hulacli.errors import InputError
from tests import markets
from tests.support import choice_config, hula, simulate_choices

ENDS = ["estimate", "lower", "upper"]


def test_each_person_has_their_own_income_and_those_who_like_paying_more_rank_beyond_the_rest(tmp_path):
    table, run = markets.random_price()
    row = run.effects(wtp=True, plot=tmp_path / "wtp.svg").set_index("coefficient").loc["time"]
    incomes = table.groupby("household")["income"].first().to_numpy()

    def quantile(draw, share):
        """Where time is a cost, whoever minds the price less than value / figure is below that figure."""
        values = draw["time"] + draw["time_income"] * incomes

        def below(figure):
            return np.mean((values < 0) * special.ndtr((values / figure + draw["price"]) / draw["sd[price]"]))

        return optimize.brentq(lambda x: below(x) - share, -1e3, -1e-6)

    medians = [quantile(draw, 0.5) for draw in run.draws.to_dict("records")]
    expected = np.quantile(medians, [0.5, 0.025, 0.975])
    np.testing.assert_allclose(row[ENDS].to_numpy(float), expected, atol=0.1 * np.std(medians))
    assert row["q75"] == pytest.approx(np.median([quantile(x, 0.75) for x in run.draws.to_dict("records")]), rel=0.02)
    assert row["wrong_sign"] > 0.05 and row["q5"] == -np.inf
    assert "-inf" in hula("effects", run.path, "--wtp", "--table").stdout


def test_a_coded_price_is_in_its_attributes_units_and_a_level_has_its_interactions():
    random, fees = np.random.default_rng(9), np.array([0, 1.5, 2, 6])
    table = pd.DataFrame(random.integers(1, 4, (401, 4)), columns=["fee_A", "fee_B", "plan_A", "plan_B"])
    table["age"] = random.uniform(2, 6, len(table))
    utility = {x: -0.5 * fees[table[f"fee_{x}"]] + 0.2 * table["age"] * (table[f"plan_{x}"] == 1) for x in "AB"}
    table["brand"] = np.where(utility["B"] - utility["A"] > random.normal(size=len(table)), "B", "A")
    attributes = {
        "fee": "1.5 * (fee_{alt} == 1) + 2 * (fee_{alt} == 2) + 6 * (fee_{alt} == 3)",
        **{name: f"plan_{{alt}} == {level}" for name, level in (("first", 1), ("second", 2))},
        "first_age": "(plan_{alt} == 1) * age",
    }
    config = choice_config(table, attributes=attributes, characteristics=["age"])
    config["model"]["alternatives"] = ["A", "B"]
    run = markets.fitted(table, config)
    found, draws, age = run.effects(wtp=True), run.draws, table["age"].median()
    values = {name: draws[name] for name in ("second", "first_age", "age[B]")}
    values["first"] = draws["first"] + age * draws["first_age"]
    values["intercept[B]"] = draws["intercept[B]"] + age * draws["age[B]"]
    for name, value in values.items():
        expected = np.quantile(-value / draws["fee"], [0.5, 0.025, 0.975])
        np.testing.assert_allclose(found.set_index("coefficient").loc[name, ENDS].to_numpy(float), expected, rtol=1e-5)
    for price in ("fee", "fee_{alt}"):
        pd.testing.assert_frame_equal(run.effects(wtp=True, price=price), found)


def test_a_price_that_raises_utility_is_refused():
    table = simulate_choices(200, 2, price=0.7)
    with pytest.raises(InputError, match="utility rises with price_A, price_B for most people"):
        markets.fitted(table, choice_config(table)).effects(wtp=True)
