"""A vector of `LANES` doubles for compiled code.

Numba does not vectorise loops this short, so these few operations are written in LLVM's own vector
type. LLVM maps that to whatever the processor has: AVX-512, AVX2, SSE2 or NEON.

The operations can be called only from compiled code. An array must be C-ordered, and is indexed as
if it were flat. No index is checked. With ``a`` a number and ``u``, ``v``, ``w`` vectors:

- ``load(array, i)`` returns the vector that begins at index ``i``.
- ``store(array, i, v)`` writes a vector there.
- ``item(array, i)`` returns one number, with no test for a negative index.
- ``prefetch(array, i)`` asks for a vector that will soon be needed. It may lie outside the array.
- ``broadcast(a)`` returns a vector with ``a`` in every lane.
- ``lane(v, i)`` returns one lane of a vector.
- ``scale(a, v)`` returns ``a v``.
- ``scale_add(a, v, w)`` returns ``a v + w``.
- ``multiply_add(u, v, w)`` returns ``u v + w``, lane by lane.
- ``dot(u, v)`` returns the inner product.
- ``add_gram(band, stride, rows, weights, j, first, count)`` adds ``Σ weight row rowᵀ``, over
  ``count`` rows from ``first`` on, to a banded matrix. The sum's corner lies on the diagonal at
  ``j``. The matrix is stored as `cholesky` describes, with ``stride`` numbers a row.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from station.reconstruction.engine.basis import LANES

Vector = Any  # for annotations; the type exists only in compiled code

# In doubles. It is a whole number of rows of a banded matrix that is 16, 32, 48 or 64 wide.
PREFETCH_DISTANCE = 1920

_QUARTER = LANES // 4  # doubles
_CACHE_LINE = 8  # doubles
# The rows of the outer product that `add_gram` sums in each pass: as many as the registers hold.
_GRAM_PASSES = (range(0, 2), range(2, 4), range(4, 7), range(7, 11), range(11, 16))
_INT = ir.IntType(32)
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _LLVM_VECTOR)


register_model(_VectorType)(_VectorModel)

# The types of the operations' parameters.
_VECTOR = _VectorType()
_REAL = types.float64
_INDEX = types.intp
_ARRAY = object()


def _operation(result: Any, *parameters: Any) -> Any:
    """Return a decorator that makes ``emit(builder, *values)`` callable from compiled code.

    ``emit`` writes the LLVM instructions. ``result`` and ``parameters`` are Numba's types. A
    parameter that is `_ARRAY` takes any array, and reaches ``emit`` as the address of its data.
    """

    def decorate(emit: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = []
            for parameter, kind, value in zip(parameters, signature.args, arguments, strict=True):
                if parameter is _ARRAY:
                    value = context.make_array(kind)(context, builder, value).data
                values.append(value)
            return emit(builder, *values) or context.get_dummy_value()

        def typed(*argument_types: Any) -> Any:
            kinds = [
                kind if parameter is _ARRAY else parameter
                for parameter, kind in zip(parameters, argument_types, strict=True)
            ]
            return result(*kinds), generate

        # Numba reads the number of arguments from the signature, so `*args` will not do.
        by_argument_count = {
            1: lambda _, a: typed(a),
            2: lambda _, a, b: typed(a, b),
            3: lambda _, a, b, c: typed(a, b, c),
            7: lambda _, a, b, c, d, e, f, g: typed(a, b, c, d, e, f, g),
        }
        return intrinsic(by_argument_count[len(parameters)])

    return decorate


def _address(builder: Any, data: Any, index: Any, kind: Any = _LLVM_VECTOR) -> Any:
    return builder.bitcast(builder.gep(data, [index]), kind.as_pointer())


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Return a vector of some lanes of another. A lane past the end gives zero."""
    mask = ir.Constant(ir.VectorType(_INT, len(lanes)), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_LLVM_VECTOR, None), value, _INT(0))
    return _pick(builder, first, [0] * LANES)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = ir.FunctionType(a.type, [a.type] * 3)
    name = f"llvm.fmuladd.v{a.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


def _load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index), align=8)


def _store(builder: Any, data: Any, index: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, data, index), align=8)


