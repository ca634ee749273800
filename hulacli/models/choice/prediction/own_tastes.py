"""What their choices say of each training person's tastes: their row of tastes.npy, and that of people.parquet."""

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.models.base import Rule
from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.likelihood.people import ClassLikelihood, Likelihood
from hulacli.models.choice.likelihood.sums import by_person, normalised
from hulacli.models.choice.likelihood.terms import Components
from hulacli.models.choice.likelihood.tiles import Tiles, in_rows
from hulacli.numerics.arrays import Array
from hulacli.numerics.lanes import WIDTH
from hulacli.numerics.random import generator, stream_key
from hulacli.numerics.threads import parallel_map

# tastes.npy keeps so many draws for each person, within a limit on its values, picked from so many times more.
_KEPT, _MOST_VALUES, _CANDIDATES = (16, 256), 2e7, 8
_FEWEST_POINTS, _PIECE_VALUES = 64, 4_000_000


def _posteriors(
    likelihood: Likelihood, tiles: Tiles, centre: Array, draws: Array, points: int
) -> list[tuple[Components, Array]]:
    """At each draw: some tastes, and their shares of the person's posterior [component, group, lane]."""
    stand_ins = likelihood.stand_ins(tiles, centre)

    def at(place: int) -> tuple[Components, Array]:
        rule = Rule(points, stream_key("people", place), centre)
        tastes = likelihood.components(likelihood.at(draws[place]), tiles, stand_ins, rule)
        logs = likelihood.terms.logs(tiles, tastes, likelihood.simulator(tiles, stand_ins, rule))
        return tastes, normalised(tastes.log_weights + by_person(logs, tiles.live, tiles.starts))[1]

    return parallel_map(at, range(len(draws)))


def _moments(names: list[str], values: Array, weights: Array) -> dict[str, Array]:
    """Columns from values [draw, person, name], and weights [draw, person or 1] that add up to 1."""
    means = (weights[:, :, None] * values).sum(axis=0)
    deviations = np.sqrt((weights[:, :, None] * (values - means) ** 2).sum(axis=0))
    pairs = ((name, means[:, k], f"sd[{name}]", deviations[:, k]) for k, name in enumerate(names))
    return {name: column for each in pairs for name, column in (each[:2], each[2:])}


def _of_classes(
    likelihood: ClassLikelihood, tiles: Tiles, modifiers: Array, centre: Array, draws: Array
) -> tuple[Array, dict[str, Array]]:
    maps, count = likelihood.maps, len(modifiers)
    shares = np.mean(
        [each for _, each in _posteriors(likelihood, tiles, centre, draws, _FEWEST_POINTS)], axis=0, dtype=float
    )
    prior = likelihood.components(likelihood.at(centre), tiles, np.zeros(0), Rule(1, 0, centre)).log_weights
    evidence, shares = (each.reshape(len(each), -1)[:, :count] for each in (np.log(shares) - prior, shares))
    shares, none, places = shares / shares.sum(axis=0), np.zeros((1, 0)), np.arange(maps.count)
    values = np.array(
        [maps.coefficients(centre[None], np.array([k]), none, modifiers, places) for k in range(len(shares))]
    )
    columns = {f"p_{label}": each for label, each in zip(likelihood.classes.labels, shares)}
    return evidence.T, columns | _moments(likelihood.classes.names, values, shares)


def _resampled(values: Array, shares: Array, count: int) -> Array:
    """So many of each person's values [person, draw, K], in random order, with the weighted means and deviations."""
    people, random = np.arange(len(values))[:, None], generator("resampling")
    totals, marks = np.cumsum(shares, axis=1, dtype=float), (random.permutation(count) + 0.5) / count
    picks = (totals / totals[:, -1:] + people).ravel().searchsorted(marks + people) - people * shares.shape[1]
    means, kept = shares[:, None] @ values, values[people, picks]
    spreads, kept = np.sqrt(shares[:, None] @ (values - means) ** 2), kept - kept.mean(axis=1, keepdims=True)
    return means + kept * spreads / np.maximum(kept.std(axis=1, keepdims=True), 1e-20)


def _of_random(
    likelihood: MixedLikelihood, tiles: Tiles, modifiers: Array, centre: Array, draws: Array, people: int
) -> tuple[Array, dict[str, Array]]:
    """Sampling importance resampling, over draws of the parameters too."""
    maps, tastes, rows = likelihood.maps, likelihood.tastes, likelihood.terms.layout.tastes
    count = 1 << int(np.clip(_MOST_VALUES / people / len(rows), *_KEPT)).bit_length() - 1
    draws, middle, found = draws[: _CANDIDATES * count // _FEWEST_POINTS], likelihood.at(centre).indices[:, rows], []
    for _, piece in tiles.pieces(
        _PIECE_VALUES * len(tiles.live) // (tiles.groups * WIDTH * _CANDIDATES * count * len(rows))
    ):
        each = _posteriors(likelihood, piece, centre, draws, _CANDIDATES * count // len(draws))
        offsets = np.concatenate([x.offsets + (x.indices[:, rows] - middle)[:, None, :, None] for x, _ in each])
        shares = np.concatenate([shares for _, shares in each]).reshape(len(offsets), -1) / len(draws)
        found.append(_resampled(in_rows(offsets, shares.shape[1]).swapaxes(0, 1), shares.T, count))
    offsets = np.concatenate(found)[: len(modifiers)]
    root = tastes.omega.roots(centre[None, maps.of_tastes])[0] / tastes.scale[:, None]
    places, first, even = maps.links.personal, np.zeros(1, int), np.full((count, 1), 1 / count)
    values = np.array(
        [maps.coefficients(centre[None], first, own, modifiers, places) for own in offsets.swapaxes(0, 1)]
    )
    columns = _moments(tastes.names, values, even)
    if (price := maps.links.price) in places:
        others = np.flatnonzero(places != price)
        in_money = values[:, :, others] / -values[:, :, places == price]
        columns |= _moments([f"wtp[{tastes.names[k]}]" for k in others], in_money, even)
    return (offsets @ np.linalg.inv(root).T).reshape(len(offsets), -1), columns


def summarise(
    block: Block, likelihood: Likelihood, centre: Array, draws: Array, people: int
) -> tuple[Array, dict[str, Array]]:
    """For whole people, out of so many. A coefficient is that at the mean of their shifters."""
    tiles = Tiles.of(block, likelihood.maps, np.arange(len(block["choice"])), by_person=True)
    firsts, modifiers = (
        np.flatnonzero(np.diff(block["person"], prepend=-1)),
        block.get("modifiers", block["design"][:, :0]),
    )
    modifiers = np.add.reduceat(modifiers, firsts) / np.diff(firsts, append=len(modifiers))[:, None]
    if isinstance(likelihood, ClassLikelihood):
        rows, columns = _of_classes(likelihood, tiles, modifiers, centre, draws)
    else:
        assert isinstance(likelihood, MixedLikelihood)
        rows, columns = _of_random(likelihood, tiles, modifiers, centre, draws, people)
    return np.ascontiguousarray(rows, np.float32), columns
