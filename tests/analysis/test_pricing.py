"""`hula optimize`, against closed forms that share no code with it."""

import json
import re
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

from hulacli.errors import InputError
from tests import markets
from tests.support import QUICK, choice_config, hula, simulate_choices


def found(run, **options):
    table = run.optimize(**options)
    return table.set_index(["quantity", "alternative"]), table.attrs


def binary_profits(table, draws, price, cost, extra=0):
    """[draw]: B's profit. `extra` [draw] is added to its utility."""
    intercept, slope = draws[["intercept[B]", "log_price"]].to_numpy().T
    utility = intercept + extra + np.log(price / table[["price_A"]].to_numpy()) * slope
    return ((price - np.reshape(cost, (-1, 1))) * special.ndtr(utility)).mean(axis=0)


def test_with_two_alternatives_the_price_is_the_closed_forms_root():
    table, run = markets.binary()
    (intercepts, slopes), cost = run.draws[["intercept[B]", "log_price"]].to_numpy().T, 0.3

    def gains(prices):
        """[draw]: the derivative of profit, at a price or at one for each draw."""
        utility = intercepts + np.log(prices / table[["price_A"]].to_numpy()) * slopes
        density = np.exp(-(utility**2) / 2) / np.sqrt(2 * np.pi)
        return (special.ndtr(utility) + (prices - cost) * density * slopes / prices).mean(axis=0)

    root, own = optimize.brentq(lambda x: gains(x).mean(), 0.5, 4), optimize.newton(gains, np.full(len(slopes), 2.0))
    rows, facts = found(run, price="price_{alt}", cost={"B": cost}, between=(0.1, 50))
    assert rows.loc[("price", "B"), "estimate"] == pytest.approx(root, rel=2e-3)
    ends = rows.loc[("price", "B"), ["lower", "upper"]].astype(float)
    np.testing.assert_allclose(ends, np.quantile(own, [0.025, 0.975]), atol=0.15 * own.std())
    best, now = (binary_profits(table, run.draws, x, cost) for x in (root, table[["price_B"]].to_numpy()))
    expected = [now.mean(), best.mean(), *np.quantile(best, [0.025, 0.975])]
    np.testing.assert_allclose(rows.loc[("profit", "B")][:4], expected, atol=0.1 * best.std())
    assert rows.loc[("price", "B"), "current"] == pytest.approx(table["price_B"].mean())
    assert facts["firms"][0]["gain"] == pytest.approx((best - now).mean(), rel=5e-3) and not facts["warnings"]


def orthant(h, k, correlation):
    """P(X < h, Y < k) for standard normals, by Owen's T."""
    root = np.sqrt(1 - correlation**2)
    tails = sum(special.owens_t(x, (y - correlation * x) / (x * root)) for x, y in ((h, k), (k, h)))
    return (special.ndtr(h) + special.ndtr(k)) / 2 - tails - (h * k < 0) / 2


@cache
def three_brands():
    """Some cases, the run, and a function from prices to the expected shares of A and C. B is the base."""
    table, run = markets.wide()
    cases, draws = table[:12].assign(cost_C=np.linspace(0.1, 0.5, 12)), run.draws
    traits = {"intercept": 1, "income": cases["income"], "member": cases["member"], "second": cases["code"] == 2}
    traits = pd.DataFrame(traits | {f"region={name}": cases["region"] == name for name in ("north", "west")})
    means = {x: traits.to_numpy(float) @ draws[[f"{name}[{x}]" for name in traits]].to_numpy().T for x in "AC"}
    variances, covariance = {x: draws[f"sigma[{x},{x}]"].to_numpy() for x in "AC"}, draws["sigma[A,C]"].to_numpy()
    slope, gap = draws["log_price"].to_numpy(), np.sqrt(sum(variances.values()) - 2 * covariance)

    def share(own, other, prices):
        """[case]."""
        utility = {
            x: means[x] + slope * np.log(prices[x] / prices.get("B", cases[["price_B"]].to_numpy())) for x in "AC"
        }
        scale = np.sqrt(variances[own])
        correlation = (variances[own] - covariance) / scale / gap
        return orthant(utility[own] / scale, (utility[own] - utility[other]) / gap, correlation).mean(axis=1)

    def profits(prices):
        a, c = share("A", "C", prices), share("C", "A", prices)
        margins = prices["A"] - 0.2, prices.get("B", 0) - 0.25, prices["C"] - cases["cost_C"].to_numpy()
        return {name: np.mean(margin * each) for name, margin, each in zip("ABC", margins, (a, 1 - a - c, c))}

    return cases, run, profits


