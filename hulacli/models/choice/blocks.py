"""What the compiled kernels share: moving stored cases into lanes, and their mean utilities.

A stored case is a row of `design` [case, A * J + C]: each of A attributes for the J non-base alternatives, differenced
against the base, then C characteristics (the first is 1 if there are intercepts). Alternative 0 is the base, and bit k
of `available` says whether alternative k is on offer. That is [case] of 64 bits, or [case, word] where more are needed.
"""

import numpy as np

from hulacli.data.store.arrays import Block
from hulacli.numerics.arrays import Array
from hulacli.numerics.jit import allocating, inlined
from hulacli.numerics.lanes import WIDTH, Lanes, as_lanes, from_integers, splat, zeros
from hulacli.numerics.moves import TILE, put, put_tile, take, take_tile


def offer_bits(offered: Array) -> Array:
    """`available`, from a mask [case, alternative]."""
    words = np.zeros((len(offered), -(-offered.shape[1] // 64) * 8), np.uint8)
    words[:, : -(-offered.shape[1] // 8)] = np.packbits(offered, axis=1, bitorder="little")
    return words.view("<u8") if offered.shape[1] > 64 else words.view("<u8")[:, 0]


def offers(block: Block, count: int) -> Array:
    """The mask again."""
    words = block["available"].view(np.uint8).reshape(-1, -(-count // 64) * 8)
    return np.unpackbits(words, axis=1, count=count, bitorder="little").view(bool)


@allocating
def workspace(rows: int) -> Array:
    return zeros((rows, WIDTH), np.float32)


@allocating
def lanes(rows: int) -> Lanes:
    return as_lanes(zeros((rows, WIDTH), np.float32))


@allocating
def grid(rows: int, columns: int) -> Lanes:
    return as_lanes(zeros((rows, columns, WIDTH), np.float32))


@inlined
def gather(table: Array, cases: Array, start: int, offsets: Array, block: Lanes) -> None:
    """Copy the rows of the next WIDTH cases into `block`, and leave where they begin in `offsets` [1, lane].

    Lanes past the end repeat the last case.
    """
    for lane in range(WIDTH):
        offsets[0, lane] = cases[min(start + lane, len(cases) - 1)] * len(block)
    for tile in range(len(block) // TILE):
        take_tile(table, offsets, tile * TILE, block)
    for column in range(len(block) // TILE * TILE, len(block)):
        block[column] = take(table, offsets, 0, column)


@inlined
def scatter(table: Array, offsets: Array, block: Lanes) -> None:
    """Copy `block` back to where `gather` found it."""
    for tile in range(len(block) // TILE):
        put_tile(table, offsets, tile * TILE, block)
    for column in range(len(block) // TILE * TILE, len(block)):
        put(table, offsets, 0, column, block[column])


@inlined
def write_rows(table: Array, start: int, offsets: Array, block: Lanes) -> None:
    """Copy `block` to the WIDTH rows of the table from `start` on; `offsets` [1, lane] is scratch."""
    for lane in range(WIDTH):
        offsets[0, lane] = (start + lane) * len(block)
    scatter(table, offsets, block)


@inlined
def gather_offers(available: Array, cases: Array, start: int, words: Array, offered: Lanes) -> None:
    """Set `offered` [alternative] to 1 or 0; `words` [2, lane] is scratch."""
    count = (len(offered) + 63) >> 6
    for word in range(count):
        for lane in range(WIDTH):
            bits = available.flat[cases[min(start + lane, len(cases) - 1)] * count + word]
            words[0, lane], words[1, lane] = np.uint32(bits), np.uint32(bits >> np.uint64(32))
        for bit in range(min(64, len(offered) - 64 * word)):
            offered[64 * word + bit] = from_integers((as_lanes(words)[bit >> 5] >> (bit & 31)) & 1)


@inlined
def mean_utilities(design: Lanes, attribute: Array, characteristic: Array, mean: Lanes) -> None:
    """Set `mean` [J + 1] to (0, X beta), from coefficients `attribute` [A] and `characteristic` [C, J]."""
    others = characteristic.shape[1]
    mean[0] = splat(0.0)
    for j in range(others):
        total = splat(0.0)
        for a in range(len(attribute)):
            total += design[a * others + j] * attribute[a]
        for c in range(len(characteristic)):
            total += design[len(attribute) * others + c] * characteristic[c, j]
        mean[j + 1] = total


@inlined
def taste_utilities(design: Lanes, attribute: Array, constant: Array, utility: Lanes) -> None:
    """Set `utility` [1:] to what a unit of one whitened taste adds, from its loadings [A] and its constants [J]."""
    others = len(constant)
    for j in range(others):
        utility[j + 1] = splat(constant[j])
    for a in range(len(attribute)):
        for j in range(others if attribute[a] != 0 else 0):
            utility[j + 1] += design[a * others + j] * attribute[a]


@inlined
def add_coefficient_gradient(design: Lanes, slopes: Lanes, attributes: int, total: Lanes) -> None:
    others = len(slopes) - 1
    for j in range(others):
        for a in range(attributes):
            total[a] += design[a * others + j] * slopes[j + 1]
        for c in range(len(design) - attributes * others):
            total[attributes + c * others + j] += design[attributes * others + c] * slopes[j + 1]


@inlined
def lane_total(block: Array, row: int) -> float:
    total = 0.0
    for lane in range(WIDTH):
        total += block[row, lane]
    return total
