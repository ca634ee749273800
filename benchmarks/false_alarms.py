"""How often does `hula check` report a finding when the model is right?

    python -m benchmarks.false_alarms [--sets 50]

The simulated data sets take turns among the models below. Each has 300 people with 6 cases of four alternatives, or
2,000 independent cases, and gets a short fit. The exit code is 1 if more than one in ten has a finding.
"""

import argparse
import logging
import sys
import tempfile
import time
from itertools import cycle

import pandas as pd

import hulacli
from tests.panels import shoppers_config, simulate_shoppers
from tests.support import choice_config, simulate_choices, simulate_panel

SAMPLER = {"iterations": 200, "burn_in": 80, "chains": 2, "seed": 1}
INSTRUMENTS = {"price": {"cost": "cost_{alt}"}}
# For each logit: how its data is simulated, and its keys.
LOGITS = {
    "logit": ({}, {}),
    "logit, independent cases": ({}, {}),
    "logit, random intercepts": ({"spread": 1.0}, {"random": ["intercept"]}),
    "logit, random price": ({"slopes": 1.0}, {"random": ["price"]}),
    "logit, habit": ({"habit": 0.7}, {"habit": True}),
    "logit, habit and random intercepts": ({"habit": 0.7, "spread": 1.0}, {"habit": True, "random": ["intercept"]}),
    "logit, instruments": ({"foresight": 2.0}, {"instruments": INSTRUMENTS}),
}
PROBITS = ("probit, independent errors", "probit, full covariance", "probit, random intercepts and price")


def problem(name: str, seed: int) -> tuple[pd.DataFrame, dict]:
    if name in LOGITS:
        truth, keys = LOGITS[name]
        alone = {"person": False, "order": None} if "independent" in name else {}
        return simulate_shoppers(*(2000, 1) if alone else (300, 6), seed, **truth), shoppers_config(
            alone, SAMPLER, **keys
        )
    if "random" in name:
        table = simulate_panel(300, 6, 4, seed)
        config = choice_config(table, SAMPLER, random=["intercept", "log_price"])
        return table, config | {"data": {"choice": "brand", "person": "household"}}
    sigma = [[1, 0.8, 0.3], [0.8, 1.2, 0.4], [0.3, 0.4, 0.8]] if "full" in name else None
    table = simulate_choices(2000, 4, seed, sigma)
    return table, choice_config(table, SAMPLER, covariance="full" if sigma else "independent")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=50)
    sets, rows = parser.parse_args().sets, []
    logging.getLogger("hulacli").setLevel(logging.ERROR)
    for seed, name in zip(range(sets), cycle([*LOGITS, *PROBITS])):
        table, config = problem(name, seed)
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            run = hulacli.fit(config, table, output=folder, threads=1)
            fitted, findings = time.process_time(), run.check(threads=1)
            rows.append((name, 1, len(findings) > 0, fitted - start, time.process_time() - fitted))
        for finding in findings.itertuples():
            print(f"seed {seed}, {name}: {finding.finding} (z = {finding.z:.1f})", flush=True)
    results = pd.DataFrame(rows, columns=["model", "sets", "alarms", "fit seconds", "check seconds"])
    how = {"sets": "sum", "alarms": "sum", "fit seconds": "median", "check seconds": "median"}
    print(results.groupby("model", sort=False).agg(how).round(2).to_string())
    print(f"{results['alarms'].sum()} of {sets} data sets have a finding.")
    sys.exit(int(results["alarms"].sum() > sets / 10))


if __name__ == "__main__":
    main()
