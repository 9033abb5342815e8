#include "box.cuh"

// A float64 division is slow. Where no bound has cut the step, s / weight is -step g, and the factor -step can wait.
constexpr bool AVOIDS_DIVISION = weights_is == VECTOR && sizeof(real) == 8;

PASS {
    constexpr int DEPTH = depth_for(3, lower_is, upper_is, weights_is);
    Totals totals;
    double uncut_slope = 0;
    bool blocked = false;
    totals.over<DEPTH>(n, aligned(x, g, g_new, lower, upper, weights), [&](auto slot, auto& sums) {
        auto point = slot.load(x), before = slot.load(g), after = slot.load(g_new), weight = slot.load(weights);
        auto low = slot.load(lower), high = slot.load(upper);
        auto free = point;
        slot.each_lane([&](int k) { free[k] -= step * weighted(weight[k], before[k]); });
        const auto to = trial(slot, point, free, t, low, high);
        slot.each_lane([&](int k) {
            const real z = to[k], s = z - point[k];
            const Activity<true> at(z, after[k], low[k], high[k]);
            const bool moved = !same(s, real(0));
            const real y = at.on_bound & !moved ? 0 : after[k] - before[k], q = at.q();
            sums.add(Sum::slope, before[k], s);
            sums.add(Sum::sy, s, y);
            sums.add(Sum::yy, y, weighted(weight[k], y));
            if constexpr (AVOIDS_DIVISION) {
                const bool is_cut = !same(z, free[k]);
                uncut_slope = fma(before[k], is_cut ? 0 : s, uncut_slope);
                if (is_cut && moved) {
                    sums.add(Sum::ss, s, s / weight[k]);  // rare
                }
            } else {
                sums.add(Sum::ss, s, weights_is == VECTOR ? quotient(s, weight[k]) : s);
            }
            totals.widen(Norm::grad_norm, q);
            if (weights_is == VECTOR) totals.widen(Norm::direction_norm, weight[k] * q);
            blocked |= at.on_bound & moved;
        });
    });
    if (AVOIDS_DIVISION && uncut_slope != 0) totals.add(Sum::ss, -step, uncut_slope);
    if (weights_is != VECTOR) totals.bits[int(Norm::direction_norm)] = totals.bits[int(Norm::grad_norm)];
    totals.widen(Norm::blocked, blocked);
    totals.write(partials);
}