def _prefetch(builder: Any, data: Any, index: Any) -> None:
    byte = ir.IntType(8)
    kind = ir.FunctionType(ir.VoidType(), [byte.as_pointer(), _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    for line in range(0, LANES, _CACHE_LINE):
        address = _address(builder, data, builder.add(index, index.type(line)), byte)
        # The three numbers ask for a read, to be kept in all caches, of data.
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])


def _scale(builder: Any, factor: Any, vector: Any) -> Any:
    return builder.fmul(_broadcast(builder, factor), vector)


def _scale_add(builder: Any, factor: Any, vector: Any, addend: Any) -> Any:
    return _multiply_add(builder, _broadcast(builder, factor), vector, addend)


def _dot(builder: Any, a: Any, b: Any) -> Any:
    total = builder.fmul(a, b)
    while total.type.count > 1:  # add the upper half to the lower half
        half = total.type.count // 2
        low, high = list(range(half)), list(range(half, 2 * half))
        total = builder.fadd(_pick(builder, total, low), _pick(builder, total, high))
    return builder.extract_element(total, _INT(0))


def _item(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(builder.gep(data, [index]))


def _lane(builder: Any, vector: Any, index: Any) -> Any:
    return builder.extract_element(vector, index)


def _add_gram(
    builder: Any,
    band: Any,
    stride: Any,
    rows: Any,
    weights: Any,
    corner: Any,
    first: Any,
    count: Any,
) -> None:
    """Emit `add_gram`. The upper triangle of the sum is cut into parts of a quarter vector.

    Part ``(i, j)`` lies in row ``i`` and begins at column ``j``. Each pass keeps some of the parts
    in registers while it loops over the rows, and then adds them to the band.
    """
    quarter = ir.VectorType(ir.DoubleType(), _QUARTER)
    integer = stride.type
    for lanes in _GRAM_PASSES:
        parts = [(i, j) for i in lanes for j in range(i - i % _QUARTER, LANES, _QUARTER)]
        sums = {part: cgutils.alloca_once_value(builder, quarter(None)) for part in parts}
        with cgutils.for_range(builder, count) as loop:
            row_index = builder.mul(builder.add(first, loop.index), integer(LANES))
            weight = _item(builder, weights, builder.add(first, loop.index))
            weighted_row = _scale(builder, weight, _load(builder, rows, row_index))
            for (i, j), total in sums.items():
                entry = _broadcast(
                    builder, _item(builder, rows, builder.add(row_index, integer(i)))
                )
                columns = list(range(j, j + _QUARTER))
                a, b = _pick(builder, entry, columns), _pick(builder, weighted_row, columns)
                builder.store(_multiply_add(builder, a, b, builder.load(total)), total)
        for (i, j), total in sums.items():
            # Lanes below the diagonal are replaced by zeros.
            kept = [k if j + k >= i else _QUARTER for k in range(_QUARTER)]
            band_row = builder.mul(builder.add(corner, integer(i)), stride)
            address = _address(builder, band, builder.add(band_row, integer(j - i)), quarter)
            addend = _pick(builder, builder.load(total), kept)
            builder.store(builder.fadd(builder.load(address, align=8), addend), address, align=8)


load = _operation(_VECTOR, _ARRAY, _INDEX)(_load)
store = _operation(types.void, _ARRAY, _INDEX, _VECTOR)(_store)
item = _operation(_REAL, _ARRAY, _INDEX)(_item)
prefetch = _operation(types.void, _ARRAY, _INDEX)(_prefetch)
broadcast = _operation(_VECTOR, _REAL)(_broadcast)
lane = _operation(_REAL, _VECTOR, _INDEX)(_lane)
scale = _operation(_VECTOR, _REAL, _VECTOR)(_scale)
scale_add = _operation(_VECTOR, _REAL, _VECTOR, _VECTOR)(_scale_add)
multiply_add = _operation(_VECTOR, _VECTOR, _VECTOR, _VECTOR)(_multiply_add)
dot = _operation(_REAL, _VECTOR, _VECTOR)(_dot)
add_gram = _operation(types.void, _ARRAY, _INDEX, _ARRAY, _ARRAY, _INDEX, _INDEX, _INDEX)(_add_gram)
