"""The posterior of stochastic volatility. Its latents, the whitened states of kernels.py, are their own totals."""

import numpy as np

from hulacli.data.store.arrays import Store
from hulacli.models.volatility.kernels import log_density, redraw
from hulacli.models.volatility.parameters import Parameters, with_slopes
from hulacli.numerics.arrays import Array
from hulacli.numerics.differences import curvature
from hulacli.numerics.random import generator

# A sweep has a pass with long blocks, which move slow swings of volatility, and one with short blocks, which are
# accepted even where the approximation is poor. Each pass draws its length between these, evenly in logs.
_BLOCK_LENGTHS = (30, 300), (3, 30)
_SETTLING_SWEEPS = 10


class VolatilityPosterior:
    dimension = 3
    subsampling_obstacle: str | None = (
        "each state of a stochastic volatility model depends on its neighbours in time, so a random share of the rows "
        "gives no estimate of the whole series' gradient."
    )

    def __init__(self, store: Store, parameters: Parameters, start: Array) -> None:
        self.store, self.size, self._parameters, self._start = store, store.cases, parameters, start
        self._series = store.constant("series")

    def initial(self) -> Array:
        return self._start.copy()

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        value, gradient = with_slopes(self._parameters.log_prior, theta)
        return float(value), gradient

    def initial_latents(self, theta: Array, key: int) -> Array:
        return self.draw_totals(theta, np.zeros(self.size), key, _SETTLING_SWEEPS)

    def draw_totals(self, theta: Array, latents: Array, key: int, sweeps: int) -> Array:
        prior, random = self._parameters.state_prior(theta), generator(key)
        for shortest, longest in _BLOCK_LENGTHS * sweeps:
            length = int(shortest * (longest / shortest) ** random.random())
            edges = np.arange(-random.integers(length), self.size + length, length).clip(0, self.size)
            noise = random.standard_normal(self.size), random.standard_exponential(len(edges))
            redraw(self._series, prior, latents, edges, *noise)
        return latents.copy()

    def draw_change(self, theta: Array, latents: Array, key: int, cases: Array, sweeps: int) -> Array:
        raise ValueError(self.subsampling_obstacle)

    def complete_density(self, theta: Array, totals: Array) -> tuple[float, Array]:
        prior, slopes = with_slopes(self._parameters.state_prior, theta)
        value, gradient = log_density(self._series, prior, totals)
        return value + prior[4], slopes[:, :4] @ gradient + slopes[:, 4]

    def draw_gradient(self, theta: Array, latents: Array, key: int, cases: Array | None, sweeps: int) -> Array:
        return self.complete_density(theta, self.draw_totals(theta, latents, key, sweeps))[1]

    def complete_information(self, theta: Array, latents: Array) -> Array:
        return curvature(lambda point: self.complete_density(point, latents)[1], theta)
