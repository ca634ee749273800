import numpy as np
import pandas as pd
import pytest
from scipy import special

import hulacli
from hulacli.errors import InputError
from tests.panels import BRANDS, LONG, SHORT, in_long_form, shoppers_config, simulate_shoppers
from tests.support import learn

TABLE = simulate_shoppers(250, 6, habit=1.0)


def lasts(table):
    return table.sort_values("week", kind="stable").groupby("person")["brand"].shift().reindex(table.index)


def probabilities(run, table, last):
    """A plain logit at the posterior mean."""
    mean = run.summary["mean"]
    utility = np.r_[0, mean[:3]] + mean["price"] * table.filter(like="price_").to_numpy()
    return special.softmax(utility + mean["habit"] * (np.asarray(last)[:, None] == BRANDS), axis=1)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return hulacli.fit(shoppers_config(habit=True), TABLE, output=tmp_path_factory.mktemp("habit") / "run")


@pytest.mark.parametrize("form", ["wide", "long", "dates", "%m/%d/%Y", "%d.%m.%Y %H:%M", "ties"])
def test_the_attribute_is_the_last_choice_in_order(tmp_path, form):
    table = TABLE.assign(week=TABLE["week"] // 2) if form == "ties" else TABLE
    dates = pd.to_datetime(table["week"] * 9, unit="D")
    given = table.assign(week=dates.dt.strftime(form) if "%" in form else dates if form == "dates" else table["week"])
    config = shoppers_config(LONG, attributes=["price"], habit=True) if form == "long" else shoppers_config(habit=True)
    model, posterior = learn(tmp_path, in_long_form(table) if form == "long" else given, config)
    stored = posterior.store.arrays["design"][:, :6] + model.maps.shift[:6]
    later = table.assign(last=lasts(table)).dropna()
    flags, prices = later["last"].to_numpy(str)[:, None] == BRANDS, later.filter(like="price_").to_numpy()
    wanted = np.c_[prices[:, 1:] - prices[:, :1], flags[:, 1:] * 1.0 - flags[:, :1]]
    assert sorted(map(tuple, stored.round(3) + 0.0)) == sorted(map(tuple, wanted.round(3) + 0.0))


def test_dates_that_can_be_read_both_ways_are_refused(tmp_path):
    with pytest.raises(InputError, match="the day or the month"):
        learn(tmp_path, TABLE.assign(week=(TABLE["week"] % 9 + 1).map("{}/2/2024".format)), shoppers_config(habit=True))


def test_a_habit_without_tastes_gets_a_warning(run):
    assert any("random: [intercept]" in warning for warning in run.model.state["warnings"])


def test_the_last_case_in_order_is_held_out(tmp_path):
    config = shoppers_config({"holdout": "last"}, {"iterations": 40, "burn_in": 20, "chains": 1})
    table = TABLE.assign(week=TABLE["week"] // 2)
    held = hulacli.fit(config, table, output=tmp_path).predict()["row"] - 1
    assert set(held) == set(table.sort_values("week", kind="stable").groupby("person").tail(1).index)


def test_it_is_recovered_and_predicts_from_the_last_known_choice(run):
    assert abs(run.summary.loc["habit", "mean"] - 1) < 3 * run.summary.loc["habit", "sd"]
    final = TABLE.query("week == 5")
    future = final.drop(columns=["brand", "week"])
    np.testing.assert_allclose(
        run.predict(future).filter(like="p_"), probabilities(run, final, final["brand"]), atol=0.01
    )
    # A choice in the new data takes over, and an empty one is passed over.
    steps = pd.concat(
        [final.assign(week=9, brand=None), final.assign(week=7, brand="D"), final.assign(week=8, brand=None)]
    )
    wanted = probabilities(run, steps, ["D"] * 250 + list(final["brand"]) + ["D"] * 250)
    np.testing.assert_allclose(run.predict(steps).filter(like="p_"), wanted, atol=0.01)
    gap = run.predict(pd.concat([TABLE.query("week == 2"), final.assign(week=6, brand=None)]))[250:]
    np.testing.assert_allclose(gap.filter(like="p_"), probabilities(run, final, final["brand"]), atol=0.01)
    pd.testing.assert_frame_equal(run.predict(TABLE), run.predict().set_axis(TABLE.index))


def test_long_run_shares_are_where_the_chain_settles(run):
    found = run.effects(change="price_A -= 0.3")
    assert "next purchase" in " ".join(found.attrs["notes"])
    later = TABLE[lasts(TABLE).notna()].eval("price_A = price_A - 0.3")
    rows, shares = (
        np.array([probabilities(run, later, [x] * len(later)) for x in BRANDS]),
        np.full((len(later), 4), 0.25),
    )
    for _ in range(50):
        shares = np.einsum("ck,kcj->cj", shares, rows)
    by_quantity = found.groupby("quantity")["estimate"].apply(np.array)
    np.testing.assert_allclose(by_quantity["long_run_after"], shares.mean(axis=0), atol=0.002)
    assert by_quantity["long_run_change"][0] > 1.1 * by_quantity["change"][0] > 0


def test_compare_scores_every_run_on_the_later_cases(run, tmp_path):
    plain = hulacli.fit(shoppers_config({"person": False, "order": None}), TABLE, output=tmp_path)
    scores, later = hulacli.compare(plain, run)["elpd"].to_numpy(), TABLE[lasts(TABLE).notna()]
    utility = (
        np.r_[0, plain.summary["mean"][:3]] + plain.summary["mean"]["price"] * later.filter(like="price_").to_numpy()
    )
    fitted = special.log_softmax(utility, axis=1)[later["brand"].to_numpy(str)[:, None] == BRANDS].sum()
    # Leaving out costs about one for each parameter.
    assert fitted - 6 < scores[0] < fitted - 2 and scores[1] > scores[0] + 50


@pytest.mark.parametrize(
    ("data", "model", "words"),
    [
        ({"person": None, "order": None}, {}, "needs data.person"),
        ({"person": None}, {}, "needs data.person"),
        ({"order": "brand"}, {}, "data.order needs numbers"),
        ({"count": "week"}, {}, "data.count"),
        ({"holdout": 0.2}, {"random": ["intercept"]}, "holdout: last"),
        ({}, {"attributes": {"habit": "price_{alt}"}}, "two things"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, data, model, words):
    with pytest.raises(InputError, match=words):
        learn(tmp_path, TABLE, shoppers_config(data, habit=True, **model))


def test_a_lineup_keeps_each_cases_last_choice(run):
    later, prices = TABLE[lasts(TABLE).notna()], [1.8, 2.0, 2.1]
    offered = later.assign(**{f"price_{x}": price for x, price in zip(BRANDS, [*prices, 99])})
    table = run.shares(pd.DataFrame({"product": BRANDS[:3], "price": prices}))
    wanted = probabilities(run, offered, lasts(TABLE).dropna()).mean(axis=0)
    np.testing.assert_allclose(table["estimate"], wanted[:3], atol=0.002)
    with pytest.raises(InputError, match="remove `habit`"):
        run.shares(pd.DataFrame({"product": ["A", "new"], "price": 2}))


def test_people_bring_their_first_and_last_choices_to_a_lineup_and_the_report(tmp_path):
    table, prices = simulate_shoppers(150, 6, habit=1.0, spread=1.0), [1.8, 2.0, 2.1, 2.2]
    # Only the price varies, so that a person's intercepts are known but for the parameters.
    config = shoppers_config(LONG, SHORT | {"chains": 1}, attributes=["price"], habit=True, random=["price"])
    run, ends = hulacli.fit(config, in_long_form(table), output=tmp_path), table.sort_values(["week", "person"])
    first, last = (ends.query(f"week == {week}")["brand"].to_numpy(str)[:, None] == BRANDS for week in (0, 5))
    mean, slopes = run.summary["mean"], run.people.sort_values("person")[["price"]].to_numpy()
    intercepts = np.r_[0, mean[:3]] + mean["first_choice"] * first
    wanted = special.softmax(intercepts + mean["habit"] * last + slopes * prices, axis=1).mean(axis=0)
    found = run.shares(pd.DataFrame({"product": BRANDS, "price": prices}))
    np.testing.assert_allclose(found["estimate"], wanted, atol=0.005)
    brand, price = np.ptp(intercepts, axis=1), abs(slopes[:, 0]) * np.ptp(table.filter(like="price_"))
    assert run.effects(importance=True)["estimate"][1] == pytest.approx(np.mean(brand / (brand + price)), abs=0.03)
    assert "What matters most" in (tmp_path / "report.html").read_text("utf-8")
    # Some of them began with B, which is worth so much more to them.
    paid = run.effects(wtp=True).iloc[0]
    assert paid["q95"] > (mean["intercept[B]"] + mean["first_choice"] / 2) / -mean["price"]