def test_one_sellers_prices_are_those_of_a_fine_grid():
    cases, run, profits = three_brands()
    rows, _ = found(run, data=cases, cost={"A": 0.2, "C": "cost_{alt}"}, between=(0.3, 9))
    best, step = np.array([4.65, 4.65]), 1.45
    for _ in range(5):  # the last grid has a step of 0.018
        grid = best + step * np.array(list(product(range(-3, 4), repeat=2)))
        totals = [(each := profits(dict(zip("AC", point))))["A"] + each["C"] for point in grid]
        best, step = grid[np.argmax(totals)], step / 3
    assert best.max() < 8.9
    np.testing.assert_allclose(rows.loc["price", "estimate"][["A", "C"]], best, rtol=0.02)
    assert rows.loc["profit", "estimate"].sum() == pytest.approx(max(totals), rel=5e-3)


def test_at_nash_prices_no_seller_gains_by_moving():
    cases, run, profits = three_brands()
    costs = {"A": 0.2, "B": 0.25, "C": "cost_C"}
    rows, facts = found(run, data=cases, cost=costs, firm=["A", "B", "C"], between=(0.3, 30))
    prices = rows.loc["price", "estimate"].to_dict()
    assert max(prices.values()) < 30 and [firm["alternatives"] for firm in facts["firms"]] == [["A"], ["B"], ["C"]]
    for name, price in prices.items():
        moves = np.r_[np.geomspace(0.3, 30, 25), price * np.linspace(0.9, 1.1, 21)]
        assert max(profits(prices | {name: move})[name] for move in moves) < 1.0002 * profits(prices)[name]


def assert_peak(run, table, rows, name, change, costs, tolerance=0.01):
    """By the predictions, profit is as reported, and lower a little to either side."""
    price = rows.loc[("price", name), "estimate"]
    low, best, high = (
        np.mean((x - costs) * run.predict(table, change=f"{change} = {x}")[f"p_{name}"].to_numpy())
        for x in price * np.array([0.93, 1, 1.07])
    )
    assert best > max(low, high) and rows.loc[("profit", name), "estimate"] == pytest.approx(best, rel=tolerance)


def test_long_data_with_absent_rows_and_costs_from_a_column():
    table, run = markets.long()
    table = table[table["trip"] < 40]
    rows, _ = found(run, data=table, cost="rail=time / 40")
    costs = table[table["mode"] == "rail"].set_index("trip")["time"].reindex(range(40), fill_value=0).to_numpy() / 40
    assert (costs == 0).any()
    assert_peak(run, table, rows, "rail", "cost[rail]", costs)


def test_on_a_panel_people_have_their_own_tastes():
    table, run = markets.panel()
    keen = table[table["household"].isin(run.people.nlargest(10, "intercept[B]")["household"])]
    own, strangers = (found(run, data=x, cost="B=0.6")[0] for x in (keen, keen.drop(columns="household")))
    # As in effects, a person's tastes move with the population's draws. Predictions hold them, and 60 people are few.
    assert_peak(run, keen, own, "B", "price_B", 0.6, tolerance=0.04)
    assert own.loc[("profit", "B"), "estimate"] > 1.3 * strangers.loc[("profit", "B"), "estimate"]


