"""Moves numbers between tables, which have a row for each case, and lanes."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hulacli.numerics.lanes import FLOATS, WIDTH

# The side of a square that is transposed in registers.
TILE = 8
_TILE_ROW = ir.VectorType(ir.FloatType(), TILE)


def _addresses(context: Any, builder: Any, kind: Any, array: Any, offsets: Any, row: Any, origin: Any) -> list[Any]:
    """Where `array.flat[origin + offsets[row, lane]]` is, for each lane."""
    data = builder.gep(context.make_array(kind[0])(context, builder, array).data, [origin])
    table = context.make_array(kind[1])(context, builder, offsets).data
    table = builder.gep(table, [builder.mul(row, row.type(WIDTH))])
    return [builder.gep(data, [builder.load(builder.gep(table, [row.type(lane)]))]) for lane in range(WIDTH)]


@intrinsic
def take(typing: Any, array: Any, offsets: Any, row: Any, origin: Any) -> Any:
    """`array.flat[origin + offsets[row]]` as lanes, for a C-ordered float32 array and signed `offsets` [row, WIDTH]."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        taken = ir.Constant(context.get_value_type(FLOATS), ir.Undefined)
        for lane, address in enumerate(_addresses(context, builder, call.args, *values)):
            taken = builder.insert_element(taken, builder.load(address), ir.IntType(32)(lane))
        return taken

    return FLOATS(array, offsets, types.intp, types.intp), emit


@intrinsic
def put(typing: Any, array: Any, offsets: Any, row: Any, origin: Any, lanes: Any) -> Any:
    """The reverse of `take`."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        for lane, address in enumerate(_addresses(context, builder, call.args, *values[:4])):
            builder.store(builder.extract_element(values[4], ir.IntType(32)(lane)), address)
        return context.get_dummy_value()

    return types.none(array, offsets, types.intp, types.intp, FLOATS), emit


def _shuffle(builder: Any, left: Any, right: Any, picks: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks)))


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Eight vectors of eight, by swapping ever larger off-diagonal blocks."""
    for size in (1, 2, 4):
        low = [k if not k & size else TILE + k - size for k in range(TILE)]
        high = [k + size if not k & size else TILE + k for k in range(TILE)]
        rows = [_shuffle(builder, rows[k & ~size], rows[k | size], high if k & size else low) for k in range(TILE)]
    return rows


def _tile_copier(into_lanes: bool) -> Any:
    def copy(typing: Any, array: Any, offsets: Any, column: Any, block: Any) -> Any:
        def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
            integer = values[2].type
            rows = _addresses(context, builder, call.args, values[0], values[1], integer(0), values[2])
            lanes = builder.gep(context.make_array(block)(context, builder, values[3]).data, [values[2]])
            lanes = builder.bitcast(lanes, _TILE_ROW.as_pointer())
            for group in range(WIDTH // TILE):
                in_table = [builder.bitcast(row, _TILE_ROW.as_pointer()) for row in rows[group * TILE :][:TILE]]
                in_lanes = [builder.gep(lanes, [integer(k * WIDTH // TILE + group)]) for k in range(TILE)]
                sources, targets = (in_table, in_lanes) if into_lanes else (in_lanes, in_table)
                for value, target in zip(_transposed(builder, [builder.load(at, align=4) for at in sources]), targets):
                    builder.store(value, target, align=4)
            return context.get_dummy_value()

        return types.none(array, offsets, types.intp, block), emit

    return intrinsic(copy)


# `take` and `put` for the TILE columns from `column` on, to or from the same rows of `block`, at a quarter of the cost.
take_tile, put_tile = _tile_copier(into_lanes=True), _tile_copier(into_lanes=False)


@intrinsic
def add_products(typing: Any, sums: Any, row: Any, left: Any, right: Any) -> Any:
    """Add the lanes of `left * right` into `sums` [row, TILE], which takes a quarter of the cache that lanes would."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        data = context.make_array(sums)(context, builder, values[0]).data
        address = builder.gep(builder.bitcast(data, _TILE_ROW.as_pointer()), [values[1]])
        total = builder.load(address, align=4)
        for start in range(0, WIDTH, TILE):
            pair = (_shuffle(builder, side, side, range(start, start + TILE)) for side in values[2:])
            total = builder.fadd(total, builder.fmul(*pair, flags=("contract",)), flags=("contract",))
        builder.store(total, address, align=4)
        return context.get_dummy_value()

    return types.none(sums, types.intp, FLOATS, FLOATS), emit
