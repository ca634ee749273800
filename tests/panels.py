"""A simulated logit panel with whatever a plain logit lacks. It owes nothing to the package's own code."""

import numpy as np
import pandas as pd

BRANDS = list("ABCD")
SHORT = {"iterations": 260, "burn_in": 60, "chains": 2, "seed": 1}


def simulate_shoppers(
    people, visits, seed=0, habit=0.0, spread=0.0, slopes=0.0, step=0.0, nest=0.0, foresight=0.0, markets=300, pull=1.0
):
    """Wide data in no order: `person`, `week`, `market`, `brand`, `price_A`... and `cost_A`... Price counts for -2.

    `spread` and `slopes` are the deviations of people's intercepts and price coefficients, and `nest` that of an error
    that A and B share. A price below 2 adds `step`. A price is its cost times `pull`, plus a surprise that adds
    `foresight` times itself to utility.
    """
    random = np.random.default_rng(seed)
    costs, surprises = random.uniform(-0.5, 0.5, (markets, 4)), random.normal(0, 0.3, (markets, 4))
    prices = (2 + pull * costs + surprises).round(3)
    tastes = np.array([0, 0.3, -0.2, -0.4]) + np.c_[np.zeros(people), spread * random.normal(size=(people, 3))]
    slope, last, weeks = -2 + slopes * random.normal(size=(people, 1)), np.zeros((people, 4)), []
    for week in range(-5, visits):
        market = random.integers(markets, size=people)
        utility = tastes + slope * prices[market] + step * (prices[market] < 2) + foresight * surprises[market]
        utility += habit * last + nest * random.normal(size=(people, 1)) * [1, 1, 0, 0]
        last = np.eye(4)[choice := (utility + random.gumbel(size=(people, 4))).argmax(axis=1)]
        ids = {"person": np.arange(people), "week": week, "market": market, "brand": np.array(BRANDS)[choice]}
        shown = {
            f"{x}_{b}": each[market, k]
            for x, each in (("price", prices), ("cost", costs))
            for k, b in enumerate(BRANDS)
        }
        weeks.append(pd.DataFrame(ids | shown))
    return pd.concat(weeks[5:]).sample(frac=1, random_state=seed).reset_index(drop=True)


def shoppers_config(data=None, sampler=SHORT, **model):
    plain = {"type": "multinomial-logit", "alternatives": BRANDS, "attributes": {"price": "price_{alt}"}}
    data = {"choice": "brand", "person": "person", "order": "week"} | (data or {})
    return {
        "data": {key: x for key, x in data.items() if x is not None},
        "model": plain | model,
        "sampler": dict(sampler),
    }


def in_long_form(table):
    rows = [
        table[["person", "week"]].assign(
            alt=x, price=table[f"price_{x}"], cost=table[f"cost_{x}"], chosen=table["brand"] == x
        )
        for x in BRANDS
    ]
    return pd.concat(rows).sort_index(kind="stable").astype({"chosen": int}).reset_index(drop=True)


LONG = {"choice": "chosen", "case": ["person", "week"], "alternative": "alt"}
