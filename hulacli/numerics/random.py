"""Counter-based random streams.

Every random number is a function of the seed and of where it is used (chain, iteration, case). So draws do not depend
on the number of threads, and a checkpoint needs no generator state.
"""

import hashlib

import numpy as np

from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import inlined, kernel
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, floor, from_integers, splat, zeros
from hulacli.numerics.normal import at_least, at_most, draw_below

_EDGE = 2.0**-24


def stream_key(*path: int | str) -> int:
    """A 63-bit key for the stream with this name, such as (seed, chain, iteration)."""
    name = "/".join(map(str, path)).encode()
    return int.from_bytes(hashlib.blake2b(name, digest_size=8).digest(), "little") >> 1


def generator(*path: int | str) -> np.random.Generator:
    """A NumPy generator for the stream with this name."""
    return np.random.Generator(np.random.PCG64(stream_key(*path)))


@inlined
def set_case_key(keys: Array, lane: int, key: int, case: int) -> None:
    """Put the 64-bit key of one case (SplitMix64 of the stream's key and the case) in `keys` [2, lane]."""
    word = np.uint64(key) + np.uint64(case) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    word ^= word >> np.uint64(31)
    keys[0, lane] = np.uint32(word)
    keys[1, lane] = np.uint32(word >> np.uint64(32))


@inlined
def _scramble(word: Lanes) -> Lanes:
    word = (word ^ (word >> 16)) * 0x85EBCA6B
    word = (word ^ (word >> 13)) * 0xC2B2AE35
    return word ^ (word >> 16)


@inlined
def uniform(keys: Lanes, counter: int) -> Lanes:
    """The `counter`-th number of each case's stream, strictly inside (0, 1)."""
    word = _scramble(_scramble(keys[0] + counter * 0x9E3779B9) ^ keys[1])
    return (from_integers(word >> 9) + 0.5) * 2.0**-23


@kernel
def keyed_uniforms(keys: Array, size: int) -> Array:
    """[group, size, lane]: the first numbers of the streams of some `keys` [group, lane]."""
    stream, found = zeros((2, WIDTH), np.uint32), zeros((len(keys), size, WIDTH), np.float32)
    for group in range(len(keys)):
        as_lanes(stream)[0] = as_lanes(keys)[group]
        for k in range(size):
            as_lanes(found)[group, k] = uniform(as_lanes(stream), k)
    return found


@kernel
def mirrored_normals(points: Array, shifts: Array) -> Array:
    """[2 point, group, K, lane]: the normal quantile of each point of the unit cube, and then its negative.

    The `points` [point, K] are first moved round by `shifts` [group, K, lane].
    """
    normals, one = zeros((2 * len(points), len(shifts), points.shape[1], WIDTH), np.float32), splat(1.0)
    for point in range(len(points)):
        for group in range(len(shifts)):
            for k in range(points.shape[1]):
                moved = as_lanes(shifts)[group, k] + points[point, k]
                inside = at_most(at_least(moved - floor(moved), _EDGE), 1 - _EDGE)
                normal = draw_below(splat(np.inf), inside, one, splat(0.0), one)
                as_lanes(normals)[2 * point, group, k], as_lanes(normals)[2 * point + 1, group, k] = (
                    normal,
                    0.0 - normal,
                )
    return normals
