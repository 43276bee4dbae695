"""Explicit SIMD for numba kernels.

LLVM vectorizes simple loops by itself, but not stencils that read many rows at once. A `Vector`
is an LLVM vector, which LLVM splits into the registers of any processor. A scalar operand is
broadcast to every lane. Nothing here checks bounds.
"""

import operator
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

from llvmlite import binding, ir
from numba import config, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _floats_in_a_register() -> int:
    """Vectors wider than the registers would spill out of them in a stencil."""
    # This lets the tests run both widths on any processor.
    if forced := os.environ.get("_NAPARI_CQM_FLOATS"):
        return int(forced)
    features = getattr(config, "CPU_FEATURES", None)
    if features is None and getattr(config, "ENABLE_AVX", True):
        # LLVM cannot list the features of some processors.
        with suppress(RuntimeError):
            features = binding.get_host_cpu_features().flatten()
    return 16 if "+avx512f" in (features or "") else 8


#: Values in a vector of floats, and in a vector of bytes.
FLOATS = _floats_in_a_register()
BYTES = 64

_INDEX = ir.IntType(32)
_ADDRESS = ir.IntType(8).as_pointer()
_FUSED = ("contract",)


class Vector(types.Type):
    """A vector of float32, float64 or uint8."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.count = FLOATS if isinstance(dtype, types.Float) else BYTES
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.count))


class Mask(types.Type):
    """The outcome of comparing two float vectors, for `where`."""

    def __init__(self, kind: Vector) -> None:
        self.kind = kind
        super().__init__(name=f"Mask({kind})")


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):
    def __init__(self, manager: Any, mask: Mask) -> None:
        super().__init__(manager, mask, ir.VectorType(ir.IntType(1), FLOATS))


def _instruction(signature: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make an intrinsic from a function that emits code and one that gives its signature."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def typer(typing_context: Any, *arguments: Any) -> Any:
            result = signature(*arguments)

            def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
                code = _Emitter(context, builder, result, arguments)
                value = emit(code, *code.unpack(values[0]))
                return context.get_dummy_value() if value is None else value

            return result(types.StarArgTuple.from_types(arguments)), generate

        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


@dataclass(frozen=True)
class _Emitter:
    """numba's context, LLVM's builder, and the numba types of one call."""

    context: Any
    builder: Any
    result: Any
    arguments: Any

    @property
    def result_type(self) -> Any:
        return self.context.get_value_type(self.result)

    def vector_at(self, pointer: Any, index: Any, kind: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [index]), kind.as_pointer())

    def broadcast(self, value: Any, given: Any, kind: Vector) -> Any:
        """A vector as it is, or a number of type `given` in every lane."""
        if given == kind:
            return value
        scalar = self.context.cast(self.builder, value, given, kind.dtype)
        empty = ir.Constant(self.context.get_value_type(kind), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, _INDEX(0))
        everywhere = ir.Constant(ir.VectorType(_INDEX, kind.count), None)
        return self.builder.shuffle_vector(first, empty, everywhere)

    def unpack(self, values: Any) -> list[Any]:
        return [self.builder.extract_value(values, i) for i in range(len(values.type.elements))]

    def stack_slot(self, kind: Any) -> Any:
        # In the entry block, so that a loop does not grow the stack.
        with self.builder.goto_entry_block():
            return self.builder.alloca(kind)

    def call(self, name: str, result: Any, *values: Any) -> Any:
        """Call one of LLVM's intrinsics."""
        module, signature = self.builder.module, ir.FunctionType(result, [v.type for v in values])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, values)

    def elementwise(self, name: str, vector: Any) -> Any:
        kind = self.arguments[0]
        return self.call(f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}", vector.type, vector)

    def copy(self, target: Any, source: Any, count: Any) -> None:
        """Copy `count` values of the type that the first argument points to."""
        builder, types_used = self.builder, [_ADDRESS, _ADDRESS, count.type]
        size = builder.mul(count, count.type(self.arguments[0].dtype.bitwidth // 8))
        addresses = [builder.bitcast(pointer, _ADDRESS) for pointer in (target, source)]
        memcpy = builder.module.declare_intrinsic("llvm.memcpy", types_used)
        builder.call(memcpy, [*addresses, size, ir.IntType(1)(0)])

    def shuffle(self, first: Any, second: Any, indices: list[int]) -> Any:
        pattern = ir.Constant(ir.VectorType(_INDEX, len(indices)), indices)
        return self.builder.shuffle_vector(first, second, pattern)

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
def advance(code: _Emitter, pointer: Any, count: Any) -> Any:
    """The pointer, advanced by `count` values."""
    return code.builder.gep(pointer, [count])


@_instruction(
    lambda pointer, value: Vector(pointer.dtype) if isinstance(value, Vector) else pointer.dtype
)
def narrow(code: _Emitter, pointer: Any, value: Any) -> Any:
    """A number or a vector in the pointer's type. numba would otherwise widen float32."""
    if isinstance(code.result, Vector):
        return code.builder.fptrunc(value, code.result_type)
    return code.context.cast(code.builder, value, code.arguments[1], code.result)


@_instruction(lambda pointer, index: Vector(pointer.dtype))
def load(code: _Emitter, pointer: Any, index: Any) -> Any:
    """The vector that starts at ``pointer[index]``."""
    return code.builder.load(code.vector_at(pointer, index, code.result_type), align=1)


@_instruction(lambda pointer, index, vector: types.none)
def store(code: _Emitter, pointer: Any, index: Any, vector: Any) -> None:
    """Write a vector from ``pointer[index]`` on."""
    code.builder.store(vector, code.vector_at(pointer, index, vector.type), align=1)


@_instruction(lambda example, value: Vector(example.dtype))
def splat(code: _Emitter, example: Any, value: Any) -> Any:
    """A number in every lane, in the type of a pointer or of another vector."""
    return code.broadcast(value, code.arguments[1], code.result)


@_instruction(lambda pointer, index, stop: Vector(types.float64))
def load_until(code: _Emitter, pointer: Any, index: Any, stop: Any) -> Any:
    """Like `load`, but as float64, and with 0 in place of the values from `stop` on."""
    builder, stored = code.builder, ir.VectorType(pointer.type.pointee, FLOATS)
    source, left = code.vector_at(pointer, index, stored), builder.sub(stop, index)
    whole, spare = code.stack_slot(stored), code.stack_slot(stored)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(FLOATS)), True) as (fits, ends):
        with fits:
            builder.store(builder.load(source, align=1), whole)
        with ends:
            builder.store(stored(None), spare)
            code.copy(spare, source, left)
            builder.store(builder.load(spare), whole)
    return builder.fpext(builder.load(whole), code.result_type)


