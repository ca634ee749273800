"""How long `hula shares --search` takes for 100,000 designs and 600 simulated people, in the units of performance.py.

python benchmarks/design_search.py [THREADS]
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
import peers
from performance import Benchmark, show

import hulacli

LEVELS = {name: list("vwxyz"[:count]) for name, count in zip("abcdefg", (5, 5, 5, 5, 4, 4, 2))}
PRICES, PEOPLE, TASKS, PRODUCTS = [10, 15, 20, 25, 30], 600, 12, 12


def survey() -> dict:
    worths = [f"{name}={level}" for name, levels in LEVELS.items() for level in levels[1:]]
    truth = {name: (k % 7 - 3) / 4 for k, name in enumerate(worths)} | {f"sd[{name}]": 0.8 for name in worths}
    model = {"type": "multinomial-logit", "alternatives": [1, 2, 3, 4], "intercepts": False}
    return {
        "data": {"case": ["respondent", "task"], "alternative": "concept", "choice": "chosen", "person": "respondent"},
        "model": model | {"attributes": [*LEVELS, "price"], "random": "all", "correlated": False},
        "simulate": {
            "cases_per_person": TASKS,
            "seed": 1,
            "columns": LEVELS | {"price": PRICES},
            "parameters": truth | {"price": -0.12, "sd[price]": 0.04},
        },
        # The search costs the same however well the posterior is sampled.
        "sampler": {"chains": 1, "iterations": 620, "burn_in": 120, "seed": 1},
    }


def main(threads: str = "2") -> None:
    with tempfile.TemporaryDirectory() as scratch:
        benchmark, lineup = Benchmark(Path(scratch)), Path(scratch, "lineup.csv")
        data = benchmark.simulated(survey(), PEOPLE * TASKS)[0]
        run = hulacli.fit(survey(), data, output=Path(scratch, "run"), threads=int(threads))
        pd.read_parquet(data)[[*LEVELS, "price"]][:PRODUCTS].to_csv(lineup, index_label="product")
        command = [sys.executable, "-m", "hulacli", "shares", run.path, lineup, "--threads", threads, "--json"]
        peers.measure(command)  # compiles
        tasks = {"shares of 12 products": [], "100,000 designs": ["--search", 0, "--cost", 4]}
        found = {name: peers.measure(command + options) for name, options in tasks.items()}
        assert "All 100,000 designs" in found["100,000 designs"].output
        unit = benchmark.unit
    rows = ([name, f"{x.seconds:.1f}", f"{x.seconds / unit:.1f}", f"{x.megabytes:.0f}"] for name, x in found.items())
    show([f"600 simulated people (a unit is {unit:.2f} s)", "seconds", "units", "MB"], *rows)


if __name__ == "__main__":
    peers.require_r()
    main(*sys.argv[1:])
