"""What a model offers to runs, and what its posterior offers to samplers.

A `Model` is the config's model as understood from the training data. It is saved with the run and predicts without
that data. Bound to a store of training cases it gives a `Posterior` over theta [dimension], an unconstrained vector on
a scale of about 1. A posterior has any of the capabilities below, and each sampler asks for the one it needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
import pyarrow as pa

from hulacli.config.section import Section
from hulacli.data.store.arrays import Store
from hulacli.data.tables.table import Table
from hulacli.numerics.arrays import Array


@runtime_checkable
class Posterior(Protocol):
    """`size` is n, the number of units that can be subsampled: cases, people, or groups of rows.

    It may have `obstacles`: for a method by name, why it is not to be used whatever the capabilities.
    """

    store: Store
    size: int
    dimension: int

    def initial(self) -> Array:
        """A theta to start from."""

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """The log prior density, up to a constant, and its gradient."""


@runtime_checkable
class Augmented(Posterior, Protocol):
    """Draws latent variables. `subsampling_obstacle` says why the units cannot be subsampled, if they cannot."""

    subsampling_obstacle: str | None

    def initial_latents(self, theta: Array, key: int) -> Array:
        """Latents that agree with the data."""

    def draw_gradient(self, theta: Array, latents: Array, key: int, cases: Array | None, sweeps: int) -> Array:
        """Redraw the latents of `cases` (sorted; None: all) in place, and return the gradient of their log p(y, z)."""

    def complete_information(self, theta: Array, latents: Array) -> Array:
        """I_c [dimension, dimension]: the expected curvature of -log p(y, z | theta)."""


@runtime_checkable
class Summarised(Augmented, Protocol):
    """The latents enter p(y, z | theta) through totals, which do not depend on theta."""

    def draw_totals(self, theta: Array, latents: Array, key: int, sweeps: int) -> Array:
        """Redraw all the latents in place, and return their totals."""

    def draw_change(self, theta: Array, latents: Array, key: int, cases: Array, sweeps: int) -> Array:
        """Redraw the latents of some cases in place, and return the change in the totals."""

    def complete_density(self, theta: Array, totals: Array) -> tuple[float, Array]:
        """log p(y, z | theta), up to a constant, and its gradient."""


@runtime_checkable
class PaperTuned(Protocol):
    def paper_preconditioner(self) -> Array:
        """The diagonal of the paper's U, in the user's units."""


class Reparameterisation(Protocol):
    """Other coordinates for theta, with as many dimensions."""

    def point(self, theta: Array) -> Array: ...

    def theta(self, point: Array) -> Array: ...

    def pull_back(self, point: Array, gradient: Array) -> tuple[float, Array]:
        """What to add to log p(theta) to get log p(point), and the gradient of the sum from that of log p(theta)."""

    def linear(self, theta: Array, slopes: Array) -> tuple[float, Array]:
        """A function that is as straight as the likelihood's ridges, such as `slopes @ point(theta)`; its gradient."""

    def slopes(self, theta: Array, gradient: Array) -> Array:
        """Those with which `linear` has this gradient at theta."""


@runtime_checkable
class Reparameterised(Protocol):
    def bend(self, thetas: Array) -> float:
        """The setting of the reparameterisation that suits these typical points [point, dimension]."""

    def reparam(self, bend: float = 1.0) -> Reparameterisation | None:
        """Coordinates in which the posterior is closer to Gaussian, if it knows any."""


@runtime_checkable
class Hierarchical(Protocol):
    """theta ends in spreads of its prior, which are far from typical at the joint mode, so searches leave them alone.

    `hyper_widths` has a guess at the posterior deviation of each.
    """

    hyper_widths: Array


@runtime_checkable
class Multimodal(Protocol):
    def rival_starts(self, theta: Array) -> list[Array]:
        """Points from which a search might reach a mode other than `theta`, the most promising first."""


@dataclass(frozen=True)
class Rule:
    """Fixes a numerical integral, so that it is a smooth function of theta.

    It has `points` points for each case, shifted by the stream `key`, and makes its discrete choices at `reference`.
    `exact` asks an `approximate` posterior for the estimate that tends to the truth as the points grow.
    `roaming` tells it that theta may go much further from the reference than a draw would.
    `integrator` names one of a `Versatile` posterior's, by default the first.
    """

    points: int
    key: int
    reference: Array
    exact: bool = False
    roaming: bool = False
    integrator: str = ""


