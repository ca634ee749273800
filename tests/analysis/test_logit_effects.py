"""Effects, intervals, prices and exports of simulated logits with each kind of tastes, against brute force in NumPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

from hulacli.analysis.pricing import optimum
from hulacli.errors import InputError
from tests.markets import fitted

NAMES, PRICES, QUALITIES = list("ABC"), ["price_A", "price_B", "price_C"], ["good_A", "good_B", "good_C"]
KINDS = {
    "nested": {
        "nests": {"pair": ["B", "C"]},
        "scale": ["rich"],
        "sign": {"price": "negative"},
        "shifts": {"price": ["rich"]},
    },
    "classes": {"classes": 2, "membership": ["rich"]},
    "money": {"wtp_space": "price", "random": ["price", "good"], "shifts": {"price": ["rich"]}, "correlated": False},
}


@cache
def data():
    random, person = np.random.default_rng(0), np.arange(1200) // 8
    rich, prices, good = person % 2, random.uniform(1, 4, (1200, 3)), random.integers(0, 2, (1200, 3))
    keen = (random.random(150) < 0.45 + 0.3 * (np.arange(150) % 2))[person, None]
    utility = np.where(keen, 2.5 * good - 0.8 * prices, -2 * prices) + np.array([0, 0.4, 0])
    choice = np.array(NAMES)[(utility + random.gumbel(size=utility.shape)).argmax(axis=1)]
    return pd.DataFrame(np.c_[prices, good], columns=PRICES + QUALITIES).assign(id=person, rich=rich, choice=choice)


@cache
def run_of(kind):
    model = {
        "type": "multinomial-logit",
        "alternatives": NAMES,
        "attributes": {"price": "price_{alt}", "good": "good_{alt}"},
    }
    config = {"data": {"choice": "choice", "person": kind != "nested" and "id"}, "model": model | KINDS[kind]}
    return fitted(data(), config | {"sampler": {"iterations": 180, "burn_in": 80, "chains": 1, "seed": 1}})


def tastes(kind, rich):
    """Weights, the coefficients of price and quality, and the intercepts of B and C: each [draw, case, component]."""
    draws, rich = {name: x.to_numpy()[:, None, None] for name, x in run_of(kind).draws.items()}, rich[:, None]
    if kind == "classes":
        names = ["price", "good", "intercept[B]", "intercept[C]"]
        own = [np.concatenate([draws[f"class{k}[{name}]"] for k in (1, 2)], axis=2) for name in names]
        # The odds are those at which the mean probability over the people is the reported share.
        slope, odds = draws["membership[class2,rich]"], special.logit(draws["share[class2]"])
        for _ in range(40):
            odds = odds + 4 * (draws["share[class2]"] - (special.expit(odds) + special.expit(odds + slope)) / 2)
        return np.broadcast_arrays(special.expit((odds + slope * rich) * [-1, 1]), *own)
    shift = np.exp(draws["shift[price,rich]"] * rich)
    if kind == "nested":
        own = draws["price"] * shift, draws["good"], draws["intercept[B]"], draws["intercept[C]"]
        return np.broadcast_arrays(1.0, *(x * np.exp(draws["scale[rich]"] * rich) for x in own))
    nodes, masses = np.polynomial.hermite_e.hermegauss(7)
    factor = shift * np.exp(draws["log[price]"] + draws["sd[log[price]]"] * nodes.repeat(7))
    good = draws["wtp[good]"] + draws["sd[wtp[good]]"] * np.tile(nodes, 7)
    own = -1, good, draws["wtp[intercept[B]]"], draws["wtp[intercept[C]]"]
    return np.broadcast_arrays(np.outer(masses, masses).ravel() / masses.sum() ** 2, *(factor * x for x in own))


def probabilities(kind, cases):
    """[draw, case, alternative], for strangers."""
    weights, price, good, *intercepts = tastes(kind, cases["rich"].to_numpy())
    own = zip(PRICES, QUALITIES, [0, *intercepts])
    a, b, c = (price * cases[[x]].to_numpy() + good * cases[[y]].to_numpy() + z for x, y, z in own)
    closeness = run_of(kind).draws["lambda[pair]"].to_numpy()[:, None, None] if kind == "nested" else 1
    pair = special.expit(closeness * np.logaddexp(b / closeness, c / closeness) - a)
    second = pair * special.expit((b - c) / closeness)
    return np.stack([(weights * x).sum(axis=2) for x in (1 - pair, second, pair - second)], axis=2)


def assert_summarises(table, draws):
    """These are the same draws, so only the integrals differ: by far less than the posterior's deviation."""
    expected = np.c_[draws.mean(axis=0), np.quantile(draws, [0.025, 0.975], axis=0).T]
    assert (abs(table[["estimate", "lower", "upper"]].to_numpy() - expected) < 0.3 * draws.std(axis=0)[:, None]).all()


