"""`hula-cv`: Langevin steps on the integrated likelihood, with subsampled gradients and control variates.

Unless the user gives U, the steps are taken where a `TransportMap` makes the posterior nearly one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.errors import InputError, RunError
from hulacli.models.base import Augmented, Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers import tolerances
from hulacli.samplers.base import Check, Diverged, Kept, Phase, Restart, Sampler, Unsuitable
from hulacli.samplers.bias import mean_and_error, width_check
from hulacli.samplers.geometry.curvature import measure_curvature
from hulacli.samplers.geometry.integration_error import integration_checks, rule_used
from hulacli.samplers.geometry.lean import lean_left, mean_lean
from hulacli.samplers.geometry.mode import pinned_in
from hulacli.samplers.geometry.other_modes import missed_modes
from hulacli.samplers.geometry.preparation import preparation, target_of
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.geometry.transport_fit import MOST_BENT
from hulacli.samplers.integrated import rota
from hulacli.samplers.integrated.control_variates import ControlVariates, Noise
from hulacli.samplers.integrated.in_turn import InTurn, TurnPlan
from hulacli.samplers.integrated.langevin import Langevin, LangevinChain
from hulacli.samplers.integrated.pilots import Pilots
from hulacli.samplers.integrated.strata import Strata
from hulacli.samplers.preconditioner import STABILITY_LIMIT, square_root, step_value, stiffness

_LONGEST_STEP, _LONGEST_PERSISTENT_STEP, _FRICTIONS = 0.7, 0.3, (0.9, 0.55)
_FEWEST_CASES, _FEWEST_UNITS = 1024, 160
_TRIAL_NOISE, _TRIAL_POINTS = 0.03, 60
_PILOT_ROUNDS, _PILOT_STEPS, _PILOT_CAUTION, _PILOT_MOST = 4, 50, 2.0, 2.0
# A run with up to so many draws is still cheap to start again, so its lean is looked at early.
_EARLY_DRAWS = 1000
# Damped steps need each case's score, so they pay only if they save this factor in cases.
_DAMPING_COST = 3.0
_SMALL_MISFIT, _LARGE_MISFIT = 0.45, 0.9
_MOST_HALVINGS, _GREAT_CARE = 3, 3.0
# Splitting the strata by influence takes six passes with a score for each case: cheap below this many scores.
_CHEAP_SCORES = 5e6
# In posterior deviations, rms. No draw of a posterior that suits the method comes near it.
_FARTHEST = 30.0
# At the longest step, a gradient further than this from a standard normal's would throw a chain off, and is cut back:
# rms, and in any one direction, which in a large model the rms would hide.
_WILDEST_GRADIENT, _WILDEST_ENTRY = 1.5, 6.0
_SURPRISING_GRADIENT = 1.0


@dataclass
class HulaCvTuning(TurnPlan):
    """`step` is tau where U is the identity, and `counts` the subsample's size in each of the `strata`.

    `persistence` is as on `Langevin`, and `damped` says whether the gradients' noise is met by friction.
    """

    step: float = 0.0
    persistence: float = 0.0
    damped: bool = False
    safe_step: float = 0.0
    halvings: int = 0
    curvature_care: float = 1.0
    misfit: float | None = None
    strata: Array | None = None
    counts: Array = unset()


class HulaCv(Sampler):
    name = "hula-cv"
    needs, Tuning, Chain = Integrated, HulaCvTuning, LangevinChain
    defaults = {"burn_in": 100, "step_size": None, "preconditioner": None, "subsample": None}
    cap, gradients_only = 20_000, True
    statistics = ("virial", "tamed")
    target = cached_property(target_of)

    def step(self, state: LangevinChain, chain: int, iteration: int) -> tuple[float, ...]:
        x = state.point
        gradient, tamed = self._advance(state, generator(self.seed, "hula-cv", chain, iteration), iteration)
        return -x @ gradient / len(x), tamed

    def _advance(self, state: LangevinChain, random: np.random.Generator, iteration: int) -> tuple[Array, bool]:
        """Returns the gradient where the chain was, and whether it was cut back."""
        step, x = self.tuning.step, state.point
        if self._in_turn:
            gradient, noise = self._turns.gradient(x, iteration, step), None
            surprises = np.minimum((gradient + x) ** 2, gradient**2)  # a wide direction is no danger
        else:
            gradient, noise = self.estimate_gradient(x, random)
            surprises = (gradient + x) ** 2
        squares = surprises * step / _LONGEST_STEP
        excess = max(np.sqrt(squares.mean()) / _WILDEST_GRADIENT, np.sqrt(squares.max()) / _WILDEST_ENTRY)
        if tamed := self.settings.preconditioner is None and excess > 1:
            gradient = (gradient + x) / excess - x
        state.point, state.noise = self._langevin.move(x, state.noise, gradient, noise, random.standard_normal(len(x)))
        state.theta = self.target.variables.theta(state.point)
        if not (np.isfinite(state.theta).all() and self._distance(state) < _FARTHEST):
            raise Diverged("a chain left the posterior")
        return gradient, tamed

    @property
    def _tuned(self) -> bool:
        return not (self._users_step or self.settings.subsample or self.settings.preconditioner)

    @property
    def _in_turn(self) -> bool:
        """Whether the gradients come from fixed parts of the data, with no control variates."""
        return self.geometry.rough and self._tuned

    @property
    def _langevin(self) -> Langevin:
        return Langevin(self.tuning.step, self.tuning.persistence)

    def _distance(self, state: LangevinChain) -> float:
        if self.settings.preconditioner is None:
            return float(np.sqrt(np.mean(state.point**2)))
        offset = state.theta - self.geometry.mode
        return float(np.sqrt(abs(offset @ self.geometry.curvature @ offset) / len(offset)))

    @property
    def _fewest(self) -> int:
        """The smallest subsample worth taking."""
        return max(_FEWEST_CASES * self.posterior.size // self.posterior.store.cases, _FEWEST_UNITS)

    @cached_property
    def strata(self) -> Strata:
        return Strata(self.posterior, self.tuning.strata)

    @cached_property
    def _estimator(self) -> ControlVariates:
        return ControlVariates(self.target)

    @cached_property
    def _turns(self) -> InTurn:
        return InTurn(self.target, self.tuning)

    def estimate_gradient(self, x: Array, random: np.random.Generator) -> tuple[Array, Callable[[Array], Array] | None]:
        """And what multiplies a vector by its covariance, if the steps are damped."""
        counts = self.tuning.counts
        if self.tuning.damped:
            return self._estimator.with_noise(x, self.strata, counts, random)
        gradient = self._estimator.estimate(x, *self.strata.draw(counts, random))
        # The noise grows quickly in the tails, so a surprising gradient there is worth a second, closer look.
        if not self.given & {"preconditioner", "subsample"} and np.mean((gradient + x) ** 2) > _SURPRISING_GRADIENT**2:
            gradient = self._estimator.estimate(x, *self.strata.draw(np.minimum(8 * counts, self.strata.sizes), random))
        return gradient, None

    @property
    def _users_step(self) -> bool:
        return self.settings.step_size not in (None, "auto")

    def validate(self) -> None:
        super().validate()
        if self.settings.preconditioner == "fisher" and not isinstance(self.posterior, Augmented):
            raise InputError("sampler.preconditioner: this model has no complete-data information. Remove the key.")

    def phases(self) -> Iterator[Phase]:
        yield from preparation(self.target, self.problem.starts, roughly=self._tuned)
        if self._in_turn:
            yield "pilot", self._settle
        else:
            yield from [("strata", self._stratify), ("step size", self._tune_step)]

    def _probes(self, count: int) -> Array:
        """Typical values of x."""
        noise = self.target.typical(count)
        if self.settings.preconditioner is None:
            return noise
        return np.array([self.target.variables.x(self.geometry.mode + self.geometry.root @ each) for each in noise])

    def _noise(self, points: Array | None = None) -> Noise:
        """At some of these values of x, or at typical ones."""
        count = 12 if self.posterior.dimension <= MOST_BENT else 4
        points = self._probes(count) if points is None else points[evenly_spaced(len(points), count)]
        return self._estimator.noise(points, self.strata, generator(self.seed, "noise"))

    def _stratify(self) -> None:
        size, noise = self.posterior.size, self._noise()
        noisy = noise.needed(self._fewest, _TRIAL_NOISE, np.inf) > max(8 * self._fewest, size / 20)
        if noisy or size * self.posterior.dimension <= _CHEAP_SCORES:
            self.tuning.strata = self._estimator.strata_by_influence(self._probes(2))
            self.strata = Strata(self.posterior, self.tuning.strata)

    def _misfit(self, noise: Noise) -> float:
        """How far the gradients are from a standard normal's, rms, at one in ten of the points that the map draws."""
        total = min(noise.needed(self._fewest / 2, _TRIAL_NOISE, np.inf), max(self.posterior.size / 20, 1024))
        counts = noise.allocate(total)

        def probe(index: int) -> float:
            x = (random := generator(self.seed, "trial", index)).standard_normal(self.posterior.dimension)
            return float(np.mean((x + self._estimator.estimate(x, *self.strata.draw(counts, random))) ** 2))

        squares = np.nan_to_num(parallel_map(probe, range(_TRIAL_POINTS)), nan=1e6, posinf=1e6)
        return float(np.sqrt(max(np.quantile(squares, 0.9) - noise.variances(counts)[0], 0)))

    def _fit_transport(self) -> Noise:
        """Fit it to pilot chains, which go where the posterior does, for as long as that helps."""
        tuning, dimension, noise = self.tuning, self.posterior.dimension, self._noise()
        tuning.misfit, pilots = self._misfit(noise), Pilots(self.target, self._advance)
        for turn in range(_PILOT_ROUNDS if tuning.misfit > _SMALL_MISFIT else 0):
            self._set_step(noise, True, _PILOT_CAUTION)
            if len(latest := pilots.run(_PILOT_STEPS + min(dimension, MOST_BENT) // 2)) < _PILOT_STEPS:
                break
            pilots.fit_transport(min(self._langevin.reach, 1))
            del self._estimator
            some = latest[evenly_spaced(len(latest), _TRIAL_POINTS)]
            squares = self.geometry.transport.misfits(some[:, 0], some[:, 1])
            noise = self._noise(self.geometry.transport.points(some[:, 0]))
            before = tuning.misfit
            tuning.misfit = float(np.sqrt(max(np.quantile(squares, 0.9) - noise.variances(tuning.counts)[0], 0.01)))
            if turn and (tuning.misfit < _SMALL_MISFIT or 0.85 * before < tuning.misfit < 1):
                break
        return noise

    def _settle(self) -> None:
        tuning = self.tuning
        (tuning.step, tuning.persistence), tuning.safe_step = rota.STEPS, rota.STEPS.step
        self._turns.settle(self._advance)
        tuning.counts = np.array([round(np.bincount(tuning.hands).mean())])

    def _set_step(self, noise: Noise, free: bool, caution: float = 1.0) -> None:
        """Set the subsample, `caution` times as precise as it has to be; and the step too, if that is `free`."""
        size, tuning = self.posterior.size, self.tuning
        if free:
            misfit = tuning.misfit or 0
            tuning.step = _LONGEST_PERSISTENT_STEP / max(1, misfit / _LARGE_MISFIT)
            # A misfit leaves some directions wider than the map has them, and those need the longer flights.
            friction = np.interp(misfit, [_SMALL_MISFIT / 2, _LARGE_MISFIT], _FRICTIONS)
            tuning.persistence = float(np.exp(-friction * np.sqrt(2 * tuning.step)))
        # In a small model, a smaller subsample would save next to nothing of an iteration's time.
        fewest = max(
            self._fewest, min(30_000 / self.posterior.dimension * size / self.posterior.store.cases, size / 20)
        )

        def needed(inflations: tuple[float, float]) -> float:
            return noise.needed(fewest, *(2 * inflation / self._langevin.reach / caution for inflation in inflations))

        total = needed(tolerances.SUBSAMPLE_NOISE)
        tuning.damped = free and total > _DAMPING_COST * fewest
        if self.settings.subsample and not free:
            total = self.settings.subsample * size
        if tuning.damped:  # a poor map has much noise, which only slows a pilot, and the next map will have less
            total = min(needed(tolerances.DAMPED_NOISE), _PILOT_MOST * fewest if caution > 1 else size)
        tuning.counts = noise.allocate(total)

    def _users_root(self) -> Array:
        if self.settings.preconditioner != "fisher":
            return square_root(self.given_preconditioner())
        mode = self.geometry.mode
        information = self.posterior.complete_information(mode, self.posterior.initial_latents(mode, 1))
        return square_root(self.posterior.size * np.linalg.inv(information))

    def _tune_step(self) -> None:
        tuning, given = self.tuning, self.settings.step_size
        if self.settings.preconditioner is None:
            unit, noise = 1.0, self._fit_transport()
            tuning.safe_step = min(_LONGEST_STEP, 0.3 / max(tuning.misfit or 0, 1e-3))
            if self.optional and (tuning.misfit or 0) > 3:
                raise Unsuitable("the posterior is too far from Gaussian for unadjusted steps")
        else:
            root = self._users_root()
            unit = stiffness(root @ root.T, self.geometry.curvature)
            tuning.safe_step = _LONGEST_STEP / 2 / unit
            self.target.linearise(root)
            self._estimator = ControlVariates(self.target)
            noise = self._noise()
        tuning.persistence = 0.0
        tuning.step = step_value(given, self._cases_per_step()) if given and self._users_step else tuning.safe_step
        if tuning.step * unit >= STABILITY_LIMIT:
            found = f"the largest eigenvalue of tau U H is {tuning.step * unit:.3g}, and has to stay under 2"
            self.problem.tell(f"Warning: your step size is unstable: {found}. {self._step_advice()}")
        self._set_step(noise, self._tuned)
        # An independent draw takes about 2 / reach steps of three evaluations, or ten full passes with exact steps.
        if self.optional and 6 * tuning.counts.sum() / self._langevin.reach > 10 * self.posterior.size:
            raise Unsuitable("the posterior is so far from Gaussian that its subsamples would hold most of the data")

    def _cases_per_step(self) -> int:
        """The n of a step "c/n". That form goes with the paper's scale for U, n times an inverse curvature."""
        return 1 if self.settings.preconditioner is None else self.posterior.size

    def init(self, chain: int) -> LangevinChain:
        theta, random = self.start(chain, self.target.variables.theta), generator(self.seed, "first noise", chain)
        if self.settings.preconditioner is not None and self.settings.start is None:
            theta = self.geometry.mode + self.geometry.root @ random.standard_normal(len(theta)) / 2
        if self.tuning.starts is not None and self.settings.start is None:
            theta = self.tuning.starts[chain % len(self.tuning.starts)]
        return LangevinChain(theta, self.target.variables.x(theta), random.standard_normal(len(theta)))

    def _step_advice(self) -> str:
        safe = min(self.tuning.safe_step, self.tuning.step / 2)
        shown = f"{safe * self._cases_per_step():.2g}/n" if isinstance(self.settings.step_size, str) else f"{safe:.2g}"
        return f"Try sampler.step_size: {shown}, or remove the key to have it tuned."

    def _retry(self, reason: str) -> None:
        """Start again with half the step, or hand over; returns if neither is possible."""
        if not self._users_step and self.tuning.halvings < _MOST_HALVINGS:
            self.tuning.halvings, self.tuning.step = self.tuning.halvings + 1, self.tuning.step / 2
            self.tuning.persistence **= 0.5**0.5 if self._in_turn else 1  # the friction stays as it is
            raise Restart(f"{reason}, so the step size is halved to {self.tuning.step:.2g}")
        if self.optional:
            raise Unsuitable(reason)

    def recover(self, error: Diverged) -> None:
        self._retry(f"the sampler diverged ({error})")
        advice = self._step_advice() if self._users_step else "The posterior is far from Gaussian: use method hmc."
        raise RunError(f"The sampler diverged ({error}). {advice}")

    def _expand_anew(self, reason: str) -> None:
        """Measure the expansion again, and restart. The transport map is still good."""
        if not self._in_turn:
            transport = self.geometry.transport
            measure_curvature(self.target, self.tuning.curvature_care)
            self.geometry.transport = transport
        raise Restart(reason)

    def _bias_check(self, kept: Kept) -> Check:
        """The width is measured with the estimated gradients, so those are held against full passes."""
        random, variables, squares = generator(self.seed, "bias"), self.target.variables, []
        for theta in self.target.probes(kept.theta)[:4]:
            x = variables.x(theta)
            errors = np.array([self.estimate_gradient(x, random)[0] for _ in range(16)])
            errors -= variables.pull_back(x, self.target.density(theta)[1])[1]
            if self.settings.preconditioner is not None:
                errors = errors @ np.linalg.solve(variables.transport.axes, self.geometry.root)
            squares.append(np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / len(errors)))
        bias = float(np.sqrt(max(np.median(squares), 0)))
        finding = f"Subsampled gradients are within about {max(bias, 0.01):.2f} posterior deviations of full passes."
        passed = bias <= tolerances.GRADIENT_BIAS
        if not passed and self.may_restart:
            if self.tuning.curvature_care < _GREAT_CARE:
                self.tuning.curvature_care = _GREAT_CARE
                self._expand_anew("the subsampled gradients were biased, so the curvature is measured more closely")
            if self.optional:
                raise Unsuitable("its subsampled gradients disagree with full passes")
        return Check.of("gradient_bias", passed, finding, "Use sampler.method: hmc.", bias)

    def _checks(self, kept: Kept) -> list[Check]:
        by_hand = self.given & {"step_size", "subsample"}
        advice = "Leave sampler.step_size and subsample to be tuned." if by_hand else "Use sampler.method: hmc."
        share = float(kept.statistics["tamed"].mean())
        finding = f"{share:.1%} of the gradients were so wild that they were cut back."
        pooled = 1 + tolerances.SPREAD_SHIFT / np.sqrt(2 * self.posterior.dimension)
        tolerated = min(tolerances.WIDTH, pooled) if len(pinned_in(self.posterior)) else tolerances.WIDTH
        width = width_check(*mean_and_error(kept.statistics["virial"]), tolerated, advice)
        return [width, Check.of("wild_gradients", share <= tolerances.WILD_GRADIENTS, finding, advice, share)]

    def _lean_left(self, kept: Kept) -> float:
        return lean_left(self.target, kept.theta, self.problem.report, self.tuning.lean if self._in_turn else 0.0)

    def _integration_checks(self, kept: Kept, left: float, may_refine: bool) -> list[Check]:
        checks, refined = integration_checks(self.target, kept.theta, may_refine, left)
        if refined:  # the lean and the expansion belong to the rule
            if self._in_turn:
                self.tuning.lean = mean_lean(self.target, kept.theta)
            self._expand_anew(refined)
        return checks

    def _retry_unless_sound(self, kept: Kept) -> None:
        for check in self._checks(kept):
            if not check.passed:
                self._retry(check.finding[0].lower() + check.finding[1:-1])

    def interim(self, kept: Kept) -> None:
        self._retry_unless_sound(kept)
        if kept.theta[..., 0].size <= _EARLY_DRAWS and (left := self._lean_left(kept)) > tolerances.DRIFT:
            self._integration_checks(kept, left, True)

    def review(self, kept: Kept) -> list[Check]:
        if self.may_restart:
            self._retry_unless_sound(kept)
        checks = self._checks(kept) + ([] if self._in_turn else [self._bias_check(kept)])
        integration = self._integration_checks(kept, self._lean_left(kept), self.may_restart)
        return checks + integration + missed_modes(self.geometry, self.problem, kept.theta)

    def used(self) -> dict[str, Any]:
        tuned = {"tau": self.tuning.step or None, "subsample_cases": int(self.tuning.counts.sum())}
        return (
            rule_used(self.target)
            | tuned
            | {"persistence": self.tuning.persistence, "damped": self.tuning.damped, "misfit": self.tuning.misfit}
        )
