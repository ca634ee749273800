"""Metropolis jumps between the regions of a posterior with several modes.

Their transport maps make all the regions nearly the same standard normal, so a jump need only keep its distance from
the centre.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.integration_error import value_left
from hulacli.samplers.geometry.mode import Mode, nearest
from hulacli.samplers.geometry.record import Geometry
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.regions import SHORTEST_WARM_UP, Hamiltonian, Region
from hulacli.samplers.integrated.trajectories import Position, Transition
from hulacli.samplers.integrated.warm_up import WarmUp, run_window

# A region has a pilot for each such share of the mass, and at least one.
_PILOTS_SHARE = 0.2
_DRAWS_PER_PILOT, _TRIAL_JUMPS = 50, 30
# For the rules of large and of small regions. Each one's mean error is levelled, and jumping takes more passes.
_LEEWAYS, _SMALL_SHARE = (1.3, 1.7), 0.05
# The acceptance rate of jumps to a region, were it as large as the first. Below it, the chains would not mix.
_LEAST_OVERLAP = 0.03
# Half of the jumps keep x itself, since maps of like modes have like faults. The others are fresh tries.
_KEEPING = 0.5
# A region has corners that its map does not fit, where every whole trajectory fails or leaves it. So some are short.
_SHORT_SHARE, _SHORT_SCALES = 0.25, (0.2, 0.5)
_MOST_STEPS = 400


@dataclass
class HmcChain:
    """The position is in the variables of its `region`."""

    theta: Array
    position: Position
    region: int

    def go_to(self, position: Position, region: int) -> None:
        self.theta, self.position, self.region = position.payload[:-1], position, region


def first_region(whole: Target, starts: Array, iterations: int) -> Region:
    """The whole posterior as one region, with a pilot at each of the starts."""
    geometry = replace(whole.geometry, integration=replace(whole.geometry.integration))
    step = 0.8 * starts.shape[1] ** -0.25
    return Region(geometry, whole.point(geometry.mode), iterations, step, WarmUp(starts))


def regions_at(whole: Target, modes: list[Mode], iterations: int) -> list[Region]:
    regions = []
    for mode, share in zip(modes, special.softmax([mode.height for mode in modes])):
        small, starts = bool(share < _SMALL_SHARE), np.tile(mode.theta, (int(np.ceil(share / _PILOTS_SHARE)), 1))
        rule = replace(whole.geometry.integration, reference=mode.theta, reference_gradients={}, local=True)
        geometry = Geometry(mode.theta, root=mode.root, integration=replace(rule, leeway=_LEEWAYS[small]))
        (own := Target(whole.posterior, geometry, whole.reparam, whole.seed)).linearise(mode.root)
        # Few draws will fall in a small region, so a rougher map costs little.
        region = first_region(own, starts, max(iterations // 2, SHORTEST_WARM_UP) if small else iterations)
        regions.append(replace(region, log_mass=mode.height))
    return regions


def _out_of_range(x: Array) -> bool:
    """No tail of the map's own mode reaches so far."""
    return bool(x @ x > 6 * len(x) + 40)


def _bennett(forth: Array, back: Array) -> tuple[float, float]:
    """The log ratio of two masses, and the jumps' acceptance rate were they equal: Bennett's estimate, on a grid."""
    grid = np.linspace(-15, 15, 301)[:, None]
    rates = special.expit(forth - grid).mean(axis=1), special.expit(back + grid).mean(axis=1)
    best = np.minimum(*rates).argmax()
    return float(grid[best, 0]), 2 * float(np.minimum(*rates)[best])


