"""Finds prices from which no seller gains by moving: by best replies over the whole range, and by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hulacli.analysis.pricing.profit import Expectation, Game
from hulacli.errors import RunError, listing
from hulacli.numerics.arrays import Array

Pulls = Callable[[Array], Array]

_MOST_ROUNDS, _NEWTON_ROUNDS, _MOST_STEPS, _ZOOMS = 40, 2, 15, 5
# The share of its profit that a seller may still gain. It is above the noise of the integrals.
_NO_GAIN = 5e-5
# In a product's `unit`. A step shorter than the first says nothing of the Jacobian, but for that noise.
_SHORTEST_STEP, _DIFFERENCE, _LONGEST_STEP = 1e-4, 0.005, 0.5


class Root(NamedTuple):
    """The `pulls` are 0 at these prices, or else point beyond a limit, if the steps have `settled`."""

    prices: Array
    pulls: Array
    settled: bool


def jacobian_of(game: Game, pulls: Pulls, prices: Array) -> Array:
    """[pull, price], by differences towards the middle of the range."""
    steps, here = _DIFFERENCE * game.units * np.where(prices > game.limits.mean(axis=0), -1, 1), pulls(prices)
    return np.column_stack([pulls(prices + move) - here for move in np.diag(steps)]) / steps


def newton_step(game: Game, prices: Array, pulls: Array, jacobian: Array) -> Array:
    """A price stays on a limit that it is pulled beyond. Where profit is not concave, it just follows its pull."""
    free = ~((prices <= game.limits[0]) & (pulls <= 0) | (prices >= game.limits[1]) & (pulls >= 0))
    concave, step = jacobian.copy(), np.zeros(len(prices))
    np.fill_diagonal(concave, np.minimum(jacobian.diagonal(), -1e-3 / game.units))
    step[free] = -np.linalg.lstsq(concave[np.ix_(free, free)], pulls[free])[0]
    return step


def settle(
    game: Game, pulls: Pulls, prices: Array, jacobian: Array, tolerance: float, here: Array | None = None
) -> Root:
    """Broyden's method within the limits, until a step is under `tolerance` units. `here` is `pulls(prices)`."""
    here = pulls(prices) if here is None else here
    for _ in range(_MOST_STEPS):
        step = newton_step(game, prices, here, jacobian)
        step /= max(1, (length := abs(step / game.units).max()) / _LONGEST_STEP)
        step = (following := np.clip(prices + step, *game.limits)) - prices
        prices, expected = following, here + jacobian @ step
        if length < tolerance or not step.any():
            return Root(prices, expected, length < tolerance)
        here, scaled = pulls(prices), step / game.units**2
        if abs(step / game.units).max() > _SHORTEST_STEP:
            jacobian = jacobian + np.outer(here - expected, scaled) / (scaled @ step)
    return Root(prices, here, False)


@dataclass(frozen=True)
class Search:
    """A best reply scans so many `steps` of each range. Unless profit is `smooth`, it uses no derivative."""

    game: Game
    expectation: Expectation
    steps: int
    smooth: bool

    def _grid(self) -> Array:
        """[step, product]. Limits far wider than the data would leave no point where anybody buys."""
        limits, observed = self.game.limits, np.array([product.observed for product in self.game.products]).T
        grids = [np.linspace(limits[0], limits[1], self.steps)]
        if (np.ptp(limits, axis=0) > 3 * self.game.units).any():
            grids.append(np.linspace(observed[0], observed[1] + self.game.units, self.steps).clip(*limits))
        return np.vstack(grids)

    def _climbed(self, prices: Array, firm: list[int], scale: float) -> Array:
        units, trial = self.game.units[firm], prices.copy()

        def loss(point: Array) -> tuple[float, Array]:
            trial[firm] = point * units
            rates = self.expectation.rates(trial, firm)
            return -rates.profits.sum() / scale, -rates.gains * units / scale

        bounds, options = (self.game.limits[:, firm] / units).T, {"ftol": 1e-7, "gtol": 1e-4, "maxfun": 200}
        trial[firm] = optimize.minimize(loss, prices[firm] / units, jac=True, bounds=bounds, options=options).x * units
        return trial.clip(*self.game.limits)

    def reply(self, prices: Array, firm: list[int]) -> tuple[Array, float]:
        """The prices after one firm's best reply, and the share of its profit that it gains."""
        best = before = self.expectation.profit(prices, firm)

        def take_best(line: list[int], values: Array) -> None:
            nonlocal prices, best
            trials = np.tile(prices, (len(values), 1))
            trials[:, line] = values
            for trial in np.unique(trials.clip(*self.game.limits), axis=0):
                if (profit := self.expectation.profit(trial, firm)) > best:
                    prices, best = trial, profit

        grid, spacing = self._grid(), np.ptp(self.game.limits, axis=0) / (self.steps - 1)
        for line in [firm] * (len(firm) > 1) + [[place] for place in firm]:
            take_best(line, grid[:, line])
            for zoom in range(0 if self.smooth else _ZOOMS):
                take_best(line, prices[line] + np.outer([-3, -2, -1, 1, 2, 3], spacing[line]) / 4 ** (zoom + 1))
        for place in firm:
            take_best([place], self.game.products[place].special[:, None])
        if self.smooth:
            take_best(firm, self._climbed(prices, firm, abs(best) or 1.0)[None, firm])
        return prices, (best - before) / (max(abs(best), abs(before)) or 1.0)

    def pulls(self, prices: Array) -> Array:
        return self.expectation.rates(prices).pulls

    def equilibrium(self, prices: Array) -> Array:
        """The firms reply in turn until none gains. Newton's method cuts that short, if its root is an equilibrium."""
        game, visited = self.game, list[Array]()
        for turn in range(_MOST_ROUNDS):
            gains, before = np.zeros(len(game.firms)), prices
            for place, firm in enumerate(game.firms):
                prices, gains[place] = self.reply(prices, firm)
                visited.append(prices)
            # Smooth profits are polished afterwards, so a short move is as good as none.
            if gains.max() < _NO_GAIN or (self.smooth and (abs(prices - before) < _DIFFERENCE * game.units).all()):
                return prices
            rounds = np.array(visited[len(gains) - 1 :: len(gains)])[_NEWTON_ROUNDS:-1]
            if len(gains) > 1 and (repeats := (abs(rounds - prices) < _SHORTEST_STEP * game.units).all(axis=1)).any():
                visited = visited[(_NEWTON_ROUNDS + int(repeats.argmax())) * len(gains) :]
                break
            if self.smooth and len(gains) > 1 and turn < _NEWTON_ROUNDS:
                root = settle(game, self.pulls, prices, jacobian_of(game, self.pulls, prices), 2 * _SHORTEST_STEP)
                prices = root.prices if root.settled else prices
        else:
            visited = visited[len(visited) // 2 :]
        spans = zip(game.products, np.min(visited, axis=0), np.max(visited, axis=0))
        moving = listing(f"{x.name} between {low:.4g} and {high:.4g}" for x, low, high in spans if high > low)
        if len(game.firms) == 1:
            raise RunError(f"The search for the best prices did not settle: {moving}. Narrow the range with --limit.")
        raise RunError(
            f"No equilibrium was found: the sellers' best replies to each other keep moving, {moving}. At any of "
            "those prices some seller gains by changing. Give costs for one seller alone to see its best reply."
        )
