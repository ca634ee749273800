"""The sampling loop: phases, chains, checkpoints, and when to stop.

Chains advance in slices of time, but everything that affects the draws happens at fixed iteration counts. So neither
the threads nor the moments of checkpoints and kills can change them.
"""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from hulacli.analysis.convergence import shortfall
from hulacli.config.schema import SamplerConfig
from hulacli.models.base import Model
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import Pace, parallel_map
from hulacli.runs.chains import ChainFiles
from hulacli.runs.checkpoint import Checkpoints, restored
from hulacli.runs.folder import RunFolder
from hulacli.runs.interrupts import Interrupts
from hulacli.runs.migration import FORMAT_VERSION, upgraded_checkpoint
from hulacli.runs.progress import Progress
from hulacli.runs.results import reported_blocks
from hulacli.samplers.base import Diverged, Kept, Problem, Restart, Sampler, Unsuitable
from hulacli.samplers.geometry.record import Geometry
from hulacli.samplers.registry import METHODS, candidates, given_keys

log = logging.getLogger("hulacli")

# A thread idles for part of an iteration in each slice, so a slice has many, unless progress would then stand still.
_SLICE_SECONDS, _LONGEST_SLICE_SECONDS, _SLICE_ITERATIONS = 0.2, 3.0, 16
_FIRST_DRAWS = 1000


@dataclass
class LoopState:
    """Everything that a checkpoint holds.

    candidate   the position of the current method among those to try
    tuning      that method's record, as are the `chains`
    iterations  how far each chain has got. If there are no `chains`, new ones go on from there, at the `starts`
    adapted     the last barrier that the sampler has dealt with
    goal        the iteration count at which convergence is next looked at
    settled     whether the draws have converged or reached the cap, and passed their review
    reviewed    the iteration count for which `checks` were made
    """

    version: int = FORMAT_VERSION
    candidate: int = 0
    attempt: int = 0
    phases: list[str] = field(default_factory=list)
    geometry: Geometry = field(default_factory=Geometry)
    tuning: Any = None
    chains: list[Any] = field(default_factory=list)
    starts: list[Array] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)
    adapted: int = -1
    goal: int = 0
    settled: bool = False
    reviewed: int = 0
    reached_cap: bool = False
    checks: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)


