"""Do 90% intervals cover the truth 90% of the time?

    python benchmarks/interval_coverage.py [--sets 50] [--cases 25000]

Each simulated data set has four alternatives and one factor, and its own intercepts. It is fitted with no sampler
settings. The parameters of one data set are correlated, so the sampling error is taken from the spread between data
sets. The exit code is 1 if the coverage is more than 2.5 such errors from 90%.
"""

import argparse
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


def one_set(cases: int, seed: int) -> tuple[pd.Series, str]:
    """The posterior probability below each true value, and what the run was like."""
    with tempfile.TemporaryDirectory() as folder:
        config = {
            "data": {"path": str(Path(folder, "data.parquet")), "choice": "brand"},
            "model": {
                "alternatives": list("ABCD"),
                "attributes": {"log_price": "log(price_{alt})"},
                "covariance": {"factors": 1},
            },
            "sampler": {"seed": seed},
            "simulate": {
                "cases": cases,
                "seed": seed,
                "parameters": {"log_price": -1},
                "loadings": {"B": 0.8, "C": 0.6, "D": 0.7},
                "deviations": {"B": 0.75, "C": 0.7, "D": 0.6764},
            },
        }
        truth = pd.Series(simulate(config)["parameters"])
        run = hulacli.fit(config, output=Path(folder, "run"), threads=1)
        return (run.draws[truth.index] < truth).mean(), f"{run.record['method']}, trusted: {run.diagnose().trusted}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sets", type=int, default=50)
    parser.add_argument("--cases", type=int, default=25_000)
    given = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        ranks, runs = zip(*pool.map(partial(one_set, given.cases), range(1, given.sets + 1)))
    print(dict(Counter(runs)))
    distances, misses = (pd.DataFrame(ranks) - 0.5).abs(), {}
    for level in (0.5, 0.9):
        by_set = (distances < level / 2).mean(axis=1)
        error = by_set.std() / np.sqrt(len(by_set))
        misses[level] = abs(by_set.mean() - level) / error
        print(f"{level:.0%} intervals cover {by_set.mean():.1%} +- {error:.1%} of {distances.size} true values")
    return int(misses[0.9] > 2.5)


if __name__ == "__main__":
    sys.exit(main())
