"""The fused CPU passes. Each covers blocks `first` to `last` and writes one row of totals per block."""

from .._types import Array
from .simd import add_product, at, from_bits, magnitude_bits
from .threads import BLOCK, compiled


@compiled
def _span(first: int, last: int) -> slice:
    return slice(first * BLOCK, last * BLOCK)


@compiled
def _clip(value: float, lower: float, upper: float) -> float:
    value = lower if value < lower else value  # written so that NaN passes through
    return upper if value > upper else value


@compiled
def _weighted(value: float, weight: float | None) -> float:
    if weight is None:
        return value
    return weight * value


@compiled
def _unweighted(value: float, weight: float | None) -> float:
    if weight is None:
        return value
    return value / weight


@compiled
def _trial(x: float, g: float, step: float, t: float, lower: float, upper: float, weight: float | None) -> float:
    if t < 1:
        lower, upper = _clip(x + t * (lower - x), lower, x), _clip(x + t * (upper - x), x, upper)
    return _clip(x - step * _weighted(g, weight), lower, upper)


@compiled
def step(first: int, last: int, x: Array, g: Array, step: float, out: Array) -> None:
    span = _span(first, last)
    x, g, out = x[span], g[span], out[span]
    for i in range(x.size):
        out[i] = x[i] - step * g[i]


@compiled
def step_box(
    first: int, last: int, x: Array, g: Array, step: float, t: float, lower: Array, upper: Array, w: Array, out: Array
) -> None:
    span = _span(first, last)
    x, g, out, low, high, weights = x[span], g[span], out[span], at(lower, span), at(upper, span), at(w, span)
    for i in range(x.size):
        out[i] = _trial(x[i], g[i], step, t, at(low, i), at(high, i), at(weights, i))


@compiled
def measure(first: int, last: int, totals: Array, g: Array, g_new: Array) -> None:
    for block in range(first, last):
        span = _span(block, block + 1)
        old, new = g[span], g_new[span]
        gg = gy = yy = 0.0
        top = magnitude_bits(new[0])
        for i in range(old.size):
            y = new[i] - old[i]
            gg = add_product(gg, new[i], new[i])
            gy = add_product(gy, old[i], y)
            yy = add_product(yy, y, y)
            top = max(top, magnitude_bits(new[i]))
        row = totals[block]
        row[0], row[1], row[2], row[3] = gg, gy, yy, from_bits(top)


@compiled
def measure_box(
    first: int,
    last: int,
    totals: Array,
    x: Array,
    g: Array,
    g_new: Array,
    step: float,
    t: float,
    lower: Array,
    upper: Array,
    w: Array,
) -> None:
    zero = x.dtype.type(0)
    for block in range(first, last):
        span = _span(block, block + 1)
        point, old, new = x[span], g[span], g_new[span]
        lows, highs, weights = at(lower, span), at(upper, span), at(w, span)
        slope = ss = sy = yy = 0.0
        top = top_direction = blocked = magnitude_bits(zero)
        for i in range(point.size):
            low, high, weight = at(lows, i), at(highs, i), at(weights, i)
            z = _trial(point[i], old[i], step, t, low, high, weight)
            s, y = z - point[i], new[i] - old[i]
            on_bound = (z == low) | (z == high)
            y_free = zero if on_bound & (s == zero) else y
            slope = add_product(slope, old[i], s)
            ss = add_product(ss, s, _unweighted(s, weight))
            sy = add_product(sy, s, y)
            yy = add_product(yy, y_free, _weighted(y_free, weight))
            top = max(top, magnitude_bits(_clip(new[i], z - high, z - low)))
            if w is not None:
                top_direction = max(top_direction, magnitude_bits(_clip(_weighted(new[i], weight), z - high, z - low)))
            blocked = max(blocked, magnitude_bits(s if on_bound else zero))
        row = totals[block]
        row[0], row[1], row[2], row[3] = slope, ss, sy, yy
        row[4], row[5], row[6] = from_bits(top), from_bits(top if w is None else top_direction), blocked > 0


@compiled
def measure_scaled(first: int, last: int, totals: Array, g: Array, g_new: Array, p: Array, p_new: Array) -> None:
    for block in range(first, last):
        span = _span(block, block + 1)
        old, new, old_p, new_p = g[span], g_new[span], p[span], p_new[span]
        gp = py = yy = 0.0
        top, top_p = magnitude_bits(new[0]), magnitude_bits(new_p[0])
        for i in range(old.size):
            y = new[i] - old[i]
            gp = add_product(gp, new[i], new_p[i])
            py = add_product(py, old_p[i], y)
            yy = add_product(yy, y, new_p[i] - old_p[i])
            top, top_p = max(top, magnitude_bits(new[i])), max(top_p, magnitude_bits(new_p[i]))
        row = totals[block]
        row[0], row[1], row[2], row[3], row[4] = gp, py, yy, from_bits(top), from_bits(top_p)


@compiled
def products(first: int, last: int, totals: Array, u: Array, v: Array) -> None:
    for block in range(first, last):
        span = _span(block, block + 1)
        a, b = u[span], v[span]
        aa = ab = bb = 0.0
        top = magnitude_bits(a[0])
        for i in range(a.size):
            aa, ab, bb = add_product(aa, a[i], a[i]), add_product(ab, a[i], b[i]), add_product(bb, b[i], b[i])
            top = max(top, magnitude_bits(a[i]))
        row = totals[block]
        row[0], row[1], row[2], row[3] = aa, ab, bb, from_bits(top)


@compiled
def combine(totals: Array, sums: int, out: Array) -> None:
    """Adds the first `sums` columns in block order, and takes the largest of the others."""
    out[:] = 0.0
    for row in totals:
        for j in range(out.size):
            if j < sums:
                out[j] += row[j]
            elif magnitude_bits(row[j]) > magnitude_bits(out[j]):
                out[j] = row[j]