class ModeJumps:
    """The first region is the largest."""

    def __init__(self, whole: Target, regions: list[Region]) -> None:
        self._whole, self._regions = whole, regions
        self.within = [Hamiltonian(whole, regions, index) for index in range(len(regions))]
        self._tries = special.softmax([region.log_mass / 2 for region in regions])
        # A position's value leaves out the constant part of its map's volume.
        self._volumes = [np.linalg.slogdet(region.geometry.transport.axes)[1] for region in regions]

    def holding(self, theta: Array) -> int:
        return nearest(np.array([region.centre for region in self._regions]), self._whole.point(theta))

    def warm_up(self, acceptance: float, window: int) -> None:
        """That window, for the regions that have not had it."""
        due = [own for own in self.within if own.region.warm_up.windows == window]
        owners = [(own, pilot) for own in due for pilot in range(len(own.region.warm_up.thetas))]
        visits = run_window([own.pilot(pilot, acceptance) for own, pilot in owners])
        parallel_map(lambda own: own.adapt([x for x, (owner, _) in zip(visits, owners) if owner is own]), due)

    def move(self, state: HmcChain, random: np.random.Generator) -> Transition:
        """A trajectory. Among several regions, one that leaves its map's range is rejected, and counts as divergent.

        What lies there is a mode too small for a region. No jump leads out of it, so a visit would swamp a whole chain.
        """
        own, several = self.within[state.region], len(self.within) > 1
        scale = random.uniform(*_SHORT_SCALES) if several and random.random() < _SHORT_SHARE else 1.0
        made = own.move(
            state.position, scale * own.region.step, min(own.region.length / own.region.step, _MOST_STEPS), random
        )
        if several and _out_of_range(made.end.point) and not _out_of_range(state.position.point):
            made = made._replace(end=state.position, diverged=True)
        state.go_to(made.end, state.region)
        return made

    def _landing(self, here: Position, start: int, end: int, random: np.random.Generator) -> tuple[Position, float]:
        """And the log ratio of the densities."""
        if random.random() < _KEEPING:
            x = self._regions[start].turn @ here.point @ self._regions[end].turn
        else:
            x = random.standard_normal(len(here.point))
            x *= np.linalg.norm(here.point) / np.linalg.norm(x)
        if not self.within[end].inside(x):
            return here, -np.inf
        there = self.within[end].position(x)
        log_ratio = there.value + self._volumes[end] - here.value - self._volumes[start]
        return there, float(np.nan_to_num(log_ratio, nan=-np.inf))

    def jump(self, state: HmcChain, random: np.random.Generator, tries: int = 1) -> None:
        for end in random.choice(len(self._tries), tries, p=self._tries).tolist() if len(self.within) > 1 else []:
            if (start := state.region) != end:
                there, log_ratio = self._landing(state.position, start, end, random)
                if np.log(random.random()) < log_ratio + np.log(self._tries[start] / self._tries[end]):
                    state.go_to(there, end)

    def level(self, index: int) -> None:
        """The rules' errors would set the regions' shares, so each one's mean error is taken off."""
        draws, count = self._regions[index].draws, _DRAWS_PER_PILOT * len(self._regions[index].warm_up.thetas)
        left = value_left(self.within[index].target, draws[evenly_spaced(len(draws), min(count, len(draws)))])
        self._regions[index].geometry.integration.level += left

    def _trial_jumps(self, start: int, end: int) -> Array:
        """Their log ratios, from the region's draws."""
        draws, random = self._regions[start].draws, generator(self._whole.seed, "trial jumps", start, end)
        places = map(self.within[start].position_of, draws[evenly_spaced(len(draws), _TRIAL_JUMPS)])
        return np.array([self._landing(place, start, end, random)[1] for place in places])

    def connected(self) -> list[Region]:
        """After the warm-up: the first region, and those that jumps from it can reach."""
        regions, origin = self._regions, np.zeros(self._whole.posterior.dimension)
        first = regions[0].geometry.transport.jacobian(origin)
        for region in regions:
            region.turn = linalg.polar(first.T @ region.geometry.transport.jacobian(origin))[0]
        parallel_map(self.level, range(len(regions)))
        found = parallel_map(
            lambda other: _bennett(self._trial_jumps(0, other), self._trial_jumps(other, 0)), range(1, len(regions))
        )
        others = (
            replace(x, log_mass=mass) for x, (mass, overlap) in zip(regions[1:], found) if overlap >= _LEAST_OVERLAP
        )
        return [regions[0], *others]
