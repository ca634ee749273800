"""The latent utilities: calls the Gibbs and Langevin kernels, and turns their sums into the complete-data density.

With stored design rows w, the mean utilities are M w for a J x W matrix M of coefficients, and the errors are
e = z - M w. The kernel gives the sums [e w', e e']. The totals, which do not depend on theta, are [z w', z z'].
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hulacli.data.store.arrays import Store
from hulacli.models.base import LatentStep
from hulacli.models.choice.packing import full_design
from hulacli.models.choice.probit.covariance.angles import Covariance
from hulacli.models.choice.probit.latents.gibbs import gibbs
from hulacli.models.choice.probit.latents.langevin import WHITEN, WHITEN_AFTER, langevin
from hulacli.models.choice.probit.likelihood.integrator import Point
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.numerics.arrays import Array
from hulacli.numerics.threads import parallel_map

SETTLING_SWEEPS = 10


def conditionals(precision: Array) -> Array:
    """As the Gibbs kernel takes them."""
    diagonal = precision.diagonal()
    conditional = np.empty((len(diagonal), len(diagonal) + 1), np.float32)
    conditional[:, :-1] = precision / -diagonal[:, None]
    conditional[:, -1] = diagonal**-0.5
    conditional.flat[:: len(diagonal) + 2] = 0
    return conditional


class Latents:
    """The capabilities of the probit's posterior that involve latents, from `Augmented` to `Differentiable`."""

    subsampling_obstacle: str | None = None

    def __init__(self, parameters: ProbitParameters, store: Store) -> None:
        self.parameters, self.store, self.size = parameters, store, store.cases
        self._products = store.constant("products")
        size, attributes, self._width = parameters.sphere.size, parameters.attributes, len(self._products)
        traits = self._width - attributes * size
        # Entry i of these says that coefficient `_which[i]` stands at M[_rows[i], _columns[i]].
        self._rows = np.tile(np.arange(size), attributes + traits)
        self._columns = np.r_[: attributes * size, np.repeat(np.arange(attributes * size, self._width), size)]
        self._which = np.r_[np.repeat(np.arange(attributes), size), attributes : parameters.count]
        self._starts = np.flatnonzero(np.diff(self._which, prepend=-1))

    @cached_property
    def _data(self) -> tuple[Array, Array, Array]:
        design = full_design(self.store, self.parameters.attributes, self.parameters.sphere.size)
        return design, self.store.arrays["available"], self.store.arrays["choice"]

    def _mean_matrix(self, point: Point) -> Array:
        matrix = np.zeros((len(point.sigma), self._width))
        matrix[self._rows, self._columns] = point.coefficients[self._which]
        return matrix

    def _sweep(
        self, point: Point, precision: Array, latents: Array, key: int, cases: Array | None, sweeps: int
    ) -> Array:
        conditional = conditionals(precision)

        def visit(part: slice) -> Array:
            if cases is None:
                chosen = np.arange(part.start, part.stop)
            else:
                chosen = cases[slice(*cases.searchsorted([part.start, part.stop]))]
            sums = gibbs(self._data, chosen, latents, (point.attribute, point.characteristic, conditional), key, sweeps)
            self.store.rest()
            return sums

        first, *others = parallel_map(visit, self.store.parts)
        return sum(others, first)

    def _gradient(self, covariance: Covariance, precision: Array, sums: Array, cases: int) -> Array:
        pulls = precision @ sums
        in_coefficients = np.bincount(self._which, pulls[self._rows, self._columns])
        in_sigma = (pulls[:, self._width :] @ precision - cases * precision) / 2
        return self.parameters.gradient(in_coefficients, covariance.pull_back(in_sigma))

    def _moved(self, sums: Array, matrix: Array, products: Array) -> Array:
        """The sums [a w', a a'] for a + M w in place of a, where `products` is the sum of w w'."""
        crossed, squares = sums[:, : self._width], sums[:, self._width :]
        moved = crossed + matrix @ products
        return np.hstack([moved, squares + moved @ matrix.T + matrix @ crossed.T])

    def initial_latents(self, theta: Array, key: int) -> Array:
        # All zeros is a tie, which is on the edge of every choice's region.
        latents = self.store.scratch((self.size, self.parameters.sphere.size), np.float32)
        self.draw_gradient(theta, latents, key, None, SETTLING_SWEEPS)
        return latents

    def draw_gradient(self, theta: Array, latents: Array, key: int, cases: Array | None, sweeps: int) -> Array:
        point, covariance = self.parameters.at(theta)
        precision = np.linalg.inv(point.sigma)
        sums = self._sweep(point, precision, latents, key, cases, sweeps)
        count = self.size if cases is None else len(cases)
        return self._gradient(covariance, precision, sums, count)

    def gradient_of(self, theta: Array, sums: Array, cases: int) -> Array:
        point, covariance = self.parameters.at(theta)
        return self._gradient(covariance, np.linalg.inv(point.sigma), sums, cases)

    def totals_of(self, theta: Array, sums: Array, whole: bool) -> Array:
        """From the sums of all the cases, or else the change in the totals from a change in the sums."""
        return self._moved(sums, self._mean_matrix(self.parameters.at(theta)[0]), self._products * whole)

    def draw_totals(self, theta: Array, latents: Array, key: int, sweeps: int) -> Array:
        point, _ = self.parameters.at(theta)
        sums = self._sweep(point, np.linalg.inv(point.sigma), latents, key, None, sweeps)
        return self._moved(sums, self._mean_matrix(point), self._products)

    def draw_change(self, theta: Array, latents: Array, key: int, cases: Array, sweeps: int) -> Array:
        point, _ = self.parameters.at(theta)
        before, after = (self._sweep(point, np.linalg.inv(point.sigma), latents, key, cases, n) for n in (0, sweeps))
        return self.totals_of(theta, after - before, whole=False)

    def complete_density(self, theta: Array, totals: Array) -> tuple[float, Array]:
        point, covariance = self.parameters.at(theta)
        precision = np.linalg.inv(point.sigma)
        sums = self._moved(totals, -self._mean_matrix(point), self._products)
        value = (self.size * np.linalg.slogdet(precision)[1] - np.vdot(precision, sums[:, self._width :])) / 2
        return float(value), self._gradient(covariance, precision, sums, self.size)

    def _quadratic(self, weight: Array, products: Array) -> Array:
        """The sum of X' weight X [r, r], in the kernels' order."""
        entries = weight[self._rows][:, self._rows] * products[self._columns][:, self._columns]
        return np.add.reduceat(np.add.reduceat(entries, self._starts, axis=0), self._starts, axis=1)

    def complete_information(self, theta: Array, latents: Array) -> Array:
        point, covariance = self.parameters.at(theta)
        precision, to_stored, count = np.linalg.inv(point.sigma), self.parameters.to_stored, self.parameters.count
        information = np.zeros((len(theta), len(theta)))
        information[:count, :count] = to_stored.T @ self._quadratic(precision, self._products) @ to_stored
        information[count:, count:] = self.size * covariance.information(precision)
        return information

    def coefficient_likelihood(self, theta: Array, totals: Array) -> tuple[Array, Array]:
        precision, to_stored = np.linalg.inv(self.parameters.at(theta)[0].sigma), self.parameters.to_stored
        pulls = np.bincount(self._which, (precision @ totals)[self._rows, self._columns])
        return to_stored.T @ self._quadratic(precision, self._products) @ to_stored, pulls @ to_stored

    def remainder_likelihood(self, theta: Array, totals: Array) -> Callable[[Array], float]:
        point, _ = self.parameters.at(theta)
        squares = self._moved(totals, -self._mean_matrix(point), self._products)[:, self._width :]

        def likelihood(other: Array) -> float:
            # LAPACK is called directly because NumPy's wrappers would cost more than the arithmetic.
            sigma = self.parameters.sphere.at(other[self.parameters.count :]).sigma
            root, solved, failed = lapack.dposv(sigma, squares)
            return -np.inf if failed else -self.size * np.log(root.diagonal()).sum() - solved.trace() / 2

        return likelihood

    def step_latents(
        self, theta: Array, following: Array, latents: Array, moved: Array, step: LatentStep
    ) -> tuple[float, Array]:
        (before, _), (after, covariance) = self.parameters.at(theta), self.parameters.at(following)
        metric = self.parameters.sphere.at(step.reference[self.parameters.count :]).sigma
        roots = np.linalg.cholesky([2 * step.size * metric, before.sigma, after.sigma])
        whiten = np.linalg.inv(roots)
        precisions = whiten.transpose(0, 2, 1) @ whiten
        drifts = step.size * metric @ precisions
        matrices = np.zeros((7, len(metric) + 1, len(metric) + 1), np.float32)
        matrices[:, 1:, 1:] = metric, roots[0], whiten[0], drifts[1], whiten[1], drifts[2], whiten[2]
        parameters = before.attribute, before.characteristic, after.attribute, after.characteristic, matrices

        def visit(part: slice) -> tuple[float, Array]:
            cases = np.arange(part.start, part.stop)
            result = langevin(self._data, cases, (latents, moved), parameters, step.key, step.reflect)
            self.store.rest()
            return result

        ratio, sums = (np.sum(each, axis=0) for each in zip(*parallel_map(visit, self.store.parts)))
        # The determinants are those of the rounded matrices, which the kernel used.
        after_root, before_root = (matrices[which].diagonal()[1:].astype(float) for which in (WHITEN_AFTER, WHITEN))
        ratio += self.size * np.log(after_root / before_root).sum()
        return ratio, self._gradient(covariance, precisions[2], sums, self.size)

    def paper_preconditioner(self) -> Array:
        """0.99 / diag(mean X' Sigma_equi X) for the coefficients, as the paper prints it, and 0.1 for the angles."""
        parameters, size = self.parameters, self.parameters.sphere.size
        unshift = np.eye(self._width)
        if parameters.intercepts:
            unshift[:, parameters.attributes * size] += parameters.shift
        quadratic = self._quadratic((np.eye(size) + 1) / 2, unshift @ self._products @ unshift.T)
        return np.r_[0.99 * self.size / quadratic.diagonal()[parameters.order], np.full(parameters.sphere.angles, 0.1)]
