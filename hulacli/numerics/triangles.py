"""Small matrices in lanes. Triangles are packed by rows: entry (i, k) is at `packed(i) + k`."""

from hulacli.numerics.jit import inlined, subroutine
from hulacli.numerics.lanes import Lanes, splat, sqrt
from hulacli.numerics.normal import at_least, log

_EDGE = 2.0**-23


@inlined
def packed(i: int) -> int:
    return (i * (i + 1)) >> 1


@inlined
def cholesky(factor: Lanes, inverse: Lanes) -> None:
    """Factorise in place, and keep the reciprocals of the diagonal."""
    for i in range(len(inverse)):
        mine = packed(i)
        for k in range(i + 1):
            theirs, rest = packed(k), factor[mine + k]
            for m in range(k):
                rest -= factor[mine + m] * factor[theirs + m]
            if k < i:
                factor[mine + k] = rest * inverse[k]
            else:
                factor[mine + i] = sqrt(at_least(rest, factor[mine + i] * _EDGE))
                inverse[i] = 1.0 / factor[mine + i]


@inlined
def cholesky_adjoint(factor: Lanes, inverse: Lanes, adjoint: Lanes, column: Lanes) -> None:
    """Turn the gradient in the factor into that in the covariance's lower triangle, in place; `column` is scratch.

    It goes column by column from the last, so that the inner loops are sums with no stores.
    """
    slots = len(inverse)
    for k in range(slots - 1, -1, -1):
        for i in range(k + 1, slots):
            column[i] = factor[packed(i) + k]
        diagonal = adjoint[packed(k) + k]
        for i in range(k + 1, slots):
            mine = packed(i)
            pull = adjoint[mine + k] - adjoint[mine + i] * column[i]
            for m in range(k + 1, i + 1):
                pull -= adjoint[mine + m] * column[m]
            for m in range(i + 1, slots):
                pull -= adjoint[packed(m) + i] * column[m]
            adjoint[mine + k] = pull * inverse[k]
            diagonal -= adjoint[mine + k] * column[i]
        adjoint[packed(k) + k] = 0.5 * diagonal * inverse[k]


@inlined
def solve_lower(factor: Lanes, inverse: Lanes, vector: Lanes) -> None:
    """In place: the inverse of a Cholesky factor times the vector."""
    for i in range(len(inverse)):
        rest = vector[i]
        for k in range(i):
            rest -= factor[packed(i) + k] * vector[k]
        vector[i] = rest * inverse[i]


@inlined
def solve_upper(factor: Lanes, inverse: Lanes, vector: Lanes) -> None:
    """The same with the factor's transpose."""
    for i in range(len(inverse) - 1, -1, -1):
        rest = vector[i]
        for k in range(i + 1, len(inverse)):
            rest -= factor[packed(k) + i] * vector[k]
        vector[i] = rest * inverse[i]


@subroutine
def invert(factor: Lanes, inverse: Lanes) -> None:
    """Replace a Cholesky factor by the inverse of the matrix that it came from."""
    size = len(inverse)
    for i in range(size):
        for k in range(i):
            total = splat(0.0)
            for m in range(k, i):
                total -= factor[packed(i) + m] * factor[packed(m) + k]
            factor[packed(i) + k] = total * inverse[i]
        factor[packed(i) + i] = inverse[i]
    for i in range(size):
        for k in range(i + 1):
            total = splat(0.0)
            for m in range(i, size):
                total += factor[packed(m) + i] * factor[packed(m) + k]
            factor[packed(i) + k] = total


@inlined
def log_product(values: Lanes) -> Lanes:
    """Of positive numbers within about a thousand times of 1."""
    total, product = splat(0.0), splat(1.0)
    for i in range(len(values)):
        product *= values[i]
        if i & 7 == 7:
            total, product = total + log(product), splat(1.0)
    return total + log(product)


@inlined
def dot(left: Lanes, right: Lanes) -> Lanes:
    """Over the length of `left`."""
    total = splat(0.0)
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@inlined
def fill(values: Lanes, value: Lanes) -> None:
    for k in range(len(values)):
        values[k] = splat(value)


@inlined
def copy(source: Lanes, target: Lanes) -> None:
    for k in range(len(source)):
        target[k] = source[k]


@inlined
def _add_product(left: Lanes, right: Lanes, out: Lanes, keep: bool, lower: bool) -> None:
    for i in range(0, len(left), 2):
        j = min(i + 1, len(left) - 1)
        for k in range(0, j + 1 if lower else len(right), 2):
            m = min(k + 1, len(right) - 1)
            ik = im = jk = jm = splat(0.0)
            if keep:
                ik, im, jk, jm = out[i, k], out[i, m], out[j, k], out[j, m]
            first, second, third, fourth = left[i], left[j], right[k], right[m]
            for n in range(len(first)):
                ik, im = ik + first[n] * third[n], im + first[n] * fourth[n]
                jk, jm = jk + second[n] * third[n], jm + second[n] * fourth[n]
            out[i, k], out[i, m], out[j, k], out[j, m] = ik, im, jk, jm


@subroutine
def multiply(left: Lanes, right: Lanes, out: Lanes) -> None:
    """out = left right'. Memory is the bottleneck, so it goes two rows by two, which halves the loads."""
    _add_product(left, right, out, False, False)


@subroutine
def add_symmetric(left: Lanes, right: Lanes, out: Lanes) -> None:
    """out += left right', in the lower triangle of a square. What is above it is left meaningless."""
    _add_product(left, right, out, True, True)


@inlined
def mirror(square: Lanes) -> None:
    for i in range(len(square)):
        for k in range(i):
            square[k, i] = square[i, k]


@inlined
def unpack(triangle: Lanes, square: Lanes) -> None:
    for i in range(len(square)):
        for k in range(i + 1):
            square[i, k] = square[k, i] = triangle[packed(i) + k]


@inlined
def pack(square: Lanes, triangle: Lanes) -> None:
    for i in range(len(square)):
        for k in range(i + 1):
            triangle[packed(i) + k] = square[i, k]


@subroutine
def factorise(factor: Lanes, inverse: Lanes) -> Lanes:
    """`cholesky`, which also returns minus half the log of the determinant."""
    cholesky(factor, inverse)
    return log_product(inverse)
