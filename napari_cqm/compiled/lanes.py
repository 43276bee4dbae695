"""Explicit SIMD for numba kernels.

LLVM vectorises simple loops by itself, but gives up on stencils that read many rows at once. A
`Lanes` value is an LLVM vector, so code written with it is vector code on every processor: LLVM
splits it into whatever registers there are. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

#: Values in a vector of floats, and in a vector of bytes.
FLOATS = 16
BYTES = 64

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """A vector of float32, float64 or uint8."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = FLOATS if isinstance(dtype, types.Float) else BYTES
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _instruction(signature: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic from a function that emits code and one that gives its signature."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typer(typing_context: Any, *arguments: Any) -> Any:
            result = signature(*arguments)

            def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
                unpacked = cgutils.unpack_tuple(builder, values[0])
                value = emit(_Emitter(context, builder, result, arguments), *unpacked)
                return context.get_dummy_value() if value is None else value

            return result(types.StarArgTuple.from_types(arguments)), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


class _Emitter:
    def __init__(self, context: Any, builder: Any, result: Any, arguments: Any) -> None:
        self.context, self.builder, self.result, self.arguments = (
            context,
            builder,
            result,
            arguments,
        )

    @property
    def result_type(self) -> Any:
        return self.context.get_value_type(self.result)

    def vector_at(self, pointer: Any, index: Any, vector_type: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [index]), vector_type.as_pointer())

    def call(self, name: str, vector: Any) -> Any:
        lanes = self.arguments[0]
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(vector.type, [vector.type]),
            f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}",
        )
        return self.builder.call(function, [vector])

    def less(self, first: Any, second: Any) -> Any:
        if isinstance(self.arguments[0].dtype, types.Float):
            return self.builder.fcmp_ordered("<", first, second)
        return self.builder.icmp_unsigned("<", first, second)


def _like_first(first: Any, *_: Any) -> Any:
    return first


@_instruction(lambda array: types.CPointer(array.dtype))
def start_of(code: _Emitter, array: Any) -> Any:
    """A pointer to an array's first value. The array must outlive it."""
    return code.context.make_array(code.arguments[0])(code.context, code.builder, array).data


@_instruction(lambda address, example: types.CPointer(example))
def pointer_to(code: _Emitter, address: Any, example: Any) -> Any:
    """An address as a pointer to values of the example's type."""
    return code.builder.inttoptr(address, code.result_type)


@_instruction(_like_first)
def ahead(code: _Emitter, pointer: Any, count: Any) -> Any:
    """The pointer, `count` values further on."""
    return code.builder.gep(pointer, [count])


@_instruction(lambda pointer, value: pointer.dtype)
def narrowed(code: _Emitter, pointer: Any, value: Any) -> Any:
    """A number in the pointer's type. numba would otherwise widen float32 to float64."""
    return code.context.cast(code.builder, value, code.arguments[1], code.result)


@_instruction(lambda pointer, index: Lanes(pointer.dtype))
def load(code: _Emitter, pointer: Any, index: Any) -> Any:
    """The vector that starts at ``pointer[index]``."""
    return code.builder.load(code.vector_at(pointer, index, code.result_type), align=1)


@_instruction(lambda pointer, indices: types.UniTuple(Lanes(pointer.dtype), len(indices)))
def loads(code: _Emitter, pointer: Any, indices: Any) -> Any:
    """The vector at each index of a tuple."""
    vector_type = code.result_type.element
    vectors = [
        code.builder.load(code.vector_at(pointer, index, vector_type), align=1)
        for index in cgutils.unpack_tuple(code.builder, indices)
    ]
    return code.context.make_tuple(code.builder, code.result, vectors)


@_instruction(lambda pointer, index, vector: types.none)
def store(code: _Emitter, pointer: Any, index: Any, vector: Any) -> None:
    """Write a vector from ``pointer[index]`` on."""
    code.builder.store(vector, code.vector_at(pointer, index, vector.type), align=1)