@runtime_checkable
class Integrated(Posterior, Protocol):
    """Integrates the latents out. If it is `exact`, the rule is ignored.

    If it is `approximate`, its usual estimate stays biased however many points a rule has.
    `strata` [size] holds small integers; units that share one have similar scores.
    `weights` [size], if there are any, are factors on the units' log-likelihoods, and so on their scores.
    """

    exact: bool
    approximate: bool
    strata: Array
    weights: Array | None

    def log_likelihood(self, theta: Array, rule: Rule) -> tuple[float, Array]:
        """A full pass: log p(y | theta) and its gradient."""

    def subsample(self, cases: Array, weights: Array, rule: Rule) -> "Subsample":
        """Some units, repeats allowed, with the same integration points as they have in a full pass."""


@runtime_checkable
class Versatile(Protocol):
    """Has one or more `integrators`, which tend to the same likelihood."""

    integrators: list[str]

    def nanoseconds(self, rule: Rule) -> float:
        """The rough cost of a unit under the rule."""

    def points(self, rule: Rule) -> int:
        """How many its integrator really takes for the rule's."""


@runtime_checkable
class Sketched(Versatile, Protocol):
    """`sketch`, unless it is empty, names one more integrator: a quick and biased one, with the first one's scores.

    Its error is much the same for the units of one stratum.
    """

    sketch: str


class Residuals(NamedTuple):
    """What an unbiased estimate of the likelihood is drawn with: `draws`, their `densities`, and `keys` of streams."""

    draws: Array
    densities: Array
    keys: Array


class ResidualTarget(Protocol):
    """The residuals' prior times the estimate that they give. Its margin in theta is the exact likelihood."""

    def start(self) -> Residuals:
        """Some that a refresh makes valid."""

    def log_likelihood(self, theta: Array, residuals: Residuals) -> tuple[float, Array, Array]:
        """The log of the estimate, its gradient, and the draws' shares in it."""

    def refresh(self, theta: Array, residuals: Residuals, shares: Array, key: int, into: Self | None = None) -> Array:
        """A Gibbs sweep that keeps their joint posterior: move them in place, and return the new theta.

        They are then residuals of the target `into`, if one is given.
        """


@runtime_checkable
class PseudoMarginal(Integrated, Protocol):
    def centre(self, draws: Array) -> Array:
        """A theta that stands for these."""

    def residual_target(self, reference: Array, lasting: bool) -> ResidualTarget:
        """One whose estimates are least noisy near this theta. A `lasting` one is worth making with care."""


class Subsample(Protocol):
    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        """The weighted sum, and its gradient."""

    def scores(self, theta: Array) -> Array:
        """[unit, dimension]: each unit's gradient, without the subsample's weights."""


def score_factors(sample: Subsample, theta: Array) -> tuple[Array, Array]:
    """Two matrices whose product is the scores. A subsample may offer them where the product is the dear part."""
    own = getattr(sample, "score_factors", None)
    return own(theta) if own else (sample.scores(theta), np.eye(len(theta)))


