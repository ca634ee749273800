"""Hamiltonian Monte Carlo on a posterior with several modes.

A point belongs to the *region* of the nearest mode in the reparameterisation. Each region has its own rule, transport
map and step, from a burn-in of its own, and trajectories stay within it. The maps make all the regions nearly the same
standard normal, so a Metropolis jump from one to another need only keep its distance from the centre.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import linalg, special

from hulacli.numerics.arrays import Array
from hulacli.numerics.herding import evenly_spaced
from hulacli.numerics.random import generator
from hulacli.numerics.threads import parallel_map
from hulacli.samplers.geometry.integration_error import value_left
from hulacli.samplers.geometry.mode import Mode, nearest
from hulacli.samplers.geometry.record import Geometry, unset
from hulacli.samplers.geometry.target import Target
from hulacli.samplers.integrated.flights import (
    SHORTEST_BURN_IN,
    FlightPlan,
    Flights,
    HmcChain,
    anchored_at,
    window_ends,
)
from hulacli.samplers.integrated.trajectories import Position, Transition

# A region has a scout for each such share of the mass, and at least one.
_SCOUTS_SHARE = 0.2
_DRAWS_PER_SCOUT, _TRIAL_JUMPS, _ROUND = 50, 30, 4
# For the rules of large and of small regions. Each region's mean error is levelled, and hopping takes more passes.
_LEEWAYS, _SMALL_SHARE = (1.3, 1.7), 0.05
# The acceptance rate of jumps to a region, were it as large as the first. Below it, the chains would not mix.
_LEAST_OVERLAP = 0.03
# Half of the jumps keep x itself, since maps of like modes have like faults. The others are fresh tries.
_KEEPING = 0.5
# A region has corners that its map does not fit, where every whole flight fails or leaves it. So a share of them creep.
_CREEPING_SHARE, _CREEPING_SCALES = 0.25, (0.2, 0.5)


@dataclass
class Region(FlightPlan):
    """`centre` is its mode in the reparameterisation, and `draws` [draw, dimension] are some thetas from it.

    `turn` takes x to axes that all regions share. `log_mass` is rough, and only says how often to try a jump to it.
    """

    geometry: Geometry = field(default_factory=Geometry)
    centre: Array = unset()
    draws: Array = unset()
    turn: Array = unset()
    log_mass: float = 0.0


def _out_of_range(x: Array) -> bool:
    """No tail of the map's own hill reaches so far."""
    return bool(x @ x > 6 * len(x) + 40)


class ModeJumps:
    """`whole` gives the posterior and the reparameterisation. The first region is the largest."""

    def __init__(self, whole: Target, regions: list[Region]) -> None:
        self._whole, self._regions, self._centres = whole, regions, np.array([region.centre for region in regions])
        self.flights = [self._flights(index) for index in range(len(regions))]
        self._tries = special.softmax([region.log_mass / 2 for region in regions])
        # A position's value leaves out the constant part of its map's volume.
        self._volumes = [np.linalg.slogdet(region.geometry.transport.axes)[1] for region in regions]

    def _flights(self, index: int) -> Flights:
        region, whole = self._regions[index], self._whole
        target = Target(whole.posterior, region.geometry, whole.reparam, whole.seed)
        return Flights(target, region, lambda x: nearest(self._centres, region.geometry.transport.theta(x)) == index)

    def holding(self, theta: Array) -> int:
        return nearest(self._centres, self._whole.point(theta))

    def _enter(self, state: HmcChain, index: int, position: Position) -> None:
        state.go_to(position)
        state.region, state.log_step = index, math.log(self._regions[index].leap_size or 1)

    def of(self, state: HmcChain) -> Flights:
        """Those of the chain's region, which is looked up if it has none yet."""
        if (index := state.region) is None:
            flights = self.flights[index := self.holding(state.theta)]
            self._enter(state, index, flights.position(flights.target.variables.x(state.theta)))
        return self.flights[index]

    def move(self, state: HmcChain, random: np.random.Generator) -> Transition:
        """A trajectory. One that would take the chain out of its map's range is rejected, and counts as divergent.

        What lies there is a mode too small for a region. No jump leads out of it, so a visit would swamp a whole chain.
        """
        flights, before = self.of(state), state.position
        scale = random.uniform(*_CREEPING_SCALES) if random.random() < _CREEPING_SHARE else 1.0
        made = flights.move(state, random, scale=scale)
        if _out_of_range(state.position.point) and not _out_of_range(before.point):
            state.go_to(before)
            made.diverged = True
        return made

    def _landing(self, here: Position, start: int, end: int, random: np.random.Generator) -> tuple[Position, float]:
        """And the log ratio of the densities."""
        if random.random() < _KEEPING:
            x = self._regions[start].turn @ here.point @ self._regions[end].turn
        else:
            x = random.standard_normal(len(here.point))
            x *= np.linalg.norm(here.point) / np.linalg.norm(x)
        if not self.flights[end].inside(x):
            return here, -np.inf
        there = self.flights[end].position(x)
        log_ratio = there.value + self._volumes[end] - here.value - self._volumes[start]
        return there, float(np.nan_to_num(log_ratio, nan=-np.inf))

    def jump(self, state: HmcChain, random: np.random.Generator) -> None:
        start, end = state.region or 0, int(random.choice(len(self._tries), p=self._tries))
        if start != end:
            there, log_ratio = self._landing(state.position, start, end, random)
            if np.log(random.random()) < log_ratio + np.log(self._tries[start] / self._tries[end]):
                self._enter(state, end, there)

    def level(self, index: int) -> None:
        """The rules' errors would set the regions' shares, so each one's mean error is taken off."""
        region = self._regions[index]
        region.geometry.integration.level += value_left(self.flights[index].target, region.draws)

    def trial_jumps(self, start: int, end: int) -> Array:
        """Their log ratios, from the region's draws."""
        flights, random = self.flights[start], generator(self._whole.seed, "trial jumps", start, end)
        draws = self._regions[start].draws
        some = draws[evenly_spaced(len(draws), _TRIAL_JUMPS)]
        places = (flights.position(flights.target.variables.x(theta)) for theta in some)
        return np.array([self._landing(place, start, end, random)[1] for place in places])


