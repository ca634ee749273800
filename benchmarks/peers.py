"""Runs R's MNP and bayesm, and measures whole processes."""

import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

# Each reads `d` (the choice as 0, 1, ... and then a log price for each alternative) and defines fit(iterations), which
# returns a row for each draw: intercepts, the price coefficient, and Sigma's lower triangle.
_FITS = {
    "MNP": """
suppressMessages(library(MNP))
J <- ncol(d) - 2
d$y <- factor(d$y, levels = 0:J)
prices <- as.call(c(quote(list), setNames(lapply(names(d)[-1], as.name), 0:J)))
fit <- function(iterations) eval(bquote(
  mnp(y ~ 1, choiceX = .(prices), cXnames = "price", data = d, base = "0", n.draws = .(iterations))))$param
""",
    "bayesm": """
library(bayesm)
J <- ncol(d) - 2
X <- createX(J + 1, na = 1, nd = NULL, Xa = as.matrix(d[c(3:(J + 2), 2)]), Xd = NULL, DIFF = TRUE, base = J + 1)
fit <- function(iterations) {
  data <- list(p = J + 1, y = ifelse(d$y == 0, J + 1, d$y), X = X)
  capture.output(out <- rmnpGibbs(data, Mcmc = list(R = iterations, nprint = 0)))
  cbind(out$betadraw, out$sigmadraw[, lower.tri(diag(J), diag = TRUE)])
}
""",
}
PEERS = list(_FITS)
# A process's peak memory counts its parent's at the fork, so commands are started from this small one.
_LAUNCHER = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:])
print("\\n", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, end="")
sys.exit(code)
"""


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    output: str


def measure(command: list[object]) -> Measured:
    """Wall time and peak resident memory. Linux only."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)], stdout=subprocess.PIPE, text=True
    )
    if done.returncode:
        sys.exit(f"{command[0]} failed with exit code {done.returncode}.")
    output, _, kibibytes = done.stdout.rpartition("\n")
    return Measured(time.perf_counter() - start, int(kibibytes) * 1024 / 1e6, output)


def require_r() -> None:
    probe = ["Rscript", "-e", "library(MNP); library(bayesm)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        sys.exit(
            "This needs R with MNP and bayesm, and installs nothing. On Debian: apt install r-cran-mnp r-cran-bayesm"
        )


def save_for_r(choices: pd.Series, prices: pd.DataFrame, path: Path) -> Path:
    """`prices` has a column for each alternative, named after it, with the base first."""
    table = np.log(prices).add_prefix("p_")
    table.insert(0, "y", pd.Categorical(choices, prices.columns).codes)
    table.to_csv(path, index=False)
    return path


def _run(peer: str, data: Path, code: str) -> Measured:
    return measure(["Rscript", "-e", f"set.seed(1); d <- read.csv('{data}')\n{_FITS[peer]}\n{code}"])


def seconds_per_iteration(peer: str, data: Path) -> float:
    """From two run lengths, so that setting up is not counted."""
    return float(
        _run(peer, data, "t <- function(n) system.time(fit(n))[[3]]; t(2) -> x; cat((t(43) - t(3)) / 40)").output
    )


def sample(peer: str, data: Path, iterations: int, size: int) -> tuple[np.ndarray, Measured]:
    """The draws after a tenth of burn-in, rescaled to trace(Sigma) = J as hula reports them."""
    path = data.with_name(f"{peer}.csv")
    measured = _run(peer, data, f"s <- system.time(x <- fit({iterations}))[[3]]; write.csv(x, '{path}'); cat(s)")
    draws = pd.read_csv(path, index_col=0).to_numpy()[iterations // 10 :]
    coefficients, sigma = draws[:, : size + 1], draws[:, size + 1 :]
    scale = sigma[:, np.equal(*np.triu_indices(size))].mean(axis=1, keepdims=True)
    return np.hstack([coefficients / np.sqrt(scale), sigma / scale]), Measured(
        float(measured.output), measured.megabytes, ""
    )


def hierarchical_logit(data: Path, alternatives: int, iterations: int) -> tuple[np.ndarray, float]:
    """bayesm's rhierMnlRwMixture on long data with the columns person, chosen, and then the attributes.

    Returns draws of the population's means, deviations and correlations after a fifth of burn-in, and the seconds.
    """
    path = data.with_name("hierarchical.csv")
    code = f"""
set.seed(1); library(bayesm); d <- read.csv('{data}')
people <- lapply(split(d, d$person), function(x) list(
  y = apply(matrix(x$chosen, {alternatives}), 2, which.max), X = as.matrix(x[-(1:2)])))
seconds <- system.time(capture.output(out <- rhierMnlRwMixture(list(p = {alternatives}, lgtdata = people),
  list(ncomp = 1), list(R = {iterations}, keep = 5, nprint = 0))))[[3]]
write.csv(t(sapply(out$nmix$compdraw, function(draw) {{
  omega <- solve(tcrossprod(draw[[1]]$rooti))
  c(draw[[1]]$mu, sqrt(diag(omega)), cov2cor(omega)[lower.tri(omega)])
}})), '{path}')
cat(seconds)
"""
    seconds = float(measure(["Rscript", "-e", code]).output)
    draws = pd.read_csv(path, index_col=0).to_numpy()
    return draws[len(draws) // 5 :], seconds


def camera(path: Path) -> Path:
    """bayesm's conjoint study of cameras, in long form: 332 people, 16 tasks, five alternatives, ten attributes."""
    code = f"""
data(camera, package = "bayesm")
write.csv(do.call(rbind, lapply(seq_along(camera), function(i) with(camera[[i]], data.frame(
  person = i, chosen = as.integer(rep(y, each = 5) == 1:5), X, row.names = NULL)))), '{path}', row.names = FALSE)
"""
    measure(["Rscript", "-e", code])
    return path
