"""Line-ups, designs and importances of a simulated survey, against brute force in NumPy."""

import json
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special

import hulacli
from hulacli.analysis.lineups import design_search
from hulacli.analysis.pricing import optimum
from hulacli.errors import InputError
from hulacli.runs import sample
from tests.markets import fitted
from tests.support import hula

PEOPLE, TASKS, BRANDS, SIZES, PRICES = 120, 6, ["aria", "brio", "coda"], ["large", "small"], [1.0, 1.5, 2.0, 3.0]
WEIGHTS, NORTH = 1.0 + np.arange(PEOPLE) % 2, np.arange(PEOPLE) % 3 == 0
SAMPLER = {"iterations": 300, "burn_in": 100, "chains": 1, "seed": 1}


def regressors(table):
    return np.c_[table["brand"] == "brio", table["brand"] == "coda", table["size"] == "small", table["price"]]


def products(count, seed):
    random = np.random.default_rng(seed)
    levels = {"brand": BRANDS, "size": SIZES, "price": PRICES}
    return pd.DataFrame({name: random.choice(each, count) for name, each in levels.items()})


LINEUP = products(7, 1).assign(product=[f"P{k + 1}" for k in range(7)])


@cache
def survey():
    """Three products and none. People differ in their liking for Coda and in how much they mind the price."""
    random, table = np.random.default_rng(0), products(PEOPLE * TASKS * 3, 2)
    tastes = np.tile([0.4, 0.8, -0.6, 0.0], (PEOPLE, 1))
    tastes[:, 1] += random.normal(size=PEOPLE) + NORTH
    tastes[:, 3] = -np.exp(0.5 * random.normal(size=PEOPLE))
    person, task, place = np.indices((PEOPLE, TASKS, 3)).reshape(3, -1)
    utility = np.c_[(regressors(table) * tastes[person]).sum(axis=1).reshape(-1, 3), np.full(PEOPLE * TASKS, -1.5)]
    chosen = (utility + random.gumbel(size=utility.shape)).argmax(axis=1)
    return table.assign(
        **{"id": person, "task": task, "place": place + 1, "chosen": 1 * (chosen.repeat(3) == place)},
        **{name: 1 * (table["brand"] == name) for name in BRANDS[1:]},
        region=np.where(NORTH[person], "north", "south"),
        weight=WEIGHTS[person],
        income=1.0 + person % 3,
    )


def fit(data=None, table=None, **model):
    layout = {"case": ["id", "task"], "alternative": "place", "choice": "chosen", "person": False}
    usual = {"type": "multinomial-logit", "alternatives": [1, 2, 3, "none"], "outside": "none", "intercepts": False}
    model = usual | {"attributes": ["brand", "size", "price"]} | model
    return fitted(
        survey() if table is None else table, {"data": layout | (data or {}), "model": model, "sampler": SAMPLER}
    )


@cache
def mixed():
    keys = {"attributes": ["brio", "coda", "size", "price"], "groups": {"brand": ["brio", "coda"]}}
    return fit({"person": "id"}, random=["coda", "price"], sign={"price": "negative"}, correlated=False, **keys)


def grouped(lineup):
    return lineup.replace({"aria": "(other)"})


def logit(utilities, none):
    """[..., product + 1], from [..., product] and [...]."""
    return special.softmax(np.concatenate([utilities, 0 * utilities[..., :1] + none[..., None]], axis=-1), axis=-1)


@cache
def joint_draws():
    """The intercept [draw, 1] and the coefficients [draw, person, 4], from each person's exact posterior."""
    draws, random, found = mixed().draws, np.random.default_rng(1), []
    design, flags = regressors(survey()).reshape(-1, 4), survey()["chosen"].to_numpy().reshape(-1, 3)
    for draw in draws.to_dict("records"):
        normals = random.normal(size=(2, 200))
        price = -np.exp(draw["log[price]"] + draw["sd[log[price]]"] * normals[1])
        some = np.array(
            np.broadcast_arrays(draw["brio"], draw["coda"] + draw["sd[coda]"] * normals[0], draw["size=small"], price)
        )
        utilities = (design @ some - draw["intercept[none]"]).reshape(-1, 3, 200).astype("f4")
        logs = (utilities * flags[:, :, None].astype("f4")).sum(axis=1) - np.log1p(np.exp(utilities).sum(axis=1))
        found.append(
            some.T[(logs.reshape(PEOPLE, TASKS, -1).sum(axis=1) + random.gumbel(size=(PEOPLE, 200))).argmax(1)]
        )
    return draws["intercept[none]"].to_numpy()[:, None], np.array(found)