def _region_at(whole: Target, mode: Mode, share: float) -> Region:
    leeway = _LEEWAYS[int(share < _SMALL_SHARE)]
    rule = replace(whole.geometry.integration, reference=mode.theta, reference_gradients={}, leeway=leeway, local=True)
    geometry = Geometry(mode.theta, root=mode.root, integration=rule)
    Target(whole.posterior, geometry, whole.reparam, whole.seed).linearise(mode.root)
    return Region(geometry=geometry, centre=whole.point(mode.theta), log_mass=mode.height)


def _scout(whole: Target, regions: list[Region], burn_in: int, aim: float) -> None:
    """Give each region a burn-in, and keep some of its draws."""
    all_flights, shares = ModeJumps(whole, regions).flights, special.softmax([region.log_mass for region in regions])
    homes = np.repeat(np.arange(len(regions)), np.ceil(shares / _SCOUTS_SHARE).astype(int))
    states = [all_flights[home].chain(regions[home].geometry.mode) for home in homes]
    paths: list[list[Array]] = [[] for _ in homes]

    # Few draws will fall in a small region, so a rougher map costs little.
    lengths = [max(burn_in // 2, SHORTEST_BURN_IN) if share < _SMALL_SHARE else burn_in for share in shares]
    ends = np.array([window_ends(lengths[home]) for home in homes])

    def advance(scout: int, window: int) -> None:
        for iteration in range(done := len(paths[scout]), min(done + _ROUND, ends[scout, window])):
            with np.errstate(all="ignore"):
                all_flights[homes[scout]].move(states[scout], generator(whole.seed, "scout", scout, iteration), aim)
            paths[scout].append(states[scout].theta)

    def adapt(home: int, window: int) -> None:
        all_flights[home].adapt([states[scout] for scout in np.flatnonzero(homes == home)], window)

    for window in range(ends.shape[1]):
        while behind := [scout for scout, path in enumerate(paths) if len(path) < ends[scout, window]]:
            parallel_map(partial(advance, window=window), behind)  # an interrupt waits for a round
        parallel_map(partial(adapt, window=window), range(len(regions)))
    for home, region in enumerate(regions):
        draws = np.concatenate([paths[scout][anchored_at(lengths[home]) :] for scout in np.flatnonzero(homes == home)])
        region.draws = draws[evenly_spaced(len(draws), min(_DRAWS_PER_SCOUT * np.sum(homes == home), len(draws)))]


def _weighed(forth: Array, back: Array) -> tuple[float, float]:
    """The log ratio of two masses, and the jumps' acceptance rate were they equal: Bennett's estimate, on a grid."""
    grid = np.linspace(-15, 15, 301)[:, None]
    rates = special.expit(forth - grid).mean(axis=1), special.expit(back + grid).mean(axis=1)
    best = np.minimum(*rates).argmax()
    return float(grid[best, 0]), 2 * float(np.minimum(*rates)[best])


def survey(whole: Target, modes: list[Mode], burn_in: int, aim: float) -> list[Region]:
    """The regions of those modes that jumps can reach from the first, or none if they reach no other."""
    regions = [_region_at(whole, *pair) for pair in zip(modes, special.softmax([mode.height for mode in modes]))]
    _scout(whole, regions, burn_in, aim)
    scouted, origin = ModeJumps(whole, regions), np.zeros(whole.posterior.dimension)
    first = regions[0].geometry.transport.jacobian(origin)
    for region in regions:
        region.turn = linalg.polar(first.T @ region.geometry.transport.jacobian(origin))[0]
    parallel_map(scouted.level, range(len(regions)))
    found = parallel_map(
        lambda other: _weighed(scouted.trial_jumps(0, other), scouted.trial_jumps(other, 0)), range(1, len(regions))
    )
    reached = [
        replace(region, log_mass=mass)
        for region, (mass, overlap) in zip(regions[1:], found)
        if overlap >= _LEAST_OVERLAP
    ]
    return [regions[0], *reached] if reached else []