def test_a_step_in_the_price_is_not_missed():
    table = simulate_choices(500, 2, seed=6)
    table.loc[(table["price_B"] >= 1.2) & (table.index % 3 > 0), "brand"] = "A"
    attributes = {"log_price": "log(price_{alt})", "dear": {"B": "price_B >= 1.2"}}
    run = markets.fitted(table, choice_config(table, attributes=attributes))
    rows, facts = found(run, data=table[:30], cost="B=0.2")
    grid, step = np.linspace(table["price_B"].min(), table["price_B"].max(), 1000), run.draws["dear"].to_numpy()
    profits = [binary_profits(table[:30], run.draws, x, 0.2, step * (x >= 1.2)).mean() for x in grid]
    assert 1.19 < grid[np.argmax(profits)] < 1.2 and 1.199 < rows.loc[("price", "B"), "estimate"] < 1.2
    assert any("has a step" in note for note in facts["notes"])
    effects = run.effects(data=table[:30])
    assert set(effects["column"]) == {"price_A"} and "jumps at some value of price_B" in effects.attrs["notes"][-1]
    with pytest.raises(InputError, match=r'a derivative would miss.*--change "price_B'):
        run.effects(column="price_B")


def test_one_exact_price_with_a_term_of_its_own_is_tried():
    table = simulate_choices(300, 2, seed=6)
    table.loc[:59, "price_B"], table.loc[:49, "brand"] = 1.99, "B"
    attributes = {"log_price": "log(price_{alt})", "charm": {"B": "price_B == 1.99"}}
    run = markets.fitted(table, choice_config(table, attributes=attributes))
    rows, _ = found(run, data=table[-10:], cost="B=0.2")
    profit = binary_profits(table[-10:], run.draws, 1.99, 0.2, run.draws["charm"].to_numpy()).mean()
    assert list(rows.xs("B", level=1).loc[["price", "profit"], "estimate"]) == pytest.approx([1.99, profit], rel=5e-3)


def test_the_edge_is_named_in_every_form_of_output(tmp_path):
    table, run = markets.binary()
    arguments = "optimize", run.path, "--cost", "B=4", "--cases", 20, "--threads", 1
    answer = json.loads(hula(*arguments, "--json").stdout)
    (price,) = (row for row in answer["rows"] if row["quantity"] == "price")
    assert price["estimate"] == price["upper"] == table["price_B"].max() and "highest observed" in answer["warnings"][0]
    assert "B would sell at a loss" in answer["warnings"][1]
    result = hula(*arguments, "--table", "--limit", "B=1:6.5", "--plot", tmp_path / "profit.svg")
    assert "seller of" in result.stdout and "price of B" in (tmp_path / "profit.svg").read_text()
    assert "highest allowed price, 6.5" in result.stderr and "outside the observed prices" in result.stderr
    header = hula(*arguments).stdout.partition("\n")[0]
    assert header == "quantity,alternative,current,estimate,lower,upper,sampling_error"


def test_rising_demand_and_a_captive_market_are_refused_by_their_causes():
    table = simulate_choices(200, 2, price=0.5)
    with pytest.raises(InputError, match="demand does not fall with price for 100% of the buyers of B"):
        found(markets.fitted(table, choice_config(table)), data=table[:20], cost="B=0.1")
    table, run = markets.binary()
    with pytest.raises(InputError, match=r"nobody in this model can buy nothing.*--between"):
        found(run, data=table[:20], cost="{alt}=0.1")
    rows, _ = found(run, data=table[:20], cost="{alt}=0.1", between=(0.5, 2))
    assert list(rows.loc["price", "estimate"]) == [2, 2]


def test_people_who_like_paying_more_are_refused_wherever_they_move_the_price():
    table, run = markets.random_price()
    cases, mean = table[:40].drop(columns="household").assign(time_A=2, time_B=2), run.summary["mean"]
    slopes = mean["price"] + mean["sd[price]"] * special.ndtri((np.arange(4000) + 0.5) / 4000)

    def sales(price):
        """[slope]."""
        return special.ndtr(mean["intercept[B]"] + np.outer(price - cases["price_A"], slopes)).mean(axis=0)

    for between in [None, (1, 10), (1, 1e4)]:
        with pytest.raises(InputError, match=r"like paying more.*without price in model\.random") as refusal:
            found(run, data=cases, cost="B=0", between=between)
        share, price = map(float, re.search(r"(\d+)% of the buyers of B at (.+?)\. ", str(refusal.value)).groups())
        assert share / 100 == pytest.approx(sales(price)[slopes > 0].sum() / sales(price).sum(), abs=0.03)
    # The other buyers would put the price on this limit too.
    assert found(run, data=cases, cost="B=1.7", between=(1, 2))[0].loc[("price", "B"), "estimate"] == 2