def assert_summarises(table, draws):
    """On either side, a mean has an error of about 0.07 deviations, and a 95% interval's width one of 7%."""
    deviations = draws.std(axis=0)
    assert (abs(table["estimate"] - draws.mean(axis=0)) < 0.35 * deviations).all()
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * deviations, rtol=0.3)


def test_shares_have_the_doubt_in_peoples_tastes_and_in_the_population():
    none, tastes = joint_draws()
    own, table = logit(tastes @ regressors(LINEUP).T, none), mixed().shares(grouped(LINEUP))
    assert list(table["product"]) == [*LINEUP["product"], "none"]
    assert_summarises(table, own.mean(axis=1))
    for region, rows in mixed().shares(grouped(LINEUP), by="region").groupby("region"):
        assert_summarises(rows, own[:, NORTH ^ (region == "south")].mean(axis=1))


def test_a_sample_of_the_people_widens_the_intervals():
    whole, some = (mixed().shares(grouped(LINEUP), cases=cases) for cases in (None, 30))
    assert (some["upper"] - some["lower"] > whole["upper"] - whole["lower"]).all()
    assert ((some["lower"] - 0.02 < whole["estimate"]) & (whole["estimate"] < some["upper"] + 0.02)).all()


def test_importance_is_each_persons_share_of_their_ranges():
    tastes, table = joint_draws()[1], mixed().effects(importance=True).set_index("attribute")
    brands = np.ptp(np.pad(tastes[..., :2], ((0, 0), (0, 0), (1, 0))), axis=2)
    ranges = np.stack([brands, abs(tastes[..., 2]), 2 * abs(tastes[..., 3])], axis=2)
    assert_summarises(table.loc[["brand", "size", "price"]], (ranges / ranges.sum(axis=2, keepdims=True)).mean(axis=1))


def test_the_search_ranks_every_design_and_a_beam_finds_the_same(monkeypatch):
    (none, tastes), designs = joint_draws(), pd.DataFrame(product(BRANDS, SIZES, PRICES), columns=LINEUP.columns[:3])
    own, rivals = np.exp(tastes @ regressors(designs).T), np.exp(tastes @ regressors(LINEUP[1:]).T).sum(axis=2)
    margins = designs["price"] - 0.5 - 0.9 * (designs["brand"] == "coda")
    profits = (own / (own + (rivals + np.exp(none))[:, :, None])).mean(axis=1) * margins.to_numpy()
    asked = {"search": "P1", "vary": "brand,size,price", "cost": "0.5 + 0.9 * (brand == 'coda')"}
    table = mixed().shares(grouped(LINEUP), **asked)
    places = table.merge(grouped(designs).reset_index())["index"]
    assert_summarises(table, profits[:, places])
    assert table["estimate"].is_monotonic_decreasing and profits.mean(axis=0).argmax() in places[:2].tolist()
    chances = np.bincount(profits.argmax(axis=1), minlength=len(designs)) / len(profits)
    np.testing.assert_allclose(table["probability_best"], chances[places], atol=0.15)
    for name, value in {"_EXHAUSTIVE": 1, "_STARTS": 2, "_BEAM": 3}.items():
        monkeypatch.setattr(design_search, name, value)
    climbed = mixed().shares(grouped(LINEUP), **asked)
    assert "beam search" in climbed.attrs["notes"][0] and climbed.iloc[0, :4].equals(table.iloc[0, :4])