@_instruction(lambda pointer, index, stop, vector: types.none)
def store_until(code: _Emitter, pointer: Any, index: Any, stop: Any, vector: Any) -> None:
    """Like `store`, but rounded to the pointer's float type, and with nothing from `stop` on."""
    builder, stored = code.builder, ir.VectorType(pointer.type.pointee, FLOATS)
    target, left = code.vector_at(pointer, index, stored), builder.sub(stop, index)
    vector, spare = builder.fptrunc(vector, stored), code.stack_slot(stored)
    with builder.if_else(builder.icmp_signed(">=", left, left.type(FLOATS)), True) as (fits, ends):
        with fits:
            builder.store(vector, target, align=1)
        with ends:
            builder.store(vector, spare)
            code.copy(target, spare, left)


@_instruction(lambda vector: Vector(types.float64))
def widen(code: _Emitter, vector: Any) -> Any:
    """A float vector as float64."""
    return (
        vector if vector.type == code.result_type else code.builder.fpext(vector, code.result_type)
    )


@_instruction(lambda vector, index: vector.dtype)
def lane(code: _Emitter, vector: Any, index: Any) -> Any:
    """One value of a vector."""
    return code.builder.extract_element(vector, index)


@_instruction(_like_first)
def minimum(code: _Emitter, first: Any, second: Any) -> Any:
    """The smaller value of each lane; `second` where either is NaN."""
    return code.builder.select(code.less(first, second), first, second)


@_instruction(_like_first)
def maximum(code: _Emitter, first: Any, second: Any) -> Any:
    """The larger value of each lane; `second` where either is NaN."""
    return code.builder.select(code.less(second, first), first, second)


@_instruction(_like_first)
def unless_nan(code: _Emitter, probe: Any, value: Any, otherwise: Any) -> Any:
    """`value` in the lanes where `probe` is a number, and `otherwise` where it is NaN."""
    return code.builder.select(code.builder.fcmp_ordered("ord", probe, probe), value, otherwise)


