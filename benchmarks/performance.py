"""hula beside R's MNP and bayesm: prints the tables of docs/performance.md.

    python benchmarks/performance.py                     iteration, detergent and pasta: about 5 minutes
    python benchmarks/performance.py pasta tenfold       any of the parts
    python benchmarks/performance.py twenty fifty few_cases passes few_offers
    python benchmarks/performance.py fixed_prior pooled_prior shelf sparse       about half an hour
    python benchmarks/performance.py camera panel small_panel detector surveys

It needs R with MNP and bayesm, and installs nothing. Data other than detergent and camera is simulated. A unit is one
iteration of MNP on 856,320 cases, timed in the same run on 50,000 and scaled.
"""

import argparse
import cProfile
import pstats
import sys
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import yaml

import hulacli
from hulacli.analysis.convergence import summarise
from hulacli.data.store.arrays import Store
from hulacli.datasets.simulating import simulate
from hulacli.models.choice.blocks import offer_bits
from hulacli.models.choice.packing import packed
from hulacli.models.choice.probit.likelihood.factor.integrator import Factor, Sketch
from hulacli.models.choice.probit.likelihood.ghk import Ghk
from hulacli.models.choice.probit.likelihood.integrator import Entries, Point
from hulacli.numerics.threads import using_threads
from hulacli.runs.inputs import Inputs
from hulacli.runs.request import Request, problem_of
from hulacli.samplers.augmented.hula import Hula
from hulacli.samplers.geometry.record import Geometry
from hulacli.samplers.registry import filled

ROOT = Path(__file__).parents[1]
PASTA = ROOT / "configs" / "pasta-simulated.yaml"
PANEL = ROOT / "configs" / "panel-simulated.yaml"
PAPER_CASES, ALL_CASES, PEER_CASES = 856_320, 1_070_436, 50_000
PEER_ITERATIONS = {"MNP": 12_000, "bayesm": 6_000, "hierarchical": 20_000}


