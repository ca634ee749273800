"""A simulated conjoint survey, and the forms in which it might be exported."""

import numpy as np
import pandas as pd

LEVELS = {"brand": ["Ash", "Elm", "Oak"], "price": [79.0, 99.5, 129.0]}
PART_WORTHS = {"Ash": 0.0, "Elm": 0.4, "Oak": 0.8}
KEYS = {"case": ["respondent", "task"], "alternative": "concept", "choice": "chosen"}
MODEL = {"attributes": ["brand", "price"], "characteristics": [], "outside": 4, "intercepts": False}


def survey(people=30, tasks=4, seed=0, prices=LEVELS["price"], slope=-0.02):
    """Long, with three concepts and a fourth row that is blank: none of these. Sigma is `independent`."""
    random, count = np.random.default_rng(seed), people * tasks
    brands, prices = random.choice(LEVELS["brand"], (count, 3)), random.choice(prices, (count, 3))
    utility = np.vectorize(PART_WORTHS.get)(brands) + slope * (prices - 100)
    utility = np.c_[utility, np.full(count, 0.5)] + random.normal(0, 0.5**0.5, (count, 4))
    person, blank = np.repeat(np.arange(count) // tasks, 4), np.full(count, np.nan)
    return pd.DataFrame(
        {
            "respondent": person + 1,
            "task": np.repeat(np.arange(count) % tasks + 1, 4),
            "concept": np.tile([1, 2, 3, 4], count),
            "brand": pd.Series(np.c_[brands.astype(object), [None] * count].ravel(), dtype=object),
            "price": np.c_[prices, blank].ravel(),
            "age": random.integers(20, 70, people)[person],
            "region": pd.Series(random.choice(["east", "north", "west"], people)[person], dtype=object),
            "chosen": (utility == utility.max(axis=1, keepdims=True)).ravel() * 1,
        }
    )


def labelled(rows):
    """With the chosen concept on every row."""
    return rows.assign(chosen=(rows.concept * rows.chosen).groupby([rows.respondent, rows.task]).transform("max"))


def only(rows, where, filler=None):
    return rows.assign(chosen=rows.chosen.astype(object).where(where, filler))


def ticked(rows, mark="x"):
    return only(rows.assign(chosen=mark), rows.chosen == 1)


def without_none(rows):
    return rows[rows.concept != 4]


def widened(rows):
    """With a flag column for each concept."""
    wide = rows.pivot(index=["respondent", "task", "age", "region"], columns="concept")
    wide.columns = [f"{name}_{concept}" for name, concept in wide.columns]
    return wide.drop(columns=["brand_4", "price_4"]).reset_index()