def test_the_best_price_in_a_lineup_is_the_peak_of_its_profit_however_wide_the_range(monkeypatch):
    (none, tastes), prices = joint_draws(), np.linspace(1, 3.5, 51)
    own = np.exp(tastes @ regressors(LINEUP[:1].assign(price=0)).T + tastes[..., 3:] * prices)
    rivals = np.exp(tastes @ regressors(LINEUP[1:]).T).sum(axis=2) + np.exp(none)
    best = prices[((own / (own + rivals[:, :, None])).mean(axis=(0, 1)) * (prices - 0.5)).argmax()]
    monkeypatch.setattr(optimum, "_DRAWS", (24, 24))
    table = mixed().optimize(lineup=grouped(LINEUP), cost={"P1": 0.5}, between=(0.5, 50))
    assert table["estimate"][0] == pytest.approx(best, abs=0.06)
    assert not any("total demand" in note for note in table.attrs["notes"])


def test_willingness_to_pay_has_the_log_normals_mean():
    draws, row = mixed().draws, mixed().effects(wtp=True).set_index("coefficient").loc["coda"]
    means = draws["coda"] * np.exp(draws["sd[log[price]]"] ** 2 / 2 - draws["log[price]"])
    np.testing.assert_allclose(
        row[["mean", "mean_lower", "mean_upper"]].tolist(), means.quantile([0.5, 0.025, 0.975]), rtol=0.02
    )


def test_a_probit_takes_more_products_than_a_task_had_with_weights_and_incomes():
    attributes = {"brand": "brand", "size": "size", "price": "price / income"}
    keys = {"type": "multinomial-probit", "covariance": "independent", "alternatives": [1, 2, 3, 4], "outside": 4}
    run = fit({"weight": "weight"}, attributes=attributes, **keys)
    draws, (nodes, masses) = run.draws, np.polynomial.hermite_e.hermegauss(30)
    design = regressors(LINEUP) / np.array([[[1, 1, 1, income]] for income in (1, 2, 3)])
    utilities = np.einsum("ipk,dk->dip", design, draws[["brand=brio", "brand=coda", "size=small", "price"]])
    utilities = np.concatenate([utilities, draws[["intercept[4]"] * 3].to_numpy()[:, :, None]], axis=2)
    below = special.ndtr((utilities[..., None] - utilities[:, :, None])[..., None] * 2**0.5 + nodes)
    own = below.prod(axis=3) / special.ndtr(nodes) @ masses / masses.sum()
    mix = np.bincount(np.arange(PEOPLE) % 3, WEIGHTS) / WEIGHTS.sum()
    assert_summarises(run.shares(LINEUP), np.einsum("dip,i->dp", own, mix))
    best = run.shares(LINEUP, search="P2", vary="price")
    same = best.query(f"price == {LINEUP['price'][1]}")
    assert best["price"].tolist() == PRICES
    assert_summarises(same, np.einsum("dip,i->dp", own, mix)[:, 1:2])


def test_each_segment_gets_the_effects_of_its_own_cases():
    table = mixed().effects(change="price[1] += 1", by="region").query("region == 'north'")
    alone = mixed().effects(survey().query("region == 'north'"), change="price[1] += 1")
    np.testing.assert_allclose(table["estimate"], alone["estimate"], atol=0.005)


def test_segments_that_cannot_differ_in_taste_get_a_warning():
    assert "model.shifts" in fit().shares(LINEUP, by="region").attrs["warnings"][0]
    assert not mixed().shares(grouped(LINEUP), by="region").attrs["warnings"]
    assert "in several segments" in mixed().shares(grouped(LINEUP), by="task").attrs["notes"][-1]


def test_people_with_many_cases_count_once_in_a_sample(monkeypatch):
    monkeypatch.setattr(sample, "_SAMPLE_CASES", 150)
    assert mixed().shares(grouped(LINEUP)).attrs["population"] == pytest.approx(PEOPLE, abs=20)


