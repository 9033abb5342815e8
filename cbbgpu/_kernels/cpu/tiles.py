"""The one loop of every compiled pass: each thread claims blocks of the vectors, and walks through them in tiles."""

from collections import namedtuple
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model

from ..._records.totals import Norm, RowSums, Sum, fields_of
from ..._types import Array
from .compiler import entry, inner
from .simd import finish_streams, from_bits, magnitude_bits, take_ticket, widened

# A pass is cut into blocks of this size whatever the thread count, which fixes the order of every sum.
BLOCK = 1 << 14
LINE = 16  # counters this far apart share no cache line


class Work(NamedTuple):
    """One thread's part in a pass. Each thread has a lane of neighbouring blocks, and then helps with the others."""

    counters: int  # the address of each lane's count of claimed blocks, LINE apart
    lane: int
    lanes: int
    size: int
    block_length: int
    streams: bool  # what the pass writes would not stay in the cache, and is to go straight to memory
    totals: Array  # a row of zeros for each block


def columns_of(record: type) -> Any:
    """Where each total stands in a row, by name. The sets of sums for the stored pairs start at `rows`."""
    sums = fields_of(record, Sum)
    norms = fields_of(record, Norm)
    columns = dict(zip(sums, range(len(sums)), strict=True)) | dict(zip(norms, range(-len(norms), 0), strict=True))
    columns |= {"rows": len(sums)} if fields_of(record, RowSums) else {}
    kind: Any = namedtuple(f"{record.__name__}Columns", columns)  # type: ignore[misc]
    return kind(**columns)


class _Tiles(types.SimpleIteratorType):  # type: ignore[misc]
    """Numba cannot load a generator from its cache, so this iterator is built by hand, around `_advance`."""

    def __init__(self) -> None:
        super().__init__("cbbgpu_tiles", types.UniTuple(types.int64, 3))


_CURSOR = types.UniTuple(types.int64, 10)


@register_model(_Tiles)
class _TilesModel(models.StructModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("cursor", types.EphemeralPointer(_CURSOR))])


@intrinsic
def tiles(_: Any, work: Any, length: Any, backwards: Any) -> Any:
    """Yields (block, start, stop) for this thread's tiles of at most `length` elements.

    A pass that reads a new gradient takes its blocks `backwards`: the objective has just written the end, which is in
    the cache.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        settings = [*cgutils.unpack_tuple(builder, values[0])[:5], *values[1:]]
        cursor = cgutils.pack_array(builder, [*settings, *(context.get_constant(types.int64, n) for n in (-1, 0, 0))])
        iterator = context.make_helper(builder, signature.return_type)
        iterator.cursor = cgutils.alloca_once_value(builder, cursor)
        return iterator._getvalue()

    return _Tiles()(work, types.int64, types.int64), generate


@lower_builtin("iternext", _Tiles)
@iternext_impl(RefType.UNTRACKED)
def _next_tile(context: Any, builder: Any, signature: Any, values: Any, result: Any) -> None:
    place = context.make_helper(builder, signature.args[0], values[0]).cursor
    advance = types.Dispatcher(_advance)
    call = context.get_function(advance, advance.get_call_type(context.typing_context, (_CURSOR,), {}))
    cursor = call(builder, [builder.load(place)])
    builder.store(cursor, place)
    tile = cgutils.unpack_tuple(builder, cursor)[-3:]
    result.set_valid(builder.icmp_signed(">=", tile[0], tile[0].type(0)))
    result.yield_(cgutils.pack_array(builder, tile))


@inner
def _advance(cursor: tuple[int, ...]) -> tuple[int, ...]:
    counters, lane, lanes, size, block_length, length, backwards, block, _, start = cursor
    if start >= (block + 1) * block_length or start >= size:
        blocks = -(-size // block_length)
        if lanes > 1:
            block = _claim(counters, lane, lanes, blocks, backwards)
        elif backwards:
            block = (blocks if block < 0 else block) - 1
        else:
            block = block + 1 if block + 1 < blocks else -1
        if block < 0:
            finish_streams()
        start = block * block_length
    end = size if size < (block + 1) * block_length else (block + 1) * block_length  # `min` is slow to compile
    stop = end if end < start + length else start + length
    return counters, lane, lanes, size, block_length, length, backwards, block, start, stop


@inner
def _claim(counters: int, lane: int, lanes: int, blocks: int, backwards: int) -> int:
    """The next block of this lane, then of the others, whose threads may be short of a core; -1 when none is left."""
    for offset in range(lanes):
        other = (lane + offset) % lanes
        first = blocks * other // lanes
        last = blocks * (other + 1) // lanes
        ticket = take_ticket(counters + 8 * LINE * other)
        if ticket < last - first:
            return last - 1 - ticket if backwards else first + ticket
    return -1


@inner
def widen(row: Array, column: int, bits: int) -> None:
    """Takes the `magnitude_bits` of a tile's sup-norm into its block's totals."""
    row[column] = from_bits(widened(magnitude_bits(row[column]), from_bits(bits)))


@entry
def join_blocks(table: Array, sums: int) -> None:
    """Leaves in the first row the first `sums` columns added in block order, and the largest of the others."""
    for block in range(1, table.shape[0]):
        for column in range(table.shape[1]):
            total = table[0, column]
            term = table[block, column]
            table[0, column] = total + term if column < sums else from_bits(widened(magnitude_bits(total), term))