@pytest.mark.parametrize("kind", KINDS)
def test_effects_curves_intervals_and_prices(kind, monkeypatch):
    monkeypatch.setattr(optimum, "_DRAWS", (32, 32))
    run, cases = run_of(kind), data().drop(columns=["id", "choice"])[:96:8]
    now = probabilities(kind, cases)

    def shares(price):
        return probabilities(kind, cases.assign(price_B=price)).mean(axis=1)

    slopes = (shares(cases["price_B"] * 1.0001) / now.mean(axis=1) - 1) / 0.0001
    assert_summarises(run.effects(cases, column="price_B"), slopes)
    assert_summarises(run.effects(cases, change="price_B = 2").query("quantity == 'after'"), shares(2))
    curve = run.effects(cases[:1], curve="price_B", between=(1, 3)).query("value == 3")
    assert_summarises(curve, probabilities(kind, cases[:1].assign(price_B=3))[:, 0])
    predicted = run.predict(cases, intervals=True)[["p_B", "lower_B", "upper_B"]]
    assert_summarises(predicted.set_axis(["estimate", "lower", "upper"], axis=1), now[:, :, 1])
    best = run.optimize(cases, cost={"B": 1})
    profits = [(price - 1) * shares(price)[:, 1].mean() for price in best["estimate"][0] + np.array([-0.02, 0, 0.02])]
    assert np.argmax(profits) == 1 and any("total demand cannot fall" in note for note in best.attrs["notes"])


@pytest.mark.parametrize("kind", KINDS)
def test_mean_willingness_to_pay(kind):
    weights, price, good, *_ = tastes(kind, np.array([0, 1]))
    means, row = (weights * good / -price).sum(axis=2).mean(axis=1), run_of(kind).effects(wtp=True).iloc[-1]
    found = row[["mean", "mean_lower", "mean_upper"]].tolist()
    np.testing.assert_allclose(found, np.quantile(means, [0.5, 0.025, 0.975]), atol=0.1 * means.std())


@pytest.mark.parametrize("kind", KINDS)
def test_a_lineup_of_wide_data_has_the_mean_of_the_peoples_predictions(kind):
    lineup = pd.DataFrame({"product": ["C", "A"], "price": [2.0, 1.5], "good": [1, 0]})
    people = data()[::8].assign(price_C=2.0, price_A=1.5, good_C=1, good_A=0)
    table, expected = run_of(kind).shares(lineup), run_of(kind).predict(people, withdraw="B")[["p_C", "p_A"]].mean()
    assert (abs(table["estimate"] - expected.to_numpy()) < 0.1 * (table["upper"] - table["lower"])).all()


@pytest.mark.parametrize(
    ("kind", "variable", "label"),
    [("classes", "class1", "intercept[B]"), ("money", "sd", "log[price]"), ("money", "shift", "price,rich")],
)
def test_names_with_inner_brackets_are_exported(kind, variable, label, tmp_path):
    run, xarray = run_of(kind), pytest.importorskip("xarray")
    run.export(tmp_path / "draws.nc")
    found = xarray.load_dataset(tmp_path / "draws.nc", group="posterior", engine="h5netcdf")[variable]
    np.testing.assert_array_equal(found.sel({f"{variable}_dim": label})[0], run.draws[f"{variable}[{label}]"])
    assert f"{variable}[{label}]" in run.export(format="latex").attrs["text"]


def test_labelled_alternatives_are_the_only_products_and_the_advice_is_whole():
    with pytest.raises(InputError, match="'new' is not one of the alt.*set `intercepts: false` and remove `nests`"):
        run_of("nested").shares(pd.DataFrame({"product": ["A", "new"], "price": 2.0, "good": 1}))


def test_the_report_has_each_class_and_the_keys_of_the_model():
    run = run_of("classes")
    page = (run.path / "report.html").read_text("utf-8")
    assert f"<td>{run.summary['mean']['share[class2]']:.0%} ±" in page and "<th>membership</th>" in page
