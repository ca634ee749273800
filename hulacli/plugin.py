"""Your own model. This module is public; docs/own-model.md has a complete example."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hulacli.errors import InputError
from hulacli.numerics.arrays import Array

__all__ = ["Data", "LatentModel", "check_gradient"]

_STEPS = (1e-3, 1e-5, 1e-7)
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Data:
    """Rows in input order and in the user's units.

    y      [row]: the outcome; NaN in `predict`
    x      [row, covariate]: the intercept if there is one, then the covariates, with dummies for text
    names  of the columns of x
    """

    y: Array
    x: Array
    names: list[str]


class LatentModel(ABC):
    """A model p(y, z | theta) p(theta) with latent variables z. Defining a subclass makes its `name` a `model.type`.

    theta [dimension] is unconstrained and should be on a scale of about 1. Chains share one instance, from several
    threads, so methods must not change it. Set `independent_rows` if, given theta, each row and its own latents (the
    first axis of z) are independent of the others: that allows subsampling, and a holdout of random rows in place of
    the last ones.
    """

    name: ClassVar[str]
    independent_rows: ClassVar[bool] = False
    _defined: ClassVar[dict[str, type["LatentModel"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            LatentModel._defined[cls.name] = cls

    @abstractmethod
    def start(self, data: Data) -> dict[str, float]:
        """The name of each element of theta, in order, and a value to start from."""

    @abstractmethod
    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """log p(theta), up to a constant, and its gradient."""

    @abstractmethod
    def draw_latents(self, theta: Array, data: Data, latents: Array | None, random: np.random.Generator) -> Array:
        """A draw from p(z | y, theta), or a Markov step from `latents` that leaves it unchanged.

        `latents` is None at the start. Take every random number from `random`, so that runs repeat and resume.
        """

    @abstractmethod
    def log_joint(self, theta: Array, data: Data, latents: Array) -> tuple[float, Array]:
        """log p(y, z | theta), up to a term that is free of theta, and its gradient in theta."""

    def derived(self, theta: Array) -> dict[str, float]:
        """Optional: functions of theta to report beside it."""
        return {}

    def predict(self, theta: Array, data: Data) -> Array:
        """Optional: E[y | x, theta] for each row. `hula predict` averages it over the posterior."""
        raise NotImplementedError

    def log_density(self, theta: Array, data: Data) -> Array:
        """Optional: log p(y | x, theta) for each row, with the latents integrated out. It gives the log-score."""
        raise NotImplementedError


def check_gradient(model: LatentModel, data: Data, theta: Array | None = None) -> None:
    """Raise an InputError unless the gradients of `log_prior` and `log_joint` match differences of their values.

    By default theta is a point near the start, but not the start itself, where zeros can hide a wrong term.
    """
    start, random = model.start(data), np.random.default_rng(0)
    point = np.array(list(start.values()) if theta is None else theta, float)
    if theta is None:
        point += 0.05 * random.standard_normal(len(point))
    latents = model.draw_latents(point, data, None, random)
    for _ in range(5):
        latents = model.draw_latents(point, data, latents, random)
    _compare(f"{model.name}: log_prior", model.log_prior, point, list(start))
    _compare(f"{model.name}: log_joint", lambda each: model.log_joint(each, data, latents), point, list(start))


def _compare(label: str, density: Callable[[Array], tuple[float, Array]], theta: Array, names: list[str]) -> None:
    result = density(theta)
    if not (isinstance(result, tuple) and [np.shape(part) for part in result] == [(), theta.shape]):
        raise InputError(f"{label} has to return a pair: a number, and a gradient with {len(theta)} elements.")
    value, gradient = result
    if not np.isfinite(value + np.sum(gradient)):
        raise InputError(f"{label} is not finite at theta = {theta.round(3).tolist()}. Give a better `start`.")
    faults = []
    for name, slope, unit in zip(names, gradient, np.eye(len(theta))):
        # No one step suits every scale, so a slope passes if any of them confirms it, up to that step's rounding error.
        steps = np.array(_STEPS)
        found = np.array([density(theta + step * unit)[0] - density(theta - step * unit)[0] for step in steps])
        found /= 2 * steps
        if not (abs(found - slope) <= _TOLERANCE * abs(slope) + 1e-15 * (abs(value) + 1) / steps).any():
            faults.append(f"for {name} it is {slope:.6g}, but finite differences give {found[1]:.6g}")
    if faults:
        raise InputError(
            f"{label}: the gradient does not match the value: {'; '.join(faults[:8])}. Correct one of them."
        )
