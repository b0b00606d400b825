"""Two machine operations that numba has no word for. A fill owes most of its speed to them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_INT, _DOUBLES = ir.IntType(32), ir.VectorType(ir.DoubleType(), 4)
_LANES = ir.VectorType(_INT, 4)


def _data(context: Any, builder: Any, signature: Any, arguments: Any, n: int) -> Any:
    return context.make_array(signature.args[n])(context, builder, arguments[n]).data


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to load array[index] into the cache. An index beyond the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        entry = builder.gep(_data(context, builder, signature, arguments, 0), [arguments[1]])
        address = builder.bitcast(entry, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, as data

    return types.void(array, index), generate


@intrinsic
def add_four(typing: Any, sums: Any, rows: Any, values: Any, start: Any) -> Any:
    """Add the four samples from `start` on, in vector registers; or none, returning False.

    With r = rows[i] and d = values[i] − sums[r + 3], sample i adds (d, d², 1, 0) to
    sums[r : r + 4]. None is added if a d is NaN.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums, rows, values = (_data(context, builder, signature, arguments, n) for n in range(3))
        start = arguments[3]

        def as_vector(address: Any) -> Any:
            return builder.bitcast(address, _DOUBLES.as_pointer())

        addresses, centres = [], _DOUBLES(None)
        for k in range(4):
            row = builder.load(builder.gep(rows, [builder.add(start, start.type(k))]))
            addresses.append(builder.gep(sums, [builder.zext(row, start.type)]))
            centre = builder.load(builder.gep(addresses[k], [_INT(3)]))
            centres = builder.insert_element(centres, centre, _INT(k))
        d = builder.fsub(builder.load(as_vector(builder.gep(values, [start])), align=8), centres)
        faults = builder.bitcast(builder.fcmp_unordered("uno", d, d), ir.IntType(4))
        is_sound = builder.icmp_unsigned("==", faults, faults.type(0))
        with builder.if_then(is_sound, likely=True):
            squares = builder.fmul(d, d)
            pairs = [
                builder.shuffle_vector(d, squares, _LANES([k, k + 4, k + 2, k + 6])) for k in (0, 1)
            ]
            for k, address in enumerate(map(as_vector, addresses)):  # in turn: rows may repeat
                lanes = _LANES([k & 2, (k & 2) + 1, 6, 7])
                term = builder.shuffle_vector(pairs[k & 1], _DOUBLES([0.0, 0.0, 1.0, 0.0]), lanes)
                builder.store(builder.fadd(builder.load(address, align=8), term), address, align=8)
        return is_sound

    return types.boolean(sums, rows, values, start), generate
