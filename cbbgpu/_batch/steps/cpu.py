"""The step compiled by Numba, a row at a time, on all threads.

Each row's state is one stretch of memory, and stays in its place when other rows are dropped.
"""

import inspect
import math
from dataclasses import fields
from typing import Any

import array_api_compat.numpy
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

from ..._kernels.cpu.compiler import INNER_OPTIONS, entry, inner
from ..._kernels.cpu.simd import add_product, scratch
from ..._kernels.cpu.threads import Job
from ..._kernels.cpu.tiles import BLOCK, Work, tiles
from ..._records.totals import Sum, fields_of
from ..._solver.methods.lbfgs import MOST_PAIRS
from ..._solver.stopping import criteria, words
from ..._solver.stopping.words import Flag, Real
from ..._types import Array
from ..rule import advance, candidates, confirmation, lengths, newton, progress, rays, search, variables
from ..rule.row import RETREAT, RUNNING, Budget, Row, Settings, Whole
from ..rule.variables import Orders, StepTotals, TestTotals, Variable
from .interface import Answers, Given, Plan
from .start import start_rows

_X, _G, _D, _DIAGONAL, _SCALE, _PAIRS = range(6)  # the lines of a row's vectors. Each pair's s and y follow
_DTYPES = {Real: np.float64, Whole: np.int32, Flag: np.bool_}
_ROW = np.dtype(sorted(((f.name, _DTYPES[f.type]) for f in fields(Row)), key=lambda f: -f[1]().nbytes), align=True)
_FETCHED = 16384  # bytes of the next row. The processor foresees the rest of a longer one
_WORK_PER_ROW = 64  # in elements of a simple pass, besides that for each variable
_WORK_PER_VARIABLE = 16


@overload(words.where, strict=False, jit_options=INNER_OPTIONS)
def _where(condition: Any, yes: Any, no: Any) -> Any:
    return lambda condition, yes, no: yes if condition else no


@overload(words.sqrt, strict=False, jit_options=INNER_OPTIONS)
def _sqrt(value: Any) -> Any:
    return lambda value: math.sqrt(value)


@overload(words.maybe, strict=False, jit_options=INNER_OPTIONS)
def _maybe(condition: Any) -> Any:
    return lambda condition: condition


for _module in (words, criteria, variables, search, progress, lengths, rays, newton, confirmation, candidates, advance):
    for _, _function in inspect.getmembers(_module, inspect.isfunction):
        if _function.__module__ == _module.__name__ and _function not in (words.where, words.sqrt, words.maybe):
            register_jitable(**INNER_OPTIONS)(_function)