@_instruction(lambda example, value: Lanes(example.dtype))
def splat(code: _Emitter, example: Any, value: Any) -> Any:
    """A number in every lane, in the type of a pointer or of another vector."""
    scalar = code.context.cast(code.builder, value, code.arguments[1], code.result.dtype)
    empty = ir.Constant(code.result_type, ir.Undefined)
    first = code.builder.insert_element(empty, scalar, _INDEX(0))
    everywhere = ir.Constant(ir.VectorType(_INDEX, code.result.count), None)
    return code.builder.shuffle_vector(first, empty, everywhere)


@_instruction(lambda vector: Lanes(types.float64))
def widened(code: _Emitter, vector: Any) -> Any:
    """A float vector as float64."""
    return (
        vector if vector.type == code.result_type else code.builder.fpext(vector, code.result_type)
    )


@_instruction(lambda vector, index: vector.dtype)
def lane(code: _Emitter, vector: Any, index: Any) -> Any:
    """One value of a vector."""
    return code.builder.extract_element(vector, index)


@_instruction(_like_first)
def lesser(code: _Emitter, first: Any, second: Any) -> Any:
    """The smaller value of each lane; `second` where either is NaN."""
    return code.builder.select(code.less(first, second), first, second)


@_instruction(_like_first)
def greater(code: _Emitter, first: Any, second: Any) -> Any:
    """The larger value of each lane; `second` where either is NaN."""
    return code.builder.select(code.less(second, first), first, second)


@_instruction(_like_first)
def unless_nan(code: _Emitter, probe: Any, value: Any, otherwise: Any) -> Any:
    """`value` in the lanes where `probe` is a number, and `otherwise` where it is NaN."""
    return code.builder.select(code.builder.fcmp_ordered("ord", probe, probe), value, otherwise)


@_instruction(_like_first)
def root(code: _Emitter, vector: Any) -> Any:
    """The square root of each lane."""
    return code.call("sqrt", vector)


@_instruction(_like_first)
def magnitude(code: _Emitter, vector: Any) -> Any:
    """The absolute value of each lane."""
    return code.call("fabs", vector)


@_instruction(lambda pointer, index: types.none)
def prefetch(code: _Emitter, pointer: Any, index: Any) -> None:
    """Start fetching ``pointer[index]`` into the second-level cache. Any address is harmless."""
    address = code.builder.bitcast(code.builder.gep(pointer, [index]), cgutils.voidptr_t)
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    function = cgutils.get_or_insert_function(code.builder.module, signature, "llvm.prefetch.p0")
    code.builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])


def _shuffles(name: str, patterns: list[list[int]]) -> Any:
    """An intrinsic that rearranges two float vectors once for each pattern of lane numbers."""

    def emit(code: _Emitter, first: Any, second: Any) -> Any:
        masks = [ir.Constant(ir.VectorType(_INDEX, FLOATS), pattern) for pattern in patterns]
        vectors = [code.builder.shuffle_vector(first, second, mask) for mask in masks]
        return code.context.make_tuple(code.builder, code.result, vectors)

    emit.__name__ = name
    return _instruction(lambda first, second: types.UniTuple(first, len(patterns)))(emit)


#: The vectors that start 0, 1, ... 10 lanes into two vectors laid end to end.
sliding = _shuffles("sliding", [list(range(shift, shift + FLOATS)) for shift in range(11)])
#: Two vectors' lanes taken in turn: their first halves, and their second halves.
interleaved = _shuffles(
    "interleaved",
    [[half + i // 2 + i % 2 * FLOATS for i in range(FLOATS)] for half in (0, FLOATS // 2)],
)


def _define(python_operator: Callable[..., Any], on_floats: str, on_bytes: str) -> None:
    @_instruction(_like_first)
    def apply(code: _Emitter, first: Any, second: Any) -> Any:
        if isinstance(code.result.dtype, types.Float):
            return getattr(code.builder, on_floats)(first, second, flags=("contract",))
        return getattr(code.builder, on_bytes)(first, second)

    def implement(first: Any, second: Any) -> Any:
        if isinstance(first, Lanes) and first == second:
            return lambda first, second: apply(first, second)
        return None

    # The implementation above has no annotations to match, so the strict check is off.
    overload(python_operator, strict=False, jit_options={"forceinline": True})(implement)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", "udiv")
_define(operator.xor, "xor", "xor")