@pytest.mark.parametrize(
    ("lineup", "options", "message"),
    [
        (LINEUP.replace({"small": "tiny"}), [], "column 'size' holds 'tiny', a level that the training data did not"),
        (LINEUP.replace({"coda": "duo"}), [], "column 'brand' holds 'duo'"),
        (LINEUP.assign(coda=1), [], "columns 'brand' and 'coda' disagree"),
        (LINEUP.drop(columns="brand").assign(brio=1, coda=1), [], "the dummies make brand 'brio+coda', a level that"),
        (LINEUP.drop(columns="price"), [], "has no column 'price'"),
        (LINEUP.drop(columns="product"), [], "has no column 'product'"),
        (LINEUP.assign(product="A"), [], "a name of its own (product is 'A')"),
        (LINEUP.assign(price=None), [], "Give each product a value"),
        (LINEUP, ["--search", "P9"], "'P9' is not one of the line-up's products"),
        (LINEUP, ["--search", "P1", "--vary", "coda"], "It is part of brand"),
        (LINEUP, ["--search", "P1", "--cost", "parts"], "the line-up has no column 'parts'"),
        (LINEUP, ["--vary", "size"], "go with --search"),
        (LINEUP, ["--by", "price"], "differs between the rows of a case"),
    ],
)
def test_mistakes_are_refused_by_name(lineup, options, message):
    result = hula("shares", mixed().path, "-", *options, stdin=grouped(lineup).to_csv(index=False))
    assert result.exit_code == 2 and message in result.stderr


def test_a_lineup_may_come_from_excel_and_predict_points_to_it(tmp_path):
    text = grouped(LINEUP).replace({"P7": "Total"}).set_index("product").to_csv(sep=";", decimal=",")
    (tmp_path / "lineup.csv").write_text(text + ";;;\n", "utf-8-sig", newline="\r\n")
    assert mixed().shares(tmp_path / "lineup.csv")["estimate"].equals(mixed().shares(grouped(LINEUP))["estimate"])
    with pytest.raises(InputError, match="give a line-up to `hula shares`"):
        mixed().predict(survey()[:7].assign(task=0, place=range(1, 8)))


def test_groups_are_added_to_a_finished_run_without_sampling():
    run, groups = (
        fit({"missing_codes": [-99]}, attributes=["brio", "coda", "price"]),
        "model.groups={make: [brio, coda]}",
    )
    assert "model.groups" in run.effects(importance=True).attrs["warnings"][0]
    with pytest.raises(InputError, match="holds a different run"):
        hulacli.fit(run.path / "config.yaml", overrides=[groups, "sampler.seed=2"])
    written = (run.path / "draws.parquet").stat().st_mtime_ns
    hulacli.fit(run.path / "config.yaml", overrides=groups)
    again = hulacli.fit(run.path / "config.yaml")
    assert set(again.effects(importance=True)["attribute"]) == {"make", "price"}
    assert ">make<" in (run.path / "report.html").read_text("utf-8")
    assert (run.path / "draws.parquet").stat().st_mtime_ns == written
    with pytest.raises(InputError, match="`price` is missing"):
        again.shares(pd.DataFrame({"product": ["a"], "make": "coda", "price": -99}))


def test_the_command_gives_json_and_the_report_leads_with_what_a_client_reads():
    result = hula("shares", mixed().path, "-", "--json", "--by", "region", stdin=grouped(LINEUP).to_csv(index=False))
    assert list(json.loads(result.stdout)["rows"][0]) == ["region", "product", "estimate", "lower", "upper"]
    page = (mixed().path / "report.html").read_text("utf-8")
    sections = ["What matters most", "Part-worths", "Willingness to pay", "Data and model"]
    assert [part.partition("<")[0] for part in page.split("<h2>")[1:5]] == sections
    assert page.count("a product, among typical ones</text>") == 1 and 'class="verdict good"' not in page


def test_a_segments_willingness_to_pay_is_its_own_peoples():
    tastes, table = joint_draws()[1], mixed().effects(wtp=True, by="region").query("coefficient == 'coda'")
    ratios = tastes[..., 1] / -tastes[..., 3]
    assert_summarises(table, np.column_stack([np.median(ratios[:, own], axis=1) for own in (NORTH, ~NORTH)]))


def test_a_search_leaves_an_attribute_empty_just_where_it_does_not_apply():
    table = survey().assign(extra=lambda x: x["price"].where(x["size"] == "small"))
    run = fit(table=table, attributes={"size": "size", "extra": "fill(extra, 0)"})
    found = run.shares(LINEUP.assign(extra=1.0), search="P1")
    assert len(found) == 1 + len(PRICES) and (found["extra"].isna() == (found["size"] == "large")).all()
