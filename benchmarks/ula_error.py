"""The error of `ula` beside that of `hula` as the number of latents grows, on a simulated binary probit.

    python benchmarks/ula_error.py

With two alternatives there is one latent a case, and the exact posterior is known by quadrature. Both methods take the
same preconditioner, and ula's step is a fifth of hula's. It exits with 1 unless, on the largest data, hula's mean is
within a quarter of a deviation, ula's is not, and ula's own check says so.
"""

import argparse
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

import hulacli

STEPS = {"hula": "0.5/n", "ula": "0.1/n"}
TOLERATED = 0.25


def simulate(cases: int) -> pd.DataFrame:
    random = np.random.default_rng(cases)
    x = random.standard_normal(cases)
    return pd.DataFrame({"choice": np.where(random.standard_normal(cases) > x, "B", "A"), "x": x})


def exact_posterior(table: pd.DataFrame) -> tuple[float, float]:
    """The mean and deviation of the one coefficient, whose prior is N(0, 1)."""
    signed = np.where(table["choice"] == "B", table["x"], -table["x"])

    def log_density(slope: float) -> float:
        return special.log_ndtr(slope * signed).sum() - slope**2 / 2

    grid = optimize.minimize_scalar(lambda slope: -log_density(slope)).x + np.linspace(-15, 15, 101) / len(table) ** 0.5
    weights = special.softmax([log_density(slope) for slope in grid])
    return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)


def fit(table: pd.DataFrame, method: str, iterations: int, folder: Path) -> hulacli.Run:
    model = {"alternatives": ["A", "B"], "intercepts": False, "attributes": {"x": {"B": "x"}}}
    sampler = {"method": method, "step_size": STEPS[method], "preconditioner": "fisher", "chains": 1, "seed": 1}
    config = {
        "data": {"choice": "choice"},
        "model": model | {"prior": {"coefficient_variance": 1}},
        "sampler": sampler | {"iterations": iterations + 500, "burn_in": 500, "thin": 1},
    }
    return hulacli.fit(config, table, output=folder / f"{method}-{len(table)}", threads=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--latents", type=int, nargs="+", default=[100, 1000, 10_000, 100_000])
    parser.add_argument("--iterations", type=int, default=6000)
    given = parser.parse_args()
    logging.getLogger("hulacli").setLevel(logging.ERROR)

    print("Error of the mean in posterior deviations (+- its Monte Carlo error), and deviation over the exact one.\n")
    print("| latents | hula's error | hula's width | ula's error | ula's width | ula's own check |")
    print("|--:|--:|--:|--:|--:|---|")
    for cases in sorted(given.latents):
        table, cells, errors = simulate(cases), [f"{cases:,}"], {}
        mean, deviation = exact_posterior(table)
        with tempfile.TemporaryDirectory() as folder:
            for method in STEPS:
                run = fit(table, method, given.iterations, Path(folder))
                found = run.summary.loc["x"]
                errors[method] = abs(found["mean"] - mean) / deviation
                cells += [f"{errors[method]:.2f} +- {found['mcse'] / deviation:.2f}", f"{found['sd'] / deviation:.2f}"]
            bias = next(check for check in run.diagnose().checks if check.name == "bias")
        print(f"| {' | '.join(cells)} | {bias.value:.2f}, {'passed' if bias.passed else 'failed'} |", flush=True)
    return int(not errors["hula"] < TOLERATED < errors["ula"] or bias.passed)


if __name__ == "__main__":
    sys.exit(main())
