"""Simulated data that owes nothing to the package's own code, and ways to run the command."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from click.testing import CliRunner

from hulacli.cli.main import hula as command
from hulacli.data.store.arrays import Store
from hulacli.runs.inputs import Inputs
from hulacli.runs.request import Request

ROOT = Path(__file__).parents[1]
HULA = [sys.executable, "-m", "hulacli"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}

# A few hundred cheap iterations, for tests of anything but the posterior.
QUICK = {"method": "hula", "preconditioner": "fisher", "noise": "corrected", "iterations": 200, "chains": 2, "seed": 1}


def simulate_choices(cases, alternatives=3, seed=0, sigma=None, price=-1.0, income=0.0):
    """Wide data: `brand` (A, B, ...), `price_A`..., and `income`. Intercepts fall from 0.3 to -0.3."""
    random = np.random.default_rng(seed)
    names = [chr(65 + k) if alternatives <= 26 else f"A{k}" for k in range(alternatives)]
    sigma = (np.eye(alternatives - 1) + 1) / 2 if sigma is None else np.asarray(sigma)
    prices, incomes = np.exp(random.normal(0, 0.5, (cases, alternatives))).round(3), random.normal(size=cases).round(3)
    utility = np.linspace(0.3, -0.3, alternatives - 1) + price * np.log(prices[:, 1:] / prices[:, :1])
    utility += income * incomes[:, None] + random.normal(size=utility.shape) @ np.linalg.cholesky(sigma).T
    table = pd.DataFrame(prices, columns=[f"price_{name}" for name in names]).assign(income=incomes)
    table.insert(0, "brand", np.array(names)[np.c_[np.zeros(cases), utility].argmax(axis=1)])
    return table


def simulate_rankings(cases, alternatives=4, seed=0, deviation=0.0, visits=1):
    """`simulate_choices` with `rank_A`... and a `household`, whose price coefficient has this deviation."""
    table, random = simulate_choices(cases, alternatives, seed), np.random.default_rng(seed + 1000)
    prices, household = table.filter(like="price_"), np.arange(cases) // visits
    slopes = -1 + deviation * random.normal(size=(cases, 1))[household]
    utility = np.r_[0, np.linspace(0.3, -0.3, alternatives - 1)] + slopes * np.log(prices.to_numpy())
    ranks = 1 + (-utility - random.normal(size=utility.shape) / 2**0.5).argsort(axis=1).argsort(axis=1)
    names = np.array([column.removeprefix("price_") for column in prices])
    table = table.assign(brand=names[ranks.argmin(axis=1)], household=household)
    return table.assign(**{f"rank_{name}": each for name, each in zip(names, ranks.T)})


def choice_config(table, sampler=QUICK, **model):
    """The config that matches `simulate_choices`, without a path."""
    names = [column.removeprefix("price_") for column in table if column.startswith("price_")]
    model = {"alternatives": names, "attributes": {"log_price": "log(price_{alt})"}} | model
    return {"data": {"choice": "brand"}, "model": model, "sampler": dict(sampler)}


def write_case(folder, table, config):
    """Save data and its config in `folder`, with the run going to `folder`/run. Returns the config's path."""
    table.to_parquet(folder / "data.parquet")
    config = config | {"data": config["data"] | {"path": "data.parquet"}, "output": "run"}
    (folder / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder / "config.yaml"


def hula(*arguments, stdin=None):
    """Run the command in this process, giving `exit_code`, `stdout` and `stderr`. A traceback fails the test."""
    return CliRunner().invoke(command, [str(argument) for argument in arguments], input=stdin, catch_exceptions=False)


def hula_process(*arguments, **options):
    """Run the command in a process of its own, which takes a few seconds more."""
    return subprocess.run(
        [*HULA, *map(str, arguments)], capture_output=True, text=True, **{"env": ENVIRONMENT} | options
    )


def learn(folder, table, config):
    """The model and its posterior, without sampling."""
    request = Request.read(config, [])
    model, _ = request.learn(Inputs.open(request.config, table, None, folder, "config"), folder)
    return model, model.posterior(Store(folder / "in"))


def differences(function, point, step):
    """The gradient of a function of a vector, by central differences."""
    return np.array([function(point + move) - function(point - move) for move in step * np.eye(len(point))]) / (
        2 * step
    )


def simulate_panel(people, visits, alternatives=3, seed=0, deviations=(0.8, 0.5), sigma=None):
    """`simulate_choices` with a `household`, whose intercepts and price coefficient have these two deviations.

    `visits` is a number, or one for each household. The households' rows are interleaved.
    """
    random = np.random.default_rng(seed)
    household = random.permutation(np.repeat(np.arange(people), visits))
    table, others = simulate_choices(len(household), alternatives, seed + 1000), alternatives - 1
    sigma = (np.eye(others) + 1) / 2 if sigma is None else np.asarray(sigma)
    logs = np.log(table.filter(like="price_").to_numpy())
    intercepts = np.linspace(0.3, -0.3, others) + deviations[0] * random.normal(size=(people, others))
    slopes = -1 + deviations[1] * random.normal(size=(people, 1))
    utility = intercepts[household] + slopes[household] * (logs[:, 1:] - logs[:, :1])
    utility += random.normal(size=utility.shape) @ np.linalg.cholesky(sigma).T
    names = np.array([column.removeprefix("price_") for column in table.filter(like="price_")])
    return table.assign(brand=names[np.c_[np.zeros(len(table)), utility].argmax(axis=1)], household=household + 100)


def panel_config(table, sampler=None, data=None, **model):
    """The config that matches `simulate_panel`. By default it has a short run of hmc."""
    sampler = {"iterations": 90, "burn_in": 40, "chains": 1, "seed": 1} if sampler is None else sampler
    config = choice_config(table, sampler, **{"random": ["intercept", "log_price"]} | model)
    return config | {"data": {"choice": "brand", "person": "household"} | (data or {})}


def long_form(table, alternatives="ABC"):
    """A row for each alternative of each `task`, which counts a household's cases."""
    table = table.assign(task=table.groupby("household").cumcount() + 1)
    rows = [
        table[["household", "task"]].assign(alt=name, price=table[f"price_{name}"], chosen=(table["brand"] == name) * 1)
        for name in alternatives
    ]
    return pd.concat(rows).sort_index(kind="stable").reset_index(drop=True)


def assert_exact_reparam(reparam, density, thetas):
    gaps, slopes = [], np.sin(np.arange(len(thetas[0])) + 1)
    for theta in thetas:
        point = reparam.point(theta)
        np.testing.assert_allclose(reparam.theta(point), theta, atol=1e-9)
        log_volume, gradient = reparam.pull_back(point, density(theta)[1])
        gaps.append(log_volume - np.linalg.slogdet(differences(reparam.theta, point, 1e-6))[1])
        moved = differences(lambda at: density(reparam.theta(at))[0] + reparam.pull_back(at, 0 * at)[0], point, 1e-6)
        np.testing.assert_allclose(gradient, moved, atol=1e-5)
        in_theta = reparam.linear(theta, slopes)[1]
        np.testing.assert_allclose(
            in_theta, differences(lambda at: reparam.linear(at, slopes)[0], theta, 1e-6), atol=1e-6
        )
        np.testing.assert_allclose(reparam.linear(theta, reparam.slopes(theta, in_theta))[1], in_theta, atol=1e-8)
    assert np.ptp(gaps) < 1e-6
