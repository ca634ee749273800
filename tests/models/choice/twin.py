"""What the choice model computes, in plain NumPy and SciPy, from a table and the reported parameters by name."""

from itertools import permutations

import numpy as np
import pandas as pd
from scipy import special, stats

NAMES = list("ABCD")
MODEL = {
    "type": "multinomial-logit",
    "alternatives": NAMES,
    "attributes": {"price": "price_{alt}", "size": "size_{alt}"},
    "available": "on_{alt}",
}


def market(people, visits, seed=0):
    """Covariates far from 0, a few unavailable alternatives, and choices that owe nothing to them."""
    random, cases = np.random.default_rng(seed), people * visits
    person = np.arange(cases) % people
    table = {"person": person, "age": random.normal(45, 10, people)[person].round(), "rush": random.random(cases) < 0.3}
    offered = random.random((cases, 4)) < 0.85
    offered[np.arange(cases)[:, None], random.random((cases, 4)).argsort(axis=1)[:, :2]] = True
    for k, name in enumerate(NAMES):
        table[f"price_{name}"] = random.normal(20 + 3 * k, 2, cases).round(2)
        table |= {f"size_{name}": random.normal(k, 1, cases).round(2), f"on_{name}": offered[:, k] * 1}
    return pd.DataFrame(table).assign(rush=lambda x: x["rush"] * 1, choice=pick(random.random((cases, 4)) + offered))


def shelves(items, cases, offered):
    """Long data and its config: a few of many items in each case, alike but for a price whose coefficient is -1."""
    random = np.random.default_rng(0)
    shown = random.random((cases, items)).argsort(axis=1)[:, :offered]
    price = random.normal(5, 0.3, items)[shown] + random.normal(size=shown.shape)
    taken = np.arange(offered) == (random.gumbel(size=shown.shape) - price).argmax(axis=1)[:, None]
    table = {"case": np.arange(cases).repeat(offered), "item": [f"i{k}" for k in shown.ravel()], "price": price.ravel()}
    data = {"choice": "choice", "case": "case", "alternative": "item", "person": False}
    model = {"type": "multinomial-logit", "attributes": ["price"]}
    return pd.DataFrame(table).assign(choice=taken.ravel() * 1), {"data": data, "model": model}


def pick(utilities):
    return np.array(NAMES)[utilities.argmax(axis=1)]


def columns(table, stem):
    return table[[f"{stem}_{name}" for name in NAMES]].to_numpy(float)


def utilities(table, given, tastes=None, signs=()):
    """[..., case, alternative]. `tastes` has, by name, what people add to an index; `signs` names the logs."""

    def index(name, *spellings):
        spelt = next(each for each in spellings if each in given)
        value = np.log(abs(given[spelt])) if name in signs and not spelt.startswith("log[") else given[spelt]
        shifts = sum(given.get(f"shift[{name},{z}]", 0) * table[z].to_numpy() for z in ("age", "rush"))
        return (value + shifts + (tastes or {}).get(name, 0))[..., None]

    price = index("price", "price", "log[price]")
    price = -np.exp(price) if "price" in signs else price
    rest = index("size", "size", "wtp[size]") * columns(table, "size")
    for k, name in enumerate(f"intercept[{name}]" for name in NAMES[1:]):
        rest = rest + index(name, name, f"wtp[{name}]") * (np.arange(4) == k + 1)
    total = price * columns(table, "price") + (-price * rest if "wtp[size]" in given else rest)
    scale = np.exp(sum(given.get(f"scale[{z}]", 0) * table[z].to_numpy() for z in ("age", "rush")))
    return np.where(columns(table, "on") > 0, total * scale[:, None], -np.inf)


def logit(values, lambda_=1.0):
    """Probabilities, with A and C in a nest."""
    weights = np.exp((values - values.max(axis=-1, keepdims=True)) / [lambda_, 1, lambda_, 1])
    nest = np.maximum(weights[..., [0, 2]].sum(axis=-1, keepdims=True), 1e-300)
    weights[..., [0, 2]] *= nest ** (lambda_ - 1)
    return weights / weights.sum(axis=-1, keepdims=True)


def probit(values):
    """Probabilities under independent errors with a variance of a half, on a fine grid."""
    x = np.linspace(-9, 9, 181)[:, None, None, None]
    gaps = (np.maximum(values, -1e3)[:, :, None] - np.maximum(values, -1e3)[:, None]) * 2**0.5
    below = np.where(np.eye(4), 1, special.ndtr(x + gaps)).prod(axis=3)
    return 0.1 * (stats.norm.pdf(x[..., 0]) * below).sum(axis=0) * np.isfinite(values)


def chosen(table, probabilities):
    return probabilities[..., np.arange(len(table)), table["choice"].map(NAMES.index).to_numpy()]


def ranking(values, ranks, lambda_=1.0):
    """The probability of one case's ranking: the sum over the orders that it allows, of successive choices."""
    total = 0.0
    for order in permutations(np.flatnonzero(np.isfinite(values))):
        if (np.diff(ranks[list(order)]) >= 0).all():
            left = (np.where(np.isin(range(4), order[place:]), values, -np.inf) for place in range(len(order)))
            total += np.prod([logit(each, lambda_)[k] for each, k in zip(left, order)])
    return total


def by_person(table, logs):
    """[..., person] from [..., case]."""
    return logs @ (table["person"].to_numpy()[:, None] == np.unique(table["person"]))


def normal_grid(points, deviations, correlation=0.0):
    """Gauss and Hermite's nodes [taste, node, 1] for one or two tastes, and their weights."""
    places, weights = np.polynomial.hermite_e.hermegauss(points)
    nodes = np.array(np.meshgrid(*[places] * len(deviations))).reshape(len(deviations), -1)
    nodes[1:] = correlation * nodes[0] + np.sqrt(1 - correlation**2) * nodes[1:]
    weights = np.prod(np.meshgrid(*[weights / weights.sum()] * len(deviations)), axis=0).ravel()
    return (np.array(deviations)[:, None] * nodes)[:, :, None], weights
