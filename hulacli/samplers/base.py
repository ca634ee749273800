"""What the sampling loop needs of a method.

A sampler's whole state is in typed records, so that a checkpoint can hold it: the posterior's `Geometry`, a `Tuning`
for what else all chains share, and a `Chain` for each. Random numbers come from streams named after the seed, the
chain and the iteration, so there is no generator to save.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from hulacli.config.schema import SamplerConfig
from hulacli.errors import InputError, RunError
from hulacli.models.base import Integrated, Posterior, PseudoMarginal
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator
from hulacli.samplers.geometry.mode import find_modes
from hulacli.samplers.geometry.record import Geometry
from hulacli.samplers.preconditioner import fixed_preconditioner

Phase = tuple[str, Callable[[], None]]


@dataclass(frozen=True)
class Problem:
    """What a sampler is given besides its settings.

    to_user, coefficients  as on `Model`
    parameters, report     as on `Model`, to word findings in the user's terms
    starts                 theta [draw, dimension] from an earlier run, if the chains are to begin there
    tell                   says a sentence to the user, and keeps it in the run's notes
    """

    posterior: Any
    to_user: Array
    coefficients: int
    starts: Array | None
    tell: Callable[[str], None]
    parameters: Sequence[str]
    report: Callable[[Array], Array]


@dataclass(frozen=True)
class Kept:
    """The draws after burn-in: `theta` [chain, draw, dimension], and each of the sampler's statistics [chain, draw]."""

    theta: Array
    statistics: dict[str, Array]


@dataclass(frozen=True)
class Check:
    """A sampler's finding about its own draws. `advice` is the next step; with `passed` it marks a caveat."""

    name: str
    passed: bool
    finding: str
    advice: str = ""
    value: float | None = None
    error: float | None = None

    @classmethod
    def of(cls, name: str, passed: Any, finding: str, advice: str, value: float, error: float | None = None) -> "Check":
        """One whose advice is only for a failure."""
        return cls(name, bool(passed), finding, "" if passed else advice, float(value), error)


class Restart(Exception):
    """The sampler has changed its tuning, and wants its chains to begin again. The message says why."""


class Unsuitable(Exception):
    """The method does not suit this posterior, so `auto` should go on to the next. The message says why."""


@dataclass
class NoTuning:
    """For a method whose chains share nothing."""


