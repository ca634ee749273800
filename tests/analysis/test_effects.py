"""The numbers of `hula effects`, against `hula predict`, closed forms and plain simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from hulacli.analysis import averaging, effects
from hulacli.analysis.market import Market
from hulacli.runs.sample import open_market
from tests.markets import binary, fitted, long, printed, shares, wide
from tests.support import QUICK, choice_config, simulate_choices

STEP = 0.02


def figures(run, *options, key="column"):
    return printed("effects", run.path, *options).set_index([key, "alternative"])


def assert_close(found, expected):
    """The two differ by their choice of draws, so the yardstick is the posterior deviation: a tenth of one."""
    deviation = (found["upper"] - found["lower"]).to_numpy() / 3.92
    assert (abs(found["estimate"].to_numpy() - expected) <= 0.1 * deviation + 1e-4 * abs(expected)).all()


@pytest.mark.parametrize(
    ("market", "name", "column", "mode"),
    [
        (wide, "price_A", "price_A", None),
        (wide, "price_B", "price_B", None),
        (wide, "income", "income", None),
        (long, "cost[car]", "cost", "car"),
        (long, "time[air]", "time", "air"),
        (long, "income", "income", None),
    ],
)
def test_derivatives_equal_finite_differences_of_predict(market, name, column, mode):
    table, run = market()
    rows = (table["mode"] == mode) if mode else 1

    def slope(size):
        up, down = (table.assign(**{column: table[column] + sign * STEP * size * rows}) for sign in (1, -1))
        return (shares(run, up) - shares(run, down)) / (2 * STEP)

    assert_close(figures(run, "--column", name).loc[name], slope(table[column]) / shares(run, table))
    assert_close(figures(run, "--marginal", "--column", name).loc[name], slope(0.5) / 0.5)


@pytest.mark.parametrize(("column", "first", "other"), [("region", "east", "west"), ("member", 0, 1), ("code", 1, 2)])
def test_a_category_is_compared_with_its_first_level(column, first, other):
    table, run = wide()
    expected = shares(run, table.assign(**{column: other})) - shares(run, table.assign(**{column: first}))
    assert_close(figures(run, "--marginal", "--column", column).loc[f"{column}={other}"], expected)


def closed_form(run, price_a, price_b):
    """P(B) and its derivative in price_B, as [draw, case]."""
    intercept, slope = (run.draws[name].to_numpy()[:, None] for name in ("intercept[B]", "log_price"))
    index = intercept + slope * np.log(np.asarray(price_b) / np.asarray(price_a))
    return stats.norm.cdf(index), stats.norm.pdf(index) * slope / np.asarray(price_b)


def assert_summarises(found, draws):
    expected = np.array([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]).T
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]].to_numpy(float), expected, rtol=2e-4)


def test_two_alternatives_match_the_closed_form_intervals_included():
    table, run = binary()
    probability, slope = closed_form(run, table["price_A"], table["price_B"])
    change = (slope * table["price_B"].to_numpy()).mean(axis=1)
    elasticities = figures(run)
    assert_summarises(elasticities.loc["price_B", "B"], change / probability.mean(axis=1))
    assert_summarises(elasticities.loc["price_B", "A"], -change / (1 - probability).mean(axis=1))
    assert_summarises(figures(run, "--marginal").loc["price_B", "B"], slope.mean(axis=1))
    after = closed_form(run, table["price_A"], table["price_B"] + 0.3)[0].mean(axis=1)
    assert_summarises(figures(run, "--change", "price_B += 0.3", key="quantity").loc["after", "B"], after)


def test_curves_and_predicted_intervals_match_the_closed_form():
    table, run = binary()
    curve = printed("effects", run.path, "--curve", "price_B", "--between", 0.5, 2).query("alternative == 'B'")
    np.testing.assert_allclose(curve["value"], np.linspace(0.5, 2, 21))
    assert_summarises(curve, closed_form(run, table["price_A"].mean(), curve["value"])[0])
    predicted = run.predict(table[:40], intervals=True)[["p_B", "lower_B", "upper_B"]]
    draws = closed_form(run, table["price_A"][:40], table["price_B"][:40])[0]
    expected = np.array([draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]).T
    assert (abs(predicted.to_numpy() - expected) < 0.05 * draws.std(axis=0)[:, None]).all()


def test_curves_in_long_data_are_predictions_at_the_mean():
    table, run = long()
    curve = printed("effects", run.path, "--curve", "cost[rail]")
    case = table.groupby("mode", as_index=False)[["cost", "time"]].mean()
    case = case.assign(trip=1, income=table.groupby("trip")["income"].first().mean())
    case.loc[case["mode"] == "rail", "cost"] = value = curve["value"][5]
    assert_close(curve[curve["value"] == value], shares(run, case))
    own = printed("effects", run.path, "--curve", "cost").query("column == 'cost[rail]'")
    assert_close(own, curve.query("alternative == 'rail'")["estimate"].to_numpy())


def test_intervals_with_three_alternatives_match_simulated_choices():
    table, run = wide()
    case, draws = table.iloc[0], run.draws
    noise = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**13))
    row = {"intercept": 1, "income": case["income"], "member": case["member"], "second": case["code"] == 2}
    row |= {f"region={level}": case["region"] == level for level in ("north", "west")}
    simulated = []
    for _, draw in draws.iterrows():
        sigma = [[draw["sigma[A,A]"], draw["sigma[A,C]"]], [draw["sigma[A,C]"], draw["sigma[C,C]"]]]
        means = [
            sum(draw[f"{name}[{k}]"] * value for name, value in row.items())
            + draw["log_price"] * np.log(case[f"price_{k}"] / case["price_B"])
            for k in "AC"
        ]
        simulated.append(((means + noise @ np.linalg.cholesky(sigma).T).max(axis=1) < 0).mean())
    found = run.predict(table[:1], intervals=True)[["lower_B", "upper_B"]].to_numpy()[0]
    assert (abs(found - np.quantile(simulated, [0.025, 0.975])) < 0.2 * np.std(simulated)).all()


@pytest.mark.parametrize(
    ("market", "options", "changed"),
    [
        (wide, ["--change", "price_A *= 1.2"], lambda t: t.assign(price_A=t["price_A"] * 1.2)),
        (wide, ["--change", "region = north"], lambda t: t.assign(region="north")),
        (long, ["--withdraw", "bus"], lambda t: t[t["mode"] != "bus"]),
        (long, ["--change", "cost[air] -= 0.5"], lambda t: t.assign(cost=t["cost"] - 0.5 * (t["mode"] == "air"))),
    ],
)
def test_what_if_shares_sum_to_one_and_equal_predictions_for_changed_data(market, options, changed):
    table, run = market()
    found = figures(run, *options, key="quantity")
    totals = found["estimate"].groupby("quantity").sum()
    expected = {"before": 1, "after": 1, "change": 0} | ({} if "region" in options[1] else {"diversion": 1})
    assert totals.to_dict() == pytest.approx(expected, abs=1e-9)
    assert_close(found.loc["after"], shares(run, changed(table)))
    predicted = printed("predict", run.path, *options).filter(like="p_")
    np.testing.assert_allclose(predicted, run.predict(changed(table)).filter(like="p_"), rtol=1e-4)


def test_a_correlated_alternative_takes_more_than_its_share_which_a_logit_cannot_give():
    table = simulate_choices(3000, seed=5, sigma=[[1, 0.93], [0.93, 1]])
    run = fitted(table, choice_config(table, QUICK | {"iterations": 1000, "chains": 1}))
    diversion = figures(run, "--withdraw", "B", key="quantity").loc["diversion", "C"]
    # What a logit with these very probabilities would do: hand out each case's share of B in proportion.
    before = run.predict()
    proportional = (before["p_B"] * before["p_C"] / (1 - before["p_B"])).sum() / before["p_B"].sum()
    assert diversion["lower"] > proportional + 0.1


def test_the_stated_sampling_error_is_the_spread_over_samples_and_widens_the_interval():
    run = binary()[1]
    market = open_market(run, demand=run.model.demand(run.theta[0, ::10]))
    random, levers = np.random.default_rng(0), market.levers("price_B")
    whole, rows = effects.elasticities(market, levers).table.iloc[1], []
    for _ in range(40):
        part = market.demand.subset(market.sets, random.permutation(len(market))[:300])
        rows.append(effects.elasticities(Market(market.demand, part, market.table, 800, ""), levers).table.iloc[1])
    stated = np.sqrt(np.mean([row["sampling_error"] ** 2 for row in rows]))
    assert whole["sampling_error"] == 0
    assert np.std([row["estimate"] for row in rows]) / stated == pytest.approx(1, abs=3 / np.sqrt(2 * 40))
    few = figures(binary()[1], "--cases", 10).loc["price_B", "B"]
    assert few["upper"] - few["lower"] > 3.92 * few["sampling_error"] > whole["upper"] - whole["lower"]


def test_widths_hold_where_a_draw_can_afford_very_few_cases(monkeypatch):
    def widths():
        table = figures(wide()[1])
        return table["upper"] - table["lower"]

    full = widths()
    monkeypatch.setattr(averaging, "_SPREAD_NANOSECONDS", 0)
    assert np.sqrt(np.mean(np.log(widths() / full) ** 2)) < 0.1


def test_widths_hold_where_each_case_offers_few_of_many_alternatives(monkeypatch):
    random, count = np.random.default_rng(0), 40
    offers, prices = random.random((4000, count)).argsort(axis=1)[:, :3], random.lognormal(0, 0.25, (4000, 3))
    utility = random.gumbel(size=prices.shape) - 2 * prices
    table = pd.DataFrame({"case": np.arange(4000).repeat(3), "brand": [f"A{k}" for k in offers.ravel()]})
    table = table.assign(price=prices.ravel(), chosen=(utility == utility.max(axis=1, keepdims=True)).ravel())
    config = {"data": {"case": "case", "alternative": "brand", "choice": "chosen"}, "sampler": {"seed": 1}}
    run, exact = fitted(table, config | {"model": {"type": "multinomial-logit", "attributes": ["price"]}}), []
    for _, draw in run.draws.iterrows():
        intercepts = np.array([draw.get(f"intercept[A{k}]", 0.0) for k in range(count)])
        chances = special.softmax(intercepts[offers] + draw["price"] * prices, axis=1)
        moves = (offers == 5) * prices * draw["price"]
        changes = chances * (moves - (chances * moves).sum(axis=1, keepdims=True))
        exact.append(np.bincount(offers.ravel(), changes.ravel()) / np.bincount(offers.ravel(), chances.ravel()))
    monkeypatch.setattr(averaging, "_SPREAD_NANOSECONDS", 0)
    found = figures(run, "--column", "price[A5]").loc["price[A5]"].loc[[f"A{k}" for k in range(count)]]
    ratios = (found["upper"] - found["lower"]).to_numpy() / np.ptp(np.quantile(exact, [0.025, 0.975], axis=0), axis=0)
    assert abs(np.log(ratios)).max() < 3 * 0.07  # the error of a width from 400 draws


def test_willingness_to_pay_is_the_ratio_of_coefficients():
    run = long()[1]
    found = printed("effects", run.path, "--wtp").set_index("coefficient")
    assert "cost" not in found.index
    for name in ("time", "income[air]"):
        expected = np.quantile(-run.draws[name] / run.draws["cost"], [0.5, 0.025, 0.975])
        np.testing.assert_allclose(found.loc[name, ["estimate", "lower", "upper"]].to_numpy(float), expected, rtol=1e-5)


def test_willingness_to_pay_through_a_log_price_is_at_the_mean_price():
    table, run = wide()
    found = figures(run, "--wtp", key="coefficient").loc["income[C]", "C"]
    expected = np.median(-run.draws["income[C]"] / run.draws["log_price"]) * table["price_C"].mean()
    assert found["estimate"] == pytest.approx(expected, rel=1e-5)
