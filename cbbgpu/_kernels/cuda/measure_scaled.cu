#include "totals.cuh"

constexpr bool BOUNDED = lower_is != ABSENT;

PASS {
    constexpr int DEPTH = depth_for(4 + BOUNDED, lower_is, upper_is);
    Totals totals;
    bool blocked = false;
    totals.over<DEPTH>(n, aligned(x, g, g_new, p, p_new, lower, upper), [&](auto slot, auto& sums) {
        auto before = slot.load(g), after = slot.load(g_new), p_before = slot.load(p), p_after = slot.load(p_new);
        auto point = slot.load(x, BOUNDED), low = slot.load(lower), high = slot.load(upper);
        if (BOUNDED) slot.end_loads(before);
        slot.each_lane([&](int k) {
            const real free = point[k] - step * p_before[k], z = BOUNDED ? clip(free, low[k], high[k]) : free;
            const Activity<BOUNDED> at(z, after[k], low[k], high[k]);
            const bool moved = !same(z, point[k]);
            const real y = at.on_bound & !moved ? 0 : after[k] - before[k];
            real u = p_before[k];
            if (BOUNDED && !same(z, free)) {
                u = moved ? quotient(point[k] - z, step) : 0;  // rare
            }
            sums.add(Sum::gu, before[k], u);
            sums.add(Sum::uy, u, y);
            sums.add(Sum::yy, y, p_after[k] - p_before[k]);
            sums.add(Sum::gp, after[k], p_after[k]);
            totals.widen(Norm::grad_norm, at.q());
            totals.widen(Norm::direction_norm, p_after[k]);
            blocked |= at.on_bound & moved;
        });
    });
    totals.widen(Norm::blocked, blocked);
    totals.write(partials);
}