class Sampler(ABC):
    """`settings` has the class's `defaults` filled in, and `given` names the keys that the user set.

    `optional` is true if another method can take over, which allows raising `Unsuitable`.
    """

    name: ClassVar[str]
    needs: ClassVar[type] = Posterior
    Tuning: ClassVar[type] = NoTuning
    Chain: ClassVar[type]
    # The keys that the method uses besides those of the loop, and the defaults of any keys. With no default for
    # `iterations`, it runs until it has converged or reaches `cap`.
    defaults: ClassVar[dict[str, Any]]
    cap: ClassVar[int] = 0
    # The keys whose default the method may change as it runs, which it never does to a value that the user set.
    adaptive: ClassVar[tuple[str, ...]] = ()
    statistics: ClassVar[tuple[str, ...]] = ()
    # False if the draws are independent samples from a fitted approximation, so that R-hat says nothing.
    markov: ClassVar[bool] = True
    # True if it never looks at the log density's value, which then need not agree with its gradient.
    gradients_only: ClassVar[bool] = False
    # The next step for a user whose chain blew up or stalled.
    remedy = "Try the default method."

    def __init__(
        self, problem: Problem, settings: SamplerConfig, given: set[str], geometry: Geometry, optional: bool = False
    ) -> None:
        self.problem, self.posterior, self.settings, self.geometry = problem, problem.posterior, settings, geometry
        self.given, self.tuning, self.optional, self.may_restart = given, self.Tuning(), optional, False
        self.seed, self.burn_in, self.chains = settings.seed or 0, settings.burn_in or 0, settings.chains or 1

    @classmethod
    def obstacle(cls, posterior: Posterior) -> str | None:
        """Why the method cannot sample this posterior, if it cannot."""
        lacking = None if isinstance(posterior, cls.needs) else "the model does not offer what it needs"
        if not lacking and cls.needs not in (Integrated, PseudoMarginal):
            unhandled = {
                "weight": "data.weight or data.count or data.quantity",
                "rank": "data.rank or data.best or data.would_buy",
            }
            lacking = next(
                (f"it does not handle {x}" for k, x in unhandled.items() if k in posterior.store.arrays), None
            )
        return getattr(posterior, "obstacles", {}).get(cls.name, lacking)

    def validate(self) -> None:
        """Refuse settings that do not fit the problem, before any work."""
        if (self.settings.subsample or 1) < 1 and (obstacle := getattr(self.posterior, "subsampling_obstacle", None)):
            raise InputError(f"sampler.subsample: {obstacle} Remove the key.")
        if self.settings.start == "mode" and not isinstance(self.posterior, Integrated):
            raise InputError("sampler.start: this model has no integrated likelihood to find a mode on. Remove it.")
        if "preconditioner" in self.given and self.settings.preconditioner != "fisher":
            self.given_preconditioner()

    @property
    def dear(self) -> bool:
        """Whether iterations cost so much more than a look at their draws that the loop should look often."""
        return False

    def given_preconditioner(self) -> Array:
        """U in the sampler's units, unless it is `fisher`."""
        problem = self.problem
        return fixed_preconditioner(self.settings.preconditioner, self.posterior, problem.to_user, problem.coefficients)

    def phases(self) -> Iterable[Phase]:
        """The steps before sampling. Each is checkpointed, and never repeated under its name.

        The next is asked for only when the one before has run.
        """
        return [("mode", self._find_mode)] if self.settings.start == "mode" else []

    def _find_mode(self) -> None:
        self.geometry.mode = find_modes(self.posterior, self.posterior.initial(), self.seed)[0].theta

    def start(self, chain: int, scatter: Callable[[Array], Array]) -> Array:
        """The theta that `sampler.start` asks for, or else what `scatter` makes of standard normal noise."""
        if (starts := self.problem.starts) is not None:
            return starts[(chain + 1) * len(starts) // self.chains - 1]
        if self.settings.start == "mode":
            return self.geometry.mode
        return scatter(generator(self.seed, "start", chain).standard_normal(self.posterior.dimension))

    @abstractmethod
    def init(self, chain: int) -> Any:
        """A chain's first state: a `Chain`, which has at least `theta`."""

    @abstractmethod
    def step(self, state: Any, chain: int, iteration: int) -> tuple[float, ...]:
        """Advance one chain in place, and return its `statistics`. Chains run at once, so change nothing else."""

    def barriers(self) -> list[int]:
        """The iteration counts at which all chains wait for `adapt`."""
        return []

    def adapt(self, states: list[Any], iteration: int) -> None:  # noqa: B027
        """Tune on all the chains together."""

    def recover(self, error: "Diverged") -> None:
        """A chain has blown up: raise `Restart`, `Unsuitable` or an error that says what to change."""
        raise RunError(f"The sampler diverged ({error}). {self.remedy}")

    def interim(self, kept: Kept) -> None:  # noqa: B027
        """Look at draws that have not converged yet, and raise `Restart` or `Unsuitable` if going on is pointless."""

    def review(self, kept: Kept) -> list[Check]:
        """Judge the draws. If `may_restart` is set, this too may raise `Restart` or `Unsuitable`."""
        return []

    def visited_modes(self) -> list[Array]:
        """Their thetas, if the chains move between several."""
        return []

    def used(self) -> dict[str, Any]:
        """The tuned values, for the record."""
        return {}


class Diverged(ArithmeticError):
    """Raised by `step` when a chain leaves the range in which its numbers mean anything."""
