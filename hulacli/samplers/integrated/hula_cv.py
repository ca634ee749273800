"""`hula-cv`: Langevin steps on the integrated likelihood, with subsampled gradients and control variates.

The step is Leimkuhler and Matthews's BAOAB, which samples a Gaussian exactly at any stable step size. With no
persistence in the momentum it is Langevin's step, its noise the mean of two successive normal draws.
Unless the user gives U, the steps are taken where a `TransportMap` makes the posterior nearly one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hulacli.errors import InputError, RunError
from hulacli.models.base import Augmented, Integrated
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers import tolerances
from hulacli.samplers.base import Check, Diverged, Kept, Phase, Restart, Sampler, Unsuitable
from hulacli.samplers.bias import mean_and_error, width_check
from hulacli.samplers.geometry.curvature import measure_curvature
from hulacli.samplers.geometry.integration_error import integration_checks, rule_used
from hulacli.samplers.geometry.mode_jumps import missed_modes
from hulacli.samplers.geometry.preparation import preparation, target_of
from hulacli.samplers.geometry.record import unset
from hulacli.samplers.geometry.transport_fit import MOST_BENT, MOST_PAIRS
from hulacli.samplers.integrated.control_variates import ControlVariates, Noise
from hulacli.samplers.integrated.strata import Strata
from hulacli.samplers.preconditioner import STABILITY_LIMIT, square_root, step_value, stiffness

_LONGEST_STEP, _LONGEST_PERSISTENT_STEP, _FRICTION = 0.7, 0.3, 0.9
_FEWEST_CASES, _FEWEST_UNITS = 1024, 320
# The variance of the gradients to which the transport map is fitted.
_DESIGN_NOISE = 0.03
_SMALL_MISFIT = 0.45
_MOST_HALVINGS = 3
# Splitting the strata by influence takes six passes with a score for each case: cheap below this many scores.
_CHEAP_SCORES = 5e6
_DESIGN_RADII, _TRIAL_POINTS = (0.6, 1.0, 1.0), 100
# In posterior deviations, rms. No draw of a posterior that suits the method comes near it.
_FARTHEST = 30.0
# At the longest step, a gradient further than this from a standard normal's would throw a chain off, and is cut back:
# rms, and in any one direction, which in a large model the rms would hide.
_WILDEST_GRADIENT, _WILDEST_ENTRY = 1.5, 6.0
_SURPRISING_GRADIENT = 1.0


@dataclass
class HulaCvTuning:
    """`step` is tau where U is the identity, and `counts` the subsample's size in each of the `strata`.

    `persistence` is the share of a chain's momentum that outlasts an iteration.
    """

    step: float = 0.0
    persistence: float = 0.0
    safe_step: float = 0.0
    halvings: int = 0
    misfit: float | None = None
    strata: Array | None = None
    counts: Array = unset()


@dataclass
class HulaCvChain:
    """`noise` is the momentum."""

    theta: Array
    point: Array
    noise: Array


class HulaCv(Sampler):
    name = "hula-cv"
    needs, Tuning, Chain = Integrated, HulaCvTuning, HulaCvChain
    defaults = {"burn_in": 100, "step_size": None, "preconditioner": None, "subsample": None}
    cap, gradients_only = 20_000, True
    statistics = ("virial", "tamed")
    target = cached_property(target_of)

    def step(self, state: HulaCvChain, chain: int, iteration: int) -> tuple[float, ...]:
        random, step, x = generator(self.seed, "hula-cv", chain, iteration), self.tuning.step, state.point
        gradient = self.estimate_gradient(x, random)
        squares = (gradient + x) ** 2 * step / _LONGEST_STEP
        excess = max(np.sqrt(squares.mean()) / _WILDEST_GRADIENT, np.sqrt(squares.max()) / _WILDEST_ENTRY)
        if tamed := self.settings.preconditioner is None and excess > 1:
            gradient = (gradient + x) / excess - x
        leap, kept = np.sqrt(2 * step), self.tuning.persistence
        kicked = state.noise + leap * gradient
        state.noise = kept * kicked + np.sqrt(1 - kept**2) * random.standard_normal(len(x))
        state.point = x + leap * (kicked + state.noise) / 2
        state.theta = self.target.variables.theta(state.point)
        if not (np.isfinite(state.theta).all() and self._distance(state) < _FARTHEST):
            raise Diverged("a chain left the posterior")
        return -x @ gradient / len(x), tamed

    def _distance(self, state: HulaCvChain) -> float:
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

    def estimate_gradient(self, x: Array, random: np.random.Generator) -> Array:
        counts = self.tuning.counts
        gradient = self._estimator.estimate(x, *self.strata.draw(counts, random))
        # The noise grows quickly in the tails, so a surprising gradient there is worth a second, closer look.
        if not self.given & {"preconditioner", "subsample"} and np.mean((gradient + x) ** 2) > _SURPRISING_GRADIENT**2:
            return self._estimator.estimate(x, *self.strata.draw(np.minimum(8 * counts, self.strata.sizes), random))
        return gradient

    @property
    def _users_step(self) -> bool:
        return self.settings.step_size not in (None, "auto")

    def validate(self) -> None:
        super().validate()
        if self.settings.preconditioner == "fisher" and not isinstance(self.posterior, Augmented):
            raise InputError("sampler.preconditioner: this model has no complete-data information. Remove the key.")

    def phases(self) -> list[Phase]:
        geometry = preparation(self.target, self.problem.starts)
        return [*geometry, ("strata", self._stratify), ("step size", self._tune_step)]

    def _probes(self, count: int) -> Array:
        """Typical values of x."""
        noise = generator(self.seed, "probes").standard_normal((count, self.posterior.dimension))
        if self.settings.preconditioner is None:
            return noise
        return np.array([self.target.variables.x(self.geometry.mode + self.geometry.root @ each) for each in noise])

    def _noise(self, radius: float = 1.0) -> Noise:
        return self._estimator.noise(
            radius * self._probes(12 if self.posterior.dimension <= MOST_BENT else 4),
            self.strata,
            generator(self.seed, "noise"),
        )

    def _stratify(self) -> None:
        size, noise = self.posterior.size, self._noise()
        noisy = noise.needed(self._fewest, _DESIGN_NOISE, np.inf) > max(8 * self._fewest, size / 20)
        if noisy or size * self.posterior.dimension <= _CHEAP_SCORES:
            self.tuning.strata = self._estimator.strata_by_influence(self._probes(2))
            self.strata = Strata(self.posterior, self.tuning.strata)

    def _explore(self, noise: Noise, radius: float, count: int, name: str, turn: int) -> tuple[Array, Array]:
        """At points drawn by the map: their misfits, and the chart's points and gradients [point, 2, dimension]."""
        most = max(self.posterior.size / 20, 1024)
        counts = noise.allocate(min(noise.needed(self._fewest / 2, _DESIGN_NOISE * radius**2, np.inf), most))

        def probe(index: int) -> tuple[float, Array]:
            random, transport = generator(self.seed, name, turn, index), self.geometry.transport
            x = radius * random.standard_normal(self.posterior.dimension)
            gradient = self._estimator.estimate(x, *self.strata.draw(counts, random))
            return np.mean((x + gradient) ** 2), np.array([transport.theta(x), transport.push_forward(x, gradient)])

        misfits, pairs = zip(*parallel_map(probe, range(count)))
        return np.nan_to_num(misfits, nan=1e6, posinf=1e6), np.array(pairs)

    def _fit_transport(self) -> float:
        """Fit it to gradients at points drawn from its last guess. Returns the rms misfit that is left."""
        dimension = self.posterior.dimension
        count = 100 + min(MOST_PAIRS, dimension * (dimension - 1) // 2)
        evidence, tried = np.zeros((0, 2, dimension)), list[tuple[float, Any]]()
        for turn, radius in enumerate([*_DESIGN_RADII, None]):
            noise = self._noise()
            misfit = float(np.sqrt(np.quantile(self._explore(noise, 1.0, _TRIAL_POINTS, "trial", turn)[0], 0.9)))
            stalled = turn > 1 and 0.9 * tried[-1][0] < misfit < 1
            tried.append((misfit, self.geometry.transport))
            if misfit < _SMALL_MISFIT or stalled or radius is None or dimension > MOST_BENT:
                break
            misfits, pairs = self._explore(noise if radius == 1 else self._noise(radius), radius, count, "design", turn)
            # The wildest points lie where the guess is poor and the posterior has no mass.
            evidence = np.concatenate([evidence, pairs[misfits <= min(9 * np.median(misfits), 1e5)]])
            self.target.fit_transport(evidence[:, 0], evidence[:, 1], 1.0)
            del self._estimator
        misfit, self.geometry.transport = min(tried, key=lambda pair: pair[0])
        del self._estimator
        return misfit

    def _size_subsample(self) -> None:
        """Take enough cases, in the right strata, that their noise barely widens the posterior."""
        noise, size, tuning = self._noise(), self.posterior.size, self.tuning
        # The step that would mix as fast with no persistence. The noise widens the posterior in proportion to it.
        step = tuning.step * (1 + tuning.persistence) / (1 - tuning.persistence)
        # In a small model, a smaller subsample would save next to nothing of an iteration's time.
        fewest = max(
            self._fewest, min(30_000 / self.posterior.dimension * (size / self.posterior.store.cases), size / 20)
        )
        limits = (2 * inflation / step for inflation in tolerances.SUBSAMPLE_NOISE)
        total = self.settings.subsample * size if self.settings.subsample else noise.needed(fewest, *limits)
        tuning.counts = noise.allocate(total)
        # An independent draw takes about 2 / step steps of three evaluations each, or ten full passes with exact steps.
        if self.optional and 6 * total / step > 10 * size:
            raise Unsuitable("the posterior is so far from Gaussian that its subsamples would hold most of the data")

    def _users_root(self) -> Array:
        if self.settings.preconditioner != "fisher":
            return square_root(self.given_preconditioner())
        mode = self.geometry.mode
        information = self.posterior.complete_information(mode, self.posterior.initial_latents(mode, 1))
        return square_root(self.posterior.size * np.linalg.inv(information))

    def _tune_step(self) -> None:
        tuning, given = self.tuning, self.settings.step_size
        if self.settings.preconditioner is None:
            unit, misfit = 1.0, self._fit_transport()
            tuning.misfit, tuning.safe_step = misfit, min(_LONGEST_STEP, 0.3 / max(misfit, 1e-3))
            if self.optional and misfit > 3:
                raise Unsuitable("the posterior is too far from Gaussian for unadjusted steps")
        else:
            root = self._users_root()
            unit = stiffness(root @ root.T, self.geometry.curvature)
            tuning.safe_step = _LONGEST_STEP / 2 / unit
            self.target.linearise(root)
            self._estimator = ControlVariates(self.target)
        tuning.step = step_value(given, self._cases_per_step()) if given and self._users_step else tuning.safe_step
        if tuning.step * unit >= STABILITY_LIMIT:
            found = f"the largest eigenvalue of tau U H is {tuning.step * unit:.3g}, and has to stay under 2"
            self.problem.tell(f"Warning: your step size is unstable: {found}. {self._step_advice()}")
        if not (self._users_step or self.settings.subsample or self.settings.preconditioner):
            tuning.step *= _LONGEST_PERSISTENT_STEP / _LONGEST_STEP
            tuning.persistence = float(np.exp(-_FRICTION * np.sqrt(2 * tuning.step)))
        self._size_subsample()

    def _cases_per_step(self) -> int:
        """The n of a step "c/n". That form goes with the paper's scale for U, n times an inverse curvature."""
        return 1 if self.settings.preconditioner is None else self.posterior.size

    def init(self, chain: int) -> HulaCvChain:
        theta, random = self.start(chain, self.target.variables.theta), generator(self.seed, "first noise", chain)
        if self.settings.preconditioner is not None and self.settings.start is None:
            theta = self.geometry.mode + self.geometry.root @ random.standard_normal(len(theta)) / 2
        return HulaCvChain(theta, self.target.variables.x(theta), random.standard_normal(len(theta)))

    def _step_advice(self) -> str:
        safe = min(self.tuning.safe_step, self.tuning.step / 2)
        shown = f"{safe * self._cases_per_step():.2g}/n" if isinstance(self.settings.step_size, str) else f"{safe:.2g}"
        return f"Try sampler.step_size: {shown}, or remove the key to have it tuned."

    def _retry(self, reason: str) -> None:
        """Start again with half the step, or hand over; returns if neither is possible."""
        if not self._users_step and self.tuning.halvings < _MOST_HALVINGS:
            self.tuning.halvings, self.tuning.step = self.tuning.halvings + 1, self.tuning.step / 2
            raise Restart(f"{reason}, so the step size is halved to {self.tuning.step:.2g}")
        if self.optional:
            raise Unsuitable(reason)

    def recover(self, error: Diverged) -> None:
        self._retry(f"the sampler diverged ({error})")
        advice = self._step_advice() if self._users_step else "The posterior is far from Gaussian: use method hmc."
        raise RunError(f"The sampler diverged ({error}). {advice}")

    def _bias_check(self, kept: Kept) -> Check:
        """The width is measured with the estimated gradients, so those are held against full passes."""
        random, variables, squares = generator(self.seed, "bias"), self.target.variables, []
        for theta in self.target.probes(kept.theta)[:4]:
            x = variables.x(theta)
            errors = np.array([self.estimate_gradient(x, random) for _ in range(16)])
            errors -= variables.pull_back(x, self.target.density(theta)[1])[1]
            if self.settings.preconditioner is not None:
                errors = errors @ np.linalg.solve(variables.transport.axes, self.geometry.root)
            squares.append(np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / len(errors)))
        bias = float(np.sqrt(max(np.median(squares), 0)))
        finding = f"Subsampled gradients are within about {max(bias, 0.01):.2f} posterior deviations of full passes."
        passed = bias <= tolerances.GRADIENT_BIAS
        if not passed and self.optional and self.may_restart:
            raise Unsuitable("its subsampled gradients disagree with full passes")
        return Check.of("gradient_bias", passed, finding, "Use sampler.method: hmc.", bias)

    def _checks(self, kept: Kept) -> list[Check]:
        by_hand = self.given & {"step_size", "subsample"}
        advice = "Leave sampler.step_size and subsample to be tuned." if by_hand else "Use sampler.method: hmc."
        share = float(kept.statistics["tamed"].mean())
        finding = f"{share:.1%} of the gradients were so wild that they were cut back."
        width = width_check(*mean_and_error(kept.statistics["virial"]), tolerances.WIDTH, advice)
        return [width, Check.of("wild_gradients", share <= tolerances.WILD_GRADIENTS, finding, advice, share)]

    def interim(self, kept: Kept) -> None:
        for check in self._checks(kept):
            if not check.passed:
                self._retry(check.finding[0].lower() + check.finding[1:-1])

    def review(self, kept: Kept) -> list[Check]:
        if self.may_restart:
            self.interim(kept)
        checks = [*self._checks(kept), self._bias_check(kept)]
        integration, refined = integration_checks(self.target, kept.theta, self.may_restart)
        if refined:  # the expansion belongs to the rule, but the transport map is still good
            transport = self.geometry.transport
            measure_curvature(self.target)
            self.geometry.transport = transport
            raise Restart(refined)
        return checks + integration + missed_modes(self.geometry.other_modes, self.problem, kept.theta)

    def used(self) -> dict[str, Any]:
        tuned = {"tau": self.tuning.step or None, "subsample_cases": int(self.tuning.counts.sum())}
        return rule_used(self.target) | tuned | {"persistence": self.tuning.persistence, "misfit": self.tuning.misfit}
