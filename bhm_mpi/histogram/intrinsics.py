"""Two machine operations that numba has no word for. Together they halve the time of a fill."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_INT, _DOUBLES = ir.IntType(32), ir.VectorType(ir.DoubleType(), 4)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), kind.as_pointer())


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to load array[index] into the cache. An index beyond the end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, as data

    return types.void(array, index), generate


@intrinsic
def add_powers(typing: Any, array: Any, index: Any, number: Any) -> Any:
    """array[index : index + 4] += (number, number², 1, 0), with one load and one store."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _DOUBLES)
        parts = builder.insert_element(_DOUBLES([0.0, 0.0, 1.0, 0.0]), arguments[2], _INT(0))
        left, right = (
            builder.shuffle_vector(parts, parts, ir.VectorType(_INT, 4)(lanes))
            for lanes in ([0, 0, 2, 3], [2, 0, 2, 3])
        )
        total = builder.fadd(builder.load(address, align=8), builder.fmul(left, right))
        builder.store(total, address, align=8)

    return types.void(array, index, number), generate
