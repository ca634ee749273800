"""Do 90% intervals cover the truth 90% of the time?

    python benchmarks/interval_coverage.py [KIND] [--sets 50] [--cases N]

pooled     25,000 independent cases of four alternatives and one factor; each data set has its own intercepts
random     400 people with 6 cases of three alternatives; the means and deviations of their random coefficients
clustered  the same people, fitted with one set of tastes and `person`; the truth is that model's fit to 3 million cases
nested     a logit of 25,000 independent cases of four alternatives, two of them in a nest
classes    a logit of 600 people with 8 cases, in three latent classes
lognormal  a logit of 400 people with 6 cases, whose intercepts are normal and whose price is log-normal
money      the same in money space

Each simulated data set is fitted with no sampler settings. The parameters of one data set are correlated, so the
sampling error is taken from the spread between data sets. The exit code is 1 if the coverage is more than 2.5 such
errors from 90%.
"""

import argparse
import multiprocessing
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hulacli
from hulacli.datasets.simulating import simulate

POOLED = {
    "data": {"choice": "brand"},
    "model": {
        "alternatives": list("ABCD"),
        "attributes": {"log_price": "log(price_{alt})"},
        "covariance": {"factors": 1},
    },
    "simulate": {
        "cases": 25_000,
        "parameters": {"log_price": -1},
        "loadings": {"B": 0.8, "C": 0.6, "D": 0.7},
        "deviations": {"B": 0.75, "C": 0.7, "D": 0.6764},
    },
}
TASTES = {"intercept[B]": 0.4, "intercept[C]": -0.3, "log_price": -1.2, "cor[intercept[B],intercept[C]]": 0.4}
TASTES |= {"sd[intercept[B]]": 1.0, "sd[intercept[C]]": 0.8, "sd[log_price]": 0.6}
PANEL = {
    "data": {"choice": "brand", "person": "household"},
    "model": {"alternatives": list("ABC"), "attributes": {"log_price": "log(price_{alt})"}, "random": "all"},
    "simulate": {"cases": 2400, "cases_per_person": 6, "parameters": TASTES},
}
LOGIT = {"type": "multinomial-logit", "attributes": {"price": "price_{alt}"}}
NESTED = {
    "data": {"choice": "brand"},
    "model": LOGIT | {"alternatives": list("ABCD"), "nests": {"near": ["B", "C"]}},
    "simulate": {"cases": 25_000, "parameters": {"price": -1.5, "lambda[near]": 0.6}},
}
SEGMENTS = {"share": (0.5, 0.3, 0.2), "price": (-1, -4, -0.5), "intercept[B]": (1, 0, -1), "intercept[C]": (-1, 0, 2)}
CLASSES = {
    "data": PANEL["data"],
    "model": LOGIT | {"alternatives": list("ABC"), "classes": 3},
    "simulate": {
        "cases": 4800,
        "parameters": {
            f"share[class{k + 1}]" if name == "share" else f"class{k + 1}[{name}]": value
            for name, values in SEGMENTS.items()
            for k, value in enumerate(values)
        },
    },
}


def skewed(pattern: str, **keys: object) -> dict:
    truth = {"log[price]": 0.5, "sd[log[price]]": 0.7}
    for name, mean, deviation in (("B", 0.4, 1.0), ("C", -0.3, 0.8)):
        truth |= {(label := pattern.format(f"intercept[{name}]")): mean, f"sd[{label}]": deviation}
    model = LOGIT | {"alternatives": list("ABC"), "random": "all"} | keys
    return {"data": PANEL["data"], "model": model, "simulate": PANEL["simulate"] | {"parameters": truth}}


KINDS = {"pooled": POOLED, "random": PANEL, "clustered": PANEL, "nested": NESTED, "classes": CLASSES}
KINDS |= {"lognormal": skewed("{}", sign={"price": "negative"}), "money": skewed("wtp[{}]", wtp_space="price")}
LARGE_SAMPLE = 3_000_000


def fitted(
    kind: str, cases: int | None, seed: int, folder: str, threads: int | None = 1
) -> tuple[hulacli.Run, pd.Series]:
    config, path = KINDS[kind], f"data.path={Path(folder, 'data.parquet')}"
    settings = [path, f"simulate.seed={seed}", f"sampler.seed={seed}", *[f"simulate.cases={cases}"] * bool(cases)]
    truth = pd.Series(simulate(config, overrides=settings)["parameters"])
    settings += ["model.random=null"] * (kind == "clustered")
    return hulacli.fit(config, output=Path(folder, "run"), overrides=settings, threads=threads), truth


def one_set(kind: str, cases: int | None, limit: pd.Series | None, seed: int) -> tuple[pd.Series, str]:
    """The posterior probability below each true value, and what the run was like."""
    with tempfile.TemporaryDirectory() as folder:
        run, truth = fitted(kind, cases, seed, folder)
        truth = truth[~truth.index.str.startswith("cor[")] if limit is None else limit
        return (run.draws[truth.index] < truth).mean(), f"{run.record['method']}, trusted: {run.diagnose().trusted}"


def large_sample_values() -> pd.Series:
    with tempfile.TemporaryDirectory() as folder:
        return fitted("clustered", LARGE_SAMPLE, 0, folder, threads=None)[0].summary["mean"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kind", nargs="?", choices=list(KINDS), default="pooled")
    parser.add_argument("--sets", type=int, default=50)
    parser.add_argument("--cases", type=int)
    given = parser.parse_args()
    limit = large_sample_values() if given.kind == "clustered" else None
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        ranks, runs = zip(*pool.map(partial(one_set, given.kind, given.cases, limit), range(1, given.sets + 1)))
    print(dict(Counter(runs)))
    distances, misses = (pd.DataFrame(ranks) - 0.5).abs(), {}
    for level in (0.5, 0.9):
        by_set = (distances < level / 2).mean(axis=1)
        error = by_set.std() / np.sqrt(len(by_set))
        misses[level] = abs(by_set.mean() - level) / error
        print(f"{level:.0%} intervals cover {by_set.mean():.1%} +- {error:.1%} of {distances.size} true values")
    print("90% intervals, by parameter:", (distances < 0.45).mean().round(2).to_dict())
    return int(misses[0.9] > 2.5)


if __name__ == "__main__":
    sys.exit(main())
