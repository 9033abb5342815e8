#include "totals.cuh"

PASS {
    Totals totals;
    totals.over<depth_for(4)>(n, aligned(g, g_new, p, p_new), [&](auto slot, auto& sums) {
        auto before = slot.load(g), after = slot.load(g_new), p_before = slot.load(p), p_after = slot.load(p_new);
        slot.each_lane([&](int k) {
            const real y = after[k] - before[k];
            sums.add(Sum::gp, after[k], p_after[k]);
            sums.add(Sum::py, p_before[k], y);
            sums.add(Sum::yy, y, p_after[k] - p_before[k]);
            totals.widen(Norm::grad_norm, after[k]);
            totals.widen(Norm::direction_norm, p_after[k]);
        });
    });
    totals.write(partials);
}
