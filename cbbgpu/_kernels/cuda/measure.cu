#include "totals.cuh"

PASS {
    Totals totals;
    totals.over<depth_for(2)>(n, aligned(g, g_new), [&](auto slot, auto& sums) {
        auto before = slot.load(g), after = slot.load(g_new);
        slot.each_lane([&](int k) {
            const real y = after[k] - before[k];
            sums.add(Sum::gp, after[k], after[k]);
            sums.add(Sum::py, before[k], y);
            sums.add(Sum::yy, y, y);
            totals.widen(Norm::grad_norm, after[k]);
        });
    });
    totals.bits[int(Norm::direction_norm)] = totals.bits[int(Norm::grad_norm)];
    totals.write(partials);
}