@_instruction(lambda mask, value, otherwise: mask.kind)
def where(code: _Emitter, mask: Any, value: Any, otherwise: Any) -> Any:
    """`value` in the lanes where a comparison holds, and `otherwise` elsewhere."""
    _, first, second = code.arguments
    return code.builder.select(
        mask,
        code.broadcast(value, first, code.result),
        code.broadcast(otherwise, second, code.result),
    )


@_instruction(_like_first)
def polynomial(code: _Emitter, vector: Any, coefficients: Any) -> Any:
    """A polynomial of each lane. The tuple of coefficients starts with the constant."""
    builder, kind = code.builder, code.arguments[1].dtype
    terms = [code.broadcast(c, kind, code.result) for c in code.unpack(coefficients)]
    # Estrin's scheme: terms are joined in pairs, which need not wait for each other.
    while len(terms) > 1:
        pairs = [
            builder.fadd(low, builder.fmul(high, vector, flags=_FUSED), flags=_FUSED)
            for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms, vector = pairs + terms[2 * len(pairs) :], builder.fmul(vector, vector)
    return terms[0]


def _float_layout(code: _Emitter) -> tuple[Any, int, int]:
    """A float vector's type as integers, the bits before its fraction, and its exponent's bias."""
    width = code.result.dtype.bitwidth
    leading, bias = {32: (9, 127), 64: (12, 1023)}[width]
    return ir.VectorType(ir.IntType(width), FLOATS), leading, bias


@_instruction(_like_first)
def rough_log2(code: _Emitter, vector: Any) -> Any:
    """log2 of positive lanes: exact at powers of two, and a straight line between them."""
    builder, (integers, leading, bias) = code.builder, _float_layout(code)
    bits = builder.lshr(builder.bitcast(vector, integers), integers([leading] * FLOATS))
    # Exponent and fraction become the fraction of a number between `base` and twice that.
    base = 2.0**leading
    bits = builder.or_(bits, builder.bitcast(vector.type([base] * FLOATS), integers))
    return builder.fsub(builder.bitcast(bits, vector.type), vector.type([base + bias] * FLOATS))


@_instruction(_like_first)
def rough_exp2(code: _Emitter, vector: Any) -> Any:
    """The inverse of `rough_log2`, for lanes within ±1022, or ±126 in float32."""
    builder, (integers, leading, bias) = code.builder, _float_layout(code)
    shifted = builder.fadd(vector, vector.type([2.0**leading + bias] * FLOATS))
    bits = builder.shl(builder.bitcast(shifted, integers), integers([leading] * FLOATS))
    return builder.bitcast(bits, vector.type)


@_instruction(_like_first)
def rint(code: _Emitter, vector: Any) -> Any:
    """The nearest whole number, for lanes within ±2^51, or ±2^22 in float32."""
    integers, leading, _ = _float_layout(code)
    # A sum this large has no bits left for a fraction. Not every processor has an instruction.
    large = vector.type([1.5 * 2 ** (integers.element.width - leading)] * FLOATS)
    return code.builder.fsub(code.builder.fadd(vector, large, flags=_FUSED), large, flags=_FUSED)


@_instruction(_like_first)
def sqrt(code: _Emitter, vector: Any) -> Any:
    """The square root of each lane."""
    return code.elementwise("sqrt", vector)


@_instruction(_like_first)
def absolute(code: _Emitter, vector: Any) -> Any:
    """The absolute value of each lane."""
    return code.elementwise("fabs", vector)


@_instruction(lambda pointer, index: types.none)
def prefetch(code: _Emitter, pointer: Any, index: Any) -> None:
    """Start fetching ``pointer[index]`` into the second-level cache. Any address is harmless."""
    address = code.builder.bitcast(code.builder.gep(pointer, [index]), _ADDRESS)
    code.call("llvm.prefetch.p0", ir.VoidType(), address, _INDEX(0), _INDEX(2), _INDEX(1))


@_instruction(lambda pointer, step, order: types.UniTuple(Vector(pointer.dtype), 4))
def deinterleave(code: _Emitter, pointer: Any, step: Any, order: Any) -> Any:
    """Four columns of a table of floats with FLOATS rows, each as a vector.

    Row i starts at ``pointer[order[i] * step]``, or at ``pointer[i * step]`` if `order` is None.
    """
    builder, quad = code.builder, ir.VectorType(pointer.type.pointee, 4)

    def row(index: int) -> Any:
        number = step.type(index)
        if code.arguments[2] != types.none:
            number = builder.load(builder.gep(order, [number]))
        return builder.load(code.vector_at(pointer, builder.mul(number, step), quad), align=1)

    def every_fourth(first: int) -> Any:
        parts = [row(index) for index in range(first, FLOATS, 4)]
        while len(parts) > 1:
            indices = list(range(2 * parts[0].type.count))
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [code.shuffle(*pair, indices) for pair in pairs]
        return parts[0]

    def mix(pair: tuple[Any, Any], indices: tuple[int, ...]) -> Any:
        pattern = [at + i % 4 + i // 4 * FLOATS for at in range(0, FLOATS, 4) for i in indices]
        return code.shuffle(*pair, pattern)

    # Transposing squares of four takes only the quick shuffles, which stay within 128 bits.
    a, b, c, d = map(every_fourth, range(4))
    pairs = [(mix((a, b), half), mix((c, d), half)) for half in ((0, 4, 1, 5), (2, 6, 3, 7))]
    columns = [mix(pair, half) for pair in pairs for half in ((0, 1, 4, 5), (2, 3, 6, 7))]
    return code.context.make_tuple(builder, code.result, columns)


@_instruction(lambda *vectors: types.UniTuple(vectors[0], 4))
def interleave(code: _Emitter, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four vectors that hold a[0], b[0], c[0], d[0], a[1], b[1] and so on."""
    ab, cd = (code.shuffle(x, y, list(range(2 * FLOATS))) for x, y in ((a, b), (c, d)))
    order = [index % 4 * FLOATS + index // 4 for index in range(4 * FLOATS)]
    parts = [code.shuffle(ab, cd, order[at : at + FLOATS]) for at in range(0, len(order), FLOATS)]
    return code.context.make_tuple(code.builder, code.result, parts)


@_instruction(_like_first)
def add_pairs(code: _Emitter, first: Any, second: Any) -> Any:
    """The sums of lanes 0 and 1, 2 and 3 and so on, of one float vector and then the other."""
    even, odd = (code.shuffle(first, second, list(range(at, 2 * FLOATS, 2))) for at in (0, 1))
    return code.builder.fadd(even, odd)


def _define(
    python_operator: Callable[..., Any],
    emit: Callable[..., Any],
    result: Callable[[Vector], Any] = _like_first,
) -> None:
    """Give an operator its meaning for two vectors of one type, or a vector and a number."""

    def vector_type(*operands: Any) -> Vector | None:
        kinds = {each for each in operands if not isinstance(each, types.Number)}
        kind = kinds.pop() if len(kinds) == 1 else None
        return kind if isinstance(kind, Vector) else None

    def typer(first: Any, second: Any) -> Any:
        kind = vector_type(first, second)
        return None if kind is None else result(kind)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Emitter(context, builder, signature.return_type, signature.args)
        kind = cast(Vector, vector_type(*signature.args))
        operands = zip(values, signature.args, strict=True)
        return emit(builder, kind, *(code.broadcast(*operand, kind) for operand in operands))

    type_callable(python_operator)(lambda context: typer)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(python_operator, *kinds)(generate)


def _arithmetic(on_floats: str, on_bytes: str) -> Callable[..., Any]:
    def emit(builder: Any, kind: Vector, first: Any, second: Any) -> Any:
        if isinstance(kind.dtype, types.Float):
            return getattr(builder, on_floats)(first, second, flags=_FUSED)
        return getattr(builder, on_bytes)(first, second)

    return emit


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, kind, first, second: builder.fcmp_ordered(sign, first, second)


_define(operator.add, _arithmetic("fadd", "add"))
_define(operator.sub, _arithmetic("fsub", "sub"))
_define(operator.mul, _arithmetic("fmul", "mul"))
_define(operator.truediv, _arithmetic("fdiv", "udiv"))
_define(operator.xor, _arithmetic("xor", "xor"))
# Each is false for NaN.
_define(operator.lt, _comparison("<"), Mask)
_define(operator.le, _comparison("<="), Mask)
_define(operator.gt, _comparison(">"), Mask)
_define(operator.ge, _comparison(">="), Mask)
