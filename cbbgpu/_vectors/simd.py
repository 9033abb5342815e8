"""Scalar operations that let LLVM vectorise a Numba loop without fast-math, which would assume that there is no NaN."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload


@intrinsic
def add_product(context: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b in float64. This addition alone may be reordered."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, a, b = (context.cast(builder, *pair, types.float64) for pair in zip(values, signature.args, strict=True))
        return builder.fadd(total, builder.fmul(a, b, flags=("contract",)), flags=("reassoc", "contract"))

    return types.float64(total, a, b), generate


@intrinsic
def magnitude_bits(context: Any, value: Any) -> Any:
    """The bits of |value| as an integer. They sort as the magnitudes do, with NaN on top."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integer = ir.IntType(value.bitwidth)
        return builder.and_(builder.bitcast(values[0], integer), integer(2 ** (value.bitwidth - 1) - 1))

    return getattr(types, f"int{value.bitwidth}")(value), generate


@intrinsic
def from_bits(context: Any, bits: Any) -> Any:
    result = getattr(types, f"float{bits.bitwidth}")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(bits), generate


def at(values: Any, index: Any) -> Any:
    """values[index] for an array; a scalar or None stands for every index and slice."""
    return values[index] if getattr(values, "ndim", 0) else values


@overload(at, strict=False)
def _compile_at(values: Any, index: Any) -> Any:
    if isinstance(values, types.Array):
        return lambda values, index: values[index]
    return lambda values, index: values
