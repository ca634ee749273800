"""Effects where availability, spelling or the chosen cases could lead them astray."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.markets import binary, fitted, long, printed, shares
from tests.support import choice_config, hula, simulate_choices


@cache
def commuting():
    """C is on offer only for short distances. The config spells A's price in two ways, and the file in a third."""
    table, random = simulate_choices(500, seed=5), np.random.default_rng(6)
    table["distance"] = np.where(table["brand"] == "C", random.uniform(0, 5, 500), random.uniform(2, 20, 500))
    table["seat_C"] = np.where(table["distance"] < 5, random.choice(["hard", "soft"], 500), "-")
    table["size"], table["coffee_B"] = random.choice([2, 5, 10], 500), random.random(500)
    attributes = {"coffee": {"B": "coffee_B"}, "price": "price_{alt}", "extra": {"A": "price_a * income"}}
    config = choice_config(
        table,
        attributes=attributes | {"seat": {"C": "seat_C"}},
        characteristics=["distance", "size"],
        available={"C": "distance < 5"},
    )
    config["data"]["categorical"] = ["size"]
    table = table.rename(columns={"price_A": "PRICE_A"})
    return table, fitted(table, config)


@cache
def restricted():
    """A's seat and deck never come as (soft, upper), nor as (hard, roof). Its `bags` apply only if it has a hold."""
    table, random = simulate_choices(400, alternatives=2, seed=7), np.random.default_rng(7)
    cells = np.array([["hard", "lower"], ["hard", "upper"], ["soft", "lower"], ["soft", "roof"], ["bench", "stairs"]])
    table[["seat", "deck"]] = cells[random.integers(0, 5, 400)]
    table["hold"] = random.choice(["no", "yes"], 400)
    table["bags"] = np.where(table["hold"] == "yes", random.uniform(1, 3, 400), np.nan)
    table.loc[(table["hold"] == "yes") & (table["deck"] == "lower") & (random.random(400) < 0.6), "brand"] = "A"
    attributes = {"price": "price_{alt}", "place": {"A": "seat * deck"}, "hold": {"A": "hold"}}
    attributes["bags"] = {"A": "(hold == 'yes') * bags"}
    return table, fitted(table, choice_config(table, attributes=attributes))


@pytest.mark.parametrize(
    ("column", "first", "level", "cases"),
    [("deck", "lower", "upper", "seat == 'hard'"), ("hold", "no", "yes", "hold == 'yes'")],
)
def test_a_switch_of_level_is_averaged_over_the_cases_that_can_have_it(column, first, level, cases):
    table, run = restricted()
    found, possible = run.effects(marginal=True, threads=1), table.query(cases)
    expected = shares(run, possible.assign(**{column: level})) - shares(run, possible.assign(**{column: first}))
    rows = found[found["column"] == f"{column}={level}"]
    np.testing.assert_allclose(rows["estimate"], expected, atol=0.003)
    assert (rows["lower"] < rows["estimate"]).all() and (rows["estimate"] < rows["upper"]).all()
    assert f"{column}={level} ({100 * len(possible) / len(table):.3g}%)" in " ".join(found.attrs["notes"])


def test_willingness_to_pay_for_a_level_is_over_the_cases_that_can_have_it():
    table = restricted()[0]
    holds = choice_config(table, attributes={"price": "price_{alt}", "hold": {"A": "hold"}})
    holds["model"]["attributes"]["bags"] = {"A": "(hold == 'yes') * bags"}
    run = fitted(table, holds)
    found, draws = run.effects(wtp=True, threads=1).set_index("coefficient")["estimate"], run.draws
    expected = -(draws["hold=yes"] + draws["bags"] * table["bags"].median()) / draws["price"]
    assert found["hold=yes"] == pytest.approx(expected.median(), rel=0.03)


def test_a_switch_that_no_case_can_have_is_left_out_or_refused():
    run = restricted()[1]
    found = run.effects(column="deck", threads=1)
    assert set(found["column"]) == {"deck=roof", "deck=upper"}
    assert "no effect of deck=stairs" in found.attrs["notes"][-1]
    result = hula("effects", run.path, "--column", "seat")
    assert result.exit_code == 2 and "no effect of seat=hard" in result.stderr