class Model(ABC):
    """Built from `state`, the JSON that `learn` returned.

    parameters    the names of the reported parameters
    coordinates   the names of theta's elements once in the user's units; a name may be a reported parameter's too
    to_user       [dimension, dimension]: the upper-triangular matrix that takes theta to the coordinates
    coefficients  how many of the coordinates, at the front, are regression coefficients
    clustered_by  the column by which the intervals are to be robust to clustering, if they are
    weighted_by   the same for sampling weights
    tastes        the coefficients of which each person has their own
    signed        for each position in theta that holds the log of a coefficient with a given sign, that coefficient
    folder        the run folder, once the model has been restored from one
    """

    Spec: ClassVar[type[Section]]
    takes_weights: ClassVar[bool] = False
    parameters: list[str]
    coordinates: list[str]
    to_user: Array
    coefficients: int
    clustered_by: str | None = None
    weighted_by: str | None = None
    tastes: Sequence[str] = ()
    signed: Mapping[int, str] = {}
    folder: Path

    def __init__(self, state: dict[str, Any]) -> None:
        self.state, self.weighted_by = state, state.get("weight")

    @property
    def robust_to(self) -> str:
        """In words, what the intervals are robust to. If it is empty, they are the posterior's."""
        causes = {"clustering by": self.clustered_by, "the sampling weights in": self.weighted_by}
        return " and to ".join(" ".join([cause, *name.split()]) for cause, name in causes.items() if name)

    @property
    def interval_note(self) -> str:
        """What every output with intervals has to say of them, if anything."""
        return f"The intervals are robust to {self.robust_to}." if self.robust_to else ""

    @classmethod
    @abstractmethod
    def learn(cls, spec: Any, train: Table, test: Table | None, folder: Path) -> Self:
        """Check the data and write it to the stores `folder`/in and, if cases are held out, `folder`/out.

        The state has at least `spec`, the model block with its defaults filled in, and `warnings`, a list of sentences.
        Arrays too large for it go in `folder`/model.npz, which is moved to the run folder.
        """

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The data and the model as understood, for people: each value is a number, a text, or a dict of them."""

    def facts(self) -> dict[str, Any]:
        """`describe`, with what the intervals are robust to."""
        return self.describe() | ({"intervals": f"robust to {self.robust_to}"} if self.robust_to else {})

    @abstractmethod
    def posterior(self, store: Store) -> Posterior: ...

    def relabelled(self, theta: Array) -> Array:
        """Of all the thetas that are the same model under other labels, the one to keep."""
        return theta

    @abstractmethod
    def report(self, draws: Array) -> Array:
        """From theta [draw, dimension] to the reported parameters [draw, parameter]."""

    def derived(self) -> list[str]:
        """The names of further quantities, too many to keep the draws of."""
        return []

    def derive(self, draws: Array, size: int) -> Iterator[Array]:
        """The `derived` quantities [draw, quantity], so many at a time."""
        return iter(())

    def write_people(self, store: Store, draws: Array, people: Path, tastes: Path) -> None:  # noqa: B027
        """If it has `tastes`, write what the draws say of each person's: for users, and for its own predictions."""

    @abstractmethod
    def score(self, store: Store, draws: Array) -> dict[str, Any]:
        """`cases`, `log_score`, `naive_log_score` and whatever else suits the model, from theta [draw, dimension]."""

    @abstractmethod
    def predict(self, table: Table, draws: Array, options: "PredictOptions") -> Iterator[pa.Table]:
        """Predictions in input order, a block at a time."""


# A column of every block of predictions, which users do not see: the number of each case's first row in the input.
ROW = "\0row"


@dataclass
class PredictOptions:
    """`held_out` keeps only the cases that the fit held out of this table.

    If `scores` is a dict, the outcomes are read too, and it is filled as by `Model.score` once the last block is out.
    """

    held_out: bool = False
    scores: dict[str, Any] | None = None


@runtime_checkable
class Conjugate(Summarised, Protocol):
    """Allows a Gibbs step for the coefficients b, which lead theta. Their prior is normal, independent of the rest."""

    def coefficient_likelihood(self, theta: Array, totals: Array) -> tuple[Array, Array]:
        """A and c such that log p(y, z | theta) = c'b - b'Ab / 2 + a constant, with the rest of theta held."""

    def remainder_likelihood(self, theta: Array, totals: Array) -> Callable[[Array], float]:
        """log p(y, z | theta), up to a constant, as a function of a theta that has these coefficients."""


@dataclass(frozen=True)
class LatentStep:
    """A Langevin step for the latents: z + size M grad log p(y, z | theta) + sqrt(2 size M) noise.

    M is their covariance, before the outcomes confine them, at the theta `reference`, and `key` names the noise.
    A unit whose latents would contradict its outcome is reflected back if `reflect`, and otherwise stays where it was.
    """

    size: float
    reference: Array
    key: int
    reflect: bool


@runtime_checkable
class Differentiable(Augmented, Protocol):
    """p(y, z | theta) has a gradient in the latents."""

    def step_latents(
        self, theta: Array, following: Array, latents: Array, moved: Array, step: LatentStep
    ) -> tuple[float, Array]:
        """Step from `latents` to `moved`, which may be the same array, while theta steps to `following`.

        Returns the latents' part of the log Metropolis-Hastings ratio, which means nothing if they are reflected, and
        the gradient in theta of log p(y, moved | following). The ratio is that of p(y, z | theta) after to before,
        times that of the densities of the step back and the step forth. For a unit that stayed, both steps lead to its
        refused proposal.
        """