def test_a_random_price_that_nearly_everyone_minds_has_a_best_price():
    table, run = markets.random_price(deviation=0.3)
    cases = table[:40].drop(columns="household")
    assert_peak(run, cases, found(run, data=cases, cost="B=1")[0], "B", "price_B", 1)


def test_a_price_war_over_shoppers_has_no_equilibrium():
    """Each undercuts the other for the shoppers, until its loyal customers alone pay better."""
    random, loyalty = np.random.default_rng(7), np.arange(900) % 3 - 1
    table = pd.DataFrame(random.uniform(1, 3, (900, 2)), columns=["price_A", "price_B"]).assign(loyalty=loyalty)
    utility = 2 * loyalty - 8 * (loyalty == 0) * (table["price_B"] - table["price_A"]) + random.normal(size=900)
    table["brand"] = np.where(utility > 0, "B", "A")
    model = {"attributes": {"price": "price_{alt} * (loyalty == 0)"}, "characteristics": ["loyalty"]}
    run = markets.fitted(table, choice_config(table, QUICK | {"iterations": 600, "burn_in": 500}, **model))
    result = hula("optimize", run.path, "--price=price_{alt}", "--cost={alt}=0", "--firm=A", "--firm=B", "--cases=30")
    assert (result.exit_code, result.stdout) == (1, "") and "No equilibrium was found" in result.stderr


def test_a_subsample_widens_the_interval_by_its_error():
    table, run = markets.binary()
    few = found(run, cost="B=0.3", cases=15, between=(0.4, 10))[0].loc[("price", "B")]
    samples, draws = np.random.default_rng(0).choice(len(table), (60, 15)), run.draws.mean().to_frame().T
    grid = np.linspace(1, 6, 101)[:, None]
    utility = draws["intercept[B]"][0] + draws["log_price"][0] * np.log(grid / table["price_A"].to_numpy())
    spread = grid[((grid - 0.3) * special.ndtr(utility))[:, samples].mean(axis=2).argmax(axis=0)].std()
    assert 0.5 * spread < few["sampling_error"] < 2 * spread
    assert few["upper"] - few["lower"] > 3.9 * few["sampling_error"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "Give a cost"),
        ("--cost 0.5", "Name the alternative"),
        ("--cost D=1", "'D' is not one of the alternatives"),
        ("--cost A=1 --cost A=2", "A is given twice"),
        ("--cost A=cost_A", "no column 'cost_A'"),
        ("--cost A=log(income)", "the cost of A, `log(income)`, is missing or not finite"),
        ("--cost A=1 --price income", "belongs to one alternative"),
        ("--cost A=1 --price price_C", "no price of A"),
        ("--cost A=1 --firm A,B", "B has no cost"),
        ("--cost A=1 --cost B=1 --firm A", "B: a price that has a --cost needs a --firm"),
        ("--cost A=1 --firm A --firm A", "named twice"),
        ("--cost A=1 --between 2 1", "the lower first"),
        ("--cost A=1 --between 0 2", "At a price within the limits"),
        ("--cost A=1 --limit A=2", "Give two numbers"),
        ("--cost A=1 --limit B=1:2", "B has no --cost"),
        ("--cost A=1 --plot a.txt", "Cannot tell the format"),
    ],
)
def test_mistakes_are_named(arguments, words):
    result = hula("optimize", markets.wide()[1].path, *arguments.split())
    assert result.exit_code == 2 and words in result.stderr, result.stderr
