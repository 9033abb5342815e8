#include "box.cuh"

PASS {
    constexpr int DEPTH = depth_for(4, lower_is, upper_is, weights_is, l1_is);
    Totals totals;
    bool blocked = false;
    totals.over<DEPTH>(n, aligned(x, z, g, g_new, lower, upper, weights, l1), [&](auto slot, auto& sums) {
        auto from = slot.load(x), to = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        auto low = slot.load(lower), high = slot.load(upper), weight = slot.load(weights), l1_weight = slot.load(l1);
        slot.end_loads();
        slot.each_lane([&](int k) {
            const Activity<true, true> at(to[k], after[k], low[k], high[k], l1_weight[k]);
            const real s = to[k] - from[k], q = at.q(), y = at.on_bound & is_zero(s) ? 0 : after[k] - before[k];
            const bool crossed = !is_zero(to[k]) & (signbit(from[k]) != signbit(to[k]));
            sums.add(Sum::penalty, with_sign(l1_weight[k], to[k]), to[k]);
            sums.add(Sum::slope, slope_along(from[k], to[k], before[k], l1_weight[k]), s);
            sums.add(Sum::slope, 2 * l1_weight[k], crossed ? with_sign(from[k], real(-1)) : 0);
            sums.add(Sum::ss, s, weights_is == VECTOR ? quotient(s, weight[k]) : s);
            sums.add(Sum::sy, s, y);
            sums.add(Sum::yy, y, weighted(weight[k], y));
            totals.widen(Norm::grad_norm, q);
            totals.widen(Norm::direction_norm, weighted(weight[k], q));
            blocked |= at.on_bound & !is_zero(s);
        });
    });
    totals.widen(Norm::blocked, blocked);
    totals.write(partials);
}
