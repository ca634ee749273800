"""How long `hula optimize` and `hula compare` take, beside the fit that made a run of a model with prices.

python benchmarks/decisions.py RUN COST
"""

import shutil
import sys
import tempfile
from pathlib import Path

from effects import seconds

import hulacli


def main(path: str, cost: str) -> None:
    run = hulacli.load(path)
    fit, names = sum(run.record["timings"].values()), run.model.design.listed
    costs = [f"--cost={name}={cost}" for name in names]
    print(f"fit: {fit:.0f} s")
    with tempfile.TemporaryDirectory() as scratch:
        for task, arguments in {
            "one seller of two": ["optimize", path, *costs[:2]],
            f"{len(names)} sellers": ["optimize", path, *costs, *(f"--firm={name}" for name in names)],
            "comparing two such runs": ["compare", path, shutil.copytree(run.path, Path(scratch, "copy"))],
        }.items():
            taken = seconds(*arguments)
            print(f"{task}: {taken:.1f} s, {taken / fit:.2f} times the fit")


if __name__ == "__main__":
    main(*sys.argv[1:])
