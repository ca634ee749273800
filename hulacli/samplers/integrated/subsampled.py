"""`hula-cv`'s usual gradients: random subsamples with control variates, and the tuning of their size and the step."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hulacli.config.schema import SamplerConfig
from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.base import Check, Kept, Phase, Restart, Sampler, Unsuitable
from hulacli.samplers.geometry.curvature import measure_curvature
from hulacli.samplers.geometry.strata import Strata
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.geometry.transport_fit import MOST_BENT
from hulacli.samplers.integrated.control_variates import ControlVariates, Noise
from hulacli.samplers.integrated.gradients import LONGEST_STEP, SUBSAMPLE_NOISE, Estimate, Gradients
from hulacli.samplers.preconditioner import STABILITY_LIMIT, square_root, step_value, stiffness

# For a posterior that is nearly a standard normal, and for one with a small misfit or more.
_PERSISTENT_STEPS, _FRICTIONS = (0.5, 0.3), (0.9, 0.55)
# `SUBSAMPLE_NOISE` where friction takes the noise's heat out. A direction with more than 1 is only slowed.
_DAMPED_NOISE = (0.3, 3.0)
# Against full passes: in posterior deviations, and as a share of their pull to the centre, half of which would be
# missing from the deviations. The width is measured with subsamples, so it cannot see this.
_GRADIENT_BIAS, _WRONG_PULL = 0.2, 0.1
_FEWEST_CASES, _FEWEST_UNITS = 1024, 160
# Cases x parameters x points. A smaller subsample would save next to nothing of an iteration's time.
_LEAST_WORK = 240_000
_TRIAL_NOISE, _TRIAL_POINTS = 0.03, 60
_PILOT_ROUNDS, _PILOT_STEPS, _PILOT_CAUTION, _PILOT_MOST = 4, 50, 2.0, 2.0
# Damped steps need each case's score, so they pay only if they save this factor in cases.
_DAMPING_COST = 3.0
# The map's centre replaces a mode that is so many deviations off, if that divides the noise's variance by so much.
_OFF_CENTRE, _WORTH_MOVING = 0.8, 1.8
_SMALL_MISFIT, _LARGE_MISFIT = 0.45, 0.9
_GREAT_CARE, _SURPRISING_GRADIENT = 3.0, 1.0
# Splitting the strata by influence takes six passes with a score for each case: cheap below this many scores.
_CHEAP_SCORES = 5e6


def users_step(settings: SamplerConfig) -> bool:
    return settings.step_size not in (None, "auto")


def all_tuned(settings: SamplerConfig) -> bool:
    return not (users_step(settings) or settings.subsample or settings.preconditioner)


class Subsampled(Gradients):
    def __init__(self, sampler: Sampler, target: Target) -> None:
        super().__init__(sampler, target)
        self.posterior, self.geometry, self.seed = sampler.posterior, sampler.geometry, sampler.seed

    def phases(self) -> Iterator[Phase]:
        yield "strata", self._stratify
        yield "step size", self._tune_step

    def estimate(self, x: Array, number: int, random: np.random.Generator) -> Estimate:
        counts, strata = self.tuning.counts, self._strata
        if self.tuning.damped:
            return self._estimator.with_noise(x, strata, counts, random)
        gradient = self._estimator.estimate(x, *strata.draw(counts, random))
        # The noise grows quickly in the tails, so a surprising gradient there is worth a second, closer look.
        by_hand = self.sampler.given & {"preconditioner", "subsample"}
        if not by_hand and np.mean(self.surprises(x, gradient)) > _SURPRISING_GRADIENT**2:
            gradient = self._estimator.estimate(x, *strata.draw(np.minimum(8 * counts, strata.sizes), random))
        return gradient, None

    def renew(self) -> None:
        """The curvature. The transport map is still good."""
        transport = self.geometry.transport
        measure_curvature(self.target, self.tuning.curvature_care)
        self.geometry.transport = transport

    @property
    def _fewest(self) -> int:
        """The smallest subsample worth taking."""
        return max(_FEWEST_CASES * self.posterior.size // self.posterior.store.cases, _FEWEST_UNITS)

    @cached_property
    def _strata(self) -> Strata:
        return Strata(self.posterior, self.tuning.strata)

    @cached_property
    def _estimator(self) -> ControlVariates:
        return ControlVariates(self.target)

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
        return self._estimator.noise(points, self._strata, generator(self.seed, "noise"))

    def _stratify(self) -> None:
        size, noise = self.posterior.size, self._noise()
        noisy = noise.needed(self._fewest, _TRIAL_NOISE, np.inf) > max(8 * self._fewest, size / 20)
        if noisy or size * self.posterior.dimension <= _CHEAP_SCORES:
            self.tuning.strata = self._estimator.strata_by_influence(self._probes(2))
            self._strata = Strata(self.posterior, self.tuning.strata)

    def _misfit(self, noise: Noise) -> float:
        """How far the gradients are from a standard normal's, rms, at one in ten of the points that the map draws."""
        total = min(noise.needed(self._fewest / 2, _TRIAL_NOISE, np.inf), max(self.posterior.size / 20, 1024))
        counts = noise.allocate(total)

        def probe(index: int) -> float:
            x = (random := generator(self.seed, "trial", index)).standard_normal(self.posterior.dimension)
            return float(np.mean((x + self._estimator.estimate(x, *self._strata.draw(counts, random))) ** 2))

        squares = np.nan_to_num(parallel_map(probe, range(_TRIAL_POINTS)), nan=1e6, posinf=1e6)
        return float(np.sqrt(max(np.quantile(squares, 0.9) - noise.variances(counts)[0], 0)))

    def _fit_transport(self) -> Noise:
        """Fit it to pilot chains, which go where the posterior does, for as long as that helps."""
        tuning, dimension, noise = self.tuning, self.posterior.dimension, self._noise()
        tuning.misfit, warm_up = self._misfit(noise), self.new_warm_up()
        for turn in range(_PILOT_ROUNDS if tuning.misfit > _SMALL_MISFIT else 0):
            self._set_step(noise, True, _PILOT_CAUTION)
            if len(latest := self.run_pilots(warm_up, _PILOT_STEPS + min(dimension, MOST_BENT) // 2)) < _PILOT_STEPS:
                break
            warm_up.fit_transport(self.target, min(tuning.langevin.reach, 1))
            del self._estimator
            some = latest[evenly_spaced(len(latest), _TRIAL_POINTS)]
            squares = self.geometry.transport.misfits(some[:, 0], some[:, 1])
            noise = self._noise(points := self.geometry.transport.points(some[:, 0]))
            before = tuning.misfit
            tuning.misfit = float(np.sqrt(max(np.quantile(squares, 0.9) - noise.variances(tuning.counts)[0], 0.01)))
            noise = self._recentre(noise, points)
            if turn and (tuning.misfit < _SMALL_MISFIT or 0.85 * before < tuning.misfit < 1):
                break
        return noise

    def _recentre(self, noise: Noise, points: Array) -> Noise:
        """On a flat ridge the search may stop short. Expand at the map's centre, if that has far less noise."""
        geometry, variables, counts = self.geometry, self.target.variables, self.tuning.counts
        if abs(variables.x(geometry.mode)).max() < _OFF_CENTRE:
            return noise
        before, origin = (geometry.mode, self._estimator), np.zeros(self.posterior.dimension)
        geometry.mode = variables.theta(origin)
        self._estimator = ControlVariates(self.target)
        if not _WORTH_MOVING * (there := self._noise(points)).variances(counts)[0] < noise.variances(counts)[0]:
            geometry.mode, self._estimator = before
            return noise
        geometry.root = variables.jacobian(origin)
        self.renew()
        return there

    def _set_step(self, noise: Noise, free: bool, caution: float = 1.0) -> None:
        """Set the subsample, `caution` times as precise as it has to be; and the step too, if that is `free`."""
        size, tuning = self.posterior.size, self.tuning
        if free:
            misfit = tuning.misfit or 0
            longest = np.interp(misfit, [_SMALL_MISFIT / 4, _SMALL_MISFIT / 2], _PERSISTENT_STEPS)
            tuning.step = float(longest) / max(1, misfit / _LARGE_MISFIT)
            # A misfit leaves some directions wider than the map has them, and those need the longer trajectories.
            friction = np.interp(misfit, [_SMALL_MISFIT / 2, _LARGE_MISFIT], _FRICTIONS)
            tuning.persistence = float(np.exp(-friction * np.sqrt(2 * tuning.step)))
        work = self.posterior.dimension * self.geometry.integration.points * self.posterior.store.cases / size
        fewest = max(self._fewest, min(_LEAST_WORK / work, size / 20))

        def needed(inflations: tuple[float, float]) -> float:
            return noise.needed(fewest, *(2 * inflation / tuning.langevin.reach / caution for inflation in inflations))

        total = needed(SUBSAMPLE_NOISE)
        tuning.damped = free and total > _DAMPING_COST * fewest
        if self.settings.subsample and not free:
            total = self.settings.subsample * size
        if tuning.damped:  # a poor map has much noise, which only slows a pilot, and the next map will have less
            total = min(needed(_DAMPED_NOISE), _PILOT_MOST * fewest if caution > 1 else size)
        tuning.counts = noise.allocate(total)

    def _users_root(self) -> Array:
        if self.settings.preconditioner != "fisher":
            return square_root(self.sampler.given_preconditioner())
        mode = self.geometry.mode
        information = self.posterior.complete_information(mode, self.posterior.initial_latents(mode, 1))
        return square_root(self.posterior.size * np.linalg.inv(information))

    def _tune_step(self) -> None:
        tuning, given = self.tuning, self.settings.step_size
        if self.settings.preconditioner is None:
            unit, noise = 1.0, self._fit_transport()
            tuning.safe_step = min(LONGEST_STEP, 0.3 / max(tuning.misfit or 0, 1e-3))
            if self.sampler.optional and (tuning.misfit or 0) > 3:
                raise Unsuitable("the posterior is too far from Gaussian for unadjusted steps")
        else:
            root = self._users_root()
            unit = stiffness(root @ root.T, self.geometry.curvature)
            tuning.safe_step = LONGEST_STEP / 2 / unit
            self.target.linearise(root)
            self._estimator = ControlVariates(self.target)
            noise = self._noise()
        tuning.persistence = 0.0
        tuning.step = (
            step_value(given, self._cases_per_step()) if given and users_step(self.settings) else tuning.safe_step
        )
        if tuning.step * unit >= STABILITY_LIMIT:
            found = f"the largest eigenvalue of tau U H is {tuning.step * unit:.3g}, and has to stay under 2"
            self.sampler.problem.tell(f"Warning: your step size is unstable: {found}. {self.step_advice()}")
        self._set_step(noise, all_tuned(self.settings))
        # An independent draw takes about 2 / reach steps of three evaluations, or ten full passes with exact steps.
        if self.sampler.optional and 6 * tuning.counts.sum() / tuning.langevin.reach > 10 * self.posterior.size:
            raise Unsuitable("the posterior is so far from Gaussian that its subsamples would hold most of the data")

    def _cases_per_step(self) -> int:
        """The n of a step "c/n". That form goes with the paper's scale for U, n times an inverse curvature."""
        return 1 if self.settings.preconditioner is None else self.posterior.size

    def step_advice(self) -> str:
        safe = min(self.tuning.safe_step, self.tuning.step / 2)
        shown = f"{safe * self._cases_per_step():.2g}/n" if isinstance(self.settings.step_size, str) else f"{safe:.2g}"
        return f"Try sampler.step_size: {shown}, or remove the key to have it tuned."

    def checks(self, kept: Kept) -> list[Check]:
        """The width is measured with the estimated gradients, so those are held against full passes."""
        random, variables, squares = generator(self.seed, "bias"), self.target.variables, []
        pull, excess = 0.0, np.zeros(16)
        for theta in self.target.probes(kept.theta)[:4]:
            exact = variables.pull_back(x := variables.x(theta), self.target.density(theta)[1])[1]
            errors = np.array([self.estimate(x, 0, random)[0] for _ in excess]) - exact
            pull, excess = pull + exact @ x, excess + errors @ x
            if self.settings.preconditioner is not None:
                errors = errors @ np.linalg.solve(variables.transport.axes, self.geometry.root)
            squares.append(np.mean(errors.mean(axis=0) ** 2 - errors.var(axis=0, ddof=1) / len(errors)))
        bias = float(np.sqrt(max(np.median(squares), 0)))
        finding = f"Subsampled gradients are within about {max(bias, 0.01):.2f} posterior deviations of full passes."
        if wrong_pull := abs(excess.mean()) - 3 * excess.std() / np.sqrt(len(excess)) > _WRONG_PULL * abs(pull):
            finding += f" They pull to the centre {1 + excess.mean() / pull:.2f} times as hard."
        passed = bias <= _GRADIENT_BIAS and not wrong_pull
        if not passed and self.sampler.may_restart:
            if self.tuning.curvature_care < _GREAT_CARE:
                self.tuning.curvature_care = _GREAT_CARE
                self.renew()
                raise Restart("the subsampled gradients were biased, so the curvature is measured more closely")
            if self.sampler.optional:
                raise Unsuitable("its subsampled gradients disagree with full passes")
        return [Check.of("gradient_bias", passed, finding, "Use sampler.method: hmc.", bias)]
