import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import hulacli
from hulacli.errors import InputError
from tests.panels import BRANDS, LONG, in_long_form, shoppers_config, simulate_shoppers
from tests.support import learn

TABLE = simulate_shoppers(4000, 1, foresight=3.0, markets=60)
ALONE, COST = {"person": False, "order": None}, {"price": {"cost": "cost_{alt}"}}
PRICES, COSTS = (TABLE.filter(like=name).to_numpy() for name in ("price_", "cost_"))
OWN = np.broadcast_to(np.eye(4)[:, 1:], (len(TABLE), 4, 3))


def first_stage():
    """The residuals as a function of the slopes, those slopes, and their covariance by market."""
    x, y = (each - each.mean(axis=1, keepdims=True) for each in (np.dstack([OWN, COSTS]), PRICES))
    bread = np.linalg.inv(np.einsum("cka,ckb->ab", x, x))
    slopes = bread @ np.einsum("cka,ck->a", x, y)
    sums = pd.DataFrame(np.einsum("cka,ck->ca", x, y - x @ slopes)).groupby(TABLE["market"]).sum().to_numpy()
    return lambda at: y - x @ at, slopes, bread @ sums.T @ sums @ bread * len(sums) / (len(sums) - 1)


def logit(control):
    x, chosen = np.dstack([OWN, PRICES, control]), TABLE["brand"].to_numpy(str)[:, None] == BRANDS
    return optimize.root(lambda b: np.einsum("cka,ck->a", x, chosen - special.softmax(x @ b, axis=1)), np.zeros(5)).x


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    config = shoppers_config(ALONE, {"seed": 1}, instruments=COST)
    return hulacli.fit(config, TABLE, output=tmp_path_factory.mktemp("instruments") / "run")


def test_the_intervals_are_those_of_refitting_both_stages(run):
    (residuals, slopes, covariance), summary = first_stage(), run.summary
    estimate = logit(residuals(slopes))
    moves = np.array([logit(residuals(slopes + 0.1 * x)) - estimate for x in np.linalg.cholesky(covariance).T]) * 10
    own = summary["sd"] / summary["robust_sd_ratio"]
    assert list(summary.index[3:]) == ["price", "control[price]"] and summary["robust_sd_ratio"]["price"] > 1.5
    # The prior pulls a little, beside four Monte Carlo errors.
    assert (abs(summary["mean"] - estimate) < 4 * own / summary["ess_bulk"] ** 0.5 + 0.003 * abs(estimate)).all()
    np.testing.assert_allclose(
        summary["sd"], np.hypot(own, np.linalg.norm(moves, axis=0)), rtol=4 / (2 * len(run.draws)) ** 0.5
    )
    (strength,) = (check.value for check in run.diagnose().checks if check.name == "instruments")
    assert strength == pytest.approx(slopes[3] ** 2 / covariance[3, 3]) and run.diagnose().trusted


def test_what_ifs_and_prices_hold_the_residual_fixed(run):
    (residuals, slopes, _), mean = first_stage(), run.summary["mean"].to_numpy()

    def shares(price):
        return special.softmax(
            np.dstack([OWN, np.c_[np.full(4000, price), PRICES[:, 1:]], residuals(slopes)]) @ mean, 1
        )

    np.testing.assert_allclose(run.predict(change="price_A = 2.2").filter(like="p_"), shares(2.2), atol=0.005)
    after = run.effects(change="price_A = 2.2").query("quantity == 'after'")["estimate"]
    np.testing.assert_allclose(after, shares(2.2).mean(axis=0), atol=0.003)
    best = optimize.minimize_scalar(lambda price: (1.3 - price) * shares(price)[:, 0].mean(), bounds=(1.3, 3)).x
    assert run.optimize(cost={"A": 1.3}, cases=4000)["estimate"][0] == pytest.approx(best, abs=0.01)


def test_a_lineup_keeps_each_cases_residuals(run):
    (residuals, slopes, _), prices = first_stage(), np.array([1.7, 2.0, 2.1, 2.3])
    utility = np.dstack([OWN, 0 * PRICES + prices, residuals(slopes)]) @ run.summary["mean"].to_numpy()
    found = run.shares(pd.DataFrame({"product": BRANDS[:3], "price": prices[:3]}))
    np.testing.assert_allclose(found["estimate"], special.softmax(utility[:, :3], axis=1).mean(axis=0), atol=0.003)


def test_weak_instruments_fail_the_verdict(tmp_path):
    table = simulate_shoppers(1000, 1, foresight=1.0, markets=60, pull=0.0)
    diagnosis = hulacli.fit(shoppers_config(ALONE, instruments=COST), table, output=tmp_path).diagnose()
    assert not diagnosis.trusted and "They are weak" in diagnosis.verdict


def test_a_missing_instrument_is_a_missing_value_in_either_layout(tmp_path):
    table = TABLE.assign(cost_B=TABLE["cost_B"].where(TABLE.index >= 7))
    with pytest.raises(InputError, match="`cost_B` is missing"):
        learn(tmp_path, table, shoppers_config(ALONE, instruments=COST))
    dropping = ALONE | {"missing": "drop"}
    wide, _ = learn(tmp_path, table, shoppers_config(dropping, instruments=COST))
    config = shoppers_config(dropping | LONG, attributes=["price"], instruments={"price": ["cost"]})
    long, _ = learn(tmp_path, in_long_form(table), config)
    assert wide.state["rows"] == long.state["rows"] == len(table) - 7
    np.testing.assert_allclose(wide.design.stage["strengths"], long.design.stage["strengths"])
    np.testing.assert_allclose(wide.state["scale"], long.state["scale"], rtol=1e-5)


def test_what_is_built_on_the_price_stays_out_of_the_first_stage(run, tmp_path):
    attributes = {"price": "price_{alt}", "low": "price_{alt} < 2"}
    model, _ = learn(tmp_path, TABLE, shoppers_config(ALONE, attributes=attributes, instruments=COST))
    assert model.design.stage["strengths"] == pytest.approx(run.model.design.stage["strengths"])


@pytest.mark.parametrize(
    ("instruments", "words"),
    [
        ({"prize": {"cost": "cost_{alt}"}}, "not one of model.attributes"),
        ({"price": {"cost": "cost_A"}}, "adds nothing"),
        ({"price": {"cost": "2 * price_{alt}"}}, "explain all"),
        ({"price": {"cost": "costs_{alt}"}}, "model.instruments.price.cost"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, instruments, words):
    with pytest.raises(InputError, match=words):
        learn(tmp_path, TABLE, shoppers_config(ALONE, instruments=instruments))
