#include "residual.cuh"
#include "parts.cuh"

PASS {
    PairSums<> sums;
    Norms<float> norms;
    const auto body = [&](auto slot) {
        auto from = slot.load(x), to = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        auto low = slot.load(lower), high = slot.load(upper), l1_weight = slot.load(l1);
        auto q = slot.filled(0.0f), weight = load_diagonal(slot, diagonal), s = slot.load(last_s), y = slot.load(last_y);
        Rows rows(slot, Y, width, rows_to_read(stored), newest);
        if (ROWS_FIT) rows.load(0);
        slot.end_loads(to);
        const auto factor = factors_of(slot, edges, factors);
        slot.each_lane([&](int k) {
            const Variable at(to[k], after[k], low[k], high[k], l1_weight[k]);
            const real step = to[k] - from[k], change = at.on_bound & is_zero(step) ? 0 : after[k] - before[k];
            q[k] = marked_q(at, q_scale);
            s[k] = fmaf(-float(s_mix), s[k], x_scale * step);
            y[k] = fmaf(-float(y_mix), y[k], g_scale * change);
            float s_scaled = s[k];
            if (diagonal_is == VECTOR) {
                const float shrunk = float(shrink) * s[k] * __fdividef(s[k], weight[k]);
                const float divisor = fmaxf(1 - shrunk + float(stretch) * y[k] * (y[k] * weight[k]), LEAST_DIVISOR);
                if (divisor != 1) weight[k] = __fdividef(weight[k], divisor);
                if (PARTS) weight[k] *= factor[k];
                weight[k] = fminf(fmaxf(weight[k], 1 / DIAGONAL_RANGE), DIAGONAL_RANGE);
                s_scaled = __fdividef(s[k], weight[k]);
            }
            sums.add(Sum::ss, s[k], s_scaled);
            sums.add(Sum::yy, y[k], y[k] * weight[k]);
            sums.add(Sum::spread, fabsf(s[k]), fabsf(y[k]));
        });
        slot.store(new_s, s);
        slot.store(new_y, y);
        slot.store(diagonal, weight);
        if (PARTS && !ROWS_FIT) slot.end_loads();  // the rows must not be loaded while the factors are held
        if (!ROWS_FIT) rows.load(0), slot.end_loads();
        write_residual(rows, a, newest_a, q, y, weight, sums, norms, x);
    };
    const bool is_aligned =
        aligned(x, z, g, g_new, lower, upper, l1, diagonal, Y, Y + width, last_s, last_y, new_s, new_y);
    each_slot<RUN, DEPTH>(n, is_aligned, body, [&] { sums.flush(); });
    sums.write(partials);
    norms.write(partials);
}
