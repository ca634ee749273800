"""Fitted runs on simulated choices, shared by the tests of effects, what-ifs and the report."""

import io
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import hulacli
from tests.support import QUICK, choice_config, hula, panel_config, simulate_choices, simulate_panel, write_case

_HOME = tempfile.TemporaryDirectory()


def fitted(table, config):
    folder = Path(tempfile.mkdtemp(dir=_HOME.name))
    return hulacli.fit(write_case(folder, table, config), threads=1)


@cache
def wide():
    """The data and the run: three brands, a base that is not the first, and each kind of column."""
    table, random = simulate_choices(600, seed=1, income=0.5), np.random.default_rng(2)
    table["region"] = random.choice(["east", "north", "west"], len(table))
    table["member"], table["code"] = random.integers(0, 2, len(table)), random.integers(1, 4, len(table))
    characteristics = ["income", "region", "member", {"second": "code == 2"}]
    return table, fitted(table, choice_config(table, base="B", characteristics=characteristics))


@cache
def long():
    """Four modes in long layout, a tenth of the rows absent, with a cost and a time."""
    random, modes, cases = np.random.default_rng(3), ["car", "bus", "rail", "air"], 500
    table = pd.DataFrame({"trip": np.repeat(np.arange(cases), 4), "mode": modes * cases})
    table["cost"], table["time"] = random.uniform(1, 5, len(table)), random.uniform(10, 40, len(table))
    table["income"] = np.repeat(random.uniform(1, 3, cases), 4)
    table = table[(random.random(len(table)) > 0.2) | table["mode"].isin(["car", "bus"])].copy()
    utility = -0.6 * table["cost"] - 0.06 * table["time"] + random.normal(0, 0.7, len(table))
    table["chosen"] = utility == utility.groupby(table["trip"]).transform("max")
    model = {"alternatives": modes, "attributes": ["cost", "time"], "characteristics": ["income"]}
    data = {"choice": "chosen", "case": "trip", "alternative": "mode"}
    return table, fitted(table, {"data": data, "model": model, "sampler": QUICK})


@cache
def binary():
    table = simulate_choices(800, alternatives=2, seed=4)
    return table, fitted(table, choice_config(table))


@cache
def panel():
    """Two brands, so that the tests can integrate a household's own intercept out."""
    table = simulate_panel(60, np.arange(60) % 7 + 1, alternatives=2, seed=5, deviations=(1.0, 0.0))
    table[["price_A", "price_B"]] **= 1 / 3  # so that demand is elastic, and has a best price
    sampler = {"iterations": 260, "burn_in": 60, "chains": 1, "seed": 1}
    return table, fitted(table, panel_config(table, sampler, random=["intercept"]))


@cache
def random_price(deviation=1.2):
    """Two brands, and a price coefficient of mean -1.5. Time costs more with income, and the rich answer more often."""
    random, incomes = np.random.default_rng(8), np.linspace(1, 5, 200)
    household = np.repeat(np.arange(200), np.where(incomes > 3, 9, 4))
    table = pd.DataFrame(random.uniform(1, 3, (len(household), 4)), columns=["price_A", "price_B", "time_A", "time_B"])
    table = table.assign(household=household, income=incomes[household])
    utility = random.normal(-1.5, deviation, 200)[household] * (table["price_B"] - table["price_A"])
    utility += random.normal(size=len(table)) - (0.1 + 0.25 * table["income"]) * (table["time_B"] - table["time_A"])
    table["brand"] = np.where(utility > 0, "B", "A")
    attributes = {"price": "price_{alt}", "time": "time_{alt}", "time_income": "time_{alt} * income"}
    sampler = {"iterations": 260, "burn_in": 60, "chains": 1, "seed": 1}
    return table, fitted(table, panel_config(table, sampler, attributes=attributes, random=["price"]))


def printed(*arguments, stdin=None):
    """The CSV that a command prints."""
    result = hula(*arguments, "--threads", 1, stdin=stdin)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


def shares(run, table):
    return run.predict(table).filter(like="p_").mean().to_numpy()
