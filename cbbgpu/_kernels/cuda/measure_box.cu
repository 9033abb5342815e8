#include "box.cuh"

KERNEL cbbgpu_measure_box(index_t n, double* partials, const real* x, const real* g, const real* g_new, real step,
                          real t, Given<lower_is> lower,
                          Given<upper_is> upper, Given<weights_is> weights) {
    Totals totals;
    each_slot(n, aligned(x, g, g_new, lower, upper, weights), [&](auto slot) {
        auto point = slot.load(x), before = slot.load(g), after = slot.load(g_new), weight = slot.load(weights);
        auto low = slot.load(lower), high = slot.load(upper);
        slot.each_lane([&](int k) {
            const real z = trial(point[k], weight[k] * before[k], step, t, low[k], high[k]);
            const real s = z - point[k], y = after[k] - before[k];
            const Standing<true> at(z, after[k], low[k], high[k]);
            const real y_free = at.on_bound && s == 0 ? 0 : y, q = unless(at.held, after[k]);
            totals.add(Sum::slope, before[k], s);
            totals.add(Sum::ss, s, weights_is == VECTOR ? s / weight[k] : s);
            totals.add(Sum::sy, s, y);
            totals.add(Sum::yy, y_free, weight[k] * y_free);
            totals.widen(Norm::grad_norm, q);
            totals.widen(Norm::direction_norm, weight[k] * q);
            totals.widen(Norm::blocked, at.on_bound && s != 0);
        });
    });
    totals.write(partials);
}
