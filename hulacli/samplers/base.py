"""What the sampling loop needs of a method.

A sampler's whole state is explicit, so that a checkpoint can hold it: `tuning` for what all chains share, and a `State`
for each chain. Both are flat dicts of arrays and JSON values. Random numbers come from streams named after the seed,
the chain and the iteration, so there is no generator to save.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from hulacli.config.schema import SamplerConfig
from hulacli.errors import RunError
from hulacli.models.base import Posterior
from hulacli.numerics.arrays import Array

State = dict[str, Any]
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
    parameters: Sequence[str] = ()
    report: Callable[[Array], Array] | None = None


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


class Restart(Exception):
    """The sampler has changed its tuning, and wants its chains to begin again. The message says why."""


class Unsuitable(Exception):
    """The method does not suit this posterior, so `auto` should go on to the next. The message says why."""


class Sampler(ABC):
    """`settings` has the class's `defaults` filled in, and `given` names the keys that the user set.

    `optional` is true if another method can take over, which allows raising `Unsuitable`.
    """

    name: ClassVar[str]
    needs: ClassVar[type] = Posterior
    # The keys that the method uses besides those of the loop, and the defaults of any keys. With no default for
    # `iterations`, it runs until it has converged or reaches `cap`.
    defaults: ClassVar[dict[str, Any]]
    cap: ClassVar[int] = 0
    # The keys whose default the method may change as it runs, which it never does to a value that the user set.
    adaptive: ClassVar[tuple[str, ...]] = ()
    statistics: ClassVar[tuple[str, ...]] = ()
    # False if the draws are independent samples from a fitted approximation, so that R-hat says nothing.
    markov: ClassVar[bool] = True

    def __init__(
        self, problem: Problem, settings: SamplerConfig, given: set[str], tuning: State, optional: bool
    ) -> None:
        self.problem, self.posterior, self.settings = problem, problem.posterior, settings
        self.may_restart = False
        self.given, self.tuning, self.optional = given, tuning, optional
        self.seed, self.burn_in, self.chains = settings.seed or 0, settings.burn_in or 0, settings.chains or 1

    @classmethod
    def obstacle(cls, posterior: Posterior) -> str | None:
        """Why the method cannot sample this posterior, if it cannot."""
        return None if isinstance(posterior, cls.needs) else "the model does not offer what it needs"

    def validate(self) -> None:  # noqa: B027
        """Refuse settings that do not fit the problem, before any work."""

    def phases(self) -> list[Phase]:
        """The steps before sampling. Each writes to `tuning`, and is checkpointed and never repeated under its name."""
        return []

    @abstractmethod
    def init(self, chain: int) -> State:
        """A chain's first state, which has at least `theta`."""

    @abstractmethod
    def step(self, state: State, chain: int, iteration: int) -> tuple[float, ...]:
        """Advance one chain in place, and return its `statistics`.

        Chains run at once, so `tuning` is read-only here.
        """

    def barriers(self) -> list[int]:
        """The iteration counts at which all chains wait for `adapt`."""
        return []

    def adapt(self, states: list[State], iteration: int) -> None:  # noqa: B027
        """Tune on all the chains together."""

    def recover(self, error: "Diverged") -> None:
        """A chain has blown up: raise `Restart`, `Unsuitable` or an error that says what to change."""
        raise RunError(f"The sampler diverged ({error}). Try the default method.")

    def interim(self, kept: Kept) -> None:  # noqa: B027
        """Look at draws that have not converged yet, and raise `Restart` or `Unsuitable` if going on is pointless."""

    def review(self, kept: Kept) -> list[Check]:
        """Judge the draws. If `may_restart` is set, this too may raise `Restart` or `Unsuitable`."""
        return []

    def used(self) -> dict[str, Any]:
        """The tuned values, for the record."""
        return {}


class Diverged(ArithmeticError):
    """Raised by `step` when a chain leaves the range in which its numbers mean anything."""