@intrinsic
def _joined(_: Any, totals: Any, terms: Any) -> Any:
    """Adds the sums in any order, and takes the larger of each norm by its bits, which keeps NaN. Both vectorise."""
    sums = len(fields_of(totals.instance_class, Sum))
    integer = ir.IntType(64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        joined = []
        for index, (total, term) in enumerate(zip(*(cgutils.unpack_tuple(builder, v) for v in values), strict=True)):
            term = context.cast(builder, term, terms[index], types.float64)
            if index < sums:
                joined.append(builder.fadd(total, term, flags=("reassoc",)))
            else:
                a = builder.bitcast(total, integer)
                b = builder.bitcast(term, integer)
                joined.append(builder.bitcast(builder.select(builder.icmp_unsigned(">", a, b), a, b), total.type))
        return context.make_tuple(builder, totals, joined)

    return totals(totals, terms), generate


_NO_STEP = StepTotals._make(0.0 for _ in StepTotals._fields)
_NO_TEST = TestTotals._make(0.0 for _ in TestTotals._fields)


@inner
def _variable(vectors: Array, z: Array, g_new: Array, lower: Array, upper: Array, i: int) -> Variable:
    x = vectors[_X, i]
    g = vectors[_G, i]
    scale = vectors[_SCALE, i]
    diagonal = vectors[_DIAGONAL, i]
    return Variable(x, g, z[i], g_new[i], lower[i], upper[i], scale, diagonal)


@inner
def _add_and_dot(vectors: Array, added: int, factor: float, dotted: int) -> float:
    """Adds a multiple of one line to d, and returns the product of the new d with another."""
    total = 0.0
    for i in range(vectors.shape[1]):
        vectors[_D, i] = d = vectors[_D, i] + factor * vectors[added, i]
        total = add_product(total, vectors[dotted, i], d)
    return total


@inner
def _turn(
    vectors: Array, rho: Array, head: int, remembered: int, along_pairs: float, lower: Array, upper: Array
) -> None:
    """The new direction, by the two-loop recursion: algorithm 7.4 of Nocedal and Wright.

    Each update of d waits, as a `line` and its `factor`, for the next loop over the variables.
    """
    n = vectors.shape[1]
    pairs = rho.size
    real = vectors.dtype.type
    alphas = scratch(0.0, MOST_PAIRS)
    count = min(remembered, pairs)
    line = _X
    factor = real(0)
    for i in range(n):
        vectors[_D, i] = -variables.projected_gradient(vectors[_X, i], vectors[_G, i], lower[i], upper[i])
    for age in range(count):
        place = head - age + (pairs if age > head else 0)
        if rho[place]:
            alphas[age] = rho[place] * _add_and_dot(vectors, line, factor, _PAIRS + 2 * place)
            line = _PAIRS + 2 * place + 1
            factor = real(-alphas[age])
    for i in range(n):
        r = vectors[_D, i] + factor * vectors[line, i]
        vectors[_D, i] = variables.times_d(r, vectors[_DIAGONAL, i], vectors[_SCALE, i])
    factor = real(0)
    for age in range(count - 1, -1, -1):
        place = head - age + (pairs if age > head else 0)
        if rho[place]:
            beta = rho[place] * _add_and_dot(vectors, line, factor, _PAIRS + 2 * place + 1)
            line = _PAIRS + 2 * place
            factor = real(along_pairs * alphas[age] - beta)
    for i in range(n):
        is_active = variables.is_active(vectors[_X, i], vectors[_G, i], lower[i], upper[i])
        vectors[_D, i] = 0 if is_active else vectors[_D, i] + factor * vectors[line, i]


@inner
def _learn(vectors: Array, z: Array, g_new: Array, lower: Array, upper: Array, head: int, orders: Orders) -> None:
    """Stores the pair, updates D, and moves."""
    yy_times_d = 0.0
    for i in range(z.size):
        v = _variable(vectors, z, g_new, lower, upper, i)
        y = variables.gradient_change(v)
        diagonal = variables.learnt_diagonal(v, orders)
        vectors[_PAIRS + 2 * head, i] = v.z - v.x
        vectors[_PAIRS + 2 * head + 1, i] = y
        vectors[_DIAGONAL, i] = diagonal
        yy_times_d = add_product(yy_times_d, y, variables.times_d(y, diagonal, v.scale))
    factor = variables.diagonal_factor(orders, yy_times_d)
    for i in range(z.size):
        vectors[_DIAGONAL, i] *= factor
    for i in range(z.size if orders.moves else 0):
        vectors[_X, i] = z[i]
        vectors[_G, i] = g_new[i]


@intrinsic
def _fetch(_: Any, array: Any, index: Any, most: Any) -> Any:
    """Starts to load the first bytes of array[index] into the cache, `most` at the most."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = context.make_array(array)(context, builder, values[0])
        byte = ir.IntType(8)
        whole = ir.IntType(32)
        stride = builder.extract_value(table.strides, 0)
        first = builder.gep(builder.bitcast(table.data, byte.as_pointer()), [builder.mul(stride, values[1])])
        length = builder.select(builder.icmp_signed("<", stride, values[2]), stride, values[2])
        kind = ir.FunctionType(ir.VoidType(), [first.type, whole, whole, whole])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        with cgutils.for_range_slice(builder, length.type(0), length, length.type(64)) as (offset, _):
            builder.call(prefetch, [builder.gep(first, [offset]), whole(0), whole(2), whole(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64), generate


@entry
def _step(
    work: Work,
    state: tuple[Array, Array, Array],
    box: tuple[Array, Array],
    trial: tuple[Array, Array, Array, Array],
    head: int,
    budget: Budget,
    settings: Settings,
) -> None:
    """Its one total counts the rows that have ended."""
    rows, all_vectors, rho = state
    places, all_z, f, all_g = trial
    for block, start, stop in tiles(work, work.block_length, False):
        for k in range(start, stop):
            place = places[k]
            row = rows[place]
            vectors = all_vectors[place]
            z = all_z[k]
            g_new = all_g[k]
            following = places[min(k + 1, stop - 1)]
            _fetch(rows, following, _FETCHED), _fetch(all_vectors, following, _FETCHED)
            if row.status == RUNNING:
                lower = box[0][min(place, len(box[0]) - 1)]
                upper = box[1][min(place, len(box[1]) - 1)]
                step = _NO_STEP
                test = _NO_TEST
                for i in range(z.size):
                    step = _joined(step, variables.step_terms(_variable(vectors, z, g_new, lower, upper, i)))
                for i in range(z.size if settings.is_default_test else 0):
                    v = _variable(vectors, z, g_new, lower, upper, i)
                    test = _joined(test, variables.test_terms(v, row.phase > RETREAT))
                orders = advance.advance(row, np.float64(f[k]), step, test, budget, settings)
                rho[place, head] = orders.rho
                for i in range(z.size if orders.aims else 0):
                    v = _variable(vectors, z, g_new, lower, upper, i)
                    vectors[_D, i] = variables.aimed(v, variables.learnt_diagonal(v, orders), orders)
                if orders.moves or orders.restart > 0 or orders.rho > 0:
                    _learn(vectors, z, g_new, lower, upper, head, orders)
                if orders.turns:
                    _turn(vectors, rho[place], head, row.remembered, orders.along_pairs, lower, upper)
                multiple = row.multiple
                t = row.t
                for i in range(z.size):
                    z[i] = variables.trial_value(vectors[_X, i], vectors[_D, i], lower[i], upper[i], multiple, t)
            work.totals[block, 0] += row.status != RUNNING


class CpuSteps:
    def __init__(self, given: Given, plan: Plan) -> None:
        at = start_rows(array_api_compat.numpy, given, plan)
        count, n = given.x.shape
        pairs = plan.pairs
        self._budget = plan.budget
        self._settings = plan.settings
        self._rows = np.empty(count, _ROW)
        self._rho = np.zeros((count, pairs))
        for name in _ROW.names or ():
            self._rows[name] = getattr(at.row, name)
        self._vectors = np.empty((count, _PAIRS + 2 * pairs, n), at.x.dtype)
        for line, vector in ((_X, at.x), (_G, at.g), (_D, at.d), (_DIAGONAL, at.diagonal), (_SCALE, at.scale)):
            self._vectors[:, line] = vector.T
        self._box = np.array(at.lower.T, order="C"), np.array(at.upper.T, order="C")
        self.z = np.array(variables.trial_value(at.x, at.d, at.lower, at.upper, 1.0, at.row.t).T, order="C")
        self._head = 0
        self._ended = int(np.count_nonzero(at.row.status != RUNNING))
        self._set_places(np.arange(count))

    def advance(self, f: Array, g: Array) -> None:
        self._job.totals.fill(0)
        # Read-only or not, they then have one type, and the kernel is compiled once.
        f, g = (each if each.flags.writeable else each.copy() for each in (f, g))
        state = (self._rows, self._vectors, self._rho)
        trial = (self._places, self.z, f, g)
        self._job.run(_step, (state, self._box, trial, self._head, self._budget, self._settings))
        self._head = (self._head + 1) % self._rho.shape[1]
        self._ended = self._job.totals.sum()

    def count_ended(self) -> int:
        return int(self._ended)

    def answers(self) -> Answers:
        x, g = (self._vectors[:, line].copy() for line in (_X, _G))
        f, grad_norm = (self._rows[name].astype(x.dtype) for name in ("f", "grad_norm"))
        return Answers(x, f, g, grad_norm, *(self._rows[name].copy() for name in ("status", "nit", "nfev")))

    def drop_ended(self, left: int) -> Array:
        running = np.flatnonzero(self._rows["status"][self._places] == RUNNING)
        self.z = self.z.take(running, axis=0)
        self._ended = 0
        self._set_places(self._places[running])
        return running

    def _set_places(self, places: Array) -> None:
        work = _WORK_PER_ROW + _WORK_PER_VARIABLE * self.z.shape[1]
        self._places = places
        self._job = Job(places.size, 1, max(1, BLOCK // work), work)
