"""Logits and random tastes, beside xlogit and bayesm: prints the tables of docs/performance.md.

    python benchmarks/logits.py                          every part: about 15 minutes
    python benchmarks/logits.py million wide             any of the parts
    python benchmarks/logits.py --config study.yaml      the time of any config, in units

It needs R with MNP and bayesm, and `pip install xlogit`. Data other than camera is simulated. A unit is one iteration
of MNP on 856,320 cases, timed in the same run. Each fit is run briefly first, so that its kernels are compiled.
"""

import argparse
import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import yaml
from performance import PANEL, Benchmark, show

LOGIT = {"type": "multinomial-logit"}
PARTS = ["million", "wide", "camera", "conjoint", "small_panel", "panel", "nontraders", "uncorrelated"]
BRIEF = ["sampler.iterations=8", "sampler.chains=1"]


class Logits(Benchmark):
    def config(self, name: str, tree: dict) -> Path:
        (path := self.folder / f"{name}.yaml").write_text(
            yaml.safe_dump(tree | {"sampler": {"seed": 1}}, sort_keys=False)
        )
        return path

    def timed(self, name: str, config: Path, truth: dict | None = None, *settings: str) -> tuple[float, pd.DataFrame]:
        self.fit("warm", config, *settings, *BRIEF)
        unit, (run, measured) = self.unit, self.fit(name, config, *settings)
        errors, ess = (
            (run.summary["mean"] - pd.Series(truth or {}, dtype=float)) / run.summary["sd"],
            run.summary["ess_bulk"],
        )
        figures = [
            measured.seconds,
            measured.seconds / unit,
            measured.megabytes,
            ess.min(),
            np.sqrt(np.mean(errors**2)),
        ]
        method = f"{run.record['method']}, {'trusted' if run.diagnose().trusted else 'NOT TRUSTED'}"
        header = [f"a unit is {unit:.2f} s", "method", "seconds", "units", "peak MB", "smallest ESS", "distance: rms"]
        show(header, [name, method, *(f"{x:.4g}" for x in figures)])
        return measured.seconds, run.summary

    def drawn(self, name: str, tree: dict, cases: int) -> tuple[float, pd.DataFrame, Path]:
        path, truth = self.simulated(config := self.config(name, tree), cases)
        return *self.timed(name, config, truth, f"data.path={path}"), path

    def shelf_of(self, name: str, alternatives: int, cases: int) -> tuple[float, pd.DataFrame, Path]:
        model = LOGIT | {"alternatives": [f"A{k}" for k in range(alternatives)], "attributes": {"price": "price_{alt}"}}
        block = {"seed": 1, "columns": {"price_{alt}": "lognormal(0, 0.25)"}, "parameters": {"price": -2}}
        return self.drawn(name, {"data": {"choice": "brand"}, "model": model, "simulate": block}, cases)

    def beside_xlogit(self, model: str, seconds: float, own: float, **arguments: object) -> None:
        """Its `fit` alone is timed, with the data in memory and in its own layout. `own` is a coefficient of hula."""
        import xlogit

        peer, start = getattr(xlogit, model)(), time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            peer.fit(**arguments, verbose=0)
        theirs, first = time.perf_counter() - start, dict(zip(peer.coeff_names, peer.coeff_))[arguments["varnames"][0]]
        rows = (
            ["xlogit", f"{theirs:.1f}", "1", f"{first:.4f}"],
            ["hula", f"{seconds:.1f}", f"{seconds / theirs:.2f}", f"{own:.4f}"],
        )
        show(["", "seconds", "over xlogit", "first coefficient"], *rows)

    def million(self) -> None:
        seconds, summary, path = self.shelf_of("million", 10, 1_000_000)
        table = pd.read_parquet(path)
        prices, names = table.filter(like="price_").to_numpy(), np.array([f"A{k}" for k in range(10)])
        chosen, ids = table["brand"].to_numpy(str)[:, None] == names, np.arange(len(table)).repeat(10)
        layout = {
            "X": prices.reshape(-1, 1),
            "y": chosen.ravel(),
            "alts": np.tile(np.arange(10), len(table)),
            "ids": ids,
        }
        self.beside_xlogit(
            "MultinomialLogit", seconds, summary["mean"]["price"], **layout, varnames=["price"], fit_intercept=True
        )

    def wide(self) -> None:
        self.shelf_of("wide", 200, 200_000)

    def camera(self) -> None:
        super().camera("model.type=multinomial-logit")

    def conjoint(self) -> None:
        """600 people, 12 tasks of four concepts, and 25 random part-worths that share three factors."""
        random, levels = np.random.default_rng(0), {f"a{k}": n for k, n in enumerate((6, 5, 4, 4, 3, 3, 3, 2, 2, 2))}
        rows = np.arange(600 * 12 * 4)
        table = pd.DataFrame({name: random.choice(list("uvwxyz"[:n]), len(rows)) for name, n in levels.items()})
        design = pd.get_dummies(table, prefix_sep="=", drop_first=True).assign(
            price=random.uniform(0.5, 1.5, len(rows))
        )
        means, root = (
            np.r_[random.normal(0, 0.8, 24), -2.4],
            np.c_[random.normal(0, 0.45, (25, 3)), np.diag(random.uniform(0.4, 1, 25))],
        )
        tastes = means + random.normal(size=(600, 28)) @ root.T
        utility = ((design.to_numpy(float) * tastes[rows // 48]).sum(axis=1) + random.gumbel(size=len(rows))).reshape(
            -1, 4
        )
        table = table.assign(price=design["price"], person=rows // 48, task=rows // 4, concept=rows % 4)
        table.assign(chosen=(utility == utility.max(axis=1, keepdims=True)).ravel()).to_parquet(
            self.folder / "conjoint.parquet"
        )
        data = {
            "path": "conjoint.parquet",
            "person": "person",
            "case": "task",
            "alternative": "concept",
            "choice": "chosen",
        }
        model = LOGIT | {"intercepts": False, "attributes": [*levels, "price"], "random": "all"}
        self.timed("conjoint", self.config("conjoint", {"data": data, "model": model}), dict(zip(design, means)))

    def households(self, name: str, cases: int, kernel: dict) -> None:
        tree = yaml.safe_load(PANEL.read_text())
        del tree["model"]["covariance"], tree["simulate"]["loadings"], tree["simulate"]["deviations"]
        self.drawn(name, tree | {"model": tree["model"] | kernel}, cases)

    def small_panel(self) -> None:
        self.households("small_panel, logit", 100_000, LOGIT)
        self.households("small_panel, probit", 100_000, {})

    def panel(self) -> None:
        self.households("panel, logit", 1_000_000, LOGIT)

    def nontraders(self) -> None:
        """A probit of 300 people with 12 binary choices, of whom nine in ten never switch."""
        model = {"alternatives": ["A", "B"], "intercepts": False, "attributes": {"x": {"B": "1"}}, "random": "all"}
        block = {"seed": 1, "cases_per_person": 12, "parameters": {"x": 5, "sd[x]": 12}}
        self.drawn(
            "nontraders", {"data": {"choice": "choice", "person": "id"}, "model": model, "simulate": block}, 3600
        )

    def uncorrelated(self) -> None:
        """361 people with 12 choices among four, and six uncorrelated tastes. xlogit has 1,000 draws."""
        names, alternatives = [f"x{k}" for k in range(6)], list("ABCD")
        model = LOGIT | {"alternatives": alternatives, "intercepts": False, "random": "all", "correlated": False}
        block = {"seed": 1, "cases_per_person": 12, "columns": {f"{x}_{{alt}}": "normal(0, 1.5)" for x in names}}
        tree = {"data": {"choice": "choice", "person": "id"}, "simulate": block}
        tree["model"] = model | {"attributes": {name: name + "_{alt}" for name in names}}
        seconds, summary, path = self.drawn("uncorrelated", tree, 361 * 12)
        table = pd.read_parquet(path)
        design = np.stack([table[[f"{x}_{each}" for each in alternatives]].to_numpy().ravel() for x in names], axis=1)
        layout = {"X": design, "y": (table["choice"].to_numpy(str)[:, None] == alternatives).ravel(), "varnames": names}
        layout |= {"alts": np.tile(np.arange(4), len(table)), "ids": np.arange(len(table)).repeat(4)}
        layout |= {"panels": table["id"].to_numpy().repeat(4), "randvars": dict.fromkeys(names, "n"), "n_draws": 1000}
        self.beside_xlogit("MixedLogit", seconds, summary["mean"]["x0"], **layout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--config", type=Path, action="append", default=[])
    given = parser.parse_args()
    if not set(given.parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    peers.require_r()
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Logits(Path(scratch).resolve())
        for part in given.parts or ([] if given.config else PARTS):
            getattr(benchmark, part)()
        for config in given.config:
            benchmark.timed(config.stem, config, None, "sampler.seed=1")
