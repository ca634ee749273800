"""The tobit, random coefficients and stochastic volatility against other software.

    python benchmarks/models.py real         AER::tobit on Affairs, lme4 on sleepstudy
    python benchmarks/models.py large        the same on simulated data: agreement, and time as a ratio to R's
    python benchmarks/models.py volatility   NumPyro on the S&P 500 returns of MASS::SP500

It needs Rscript with AER, lme4 and MASS (Debian: r-cran-aer r-cran-lme4 r-cran-mass), and for `volatility` a Python
with numpyro and pandas. It installs nothing. The exit code is 1 if a target is missed.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import models_data
import numpy as np
import pandas as pd

AFFAIRS = {
    "type": "tobit",
    "outcome": "affairs",
    "covariates": ["age", "yearsmarried", "religiousness", "occupation", "rating"],
    "lower": 0,
}
SLEEPSTUDY = {
    "type": "random-coefficients",
    "outcome": "Reaction",
    "covariates": ["Days"],
    "group": "Subject",
    "random": ["intercept", "Days"],
}

# Each leaves `estimate` and `error` in the order of hula's parameters, and the `seconds` of the fit alone.
R_TOBIT = """
library(AER)
seconds <- system.time(fit <- tobit({outcome} ~ {covariates}, left = {lower}, right = {upper}, data = d))[[3]]
estimate <- c(coef(fit), fit$scale)
error <- sqrt(diag(vcov(fit))) * c(rep(1, length(coef(fit))), fit$scale)
"""
# lme4 gives no errors for the variance components, so they come from the Hessian of its own deviance function.
R_PANEL = """
library(lme4)
seconds <- system.time(fit <- lmer({outcome} ~ {covariates} + ({slope} | {group}), d, REML = FALSE))[[3]]
spreads <- as.data.frame(VarCorr(fit))$sdcor
profiled <- update(fit, devFunOnly = TRUE)
deviance <- function(s) {{
  value <- profiled(c(s[1], s[2] * s[3], s[2] * sqrt(1 - s[3]^2)) / s[4])
  squares <- with(environment(profiled), resp$wrss() + pp$sqrL(1))
  value - nrow(d) * (1 + log(squares / nrow(d))) + nrow(d) * log(s[4]^2) + squares / s[4]^2
}}
estimate <- c(fixef(fit), spreads)
error <- sqrt(c(diag(as.matrix(vcov(fit))), diag(2 * solve(optimHess(spreads, deviance)))))
"""


def rscript(code):
    if not shutil.which("Rscript"):
        sys.exit(__doc__)
    result = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{result.stderr}\n{__doc__}")
    return result.stdout


def r_data(path, value):
    rscript(f"write.csv({value}, '{path.as_posix()}', row.names = FALSE)")
    return path


def r_fit(path, model):
    terms = {"upper": "Inf"} | model | {"covariates": " + ".join(model["covariates"])}
    code = R_TOBIT.format(**terms) if model["type"] == "tobit" else R_PANEL.format(slope=model["random"][1], **terms)
    output = rscript(f"d <- read.csv('{path.as_posix()}')\n{code}\ncat(seconds, rbind(estimate, error))")
    seconds, *values = map(float, output.split())
    return np.reshape(values, (-1, 2)), seconds


def hula_fit(path, model, sampler=None):
    """The summary, and the seconds of the whole command, from starting Python to the written report."""
    config = path.with_suffix(".yaml")
    config.write_text(
        json.dumps({"data": {"path": path.name}, "model": model, "sampler": {"seed": 1} | (sampler or {})})
    )
    command = [
        sys.executable,
        "-m",
        "hulacli",
        "fit",
        config,
        "-o",
        path.with_suffix(""),
        "--overwrite",
        "--json",
        "-q",
    ]
    start = time.perf_counter()
    result = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    seconds, summary = time.perf_counter() - start, pd.DataFrame(result["summary"]).set_index("parameter")
    trust = "trusted" if result["trusted"] else "NOT trusted"
    print(f"\n{path.stem}: method {result['method']}, smallest ESS {summary['ess_bulk'].min():.0f}, {trust}")
    return summary, seconds


def compared(summary, reference):
    table = summary[["mean", "sd"]].assign(reference=reference[:, 0], error=reference[:, 1])
    table = table.assign(gap=(table["mean"] - table["reference"]) / table["error"], width=table["sd"] / table["error"])
    print(table.to_string(float_format="{:.4g}".format))
    return table


def agrees(table, gap, width):
    largest, furthest = table["gap"].abs().max(), (table["width"] - 1).abs().max()
    print(f"largest gap {largest:.2f} errors (target {gap}), widths within {furthest:.1%} (target {width:.0%})")
    return largest <= gap and furthest <= width


def real(folder, options):
    """A posterior mean is not a maximum on data this small, so there is no target."""
    affairs = r_data(folder / "affairs.csv", "get(data('Affairs', package = 'AER'))")
    for path, model in ((affairs, AFFAIRS), (r_data(folder / "sleepstudy.csv", "lme4::sleepstudy"), SLEEPSTUDY)):
        compared(hula_fit(path, model, {"iterations": 2700})[0], r_fit(path, model)[0])
    return True


def large(folder, options):
    met = []
    for name, table, model in (
        ("simulated-hours", models_data.hours(options.rows), models_data.TOBIT),
        ("simulated-spending", models_data.spending(options.groups), models_data.PANEL),
    ):
        table.to_csv(path := folder / f"{name}.csv", index=False)
        (summary, seconds), (reference, r_seconds) = hula_fit(path, model), r_fit(path, model)
        met += [agrees(compared(summary, reference), 0.5, 0.15), seconds < 60, summary["ess_bulk"].min() >= 400]
        print(
            f"{len(table):,} rows: {seconds:.1f} s (target 60), {seconds / r_seconds:.2f} times R's {r_seconds:.1f} s"
        )
    return all(met)


def volatility(folder, options):
    path = r_data(folder / "sp500.csv", "data.frame(returns = MASS::SP500)")
    cached = options.reference or folder / "numpyro.csv"
    if not cached.exists():
        command = [options.python, Path(__file__).with_name("volatility_numpyro.py"), path, cached]
        if subprocess.run(command).returncode:
            sys.exit("NumPyro did not run. Give --python an interpreter that has numpyro and pandas.")
    reference = pd.read_csv(cached, index_col="parameter")
    print(reference[["n_eff", "r_hat", "divergences", "numpyro"]])
    summary, _ = hula_fit(path, models_data.VOLATILITY)
    return agrees(compared(summary, reference.loc[summary.index, ["mean", "std"]].to_numpy()), 0.2, 0.15)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (real, large, volatility)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the large tobit")
    parser.add_argument("--groups", type=int, default=100_000, help="of the large panel")
    parser.add_argument("--python", default=sys.executable, help="an interpreter that has numpyro")
    parser.add_argument("--reference", type=Path, help="a file that keeps NumPyro's summary from one run to the next")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(not parts[options.part](Path(folder), options))
