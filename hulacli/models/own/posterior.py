"""A plugin's model bound to its training rows, with the `Augmented` capability."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hulacli.data.store.arrays import Store
from hulacli.errors import InputError
from hulacli.numerics.arrays import Array
from hulacli.numerics.differences import curvature
from hulacli.numerics.random import generator
from hulacli.plugin import Data

_SETTLING_SWEEPS = 10


def frozen(array: Array) -> Array:
    """A view that a plugin cannot write to by mistake."""
    view = array.view()
    view.flags.writeable = False
    return view


def data_of(y: Array, x: Array, names: list[str]) -> Data:
    return Data(frozen(y), frozen(x), list(names))


class OwnPosterior:
    """`call(method, *arguments)` calls the plugin."""

    def __init__(
        self, store: Store, call: Callable[..., Any], names: list[str], start: Array, independent: bool
    ) -> None:
        self.store, self.size, self.dimension = store, store.cases, len(start)
        self._call, self._start, self._independent = call, start, independent
        self._data = data_of(store.arrays["y"], store.arrays["x"], names)
        self.subsampling_obstacle = None if independent else "the model does not set `independent_rows = True`."

    def initial(self) -> Array:
        return self._start.copy()

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self._call("log_prior", frozen(theta))
        return value, np.asarray(gradient, float)

    def _gradient(self, theta: Array, data: Data, latents: Array) -> Array:
        return np.array(self._call("log_joint", frozen(theta), data, frozen(latents))[1], float)

    def _redraw(self, theta: Array, data: Data, latents: Array, random: np.random.Generator, sweeps: int) -> None:
        for _ in range(sweeps):
            drawn = np.asarray(self._call("draw_latents", frozen(theta), data, latents, random))
            if drawn.shape != latents.shape or not np.can_cast(drawn.dtype, latents.dtype, "same_kind"):
                raise InputError(
                    f"The plugin's draw_latents returned {drawn.dtype} {drawn.shape} in place of {latents.dtype} "
                    f"{latents.shape}. It has to return the same kind of array every time."
                )
            latents[...] = drawn

    def initial_latents(self, theta: Array, key: int) -> Array:
        random = generator(key)
        latents = np.array(self._call("draw_latents", frozen(theta), self._data, None, random), order="C")
        if latents.dtype.kind not in "biuf" or not latents.ndim or (self._independent and len(latents) != self.size):
            raise InputError(
                f"The plugin's draw_latents returned {latents.dtype} {latents.shape}. It has to return one array of "
                "numbers, with the rows on its first axis if `independent_rows` is set."
            )
        self._redraw(theta, self._data, latents, random, _SETTLING_SWEEPS)
        return latents

    def draw_gradient(self, theta: Array, latents: Array, key: int, cases: Array | None, sweeps: int) -> Array:
        chosen = slice(None) if cases is None else cases
        data, own = data_of(self._data.y[chosen], self._data.x[chosen], self._data.names), latents[chosen]
        self._redraw(theta, data, own, generator(key), sweeps)
        latents[chosen] = own
        return self._gradient(theta, data, own)

    def complete_information(self, theta: Array, latents: Array) -> Array:
        return curvature(lambda point: self._gradient(point, self._data, latents), theta)
