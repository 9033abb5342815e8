#include "box.cuh"

PASS {
    constexpr int DEPTH = depth_for(4 - (weights_is == VECTOR && sizeof(real) == 4), lower_is, upper_is, weights_is, l1_is);
    Totals totals;
    float blocked = 0;
    totals.over<DEPTH>(n, aligned(x, z, g, g_new, lower, upper, weights, l1), [&](auto slot, auto& sums) {
        auto from = slot.load(x), to = slot.load(z), before = slot.load(g), after = slot.load(g_new);
        auto low = slot.load(lower), high = slot.load(upper), weight = slot.load(weights), l1_weight = slot.load(l1);
        slot.end_loads(to);
        slot.each_lane([&](int k) {
            const Activity<true, true> at(to[k], after[k], low[k], high[k], l1_weight[k]);
            const real s = to[k] - from[k], q = at.q(), y = at.on_bound & is_zero(s) ? 0 : after[k] - before[k];
            const real pull = pull_along(from[k], to[k], l1_weight[k]);
            const bool has_crossed = signbit(from[k]) != signbit(pull);
            sums.add(Sum::penalty, pull, to[k]);
            sums.add(Sum::slope, before[k] + pull, s);
            sums.add(Sum::slope, 2 * pull, has_crossed ? from[k] : 0);
            sums.add(Sum::ss, s, weights_is == VECTOR ? quotient(s, weight[k]) : s);
            sums.add(Sum::sy, s, y);
            sums.add(Sum::yy, y, weighted(weight[k], y));
            totals.widen(Norm::grad_norm, q);
            if (weights_is == VECTOR) totals.widen(Norm::direction_norm, weight[k] * q);
            blocked += at.on_bound ? one_unless_zero(s) : 0;
        });
    });
    if (weights_is != VECTOR) totals.bits[int(Norm::direction_norm)] = totals.bits[int(Norm::grad_norm)];
    totals.widen(Norm::blocked, blocked > 0);
    totals.write(partials);
}