def show(header: list[str], *rows: list[str]) -> None:
    print(*("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)), "", sep="\n", flush=True)


class Benchmark:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def simulated(self, config: object, cases: int, *settings: str, name: str = "simulated") -> tuple[Path, dict]:
        path = self.folder / f"{name}.parquet"
        return path, simulate(config, path, overrides=[f"simulate.cases={cases}", *settings], overwrite=True)[
            "parameters"
        ]

    def peer_iteration(self, peer: str) -> float:
        table = pd.read_parquet(self.simulated(PASTA, PEER_CASES, name="peer")[0])
        prices = table.filter(like="price_").rename(columns=lambda name: name.removeprefix("price_"))
        data = peers.save_for_r(table["brand"], prices, self.folder / "peer.csv")
        return peers.seconds_per_iteration(peer, data) * PAPER_CASES / PEER_CASES

    @cached_property
    def unit(self) -> float:
        return self.peer_iteration("MNP")

    def fit(self, name: str, config: Path, *settings: str) -> tuple[hulacli.Run, peers.Measured]:
        """The whole command, from starting Python to the written report."""
        command = [sys.executable, "-m", "hulacli", "fit", config, "-q", "--overwrite", "--output", self.folder / name]
        measured = peers.measure([*command, *(f"--set={setting}" for setting in settings)])
        return hulacli.load(self.folder / name), measured

    def compile(self) -> None:
        path, _ = self.simulated(PASTA, 2000)
        for method in ("hula", "hmc"):
            self.fit("warm", PASTA, f"data.path={path}", f"sampler.method={method}", "sampler.iterations=4")
        self.fit("warm", PANEL, f"data.path={self.simulated(PANEL, 600)[0]}", "sampler.iterations=4")

    def iteration(self) -> None:
        seconds = {"MNP": self.unit, "bayesm": self.peer_iteration("bayesm")}
        path, _ = self.simulated(PASTA, PAPER_CASES)
        request = Request.read(PASTA, [f"data.path={path}", "data.holdout=0", "sampler.method=hula"])
        model, _ = request.learn(Inputs.open(request.config, None, None, self.folder, ""), self.folder)
        problem = problem_of(model, Store(self.folder / "in"), None)
        sampler = Hula(problem, filled(Hula, request.config.sampler), set(), Geometry())
        for _, phase in sampler.phases():
            phase()
        sampler.adapt([state := sampler.init(0)], 0)
        for threads in (1, 2):
            with using_threads(threads):
                start = time.perf_counter()
                for iteration in range(100):
                    sampler.step(state, 0, iteration)
                seconds[f"hula, {threads} thread{'s' * (threads > 1)}"] = (time.perf_counter() - start) / 100
        rows = ([name, f"{value:.3f}", f"{self.unit / value:.1f}"] for name, value in seconds.items())
        show(["856,320 x 9 latents", "seconds an iteration", "times faster than MNP"], *rows)

    def detergent(self) -> None:
        table = pd.read_parquet(ROOT / "data" / "detergent.parquet")
        prices = table.filter(like="Price").rename(columns=lambda name: name.removesuffix("Price")).sort_index(axis=1)
        data = peers.save_for_r(table["choice"], prices, self.folder / "detergent.csv")
        with ThreadPoolExecutor(2) as pool:  # each uses one core
            sampled = list(pool.map(lambda peer: peers.sample(peer, data, PEER_ITERATIONS[peer], 5), peers.PEERS))
        results = {
            peer: (summarise([draws[None]], list(map(str, range(draws.shape[1]))))["ess_bulk"].min(), measured)
            for peer, (draws, measured) in zip(peers.PEERS, sampled)
        }
        best = max(ess / measured.seconds for ess, measured in results.values())
        settings = ["data.holdout=0", "model.covariance=full", f"model.alternatives=[{', '.join(prices)}]"]
        run, measured = self.fit("detergent", ROOT / "configs" / "detergent.yaml", *settings)
        results["hula"] = (run.summary["ess_bulk"].min(), measured)
        rows = (
            [
                name,
                f"{each.seconds:.0f}",
                f"{ess:,.0f}",
                f"{ess / each.seconds:.3g}",
                f"{ess / each.seconds / best:.3g}",
                f"{each.megabytes:.0f}",
            ]
            for name, (ess, each) in results.items()
        )
        show(
            [
                "detergent, full covariance",
                "seconds",
                "smallest ESS",
                "ESS a second",
                "over the better peer",
                "peak MB",
            ],
            *rows,
        )

    def camera(self, *settings: str) -> None:
        data = peers.camera(self.folder / "camera.csv")
        draws, seconds = peers.hierarchical_logit(data, 5, PEER_ITERATIONS["hierarchical"])
        ess = summarise([draws[None]], list(map(str, range(draws.shape[1]))))["ess_bulk"].min()
        table = pd.read_csv(data)
        table.assign(task=table.index // 5, concept=table.index % 5).to_csv(data, index=False)
        config = {
            "data": {
                "path": str(data),
                "person": "person",
                "case": "task",
                "alternative": "concept",
                "choice": "chosen",
            },
            "model": {"intercepts": False, "attributes": list(table)[2:], "random": "all"},
            "sampler": {"seed": 1},
        }
        (path := self.folder / "camera.yaml").write_text(yaml.safe_dump(config))
        self.fit("warm", path, *settings, "sampler.iterations=8")
        run, measured = self.fit("camera", path, *settings)
        results = {"bayesm": (ess, seconds), "hula": (run.summary["ess_bulk"].min(), measured.seconds)}
        rows = (
            [
                name,
                f"{time:.0f}",
                f"{time / self.unit:.0f}",
                f"{own:,.0f}",
                f"{own / time:.3g}",
                f"{own / time / (ess / seconds):.3g}",
            ]
            for name, (own, time) in results.items()
        )
        show(
            ["camera, ten random coefficients", "seconds", "units", "smallest ESS", "ESS a second", "over bayesm"],
            *rows,
        )

    def panel(self) -> None:
        self.recover("panel", PANEL, 1_000_000)

    def small_panel(self) -> None:
        self.recover("small_panel", PANEL, 100_000)

    def surveys(self) -> None:
        """A million cases each of plain choices, weighted choices and full rankings."""
        ranked, weights = ["data.choice=null", "data.rank=rank_{alt}"], "simulate.columns.w=lognormal(0, 0.5)"
        for name, settings in {"plain": [], "weighted": ["data.weight=w", weights], "ranked": ranked}.items():
            path, _ = self.simulated(PASTA, 2000, *settings)
            self.fit("warm", PASTA, f"data.path={path}", "sampler.iterations=4", *settings)
            self.recover(name, PASTA, 1_000_000, "data.holdout=0", *settings)

    def recover(self, name: str, config: Path, cases: int, *settings: str) -> None:
        path, truth = self.simulated(config, cases, *settings)
        self.judge(name, truth, config, f"data.path={path}", *settings)

    def judge(self, name: str, truth: dict, config: Path, *settings: str) -> None:
        unit, (run, measured) = self.unit, self.fit(name, config, *settings)
        price = run.summary.loc["log_price"]
        errors = (run.summary["mean"] - pd.Series(truth)) / run.summary["sd"]
        facts = {
            "training cases": f"{run.scores['in']['cases']:,}",
            "method": f"{run.record['method']}, {'trusted' if run.diagnose().trusted else 'NOT TRUSTED'}",
            "seconds": f"{measured.seconds:.0f}",
            "units": f"{measured.seconds / unit:.0f}",
            "peak MB": f"{measured.megabytes:,.0f}",
            "smallest ESS": f"{run.summary['ess_bulk'].min():,.0f}",
            "distance from the truth, in deviations: rms": f"{np.sqrt(np.mean(errors**2)):.2f}",
            "distance from the truth, in deviations: largest": f"{errors.abs().max():.1f}",
            "price coefficient": f"{price['mean']:.3f} +- {price['sd']:.3f}, truly {truth['log_price']:.3f}",
        }
        phases = ([f"seconds: {phase}", f"{seconds:.1f}"] for phase, seconds in run.record["timings"].items())
        show([f"simulated (a unit is {unit:.2f} s)", name], *map(list, facts.items()), *phases)

    def pasta(self) -> None:
        self.recover("pasta", PASTA, ALL_CASES)

    def tenfold(self) -> None:
        self.recover("tenfold", PASTA, 10 * ALL_CASES)

    def shelf_config(self, name: str, alternatives: int, cases: int, uneven: bool = False) -> Path:
        """Every variance is 1, unless they are `uneven`: the loadings are then weaker, and some shares tiny."""
        names, random = [f"A{k}" for k in range(alternatives)], np.random.default_rng(alternatives)
        loadings = random.uniform(0.5, 0.85, alternatives - 1)
        deviations, levels, price = np.sqrt(1 - loadings**2), np.linspace(-0.3, -1, len(loadings)), -1.0
        if uneven:
            errors = random.uniform([0.35, 0.6], [0.8, 0.9], (len(loadings), 2))
            loadings, deviations = errors.T * np.sqrt(len(errors) / (errors**2).sum())
            levels, price = np.linspace(-0.1, -1.2, len(loadings)), -1.2
        intercepts = {f"intercept[{name}]": value for name, value in zip(names[1:], levels.tolist())}
        config = {
            "data": {"choice": "brand"},
            "model": {"alternatives": names, "attributes": {"log_price": "log(price_{alt})"}},
            "sampler": {"seed": 1},
            "simulate": {
                "cases": cases,
                "seed": 1,
                "columns": {"price_{alt}": f"lognormal(0, {0.25 if uneven else 0.5})"},
                "parameters": {"log_price": price, **intercepts},
                "loadings": dict(zip(names[1:], loadings.tolist())),
                "deviations": dict(zip(names[1:], deviations.tolist())),
            },
        }
        (path := self.folder / f"{name}.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        return path

    def many(self, name: str, alternatives: int, cases: int) -> None:
        self.recover(name, self.shelf_config(name, alternatives, cases), cases)

    def twenty(self) -> None:
        self.many("twenty", 20, 1_000_000)

    def fifty(self) -> None:
        self.warm_sketch(50)
        self.many("fifty", 50, 200_000)

    def uneven(self, name: str, alternatives: int, *settings: str) -> None:
        self.recover(name, self.shelf_config(name, alternatives, 200_000, uneven=True), 200_000, *settings)

    def fixed_prior(self) -> None:
        self.uneven("fixed_prior", 50, "model.pooled_prior=false")

    def pooled_prior(self) -> None:
        self.warm_sketch(50)
        self.uneven("pooled_prior", 50)

    def shelf(self) -> None:
        self.warm_sketch(70)
        self.uneven("shelf", 200)

    def warm_sketch(self, alternatives: int) -> None:
        config = self.shelf_config("warm", alternatives, 20_000)
        path = self.simulated(config, 20_000)[0]
        self.fit("warm", config, f"data.path={path}", "sampler.iterations=8")

    def sparse(self) -> None:
        """Long data in which each case offers ten of 1,000 alternatives with independent errors."""
        random, cases, names = np.random.default_rng(0), 30_000, np.array([f"A{k}" for k in range(1000)])
        offers = np.array([random.choice(len(names), 10, replace=False) for _ in range(cases)])
        levels, prices = random.normal(0, 0.4, len(names)), random.normal(0, 0.25, offers.shape)
        utility = levels[offers] - 1.2 * prices + random.normal(0, 0.5**0.5, offers.shape)
        columns = {"brand": names[offers], "log_price": prices, "chosen": utility == utility.max(axis=1, keepdims=True)}
        table = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
        table.assign(case=table.index // 10).to_parquet(self.folder / "sparse.parquet")
        config = {
            "data": {"path": "sparse.parquet", "case": "case", "alternative": "brand", "choice": "chosen"},
            "model": {"alternatives": names.tolist(), "attributes": ["log_price"], "covariance": "independent"},
            "sampler": {"seed": 1},
        }
        (path := self.folder / "sparse.yaml").write_text(yaml.safe_dump(config))
        self.fit("warm", path, "sampler.iterations=8")
        truth = {f"intercept[{name}]": level - levels[0] for name, level in zip(names[1:], levels[1:])}
        self.judge("sparse", truth | {"log_price": -1.2}, path)

    def few_cases(self) -> None:
        self.many("few_cases", 60, 500)

    def passes(self) -> None:
        """The likelihood and its gradient on one thread, with the fewest points, at best of five."""
        random, rows = np.random.default_rng(0), []
        for count in (10, 50, 200, 1000):
            cases, errors = 200_000 // count, random.uniform([0.35, 0.6], [0.8, 0.9], (count, 2))
            errors[0], means = 0, random.normal(-0.6, 0.5, (cases, count))
            means[:, 0] = 0
            shocks = errors[:, 0] * random.normal(size=(cases, 1)) + errors[:, 1] * random.normal(size=means.shape)
            block = {"design": means[:, 1:].astype(np.float32), "choice": (means + shocks).argmax(axis=1)}
            entries = Entries.chosen(block | {"available": offer_bits(np.ones(means.shape, bool))}, np.arange(cases))
            point = Point(np.ones(1), errors, 1, factored=True)
            rules = [kind.of(8, 1, point) for kind in (Factor, Sketch, Ghk)[: 2 + (count <= 64)]]
            own, sketch, *ghk = (min(timeit.repeat(partial(x.totals, entries, point), number=1)) / cases for x in rules)
            ratios = [f"{ghk[0] / own:.1f}" if ghk else "", f"{sketch / own:.2f}"]
            rows.append([f"{count:,}", f"{own * 1e6:.2f}", f"{own * 1e9 / count:.0f}", *ratios])
        units = ["microseconds a case", "nanoseconds an alternative", "times faster than GHK", "the sketch's share"]
        show(["alternatives", *units], *rows)

    def few_offers(self) -> None:
        """The same where each case offers ten alternatives, stored in full and packed."""
        random, rows, cases = np.random.default_rng(0), [], 2000
        for count in (200, 1000):
            errors, offered = random.uniform([0.35, 0.6], [0.8, 0.9], (count, 2)), random.random((cases, count))
            errors[0], offered = 0, offered.argsort(axis=1) < 10
            design = (random.normal(size=offered.shape) * offered)[:, 1:].astype(np.float32)
            full = {
                "design": design,
                "available": offer_bits(offered),
                "choice": offered.argmax(axis=1).astype(np.uint16),
            }
            point, row = Point(np.ones(1), errors, 1, factored=True), [f"{count:,}"]
            for block in (full, packed(full, 1, count - 1, 10)):
                work = partial(Factor.of(8, 1, point).totals, Entries.chosen(block, np.arange(cases)), point)
                seconds = min(timeit.repeat(work, number=1))
                row += [f"{seconds / cases * 1e6:.2f}", f"{sum(array[0].nbytes for array in block.values()):,}"]
            rows.append(row)
        show(["alternatives", "in full: microseconds a case", "bytes", "packed: microseconds a case", "bytes"], *rows)

    def detector(self) -> None:
        """The search for an undeclared panel, as a share of the CPU time of a fit whose data has ids for it to try."""
        path, _ = self.simulated(PASTA, ALL_CASES)
        table, random = pd.read_parquet(path), np.random.default_rng(0)
        columns = {
            "household": table.index // 6,
            "basket": table.index // 2,
            "store": random.integers(50, size=len(table)),
        }
        table.assign(**columns).to_parquet(path)
        with cProfile.Profile(time.process_time) as profile:
            hulacli.fit(
                PASTA, output=self.folder / "detector", overrides=[f"data.path={path}"], threads=1, overwrite=True
            )
        spent = {name: each.cumtime for name, each in pstats.Stats(profile).get_stats_profile().func_profiles.items()}
        search = spent["groupings"] + spent["undeclared_panel"]
        show(["the search for people", "share of the fit"], [f"{search:.2f} s", f"{search / spent['fit_into']:.1%}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    known = ["iteration", "detergent", "pasta", "tenfold", "twenty", "fifty", "few_cases", "passes", "few_offers"]
    known += ["fixed_prior", "pooled_prior", "shelf", "sparse", "camera", "panel", "small_panel", "detector", "surveys"]
    parser.add_argument("parts", nargs="*", default=known[:3], help=", ".join(known))
    parser.add_argument("--folder", type=Path, help="keep the data and the runs here")
    given = parser.parse_args()
    if not set(given.parts) <= set(known):
        parser.error(f"the parts are {', '.join(known)}")
    peers.require_r()
    with tempfile.TemporaryDirectory() as scratch:
        benchmark = Benchmark((given.folder or Path(scratch)).resolve())
        benchmark.folder.mkdir(parents=True, exist_ok=True)
        benchmark.compile()
        for part in given.parts:
            getattr(benchmark, part)()
