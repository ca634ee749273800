"""Capabilities for the methods that sample theta and the latents as one joint posterior: `mcmc`, `ula` and `mala`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from hulacli.models.base import Augmented, Summarised
from hulacli.numerics.arrays import Array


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
