"""What Numba lacks for fast passes: vectorisable reductions that keep NaN, unlike fast-math's, and streaming stores."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload
from numba.np.arrayobj import populate_array

from .compiler import INNER_OPTIONS

STREAMED = 64  # elements that `stream` moves: whole cache lines, and few enough to keep the loads flowing


@intrinsic
def add_product(context: Any, total: Any, a: Any, b: Any) -> Any:
    """total + a b in float64. This addition alone may be reordered."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, a, b = (context.cast(builder, *pair, types.float64) for pair in zip(values, signature.args, strict=True))
        return builder.fadd(total, builder.fmul(a, b, flags=("contract",)), flags=("reassoc", "contract"))

    return types.float64(total, a, b), generate


@intrinsic
def add_narrow(context: Any, total: Any, a: Any, b: Any) -> Any:
    """The same in float32, for a short run of terms."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total, a, b = values
        return builder.fadd(total, builder.fmul(a, b, flags=("contract",)), flags=("reassoc", "contract"))

    return types.float32(types.float32, types.float32, types.float32), generate


def _magnitude_bits(builder: Any, value: Any, width: int) -> Any:
    integer = ir.IntType(width)
    return builder.and_(builder.bitcast(value, integer), integer(2 ** (width - 1) - 1))


@intrinsic
def magnitude_bits(context: Any, value: Any) -> Any:
    """The bits of |value| as an integer. They sort as the magnitudes do, with NaN on top."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _magnitude_bits(builder, values[0], value.bitwidth)

    return getattr(types, f"int{value.bitwidth}")(value), generate


@intrinsic
def widened(context: Any, norm: Any, value: Any) -> Any:
    """A running sup-norm, held as `magnitude_bits`, with one more value in it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = _magnitude_bits(builder, values[1], norm.bitwidth)
        return builder.select(builder.icmp_signed(">", bits, values[0]), bits, values[0])

    return norm(norm, getattr(types, f"float{norm.bitwidth}")), generate


@intrinsic
def from_bits(context: Any, bits: Any) -> Any:
    result = getattr(types, f"float{bits.bitwidth}")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(bits), generate


def at(values: Any, index: Any) -> Any:
    """values[index] for an array; a scalar or None stands for every index."""
    return values[index] if getattr(values, "ndim", 0) else values


@overload(at, strict=False, jit_options=INNER_OPTIONS)
def _compile_at(values: Any, index: Any) -> Any:
    if isinstance(values, types.Array):
        return lambda values, index: values[index]
    return lambda values, index: values


@intrinsic
def indices(context: Any, start: Any, stop: Any) -> Any:
    """range(start, stop), unsigned: the test for a negative index would stop a loop from being vectorised."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_function(range, signature.return_type(types.uint64, types.uint64))(builder, values)

    return types.unsigned_range_state64_type(types.int64, types.int64), generate


@intrinsic(prefer_literal=True)
def scratch(context: Any, like: Any, length: Any) -> Any:
    """An array on the stack, of the scalar type of `like`. Its `length` must be a constant."""
    array_type = types.Array(like, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            data = builder.alloca(context.get_data_type(like), length.literal_value)
        data.align = 64
        array = context.make_array(array_type)(context, builder)
        itemsize = like.bitwidth // 8
        shape, strides = ([cgutils.intp_t(value)] for value in (length.literal_value, itemsize))
        populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
        return array._getvalue()

    return array_type(like, length), generate


@intrinsic
def stream(context: Any, source: Any, target: Any, start: Any) -> Any:
    """Copies the first STREAMED elements of `source` to `target[start:]`, which must be aligned to 16 bytes.

    The stores go past the cache, so the old contents of `target` are not read first.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, last = (context.make_array(signature.args[i])(context, builder, values[i]).data for i in (0, 1))
        lanes = 128 // source.dtype.bitwidth
        pack = ir.VectorType(context.get_value_type(source.dtype), lanes).as_pointer()
        non_temporal = builder.module.add_metadata([ir.IntType(32)(1)])
        last = builder.gep(last, [values[2]])
        for offset in map(ir.IntType(64), range(0, STREAMED, lanes)):
            origin, place = (builder.bitcast(builder.gep(base, [offset]), pack) for base in (first, last))
            builder.store(builder.load(origin, align=4), place, align=16).set_metadata("nontemporal", non_temporal)
        return context.get_dummy_value()

    return types.none(source, target, types.int64), generate


@intrinsic
def finish_streams(context: Any) -> Any:
    """Makes this thread's streamed stores visible to the others."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def take_ticket(context: Any, address: Any) -> Any:
    """Adds 1 to the int64 at this address atomically, and returns its old value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = builder.inttoptr(values[0], ir.IntType(64).as_pointer())
        return builder.atomic_rmw("add", counter, ir.IntType(64)(1), "monotonic")

    return types.int64(types.int64), generate