@pytest.mark.parametrize("spelling", ["price_A", "price_a", "PRICE_A"])
def test_a_column_is_one_however_it_is_spelt(spelling):
    table, run = commuting()
    after = printed("effects", run.path, "--change", f"{spelling} *= 1.5").query("quantity == 'after'")
    expected = shares(run, table.assign(PRICE_A=1.5 * table["PRICE_A"]))
    np.testing.assert_allclose(after["estimate"], expected, atol=0.004)
    assert set(printed("effects", run.path, "--column", spelling)["column"]) == {"price_A"}


def test_willingness_to_pay_holds_when_the_average_case_lacks_an_alternative():
    run = commuting()[1]
    found = printed("effects", run.path, "--wtp").set_index(["coefficient", "alternative"])["estimate"]
    for name, payer in [("coffee", "B"), ("seat=soft", "C")]:
        assert found[name, payer] == pytest.approx((-run.draws[name] / run.draws["price"]).median(), rel=1e-4)


def test_willingness_to_pay_does_not_depend_on_what_the_cases_offer():
    table, run = long()
    without = printed("effects", run.path, "--wtp", "--data", "-", stdin=table.query("mode != 'bus'").to_csv())
    pd.testing.assert_frame_equal(without, printed("effects", run.path, "--wtp"), rtol=1e-4)


def test_a_curve_offers_everything_but_what_its_own_column_rules_out():
    run = commuting()[1]
    assert (printed("effects", run.path, "--curve", "price_C").query("alternative == 'C'")["estimate"] > 0).all()
    curve = printed("effects", run.path, "--curve", "distance").query("alternative == 'C'")
    assert list(curve["estimate"] > 0) == list(curve["value"] < 5)


def test_marginal_effects_have_the_models_levels():
    found = printed("effects", commuting()[1].path, "--marginal", "--column", "size", "--column", "seat")
    assert list(found["column"].unique()) == ["size=5", "size=10", "seat_C=soft"]


def test_equal_costs_in_long_data_still_belong_to_their_alternatives():
    table, run = long()
    found = printed("effects", run.path, "--column", "cost", "--data", "-", stdin=table.assign(cost=2).to_csv())
    assert (found.query("column == 'cost[car]' and alternative == 'car'")["upper"] < 0).tolist() == [True]


def test_a_change_that_touches_few_cases_gets_the_closed_forms_interval():
    table, run = binary()
    many = pd.concat([table] * 10, ignore_index=True).assign(cut=lambda rows: rows.index % 1000 == 0)
    arguments = ["--change", "price_B = price_B / (1 + cut)", "--data", "-"]
    found = printed("effects", run.path, *arguments, stdin=many.to_csv()).query("quantity == 'change'").iloc[1]
    ratios, draws = np.log(many["price_B"] / many["price_A"])[many["cut"]].to_numpy()[:, None], run.draws
    before, after = (
        stats.norm.cdf(draws["intercept[B]"].to_numpy() + draws["log_price"].to_numpy() * each).sum(axis=0)
        for each in (ratios, ratios - np.log(2))
    )
    low, high = np.quantile((after - before) / len(many), [0.025, 0.975])
    assert [found["lower"], found["upper"]] == pytest.approx([low, high], abs=0.05 * (high - low))


def test_a_what_if_beyond_the_data_is_pointed_out():
    path = binary()[1].path
    assert "price_A is outside" in hula("effects", path, "--change", "price_A *= 100").stderr
    assert "outside" not in hula("effects", path, "--change", "price_A *= 1.1").stderr


def test_a_label_with_a_unit_finds_its_rows_once_the_column_is_numbers():
    table = simulate_choices(300, seed=7)
    table["memory"] = np.random.default_rng(8).choice(["4 GB", "8 GB", "16 GB"], 300)
    run = fitted(table, choice_config(table, characteristics={"size": "1 * memory", "usual": "memory == '8 GB'"}))
    after = printed("effects", run.path, "--change", "price_A *= 1.1").query("quantity == 'after'")
    np.testing.assert_allclose(after["estimate"], shares(run, table.assign(price_A=1.1 * table.price_A)), atol=0.004)
    pd.testing.assert_frame_equal(run.predict(change="memory *= 1"), run.predict())
