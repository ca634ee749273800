"""Simulated data for the models other than the multinomial probit, with the values behind it.

It shares no code with hula. `python benchmarks/models_data.py` writes the small examples under data/ again.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

TOBIT = {"type": "tobit", "outcome": "hours", "covariates": ["age", "schooling", "kids"], "lower": 0, "upper": 52}
TOBIT_TRUTH = {"intercept": 10, "age": -0.4, "schooling": 2.5, "kids=yes": -12, "sigma": 20}

ORDERED = {
    "type": "ordered-probit",
    "outcome": "rating",
    "levels": ["Poor", "Fair", "Good", "Excellent"],
    "covariates": ["age", "wait", "region"],
}
ORDERED_TRUTH = {
    "age": 0.02,
    "wait": -0.08,
    "region=south": 0.4,
    "cut[Poor|Fair]": -1.0,
    "cut[Fair|Good]": -0.2,
    "cut[Good|Excellent]": 1.0,
}

PANEL = {
    "type": "random-coefficients",
    "outcome": "spend",
    "covariates": ["month", "promotion"],
    "group": "customer",
    "random": ["intercept", "month"],
}
PANEL_TRUTH = {
    "intercept": 250,
    "month": 10,
    "promotion": 15,
    "sd[intercept]": 25,
    "sd[month]": 6,
    "corr[intercept,month]": 0.3,
    "sigma": 25,
}

VOLATILITY = {"type": "stochastic-volatility", "outcome": "returns"}
VOLATILITY_TRUTH = {"mu": -0.4, "phi": 0.96, "sigma": 0.2}


def hours(rows, seed=0):
    random, truth = np.random.default_rng(seed), TOBIT_TRUTH
    age, schooling, kids = random.integers(20, 65, rows), random.integers(8, 19, rows), random.random(rows) < 0.4
    mean = truth["intercept"] + truth["age"] * age + truth["schooling"] * schooling + truth["kids=yes"] * kids
    outcome = random.normal(mean, truth["sigma"]).clip(TOBIT["lower"], TOBIT["upper"]).round(2)
    return pd.DataFrame({"hours": outcome, "age": age, "schooling": schooling, "kids": np.where(kids, "yes", "no")})


def ratings(rows, seed=0):
    random, (*slopes, low, middle, high) = np.random.default_rng(seed), ORDERED_TRUTH.values()
    age, wait, south = random.integers(18, 80, rows), random.gamma(3, 4, rows).round(1), random.random(rows) < 0.4
    level = np.digitize(np.c_[age, wait, south] @ slopes + random.normal(size=rows), [low, middle, high])
    region = np.where(south, "south", "north")
    return pd.DataFrame({"rating": np.array(ORDERED["levels"])[level], "age": age, "wait": wait, "region": region})


def spending(groups, seed=0):
    """Each customer is seen for 4 to 12 months."""
    random, truth = np.random.default_rng(seed), PANEL_TRUTH
    sizes = random.integers(4, 13, groups)
    customer = np.repeat(np.arange(groups), sizes)
    month = np.arange(len(customer)) - (np.cumsum(sizes) - sizes)[customer]
    promotion, correlation = (random.random(len(customer)) < 0.3).astype(int), truth["corr[intercept,month]"]
    own = random.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], groups, method="cholesky")[customer]
    mean = truth["intercept"] + truth["sd[intercept]"] * own[:, 0] + truth["promotion"] * promotion
    spend = random.normal(mean + (truth["month"] + truth["sd[month]"] * own[:, 1]) * month, truth["sigma"]).round(2)
    return pd.DataFrame({"customer": customer + 1, "month": month, "promotion": promotion, "spend": spend})


def returns(days, seed=0, truth=VOLATILITY_TRUTH):
    random = np.random.default_rng(seed)
    shocks = random.normal(0, truth["sigma"], days)
    shocks[0] /= np.sqrt(1 - truth["phi"] ** 2)
    volatility = np.exp((truth["mu"] + signal.lfilter([1], [1, -truth["phi"]], shocks)) / 2)
    return pd.DataFrame({"day": np.arange(1, days + 1), "returns": random.normal(0, volatility).round(4)})


if __name__ == "__main__":
    tables = {"hours": hours(1000), "ratings": ratings(1000), "spending": spending(150), "returns": returns(1500)}
    for name, table in tables.items():
        table.to_csv(Path(__file__).parents[1] / "data" / f"simulated-{name}.csv", index=False)