class Loop:
    """`publish` is given the entries of run.json that the loop knows, after each checkpoint."""

    def __init__(
        self,
        folder: RunFolder,
        model: Model,
        problem: Problem,
        config: SamplerConfig,
        interrupts: Interrupts,
        publish: Callable[[dict[str, Any]], None],
    ) -> None:
        self.folder, self.model, self.config = folder, model, config
        self.problem, self.interrupts, self.publish = replace(problem, tell=self.tell), interrupts, publish
        self.candidates = candidates(config, problem.posterior)
        self.checkpoints, self.state = Checkpoints(folder.checkpoints), LoopState()
        self._saved, self._pace, self._iteration_seconds = time.monotonic(), Pace(), 0.0

    def tell(self, sentence: str) -> None:
        if sentence not in self.state.notes:
            self.state.notes.append(sentence)
            log.warning("%s", sentence)

    def build_sampler(self) -> Sampler:
        settings, _ = self.candidates[self.state.candidate]
        method, state = METHODS[str(settings.method)], self.state
        optional = state.candidate + 1 < len(self.candidates)
        problem = replace(self.problem, starts=np.array(state.starts)) if state.starts else self.problem
        sampler = method(problem, settings, given_keys(self.config), state.geometry, optional)
        sampler.tuning = state.tuning = state.tuning or sampler.tuning
        return sampler

    def files(self, state: LoopState | None = None) -> ChainFiles:
        state = state or self.state
        settings, _ = self.candidates[state.candidate]
        width = self.problem.posterior.dimension + len(METHODS[str(settings.method)].statistics)
        layout = settings.chains or 1, width, settings.burn_in or 0, settings.thin or 1
        return ChainFiles(self.folder.checkpoints, state.attempt, *layout)

    def _restored(self, saved: dict[str, Any]) -> LoopState | None:
        """None if the draws that go with it are damaged."""
        state = restored(LoopState, upgraded_checkpoint(saved))
        method = METHODS[str(self.candidates[state.candidate][0].method)]
        state.tuning = restored(method.Tuning, state.tuning or {})
        state.chains = [restored(method.Chain, chain) for chain in state.chains]
        marks = enumerate(zip(state.iterations, state.checksums))
        return state if all(self.files(state).intact(chain, *pair) for chain, pair in marks) else None

    def resume(self) -> None:
        if saved := self.checkpoints.load(self.problem.posterior.store.scratch, self._restored):
            self.state = saved
            for chain, iterations in enumerate(self.state.iterations):
                self.files().truncate(chain, iterations)
            place = f"iteration {min(self.state.iterations):,}" if self.state.iterations else "the last finished phase"
            log.info("Resuming %s from %s.", self.folder.path, place)

    def run(self) -> None:
        announced = None
        while True:
            self.sampler = self.build_sampler()
            if not self.state.chains and announced != self.sampler.name:
                announced = self.sampler.name
                log.info("Method %s: %s.", self.sampler.name, self.candidates[self.state.candidate][1])
            try:
                try:
                    self._prepare()
                    self._sample()
                except Diverged as error:
                    self.sampler.recover(error)
                self.publish(self.facts())
                return
            except Restart as reason:
                self.tell(f"Sampling starts again: {reason}.")
            except Unsuitable as reason:
                self.tell(f"{self.sampler.name} is given up: {reason}.")
                self.state.candidate, self.state.tuning = self.state.candidate + 1, None
            self.state = replace(self.state, attempt=self.state.attempt + 1, chains=[], iterations=[], checksums=[])

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.monotonic()
        try:
            yield
        finally:
            self.state.timings[phase] = self.state.timings.get(phase, 0.0) + time.monotonic() - start

    def _save(self) -> None:
        with self._timed("checkpoints"):
            if self.state.chains:
                self.files().sync()
            self.checkpoints.save(self.state)
        self.publish(self.facts())
        self._saved = time.monotonic()

    def facts(self) -> dict[str, Any]:
        state, sampler = self.state, self.sampler
        return {
            "method": sampler.name,
            "method_reason": self.candidates[state.candidate][1],
            "fell_back": state.candidate > 0,
            "settings": sampler.settings.model_dump(exclude_none=True) | sampler.used(),
            "iterations": min(state.iterations, default=0),
            "attempt": state.attempt,
            "statistics": list(sampler.statistics),
            "modes": [theta.tolist() for theta in sampler.visited_modes()],
            "markov": sampler.markov,
            "reached_cap": state.reached_cap,
            "checks": state.checks if state.reviewed == min(state.iterations, default=-1) else [],
            "notes": state.notes,
            "timings": state.timings,
        }

    def _prepare(self) -> None:
        state, sampler = self.state, self.sampler
        for name, work in sampler.phases():
            if name not in state.phases:
                log.info("Preparing: %s.", name)
                with self._timed(name.partition(",")[0]), _divergence_caught():
                    work()
                state.phases.append(name)
                self._save()
        if not state.chains:
            with self._timed("sampling"):
                state.chains = parallel_map(sampler.init, range(sampler.chains))
        if not state.iterations:
            state.iterations, state.checksums = [0] * sampler.chains, [0] * sampler.chains
            state.adapted, state.reviewed, state.settled = -1, 0, False
            state.goal = sampler.burn_in + max(_FIRST_DRAWS // sampler.chains, 100) * (sampler.settings.thin or 1)
            self.folder.checkpoints.mkdir(exist_ok=True)
            for chain in range(sampler.chains):
                self.files().truncate(chain, 0)
            self.publish(self.facts())

    def _sample(self) -> None:
        """A run of fixed length looks at its draws when an open one does, so it equals an open one extended."""
        state, sampler = self.state, self.sampler
        length = sampler.settings.iterations
        looking = not length or "iterations" not in sampler.defaults
        while looking and not state.settled and state.goal <= (length or state.goal):
            self._advance_to(state.goal)
            with self._timed("checks"):
                if self._enough(self.kept()):
                    self._review(may_restart=True)
                    state.settled = True
        if length:
            state.reached_cap = False
            self._advance_to(length)
            with self._timed("checks"):
                if state.reviewed != length:
                    self._review(may_restart=False)
        self._save()

    def _review(self, may_restart: bool) -> None:
        self.sampler.may_restart = may_restart
        self.state.checks = [asdict(check) for check in self.sampler.review(self.kept())]
        self.state.reviewed = min(self.state.iterations)

    def kept(self) -> Kept:
        rows, dimension = self.files().read(), self.problem.posterior.dimension
        return Kept(
            rows[:, :, :dimension], {name: rows[:, :, dimension + i] for i, name in enumerate(self.sampler.statistics)}
        )

    def _enough(self, kept: Kept) -> bool:
        """Whether to stop; if not, sets the next goal."""
        state, sampler = self.state, self.sampler
        factor = shortfall(reported_blocks(self.model, kept.theta))
        state.reached_cap = factor > 1 and state.goal >= sampler.burn_in + sampler.cap
        if factor <= 1 or state.reached_cap:
            return True
        sampler.interim(kept)
        growth = max(factor**0.4, 1.08) if sampler.dear else max(factor**0.8, 1.2)
        drawn = (state.goal - sampler.burn_in) * min(growth, 2)
        state.goal = sampler.burn_in + min(int(drawn), sampler.cap)
        return False

    def _advance_to(self, goal: int) -> None:
        state, sampler = self.state, self.sampler
        barriers = sorted({barrier for barrier in sampler.barriers() if state.adapted < barrier <= goal})
        with closing(Progress(sampler.name, min(state.iterations), goal)) as progress:
            for stop in [*barriers, goal]:
                while behind := [chain for chain, done in enumerate(state.iterations) if done < stop]:
                    with self.interrupts.deferred():
                        with self._timed("sampling"):
                            self._run_slice(behind, stop)
                        progress.show(sum(state.iterations) // len(state.iterations), goal)
                        if self.interrupts.pending or time.monotonic() - self._saved >= self.config.checkpoint_seconds:
                            self._save()
                if stop in barriers and state.adapted < stop:
                    with self.interrupts.deferred():
                        with self._timed("sampling"), _divergence_caught():
                            sampler.adapt(state.chains, stop)
                        state.adapted = stop
                        if self.interrupts.pending:
                            self._save()
        with self.interrupts.deferred():  # the checks that follow can take a while, and a signal does not wait for them
            self._save()

    def _run_slice(self, chains: list[int], stop: int) -> None:
        state, files = self.state, self.files()
        longest = min(_LONGEST_SLICE_SECONDS, self.config.checkpoint_seconds)
        seconds = max(_SLICE_SECONDS, min(_SLICE_ITERATIONS * self._iteration_seconds, longest))

        def advance(chain: int) -> None:
            deadline, mine = time.monotonic() + seconds, state.chains[chain]
            rows: list[Array] = []
            with _divergence_caught():
                while state.iterations[chain] < stop and not self.interrupts.pending:
                    if (start := time.monotonic()) >= deadline:
                        break
                    statistics = self.sampler.step(mine, chain, state.iterations[chain])
                    self._iteration_seconds = time.monotonic() - start
                    state.iterations[chain] += 1
                    if files.keeps(state.iterations[chain]):
                        rows.append(np.concatenate([self.model.relabelled(mine.theta), statistics]))
            state.checksums[chain] = files.append(chain, rows, state.checksums[chain])

        before = sum(state.iterations)
        with self._pace.trial(lambda: sum(state.iterations) - before) as threaded:
            if threaded:
                parallel_map(advance, chains)
            else:
                for chain in chains:
                    advance(chain)


@contextmanager
def _divergence_caught() -> Iterator[None]:
    """Samplers test their own numbers for overflow, and a singular matrix is one more sign of it."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:
        raise Diverged("a covariance became singular") from None
