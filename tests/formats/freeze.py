"""Saves small runs of the current format as tests/formats/version-N.zip: `python -m tests.formats.freeze`.

Run it once when FORMAT_VERSION is raised. It never replaces an archive, because those stand for released versions.
"""

import shutil
import signal
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

import hulacli
from hulacli.runs.migration import FORMAT_VERSION
from hulacli.samplers.registry import METHODS
from tests.support import choice_config, simulate_choices

SAMPLER = {"iterations": 80, "burn_in": 50, "chains": 1, "seed": 1, "checkpoint_seconds": 0}


def stopped_half_way(method):
    step = METHODS[method].step

    def stopping(self, state, chain, iteration):
        if iteration == 65:
            signal.raise_signal(signal.SIGINT)
        return step(self, state, chain, iteration)

    return mock.patch.object(METHODS[method], "step", stopping)


def write_runs(folder):
    table = simulate_choices(120, 3, income=0.5)
    table = table.assign(region=np.where(table.index % 2, "north", "south"), shop=table.index // 6)
    table["hours"] = np.maximum(table["income"] + np.log(table["price_A"]), 0)
    models = {
        "tobit": {"outcome": "hours", "covariates": ["income", "region"], "lower": 0},
        "random-coefficients": {"outcome": "hours", "covariates": ["income"], "group": "shop", "random": ["intercept"]},
        "stochastic-volatility": {"outcome": "income"},
    }
    configs = {name: {"model": {"type": name} | model, "sampler": SAMPLER} for name, model in models.items()}
    for name, covariance in {"full": "full", "factor": {"factors": 1}}.items():
        configs[name] = choice_config(table, SAMPLER, characteristics=["region"], covariance=covariance)
    for name, random in {"clustered": None, "panel": ["intercept", "log_price"]}.items():
        configs[name] = choice_config(table, SAMPLER, random=random)
        configs[name]["data"] |= {"person": "shop", "holdout": "last"}
    logits = {"nested": {"nests": {"near": ["A", "B"]}}, "log-normal": {"random": ["log_price"]}}
    for name, keys in logits.items():
        configs[name] = choice_config(table, SAMPLER, type="multinomial-logit", sign={"log_price": "negative"}, **keys)
        configs[name]["data"] |= {"person": "shop"} if "random" in keys else {}
    for name, config in configs.items():
        run = hulacli.fit(config, table, output=folder / "finished" / name)
        run.predict().to_parquet(run.path / "expected.parquet")
    for method in METHODS.keys() - {"pm-hmc"}:
        config = choice_config(table, SAMPLER | {"method": method})
        with stopped_half_way(method), suppress(KeyboardInterrupt):
            hulacli.fit(config, table, output=folder / "unfinished" / method)
    with stopped_half_way("pm-hmc"), suppress(KeyboardInterrupt):
        hulacli.fit(configs["panel"], table, output=folder / "unfinished" / "panel")


if __name__ == "__main__":
    archive = Path(__file__).with_name(f"version-{FORMAT_VERSION}.zip")
    if archive.exists():
        raise SystemExit(f"{archive} exists.")
    with tempfile.TemporaryDirectory() as scratch:
        write_runs(Path(scratch))
        for path in Path(scratch).glob("*/*/*"):
            if path.name in ("run.json", "config.yaml"):
                path.write_text(path.read_text().replace(f"{path.parent}/", "").replace(str(path.parent), "."))
            elif path.name in ("report.html", ".lock"):
                path.unlink()
        shutil.make_archive(str(archive.with_suffix("")), "zip", scratch)
