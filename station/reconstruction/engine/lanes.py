"""A vector of `LANES` doubles for compiled code.

Numba does not vectorise loops this short, so these few operations are written in LLVM's own
vector type. LLVM maps that to whatever the processor has: AVX-512, AVX2, SSE2 or NEON.
Nothing here checks an index.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from station.reconstruction.engine.basis import LANES

BATCH = 4

_INT = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


register_model(_Lanes)(_Model)
_LANES = _Lanes()


def _operation(result: Any, *parameters: Any) -> Any:
    """Make ``emit(builder, *values)`` callable from compiled code.

    A parameter given as None is a C-ordered array, which arrives as the address of its data.
    """

    def decorate(emit: Any) -> Any:
        def typed(*given: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                values = [
                    value if wanted else context.make_array(kind)(context, builder, value).data
                    for wanted, kind, value in zip(parameters, signature.args, values, strict=True)
                ]
                return emit(builder, *values) or context.get_dummy_value()

            kinds = [wanted or kind for wanted, kind in zip(parameters, given, strict=True)]
            return result(*kinds), generate

        # Numba reads the number of arguments from the signature.
        return intrinsic(
            {
                1: lambda _, a: typed(a),
                2: lambda _, a, b: typed(a, b),
                3: lambda _, a, b, c: typed(a, b, c),
                4: lambda _, a, b, c, d: typed(a, b, c, d),
            }[len(parameters)]
        )

    return decorate


def _address(builder: Any, data: Any, index: Any, size: int = LANES) -> Any:
    vector = ir.VectorType(ir.DoubleType(), size)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """The given lanes of a vector; those past its end are zero."""
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def _spread(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, _INT(0))
    return _pick(builder, first, [0] * LANES)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = ir.FunctionType(a.type, [a.type] * 3)
    name = f"llvm.fmuladd.v{a.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


def _load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index), align=8)


def _store(builder: Any, data: Any, index: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, data, index), align=8)


def _scale(builder: Any, factor: Any, vector: Any) -> Any:
    return builder.fmul(_spread(builder, factor), vector)


def _scale_add(builder: Any, factor: Any, vector: Any, addend: Any) -> Any:
    return _multiply_add(builder, _spread(builder, factor), vector, addend)


def _dot(builder: Any, a: Any, b: Any) -> Any:
    total = builder.fmul(a, b)
    while (half := total.type.count // 2) > 0:
        low, high = list(range(half)), list(range(half, 2 * half))
        total = builder.fadd(_pick(builder, total, low), _pick(builder, total, high))
    return builder.extract_element(total, _INT(0))


def _add_outer(builder: Any, band: Any, row: Any, weight: Any, vector: Any) -> None:
    _add_products(builder, band, row, [(_scale(builder, weight, vector), vector)])


def _add_outers(builder: Any, band: Any, row: Any, weighted: Any, vectors: Any) -> None:
    places = [row.type(number * LANES) for number in range(BATCH)]
    pairs = [(_load(builder, weighted, at), _load(builder, vectors, at)) for at in places]
    _add_products(builder, band, row, pairs)


def _add_products(builder: Any, band: Any, row: Any, pairs: list[tuple[Any, Any]]) -> None:
    for lane in range(LANES):
        size = LANES if lane < LANES // 2 else LANES // 2
        index = builder.mul(builder.add(row, row.type(lane)), row.type(LANES))
        address = _address(builder, band, index, size)
        total = builder.load(address, align=8)
        for weighted, vector in pairs:
            factor = _pick(builder, weighted, [lane] * size)
            tail = _pick(builder, vector, list(range(lane, lane + size)))
            total = _multiply_add(builder, factor, tail, total)
        builder.store(total, address, align=8)


_REAL, _INDEX = types.float64, types.intp
# load(array, i) and store(array, i, v) count i in doubles from the array's start.
load = _operation(_LANES, None, _INDEX)(_load)
store = _operation(types.void, None, _INDEX, _LANES)(_store)
# scale(a, v) is a v, and scale_add(a, v, w) is a v + w.
scale = _operation(_LANES, _REAL, _LANES)(_scale)
scale_add = _operation(_LANES, _REAL, _LANES, _LANES)(_scale_add)
dot = _operation(_REAL, _LANES, _LANES)(_dot)
# add_outer(band, j, w, v) adds w v vᵀ at (j, j) to a matrix kept as band[i, k] = N[i, i + k].
add_outer = _operation(types.void, None, _INDEX, _REAL, _LANES)(_add_outer)
# add_outers(band, j, us, vs) adds u vᵀ for each of the `BATCH` vectors in two arrays.
add_outers = _operation(types.void, None, _INDEX, None, None)(_add_outers)
