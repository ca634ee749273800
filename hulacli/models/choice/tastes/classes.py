"""Latent classes: each person has the coefficients of one, with odds that a logit of their characteristics gives."""

import numpy as np

from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.tastes.base import Mixture
from hulacli.numerics.arrays import Array

# The shares' Dirichlet prior. With 1, a class that is not needed would drift off to a share of 0.
_CONCENTRATION = 2.0
# Of a class's log odds for a unit of a standardised variable, about the mean over the classes.
_DEVIATION = 2.0


def _log_softmax(values: Array, axis: int) -> Array:
    values = values - values.max(axis=axis, keepdims=True)
    return values - np.log(np.exp(values).sum(axis=axis, keepdims=True))


def class_labels(count: int) -> list[str]:
    return [f"class{each + 1}" for each in range(count)]


class Classes:
    """Its coordinates are [class but the first, 1 + variable]: the log odds against the first, and their slopes.

    `columns` are the modifiers that bear on the odds, and `typical` [row, Z] stand for the people's, once standardised
    by their `units`. A known person's row has the log of what their choices multiply each class's odds by.
    """

    def __init__(self, design: Design, columns: Array, typical: Array, units: Array) -> None:
        self.count, self.columns, self.names = design.spec.classes or 1, columns, design.coefficient_names
        self._typical, self._times = np.unique(typical[:, columns], axis=0, return_counts=True)
        self._units, self._variables = units[columns], [design.modifier_names[z] for z in columns]
        self.labels = class_labels(self.count)
        self.coordinates = [f"odds[{each},{k}]" for each in self.labels[1:] for k in range(len(columns) + 1)]
        self.parameters = [f"share[{each}]" for each in self.labels]
        self.parameters += [f"membership[{each},{name}]" for each in self.labels[1:] for name in self._variables]

    def describe(self) -> dict[str, str]:
        return {"classes": str(self.count) + f", by {', '.join(self._variables)}" * bool(self._variables)}

    def initial(self) -> Array:
        return np.zeros(len(self.coordinates))

    def odds(self, coordinates: Array) -> Array:
        """[..., class, 1 + variable], the first class's zeros included."""
        odds = coordinates.reshape(*coordinates.shape[:-1], self.count - 1, -1)
        return np.concatenate([np.zeros_like(odds[..., :1, :]), odds], axis=-2)

    def log_prior(self, coordinates: Array) -> tuple[float, Array]:
        odds = self.odds(coordinates)
        logs, gaps = _log_softmax(odds[:, 0], 0), (odds - odds.mean(axis=0))[:, 1:] / _DEVIATION
        gradient = np.column_stack([_CONCENTRATION * (1 - self.count * np.exp(logs)), -gaps / _DEVIATION])
        return float(_CONCENTRATION * logs.sum() - (gaps**2).sum() / 2), gradient[1:].ravel()

    def report(self, draws: Array) -> Array:
        """The shares of the training people, then the slopes in the user's units."""
        odds = self.odds(draws)
        shares = np.exp(_log_softmax(odds[:, :, :1] + odds[:, :, 1:] @ self._typical.T, 1)) @ self._times
        return np.hstack([shares / self._times.sum(), (odds[:, 1:, 1:] / self._units).reshape(len(draws), -1)])

    def centre(self, draws: Array) -> Array:
        return draws.mean(axis=0)

    def mixture(
        self, draws: Array, normals: Array, modifiers: Array, own: Array | None = None, first: int = 0
    ) -> Mixture:
        odds = self.odds(draws)
        logs = odds[:, :, 0, None, None]
        if len(self.columns):
            logs = logs + np.einsum("dcz,gzw->dcgw", odds[:, :, 1:], modifiers[:, self.columns])
        logs = _log_softmax(logs if own is None else logs + own.swapaxes(0, 1), 1)
        return Mixture(np.arange(self.count), np.zeros((1, 1, 1, 0, normals.shape[-1]), np.float32), logs)
