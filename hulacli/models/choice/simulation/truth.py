"""The parameters from which choices are simulated."""

from itertools import zip_longest

import numpy as np
from scipy import special

from hulacli.config.simulate import SimulateConfig
from hulacli.errors import InputError, listing, suggestion
from hulacli.models.choice.inputs.design import Design
from hulacli.models.choice.likelihood.sums import picked
from hulacli.models.choice.tastes.classes import class_labels
from hulacli.models.choice.tastes.links import Links, spread_names
from hulacli.numerics.arrays import Array
from hulacli.numerics.random import generator

DRAWN_DEVIATION = 0.5
_MOST_MATCHING_STEPS = 200


def _correlations(given: dict[str, float], pairs: dict[str, tuple[int, int]], size: int) -> Array:
    correlations = np.eye(size)
    for name in given.keys() & pairs.keys():
        if correlations[pairs[name]] not in (0, given[name]):
            raise InputError(f"simulate.parameters.{name}: its mirror image differs. Keep one.")
        correlations[pairs[name]] = correlations[pairs[name][::-1]] = given[name]
    if size and np.linalg.eigvalsh(correlations)[0] <= 1e-12:
        raise InputError("simulate.parameters: no tastes can have these correlations. Those left out are 0.")
    return correlations


class Truth:
    """`reported` has the parameters by name, and `drawn` names those that were left to chance."""

    def __init__(self, design: Design, config: SimulateConfig, seed: int, ranked: bool) -> None:
        spec, self._given, self._seed, self.reported = design.spec, config.parameters, seed, dict[str, float]()
        self.errors, self._links = spec.kernel(design.others).errors(config, ranked), (links := Links(design))
        if self.errors.scale != 1 and not spec.linear:
            raise InputError(f"simulate: with model.{spec.nonlinear_key}, give a Sigma whose diagonal averages 1.")
        classes = class_labels(spec.classes or 1)
        self._values = np.array([self._of_class(f"{each}[{{}}]" if spec.has_classes else "{}") for each in classes])
        self._scales = np.array([self._value(name) for name in links.scale_names])
        self._odds, self._people = np.zeros((len(classes), 1 + len(links.membership))), 0
        if spec.has_classes:
            self._set_odds(classes, [design.modifier_names[z] for z in links.membership])

        labels, correlated = [links.labels[k] for k in links.random], spec.correlated is not False
        names, places = spread_names(labels, correlated), list(enumerate(labels)) * correlated
        deviations = np.array([self._value(name, positive=True) for name in names[: len(labels)]])
        pairs = {f"cor[{a},{b}]": (i, j) for i, a in places for j, b in places if i != j}
        for name in self._given:
            if name in names[: len(labels)] and self._given[name] < 0:
                raise InputError(f"simulate.parameters.{name}: a deviation cannot be negative.")
            if name not in (known := [*self.reported, *pairs, *self.errors.names]):
                raise InputError(
                    f"simulate.parameters: the model has no parameter '{name}'.{suggestion(name, known)} It has "
                    f"{listing(known)}; the base, {design.alternatives.names[0]}, has none."
                )
        self.drawn = [name for name in self.reported if name not in self._given]
        correlations = _correlations(self._given, pairs, len(labels))
        self._root = deviations[:, None] * np.linalg.cholesky(correlations)
        self.reported |= zip(names[len(labels) :], correlations[np.tril_indices(len(labels), -1)].tolist())
        self.reported |= self.errors.reported()

    def _value(self, name: str, positive: bool = False, sign: float = 1.0) -> float:
        random = generator(self._seed, "truth", name)
        drawn = sign * random.uniform(0.5, 1.5) * DRAWN_DEVIATION if positive else random.normal(0, DRAWN_DEVIATION)
        self.reported[name] = float(self._given.get(name, drawn) / self.errors.scale)
        return self.reported[name]

    def _of_class(self, pattern: str) -> list[float]:
        """Its indices and shifts."""
        links, values = self._links, []
        for name, sign in zip_longest(links.names + links.shift_names, links.signs * ~links.in_logs, fillvalue=0):
            value = self._value(name := pattern.format(name), bool(sign), sign or 1.0)
            if sign and not value * sign > 0:
                raise InputError(f"simulate.parameters.{name}: {value:g} is against model.sign.")
            values.append(np.log(abs(value)) if sign else value)
        return values

    def _set_odds(self, classes: list[str], variables: list[str]) -> None:
        """A fit puts the largest class first, so those without a share split what is left in falling amounts."""
        self._shares = [f"share[{each}]" for each in classes]
        shares = np.array([self._given.get(name, np.nan) for name in self._shares])
        parts = np.arange(len(classes), 0, -1)[np.isnan(shares)]
        shares[np.isnan(shares)] = (1 - np.nansum(shares)) * parts / max(parts.sum(), 1)
        if shares.min() <= 0 or abs(shares.sum() - 1) > 0.001 or (np.diff(shares) > 1e-9).any():
            raise InputError(
                "simulate.parameters: the classes' shares have to be positive and add up to 1, with the largest first, "
                f"as a fit reports them. They would be {listing(f'{share:.3g}' for share in shares)}."
            )
        self.reported |= zip(self._shares, shares.tolist())
        self._odds[:, 0] = np.log(shares)
        self._odds[1:, 1:] = [[self._value(f"membership[{each},{x}]") for x in variables] for each in classes[1:]]

    def _chances(self, variables: Array) -> Array:
        """[person, class]. The first people set the odds' intercepts, so that their mean chances are the shares."""
        pulls, shares = variables @ self._odds[:, 1:].T, np.array([self.reported[name] for name in self._shares])
        if not self._people:
            self._odds[:, 0] -= pulls.mean(axis=0)
        for _ in range(_MOST_MATCHING_STEPS * (not self._people)):
            found = special.softmax(self._odds[:, 0] + pulls, axis=1).mean(axis=0)
            self._odds[:, 0] += (steps := np.log(shares / shares.sum() / np.maximum(found, 1e-9)))
            if abs(steps).max() < 1e-6:
                break
        chances = special.softmax(self._odds[:, 0] + pulls, axis=1)
        shares = (shares * self._people + chances.sum(axis=0)) / (self._people + len(chances))
        self._people += len(chances)
        self.reported |= zip(self._shares, shares.round(5).tolist())
        return chances

    def coefficients(self, people: Array, modifiers: Array, random: np.random.Generator) -> Array:
        """[case, coefficient], with the scale. `people` [case] count from 0."""
        links, count, classes = self._links, people[-1] + 1, np.zeros(1, int)
        tastes = (random.standard_normal((count, len(self._root))) @ self._root.T)[people]
        if len(self._odds) > 1:
            _, firsts, owners = np.unique(people, return_index=True, return_inverse=True)
            classes = picked(self._chances(modifiers[firsts][:, links.membership]).T, random.random(len(firsts)))[
                owners
            ]
        found = links.coefficients(self._values[classes], tastes, modifiers, np.arange(len(links.signs)))
        return found * np.exp(modifiers[:, links.scale] @ self._scales)[:, None]
